import csv

import pytest
import typer
from typer.testing import CliRunner

import wpaircomp.studies.paper  # noqa: F401 - it must bind the real save_figure, before that is replaced
from wpaircomp.commands.reproduce import reproduce
from wpaircomp.commands.solve import solve
from wpaircomp.commands.sweep import sweep


@pytest.fixture
def rendered():
    """Ask for this to have a sweep's plot rendered and saved, which takes longer than most sweeps here."""


@pytest.fixture
def command(tmp_path, monkeypatch, request):
    """Run a command line in this process and in a fresh folder. Errors are raised, not printed."""
    monkeypatch.chdir(tmp_path)
    if "rendered" not in request.fixturenames:
        monkeypatch.setattr("wpaircomp.studies.sweep_plots.save_figure", lambda *args: None)
    app = typer.Typer()
    for function in (solve, sweep, reproduce):
        app.command(context_settings={"ignore_unknown_options": True})(function)  # for negative values

    def command(line):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return command


@pytest.fixture
def rows():
    def rows(path):
        with path.open(newline="", encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    return rows
