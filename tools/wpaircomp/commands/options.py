"""Ways to declare the commands' options."""

from typing import Any

import typer


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)
