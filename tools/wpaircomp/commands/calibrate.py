"""`wpaircomp calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.options import flag


def calibrate(
    scenario: Annotated[Path, typer.Argument(metavar="BENCH.toml")],
    serial: Annotated[str, flag("TEXT", "The radio's in the bench file, or its label.")],
    port: Annotated[str, flag("NAME", "tx1, rx1, tx2, rx2 and so on.")],
    gain_db: Annotated[float, flag("DB", "The chip's gain: 0 or less for tx.")],
    reading_dbm: Annotated[
        float | None,
        flag(
            "DBM",
            "For rx, the generator's level at the port. For tx, what the meter showed of the tone; "
            "leave it out to send that tone.",
        ),
    ] = None,
    seconds: Annotated[float, flag("S", "How long the tone lasts.")] = 10.0,
    transmit: Annotated[bool, typer.Option("--transmit", help="Allow the tone.")] = False,
) -> None:
    """Tie one port's dBFS to dBm, from a power meter's reading or a generator's level."""
    from wpaircomp.bench.calibrate_port import calibrate_port
    from wpaircomp.scenario.loading import load_scenario

    bench = load_scenario(scenario, {})
    print(calibrate_port(bench, serial, port, gain_db, reading_dbm, seconds, transmit))
