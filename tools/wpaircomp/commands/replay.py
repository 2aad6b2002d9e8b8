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
    from wpaircomp import api
    from wpaircomp.files.writing import refuse_existing, write_csv
    from wpaircomp.record.reading import open_run

    if out:
        refuse_existing(out, overwrite)
    again = api.replay(folder)
    if out:
        header = [open_run(folder).description["time_label"], *again.quantities]
        write_csv(
            out, header, ([time, *row] for time, row in zip(again.times, again.values.tolist(), strict=True))
        )
    comparison = again.summary["replay"]
    values, checks, rounds = (comparison[key] for key in ("changed_values", "changed_verdicts", "rounds"))
    if values or checks:
        raise RunError(
            f"{values or 0} of {again.values.size} values and {checks} of {rounds} validity checks "
            "differ from the run's"
        )
    agrees = "every value and every validity check agrees with the run's"
    if values is None:
        agrees = "every validity check agrees with the run's, which stored no values to compare"
    print(f"Replayed {counted(rounds, 'round')}: {agrees}")
