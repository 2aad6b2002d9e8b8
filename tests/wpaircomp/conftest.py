import os
import socket
from contextlib import suppress

import pytest

from wpaircomp.report import figures, plot_style
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.testbed import run_experiment


@pytest.fixture
def watch():
    """Runs a scenario, and gives its experiment, its rounds with truth and telemetry, and its summary."""

    def run(scenario=None, function=None, **flags):
        experiment = prepare(load_scenario(scenario, flags), function)
        rounds = []
        return experiment, rounds, run_experiment(experiment, None, False, rounds.append)

    return run


@pytest.fixture
def table(tmp_path):
    """Writes an array (times, sensors, quantities) as a long table, NaN as an empty cell."""

    def write(readings, quantities=("x",), name="readings.csv"):
        lines = [",".join(["time", "sensor", *quantities])]
        for time, row in enumerate(readings):
            for sensor, values in enumerate(row):
                cells = [repr(float(value)).replace("nan", "") for value in values]
                lines.append(",".join([str(time), f"s{sensor + 1}", *cells]))
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


@pytest.fixture(scope="session")
def free_port():
    """Ports for a scenario to name. They lie under those that the system hands out, so they stay free."""
    first = 10_000 + os.getpid() % 200 * 100
    candidates = iter(range(first, first + 100))

    def find():
        for port in candidates:
            with suppress(OSError), socket.create_server(("127.0.0.1", port)):
                return port
        pytest.fail("no free port")

    return find


@pytest.fixture
def only(monkeypatch):
    """Draws the named figures alone, to save time."""

    def keep(*names):
        monkeypatch.setattr(figures, "FIGURES", {name: figures.FIGURES[name] for name in names})

    return keep


@pytest.fixture(autouse=True)
def quick_fonts(request, monkeypatch):
    """Embedding TrueType fonts takes half of a figure's time, so only the tests that look at them do."""
    if "publishers_fonts" not in request.keywords:
        monkeypatch.setitem(plot_style._STYLE, "pdf.fonttype", 3)
