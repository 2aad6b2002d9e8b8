"""Where a report goes, and what it may replace."""

import itertools
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.writing import make_folder, new_folder, replacing
from wpaircomp.record import layout
from wpaircomp.record.report_files import PAGE, files_of_report
from wpaircomp.report.figures import draw_comparison, draw_run
from wpaircomp.report.page import comparison_page, single_page
from wpaircomp.report.run_data import RunData, read_run_data

MOST_RUNS = 12  # a page holds every run's figures, and more lines than this cannot be told apart


def write_report(folders: list[Path], out: Path | None = None, overwrite: bool = False) -> Path:
    """Write one page about the runs in `folders`, and its figures beside it. Returns the page's path.

    Args:
        out: The folder to write. By default one run's report goes in its own `report` folder, in place of
            the earlier one, and a comparison in a new folder beside the first run.
        overwrite: Replace a report that is in `out`. Files that are not a report's are never replaced.

    Raises:
        InputError: Before anything is written, if a run is damaged or `out` is taken.
    """
    # A pattern such as runs/* also matches earlier comparisons.
    folders = [path for path in map(Path, folders) if not _is_only_a_report(path)] or folders
    if not 1 <= len(folders) <= MOST_RUNS:
        raise InputError(f"a report takes 1 to {MOST_RUNS} runs, not {len(folders)}")
    if out is not None:
        out = Path(out)
        _check_out(out, overwrite)
    runs = _tell_apart([read_run_data(path) for path in folders])
    out = out or _default_folder(runs)
    make_folder(out)
    _replace_report(out, _compose(runs))
    return out / PAGE


def _default_folder(runs: Sequence[RunData]) -> Path:
    home = runs[0].path
    if len(runs) == 1:
        return home / "report"
    return new_folder(Path(os.path.normpath(home / "..")), "comparison")


def _replace_report(out: Path, files: dict[str, bytes]) -> None:
    earlier = files_of_report(out)
    for name in files:
        if name not in earlier and os.path.lexists(out / name):
            raise InputError(f"{out / name} is not from a report: move it, or choose another --out")
    try:
        for name in earlier - {PAGE}:
            (out / name).unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"{error.filename}: cannot be replaced ({error.strerror})") from None
    # The page goes first, so that a report cut short leaves no figure that it does not list.
    for name, content in files.items():
        with replacing(out / name) as stream:
            stream.write(content)


def _tell_apart(runs: list[RunData]) -> list[RunData]:
    """Runs whose folders share a name are called by their parents' too."""
    names = Counter(run.name for run in runs)
    return [
        replace(run, name=f"{run.path.resolve().parent.name}/{run.name}") if names[run.name] > 1 else run
        for run in runs
    ]


def _compose(runs: Sequence[RunData]) -> dict[str, bytes]:
    if len(runs) == 1:
        pictures = draw_run(runs[0])
        page = single_page(runs[0], pictures)
    else:
        overall = draw_comparison(runs)
        by_run = [draw_run(run, f"run-{number}-") for number, run in enumerate(runs, 1)]
        page = comparison_page(runs, overall, by_run)
        pictures = list(itertools.chain(overall, *by_run))
    files = {PAGE: page.encode(errors="replace")}  # a folder's name need not be Unicode
    for picture in pictures:
        files.update(zip(picture.file_names, (picture.png, picture.pdf), strict=True))
    return files


def _is_only_a_report(folder: Path) -> bool:
    return bool(files_of_report(folder)) and not (folder / layout.DESCRIPTION).exists()


def _check_out(out: Path, overwrite: bool) -> None:
    if out.suffix.lower() in (".html", ".htm") and not out.is_dir():
        raise InputError(f"--out names the folder for {PAGE} and the figures: try {out.with_suffix('')}")
    if files_of_report(out) and not overwrite:
        raise InputError(f"{out} already holds a report: choose another --out, or add --overwrite")
