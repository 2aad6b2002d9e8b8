"""Which files of a folder are a report's: its page lists them."""

import re
from pathlib import Path

PAGE = "index.html"
FILES_META = "wpaircomp-report-files"

_HEAD_BYTES = 16384  # enough for the list of files of the largest comparison
_LISTING = re.compile(rf'<meta name="{FILES_META}" content="([^"]*)">'.encode())
_FIGURE = re.compile(r"[a-z0-9-]+\.(png|pdf)")


def files_of_report(folder: Path) -> set[str]:
    """The page and the figures that it lists, or nothing if the folder has no report's page."""
    try:
        with (folder / PAGE).open("rb") as file:
            listing = _LISTING.search(file.read(_HEAD_BYTES))
    except OSError:
        return set()
    if listing is None:
        return set()
    return {PAGE, *filter(_FIGURE.fullmatch, listing[1].decode(errors="replace").split())}


def remove_report(folder: Path) -> None:
    """Delete a report's own files, and no others."""
    for name in files_of_report(folder):
        (folder / name).unlink(missing_ok=True)
