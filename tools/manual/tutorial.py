"""The tutorial as a script and as a notebook. `python -m manual.tutorial` renews its notebook and pictures.

A `python` block is code, unless its first line is a comment with a file's name. An `sh` block is commands.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[2] / "docs"
NOTEBOOK = DOCS / "tutorial.ipynb"
PICTURES = {
    "tutorial-errors.png": "tutorial-errors.png",
    "tutorial-motion.png": "tutorial-motion.png",
    "plot/sweep.png": "tutorial-sweep.png",
}
"""From where the tutorial leaves each to its name in docs/images."""

_TIMEOUT_S = 600
_FILE = re.compile(r"# (\w+\.py)\n")
_OWN_PICTURE = re.compile(r"!\[[^\]]*\]\(images/tutorial-(errors|motion)\.png\)")
_SETTING_UP = re.compile(r"To begin, .*?in the same folder\.", re.DOTALL)
_SETTING_UP_A_NOTEBOOK = (
    "To begin, run `pip install . jupyter` in a clone, and start Jupyter from the same environment. The "
    "first step also needs the system's libiio, which on Debian and Ubuntu is the package `libiio0`."
)
_NOTEBOOK_FOLDER = "%mkdir -p runs/tutorial\n%cd runs/tutorial"


def _blocks() -> Iterator[tuple[str, str]]:
    """Each as its language, or "text", and its content."""
    parts = re.split(r"^```(python|sh)\n(.*?)^```\n", (DOCS / "tutorial.md").read_text(), flags=re.S | re.M)
    for first in range(0, len(parts), 3):
        yield "text", parts[first]
        if parts[first + 1 :]:
            yield parts[first + 1], parts[first + 2]


def script() -> str:
    """All that the tutorial says to do, as Python."""
    lines = ["import pathlib, subprocess"]
    for language, content in _blocks():
        if language == "sh":
            lines += [f"subprocess.run({line!r}.split(), check=True)" for line in content.splitlines()]
        elif language == "python":
            file = _FILE.match(content)
            lines.append(f"pathlib.Path({file[1]!r}).write_text({content!r})" if file else content)
    return "\n".join(lines)


def follow(folder: Path) -> str:
    """Run the script in that folder, and return what it printed."""
    (folder / "follow.py").write_text(script())
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, "-u", "follow.py"],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "Agg"},
        stdout=subprocess.PIPE,
        text=True,
        timeout=_TIMEOUT_S,
        check=True,
    ).stdout


def notebook() -> str:
    """In nbformat 4, without outputs."""
    cells: list[dict[str, Any]] = []

    def add(kind: str, source: str) -> None:
        empty: dict[str, Any] = {"execution_count": None, "outputs": []} if kind == "code" else {}
        lines = source.strip().splitlines(keepends=True)
        cells.append(
            {"cell_type": kind, "id": f"cell-{len(cells)}", "metadata": {}, "source": lines, **empty}
        )

    for language, content in _blocks():
        if language == "text":  # a notebook draws its own pictures
            text = _SETTING_UP.sub(_SETTING_UP_A_NOTEBOOK, _OWN_PICTURE.sub("", content))
            add("markdown", text.replace("[a notebook](tutorial.ipynb)", "[the manual](tutorial.md)"))
            if len(cells) == 1:
                add("code", _NOTEBOOK_FOLDER)
        elif language == "sh":
            add("code", "".join(f"!{line}\n" for line in content.splitlines()))
        else:
            add("code", _FILE.sub(r"%%writefile \1\n", content))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    document = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def main() -> None:
    NOTEBOOK.write_text(notebook())
    with tempfile.TemporaryDirectory() as folder:
        print(follow(Path(folder)))
        for made, name in PICTURES.items():
            shutil.copy(Path(folder) / made, DOCS / "images" / name)


if __name__ == "__main__":
    main()
