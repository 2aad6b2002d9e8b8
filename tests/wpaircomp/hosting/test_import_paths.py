"""Children find what their parent found, and nobody imports a user's optimizer.py or radio.py."""

import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[3]
OURS = [str(ROOT), str(ROOT / "tools")]
TRAP = "raise SystemExit('the file of the user was imported')"


def python(*arguments, cwd, path=OURS, program=sys.executable, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path)} | variables
    return subprocess.run(
        [program, *arguments], cwd=cwd, env=environment, capture_output=True, encoding="utf-8", timeout=200
    )


@pytest.mark.parametrize(
    ("file", "arguments"),
    [
        ("optimizer.py", ["-m", "wpaircomp", "run"]),
        ("radio.py", ["-m", "wpaircomp", "run"]),
        ("radio/__init__.py", ["-c", "from wpaircomp import Link"]),
    ],
)
def test_a_file_that_hides_a_package_is_named_and_not_run(tmp_path, file, arguments):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(TRAP)
    done = python(*arguments, cwd=tmp_path)
    assert f"{Path(file)} hides the package" in done.stderr and "Rename or move yours" in done.stderr
    if "-m" in arguments:
        assert done.returncode == 2 and "Traceback" not in done.stderr


def test_children_have_the_parents_path_but_not_the_users_files(tmp_path):
    """The interpreter has nothing installed, as where Flower adds an app's dependencies to `sys.path`."""
    venv.create(tmp_path / "bare", symlinks=os.name != "nt")
    for name in ("optimizer.py", "radio.py"):
        (tmp_path / name).write_text(TRAP)
    script = f"""
import sys
sys.path[:0] = {OURS + sys.path!r}
from functools import partial
from wpaircomp import Link
from wpaircomp.studies.workers import Workers
from wpaircomp.scenario.schemes import names_code
sys.path.insert(0, {str(tmp_path)!r})
with Link(sensors=2) as link:
    print(round(float(link.compute([1.0, 3.0], "sum", (0, 4)).values)))
print(sorted(Workers(2).run([partial(names_code, "a:b")] * 2)))
"""
    program = tmp_path / "bare" / ("Scripts" if os.name == "nt" else "bin") / "python"
    done = python("-P", "-c", script, cwd=tmp_path, path=[], program=program, NUMBA_DISABLE_JIT="1")
    assert done.stdout.splitlines() == ["4", "[(0, True), (1, True)]"], done.stderr
