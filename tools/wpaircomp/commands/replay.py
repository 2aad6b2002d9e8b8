"""`wpaircomp replay`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.errors import RunError
from wpaircomp.wording import counted

Folder = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")]


def replay(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the values here.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the receiver again on a recording, and compare with the run's results."""
    from wpaircomp.archive.reading import open_run
    from wpaircomp.files.writing import refuse_existing, write_csv
    from wpaircomp.running import api

    if out:
        refuse_existing(out, overwrite)
    again = api.replay(folder)
    if out:
        header = [open_run(folder).description["time_label"], *again.quantities]
        write_csv(
            out, header, ([time, *row] for time, row in zip(again.times, again.values.tolist(), strict=True))
        )
    found = again.summary["replay"]
    if found["changed_values"] or found["changed_verdicts"]:
        raise RunError(
            f"{found['changed_values']} of {again.values.size} values and {found['changed_verdicts']} of "
            f"{found['rounds']} verdicts differ from the run's"
        )
    print(f"Replayed {counted(found['rounds'], 'round')}: every value and every verdict is the run's")
