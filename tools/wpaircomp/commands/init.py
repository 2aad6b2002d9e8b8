"""`wpaircomp init`."""

from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[Path, typer.Argument(metavar="BENCH.toml", help="The file to write.")] = Path(
        "bench.toml"
    ),
    server_radios: Annotated[int, typer.Option(metavar="R", min=1, max=16, help="Of two channels each.")] = 2,
    sensors: Annotated[int, typer.Option(metavar="K", min=1, max=64, help="Of one radio each.")] = 4,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it is there.")] = False,
) -> None:
    """Write a commented scenario for a bench of real radios."""
    from wpaircomp.bench.template import write_template

    write_template(file, server_radios, sensors, overwrite)
    print(f"Wrote {file}. Fill in each radio's uri, then check the bench with: wpaircomp doctor {file}")
