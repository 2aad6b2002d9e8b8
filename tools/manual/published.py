"""`python -m manual.published` runs the commands of docs/published-results.md, and renews its pictures."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
_TIMEOUT_S = 1800


def commands() -> dict[str, list[str]]:
    """For each picture, the words after `wpaircomp` in the command above it."""
    page = (DOCS / "published-results.md").read_text("utf-8")
    found = re.findall(r"```sh\nwpaircomp (.*?)```\s+!\[[^\]]*\]\(([^)]+)\)", page, re.DOTALL)
    return {picture: command.replace("\\\n", " ").split() for command, picture in found}


def main() -> None:
    for picture, words in commands().items():
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(
                [sys.executable, "-m", "wpaircomp", *words, "--out", folder], check=True, timeout=_TIMEOUT_S
            )
            shutil.copy(Path(folder) / "sweep.png", DOCS / picture)


if __name__ == "__main__":
    main()
