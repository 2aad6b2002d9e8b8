"""The examples run, and the manual keeps up with the scenario's keys and the source."""

import importlib
import re
import runpy
import tomllib
from pathlib import Path
from typing import get_args

import matplotlib
import pytest
from pydantic import BaseModel
from scipy import stats

import wpaircomp
from wpaircomp.cli import app
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.schema import Scenario

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
def test_the_greenhouse_scenario():
    run = wpaircomp.run(ROOT / "examples" / "greenhouse.toml")
    noon = [(24.1 + 28.6) / 2, stats.gmean([52000, 47000, 21000]), 2 * 1.5 + 5 * 2 + 3.5 * 2.5]
    assert run.values[1] == pytest.approx(noon, rel=0.02)


@pytest.mark.slow
def test_the_custom_function(capsys):
    runpy.run_path(ROOT / "examples" / "custom_function.py")
    printed = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert printed == pytest.approx([0, 1, 2 / 3], abs=0.015)


def test_the_optimizer_alone(capsys):
    runpy.run_path(ROOT / "examples" / "optimizer_alone.py")
    eigenmode, direct, joint = (float(line.split()[2]) for line in capsys.readouterr().out.splitlines())
    assert joint < direct < eigenmode


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["examples/federated_averaging.py model", "tests/stored/federated_averaging_v1.py"]
)
def test_federated_averaging_learns_as_well_over_the_air(capsys, monkeypatch, command):
    """The second is the first release's example, which must run unchanged."""
    monkeypatch.setattr("sys.argv", command.split())
    runpy.run_path(ROOT / command.split()[0])
    over_the_air, exact, difference = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert exact > 88 and abs(over_the_air - exact) <= 1.5 and 0 < difference < 5


@pytest.fixture
def tutorial(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    return importlib.import_module("manual.tutorial")


@pytest.mark.slow
def test_the_tutorial_works(tutorial, tmp_path, libiio, monkeypatch, capsys):
    """In this process, and with shortcuts. test_crowds.py runs its twelve sensors on `stock-pluto`."""
    shortcuts = {
        'profile="stock-pluto"': 'profile="free-running", backend="model", scheme="direct"',
        "sensors=8, rounds=3).summary": 'sensors=8, rounds=3, backend="model").summary',
        "--draws 40": "--draws 2 --workers 1",
        "--rounds 5": "--rounds 1",
        "--rounds 10": "--rounds 2",
    }
    script = tutorial.script().replace("subprocess.run(", "command(")
    for written, shorter in shortcuts.items():
        assert script.count(written) == 1
        script = script.replace(written, shorter)

    def command(words, check):
        assert words[0] == "wpaircomp" and not app(words[1:], standalone_mode=False)

    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    exec(script, names := {"command": command})
    names["plt"].close("all")
    printed = capsys.readouterr().out
    total, warmest = map(float, re.findall(r"^(?:sum|max) ([\d.]+)", printed, re.MULTILINE))
    assert total == pytest.approx(86, abs=0.3) and warmest == pytest.approx(23.5, abs=0.3)
    errors_db = re.findall(r"^(?:3 rounds, error|Error) +(-[\d.]+) dB", printed, re.MULTILINE)
    assert len(errors_db) == 3 and max(map(float, errors_db)) < -33
    once, thrice = map(float, re.findall(r"last error (-[\d.]+) dB", printed))
    assert thrice < min(once - 12, -28)
    assert "Raise sensors.capacitance_f to 3.5 mF" in printed
    assert 60 < float(re.search(r"then every (\d+) s", printed)[1]) < 180
    assert "mine.py:balanced" in (tmp_path / "plot" / "sweep.csv").read_text()
    assert all((tmp_path / made).is_file() for made in (*tutorial.PICTURES, "rehearsal/report/index.html"))


def test_the_notebook_is_the_tutorial(tutorial):
    assert tutorial.NOTEBOOK.read_text() == tutorial.notebook(), "run python -m manual.tutorial"


@pytest.mark.parametrize("package", ["wpaircomp", "optimizer", "radio"])
def test_every_public_name_is_on_the_api_page(package):
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in importlib.import_module(package).__all__ if f"`{name}" not in page] == []


def test_every_scenario_key_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    for section, field in Scenario.model_fields.items():
        table = next(iter(get_args(field.annotation)), field.annotation)
        is_table = isinstance(table, type) and issubclass(table, BaseModel)
        for key in table.model_fields if is_table else [section]:
            assert f"`{key}`" in manual or f"\n{key} = " in manual, f"{section}.{key}"


def test_the_manuals_scenarios_are_valid():
    blocks = re.findall(r"```toml\n(.*?)```", "".join(page.read_text() for page in PAGES), re.DOTALL)
    assert blocks
    for block in blocks:
        load_scenario(tomllib.loads(block), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    sections = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text())
    assert [link for link in sections if link[1] not in anchors(page.parent / (link[0] or page.name))] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_that_a_page_names_exists(page):
    assert missing_source(page.read_text()) == []


def test_made_up_source_is_noticed():
    real = "`sim/medium.py`, `radio/sim/pluto`, `.ci/run` and `python -m manual.tutorial`"
    users = "`mine.py`, `runs/first/results.csv`, `RUN/scenario.toml`, `src/theirs/paths.py` and `1/K`"
    made_up = ["sim/gone.py", "gone/medium.py", "radio/sim/gone", "tests/gone.txt", "examples/gone.toml"]
    text = f"{real}, {users}, `python -m benchmarks.gone` and `run {' '.join(made_up)}`"
    assert missing_source(text) == [*made_up, "benchmarks.gone"]


def missing_source(text):
    """The paths in backticks, and the modules of `python -m`, that the repository lacks.

    A path is ours if it starts with a folder of ours, or has the form `package/module.py`. The rest are
    made by users and runs, or cite other projects.
    """
    bases = [ROOT / base for base in ("", "radio", "tools", "tools/wpaircomp")]
    code = " ".join(re.findall(r"`+([^`]+)`+", text))
    ours = [
        path
        for path in re.findall(r"(?<![\w./:-])\.?\w[\w-]*(?:/[\w.-]+)+", code)
        if re.fullmatch(r"\w+/\w+\.py", path)
        or any(is_our_folder(base / path.split("/")[0]) for base in bases)
    ]
    modules = re.findall(r"python -m ((?:benchmarks|manual)\.\w+)", code)
    return [path for path in ours if not any((base / path).exists() for base in bases)] + [
        module for module in modules if not (ROOT / "tools" / f"{module.replace('.', '/')}.py").is_file()
    ]


def is_our_folder(folder):
    return folder.is_dir() and folder.name not in ("runs", ".venv")  # a clone gains these two in use


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
