"""`wpaircomp inspect`, and the flags that say how a table is read."""

from pathlib import Path
from typing import Annotated, Any

import typer

_ROWS = 10


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


Every = Annotated[str | None, _flag("5min", "Group the times into intervals of this length.")]
TimeColumn = Annotated[str | None, _flag("NAME", "The column of times, or DATE+CLOCK.")]
SensorColumn = Annotated[str | None, _flag("NAME", "The column of sensors' names, 'none' or 'file'.")]
QuantityColumn = Annotated[str | None, _flag("NAME", "The column of quantities' names, or 'none'.")]
Column = Annotated[list[str] | None, _flag("NAME", "A column of readings. May be repeated.")]


def inspect(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Tables of readings.")],
    every: Every = None,
    time_column: TimeColumn = None,
    sensor_column: SensorColumn = None,
    quantity_column: QuantityColumn = None,
    column: Column = None,
) -> None:
    """Show how a run would read tables, with the first rows."""
    from itertools import islice, product

    from wpaircomp.files.tables import read_table

    table = read_table(
        files,
        every=every,
        time_column=time_column,
        sensor_column=sensor_column,
        quantity_column=quantity_column,
        columns=column,
    )
    rows = [[table.time_label, "sensor", *table.quantities]]
    for time, sensor in islice(product(range(len(table.times)), range(len(table.sensors))), _ROWS):
        readings = [f"{value:.10g}".replace("nan", "-") for value in table.values[time, sensor]]
        rows.append([table.times[time], table.sensors[sensor], *readings])
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    for line in (table.description, "", *lines):
        typer.echo("".join(letter if letter.isprintable() else "?" for letter in line))
