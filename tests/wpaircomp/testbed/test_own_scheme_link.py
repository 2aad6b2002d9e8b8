"""A user's scheme designs the rounds of the link, and no stored file can make it run."""

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import optimizer
import wpaircomp

EXAMPLE = Path(__file__).resolve().parents[3] / "examples" / "own_scheme.py"


@pytest.mark.slow
def test_its_aggregator_is_the_one_on_the_air():
    def second_antenna(problem):
        return optimizer.complete(problem, aggregator=np.eye(4)[:, 1:2])

    with wpaircomp.Link({"link": {"refit": False}}, scheme=second_antenna, profile="ideal") as link:
        result = link.compute(np.arange(8.0).reshape(4, 2), "sum")
    assert result.values == pytest.approx([12, 16], abs=0.2)
    assert np.flatnonzero(result.design.aggregator).tolist() == [1]
    assert result.design.scheme == "second_antenna"


@pytest.mark.slow
def test_a_stored_run_names_its_scheme_and_never_loads_it(tmp_path):
    run = wpaircomp.run(scheme=f"{EXAMPLE}:balanced", rounds=2, out=tmp_path / "run")
    assert run.summary["scheme"].endswith(":balanced") and run.summary["nmse_all_sensors_db"] < -30
    with pytest.raises(wpaircomp.InputError, match="give it again with `scheme`"):
        wpaircomp.run(tmp_path / "run" / "scenario.toml")


def test_a_scenario_cannot_name_code(tmp_path):
    (tmp_path / "code.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\ndef f(problem): ...\n")
    for key in ("scheme", "own_scheme"):
        with pytest.raises(wpaircomp.InputError, match="never loads code"):
            wpaircomp.run({"link": {key: f"{tmp_path / 'code.py'}:f"}})
    assert not (tmp_path / "ran").exists()


def greedy(problem):
    design = optimizer.solve(problem)
    return replace(design, precoders=2 * design.precoders)


def broken(problem):
    return 1 / 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "message"), [(greedy, "overspends"), (broken, "raised ZeroDivisionError")]
)
def test_a_bad_scheme_ends_the_run_by_name(scheme, message):
    with pytest.raises(wpaircomp.RunError, match=f"'{scheme.__name__}' {message}") as caught:
        wpaircomp.run(scheme=scheme, rounds=2)
    assert "Traceback" not in str(caught.value)


@pytest.mark.slow
def test_on_the_model_too_and_when_it_never_returns():
    with pytest.raises(wpaircomp.RunError, match="'greedy' overspends"):
        wpaircomp.run(scheme=greedy, backend="model")
    released = threading.Event()

    def stuck(problem):
        released.wait(30)

    with pytest.raises(wpaircomp.RunError, match="waited 1 s for the scheme 'stuck'"):
        wpaircomp.run({"link": {"timeout_s": 1}}, scheme=stuck, backend="model")
    released.set()
