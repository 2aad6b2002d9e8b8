"""`wpaircomp init`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.wording import check_choice


def init(
    file: Annotated[Path, typer.Argument(metavar="BENCH.toml", help="The file to write.")] = Path(
        "bench.toml"
    ),
    channels: Annotated[
        int,
        typer.Option(metavar="C", min=1, max=2, help="Of each server radio. A Pluto from the shop has 1."),
    ] = 2,
    clocks: Annotated[
        str, typer.Option(metavar="NAME", help="shared, or free if each sensor keeps its own crystal.")
    ] = "shared",
    server_radios: Annotated[
        int | None,
        typer.Option(metavar="R", min=1, max=16, help="On one clock. Default: 2, or 1 for shop Plutos."),
    ] = None,
    sensors: Annotated[
        int | None,
        typer.Option(metavar="K", min=1, max=64, help="Of one radio each. Default: 4, or 1 for shop Plutos."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it is there.")] = False,
) -> None:
    """Write a commented scenario for a bench. For Plutos from the shop, add --channels 1 --clocks free."""
    from wpaircomp.bench.template import write_template

    check_choice("--clocks", clocks, ("shared", "free"))
    usual_radios, usual_sensors = (1, 1) if (channels, clocks) == (1, "free") else (2, 4)
    server_radios = server_radios or usual_radios
    write_template(file, server_radios, sensors or usual_sensors, overwrite, channels, clocks)
    print(f"Wrote {file}. Fill in each radio's uri, then check the bench with: wpaircomp doctor {file}")
    if (channels, clocks) == (2, "shared"):
        print("It is for modified Plutos. For those from the shop, add --channels 1 --clocks free.")
    elif server_radios > 1:
        print("The server's radios need one reference clock, which docs/bench.md shows how to wire.")
