"""`wpaircomp report`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.options import flag


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="A run's folder, or several to compare.")
    ],
    out: Annotated[
        Path | None,
        flag("DIR", "The folder to write. Default: RUN/report, or a new one beside the first run."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a report that is in DIR.")] = False,
) -> None:
    """Write one HTML page about a run, with each figure also as PNG and PDF."""
    from wpaircomp.report.writing import write_report

    print(f"The report is {write_report(folders, out, overwrite)}")
