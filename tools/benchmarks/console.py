"""How the benchmarks take their arguments and print their tables."""

import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

Parts = Annotated[list[str] | None, typer.Argument(help="Default: all of them.")]
Trace = Annotated[Path | None, typer.Option(help="A channel file of 12 sensors, with draws 10 ms apart.")]


def launch(main: Callable[..., None]) -> None:
    """Its parameters are the command's, and its module's docstring is the help."""
    main.__doc__ = sys.modules[main.__module__].__doc__
    typer.run(main)


def chosen(asked: list[str] | None, parts: Collection[str]) -> list[str]:
    if unknown := set(asked or ()).difference(parts):
        raise typer.BadParameter(f"no such part: {', '.join(sorted(unknown))}; there are {', '.join(parts)}")
    return asked or list(parts)


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_table(names: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> None:
    """As Markdown, with each row as soon as it is known. More may follow by `print_row`."""
    print_row(*names)
    print("|---" * len(names) + "|", flush=True)
    for row in rows:
        print_row(*row)
