"""`wpaircomp export`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.replay import Folder, Overwrite
from wpaircomp.wording import counted


def export(
    folder: Folder,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A name that ends in .mat or .npz.")],
    only: Annotated[
        int | None, typer.Option("--round", min=1, help="One round. Default: all, as a batch.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a run's estimated channels as a channel file, for MATLAB or NumPy."""
    from wpaircomp.record.estimates import export_channels

    count = export_channels(folder, file, only, overwrite)
    print(f"Wrote the channels of {counted(count, 'round')} to {file}")
