"""`wpaircomp inspect`, and the flags that say how a table is read."""

from collections.abc import Iterator
from itertools import chain, islice, product
from pathlib import Path
from typing import Annotated, Any

import typer

from wpaircomp.commands.options import flag
from wpaircomp.errors import InputError
from wpaircomp.wording import check_choice

_ROWS = 10
_NOT_OF_READINGS = ("files", "kind", "carrier_hz", "voltage_v")


Every = Annotated[str | None, flag("5min", "Group the times into intervals of this length.")]
TimeColumn = Annotated[str | None, flag("NAME", "The column of times, or DATE+CLOCK.")]
SensorColumn = Annotated[str | None, flag("NAME", "The column of sensors' names, 'none' or 'file'.")]
QuantityColumn = Annotated[str | None, flag("NAME", "The column of quantities' names, or 'none'.")]
Column = Annotated[list[str] | None, flag("NAME", "A column of readings. May be repeated.")]
Missing = Annotated[
    list[str] | None, flag("-999|none", "A number that marks a missing reading, or 'none'. May be repeated.")
]


def inspect(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Tables of readings, a rectifier's tables, or channels as FILE or FILE:VARIABLE:AXES.",
        ),
    ],
    every: Every = None,
    time_column: TimeColumn = None,
    sensor_column: SensorColumn = None,
    quantity_column: QuantityColumn = None,
    column: Column = None,
    missing: Missing = None,
    kind: Annotated[
        str | None,
        typer.Option("--as", metavar="readings|rectifier", help="What the tables hold, if it is not clear."),
    ] = None,
    carrier_hz: Annotated[
        float | None, flag("HZ", "Read a rectifier at the frequency nearest to this.")
    ] = None,
    voltage_v: Annotated[
        list[float] | None, flag("V", "The output voltage of a rectifier's file. Repeat it for each file.")
    ] = None,
) -> None:
    """Show what tables or channel files hold, and how a run would read them."""
    flags = {name: value for name, value in locals().items() if name not in _NOT_OF_READINGS and value}
    from wpaircomp.files.channel_overview import names_channels
    from wpaircomp.record.estimates import is_run

    if kind is not None:
        check_choice("kind of table", kind, ("readings", "rectifier"))
    asked = {
        kind,
        "readings" if flags else None,
        "rectifier" if carrier_hz is not None or voltage_v else None,
    }
    asked.discard(None)
    if len(asked) > 1:
        raise InputError("some of these flags are for readings, and some for a rectifier; give only one kind")
    channels = [name for name in files if names_channels(name) or is_run(name)]
    if channels and (asked or len(channels) < len(files)):
        raise InputError(f"{channels[0]} holds channels; inspect it without tables and without their flags")
    lines: Iterator[str]
    if channels:
        lines = chain(*map(_channel_lines, channels))
    elif not asked:
        lines = _lines_by_header(files)
    elif "rectifier" in asked:
        lines = _rectifier_lines(files, carrier_hz, voltage_v or None)
    else:
        lines = _table_lines(files, flags)
    for line in lines:
        typer.echo("".join(letter if letter.isprintable() else "?" for letter in line))


def _lines_by_header(files: list[Path]) -> Iterator[str]:
    """The first file decides. The hint comes first, so that it is seen even if the file is then refused."""
    from wpaircomp.files.rectifier_overview import kind_of_table

    kind = kind_of_table(files[0])
    if kind == "rectifier":
        yield "This is read as a rectifier's table. If it holds readings, add --as readings."
        yield from _rectifier_lines(files, None, None)
        return
    if kind == "either":
        yield "This is read as a table of readings. If it is a rectifier's, add --as rectifier."
    yield from _table_lines(files, {})


def _rectifier_lines(
    files: list[Path], carrier_hz: float | None, voltages_v: list[float] | None
) -> Iterator[str]:
    from wpaircomp.files.rectifier_curves import read_rectifier_curves
    from wpaircomp.files.rectifier_overview import list_tables
    from wpaircomp.scenario.schema import Radio

    if carrier_hz is not None and not 0 < carrier_hz < float("inf"):
        raise InputError("--carrier-hz takes a frequency above zero")
    read = read_rectifier_curves(files, carrier_hz or Radio().carrier_hz, voltages_v)
    yield from (read.description, *(f"warning: {text}" for text in read.warnings))
    columns = [["column", "read as", "unit"], *map(list, read.columns)]
    for rows in (columns, *list_tables(read.rectifier)):
        yield from ("", *_aligned(rows))


def _table_lines(files: list[Path], flags: dict[str, Any]) -> Iterator[str]:
    from wpaircomp.scenario.experiment import table_of
    from wpaircomp.scenario.loading import load_scenario

    table = table_of(load_scenario(None, {"data": files, **flags}).data)
    assert table
    rows = [[table.time_label, "sensor", *table.quantities]]
    for time, sensor in islice(product(range(len(table.times)), range(len(table.sensors))), _ROWS):
        readings = [f"{value:.10g}".replace("nan", "-") for value in table.values[time, sensor]]
        rows.append([table.times[time], table.sensors[sensor], *readings])
    yield from (table.description, *(f"warning: {text}" for text in table.warnings), "", *_aligned(rows))


def _channel_lines(name: Path) -> Iterator[str]:
    """The variables come first, so that they are seen even if the file is then refused."""
    from wpaircomp.files.arrays import ArrayFile
    from wpaircomp.files.channel_checks import how_to_choose
    from wpaircomp.files.channel_overview import describe_gains, list_variables
    from wpaircomp.files.channels import split_channel_name
    from wpaircomp.record.estimates import is_run, load_channels

    path, variable, _ = split_channel_name(name)
    if not is_run(name):
        with ArrayFile(path) as file:
            yield from (*_aligned(list_variables(file)), "")
        if not variable and "uplink" not in file.variables:
            yield f"{path} has no variable 'uplink'. {how_to_choose(file)}."
            return
    channels = load_channels(name)
    yield from (channels.description, describe_gains(channels))
    yield from (f"warning: {text}" for text in channels.warnings)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
