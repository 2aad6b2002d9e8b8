"""`Link.exchange`, against the channels times the symbols, and the examples that are built on it."""

import ast
import itertools
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.record.reading import open_run
from wpaircomp.report.figures import FIGURES
from wpaircomp.report.run_data import read_run_data

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"
SCRIPTS = ("majority_vote.py", "energy_sum.py", "zero_forcing.py")


@pytest.fixture
def rng():
    return np.random.default_rng(8)


@pytest.fixture(scope="module")
def link():
    with wpaircomp.Link(sensors=3, backend="model", passes=2) as link:
        yield link


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def residue(heard, symbols):
    """What the channels times the symbols leave of what was received, over the noise."""
    channels = heard.channels.reshape(*heard.channels.shape[:3], -1)[heard.payload]
    expected = np.einsum("iknm,kmi->ni", channels, symbols.reshape(len(symbols), -1, symbols.shape[-1]))
    return np.mean(np.abs(heard.received - expected) ** 2 / heard.noise_w[heard.payload])


@pytest.mark.parametrize("backend", ["model", pytest.param("loopback", marks=pytest.mark.slow)])
def test_with_ideal_radios_it_is_the_channels_times_the_symbols(rng, backend, tmp_path):
    sizes = {"sensors": 3, "sensor_antennas": 3, "streams": 2, "scheme": "direct"}
    scenario = {"server": {"power_dbm": -20}, "link": {"packing": "real"}}
    record = backend == "loopback"
    with wpaircomp.Link(
        scenario, backend=backend, profile="ideal", out=tmp_path, record=record, **sizes
    ) as link:
        for precode, shape in (
            (False, (3, 3, 2500)),
            (False, (3, 900)),
            (True, (3, 2, 2500)),
            (True, (3, 900)),
        ):
            symbols = gaussian(rng, *shape)
            heard = link.exchange(symbols, precode)
            assert heard.received.shape == (4, shape[-1]) and heard.sent.all() and not heard.warnings
            assert 0.9 < residue(heard, symbols) < 1.3
            if precode:
                assert np.mean(np.abs(heard.combined - symbols.sum(axis=0)) ** 2) < 0.01
            else:
                assert heard.combined is None
        assert link.compute([1, 2, 6], weights=[1, 1, 2]).values == pytest.approx(3.75, abs=0.05)
        unprecoded = link.exchange(np.ones((3, 3, 1)))

    *_, last = open_run(tmp_path).rounds()
    truth = np.abs(last["truth"]["uplink"]) * np.sqrt(unprecoded.powers_w[0] / 3)[:, None, None]
    assert np.linalg.norm(np.abs(unprecoded.channels[0]) - truth) < 0.02 * np.linalg.norm(truth)
    run = read_run_data(tmp_path)
    assert not run.warnings and all(FIGURES[name][1](run) for name in ("calls", "errors", "beams", "energy"))
    if record:
        assert wpaircomp.replay(tmp_path).summary["replay"] == {
            "rounds": 1,
            "changed_verdicts": 0,
            "changed_values": 0,
        }


@pytest.mark.slow
def test_symbols_lie_on_the_subcarriers_that_it_says_and_peaks_are_marked(rng):
    """Echoes give each subcarrier its own gain, which a symbol meets only if it is really there."""
    scenario = {
        "channel": {"delay_spread_s": 1e-6, "fading": "rayleigh"},
        "impairments": {"profile": "ideal"},
    }
    with wpaircomp.Link(scenario, sensors=1, antennas=1) as link:
        heard = link.exchange(np.ones((1, 1760)))
        burst = link.exchange(np.r_[np.full(44, 6.0), np.zeros(2000)][None])
    gains = np.abs(heard.received[0])
    within = [np.std(gains[heard.subcarrier == own]) for own in np.unique(heard.subcarrier)]
    assert len(within) == 48 and max(within) < 0.1 * np.std(gains)
    assert burst.clipped.tolist() == [True, False] and "clipped in 1 payload" in burst.warnings[0]


@pytest.mark.parametrize("together", [1, 2, 5, 100])
def test_neighbours_stay_together(link, together):
    heard = link.exchange(np.ones((3, 4000)), together=together)
    payloads, symbols, subcarriers = (
        own.reshape(-1, together) for own in (heard.payload, heard.ofdm_symbol, heard.subcarrier)
    )
    assert not np.ptp(payloads, axis=1).any() and link.summary["payloads"] == link.summary["rounds"]
    if together < 44:
        assert not np.ptp(symbols, axis=1).any() and np.all(np.diff(subcarriers) > 0)
        assert (
            np.ptp(subcarriers, axis=1).max() <= together + 4
        )  # a probe and the empty bins at DC may lie between


def test_the_ledger_holds_and_what_it_withholds_is_marked():
    with wpaircomp.Link({"link": {"energy_reserve": 0}}, sensors=3, backend="model") as link:
        symbols = np.ones((3, 1760)) * [[1], [1.09], [1]]
        heard = link.exchange(symbols, participants=[0, 1])
    assert heard.sent.tolist() == [[True, False, False]] and link.summary["failed_rounds"] == 0
    assert heard.warnings == ("sensor-2 was left out of 1 of 1 rounds, because it had too little energy.",)
    assert residue(heard, symbols) < 1.2 and len(repr(heard).splitlines()) == 4


def test_too_many_sensors_for_the_probes_get_the_soundings_channels(rng):
    scenario = {"link": {"payload_symbols": 4, "scheme": "direct"}}
    with wpaircomp.Link(scenario, sensors=9, backend="model") as link:
        heard = link.exchange(symbols := np.exp(2j * np.pi * rng.random((9, 150))))
    assert "could not measure" in heard.warnings[0] and residue(heard, symbols) < 3


@pytest.mark.parametrize(
    ("symbols", "keys", "message"),
    [
        (np.full((3, 9), 2), {}, r"symbols\[0\] has a mean power of 4,"),
        (np.repeat([[1.4, 0]] * 3, 1760, axis=1), {}, "1.96 in payload 0"),
        (np.full((3, 9), 1e200), {}, "mean power"),
        ([[1, 1], [1, np.nan], [1, 1]], {}, r"symbols\[1, 1\] is not finite"),
        (np.ones((2, 9)), {}, r"must be \(3, n\)"),
        (np.ones(3), {}, r"must be \(3, n\)"),
        (np.ones((3, 0)), {}, "at least 1"),
        (np.ones((3, 2, 9)), {"precode": True}, "their streams"),
        ([[1], [1, 2], [1]], {}, "as many for every sensor"),
        ([["a"]] * 3, {}, "complex numbers"),
        (np.ones((3, 9)), {"together": 0}, "together is 0"),
        (np.ones((3, 9)), {"precode": "no"}, "True or False"),
    ],
)
def test_bad_symbols_are_refused_and_the_link_stays_open(link, symbols, keys, message):
    with pytest.raises(wpaircomp.InputError, match=message):
        link.exchange(symbols, **keys)
    assert link.exchange(np.ones((3, 1))).sent.all()


@pytest.mark.parametrize("power_dbm", [-50, -76])
def test_the_variance_of_the_energy_sum_is_its_closed_form(rng, power_dbm):
    """At the lower power, noise is most of it."""
    energy_sum, readings = runpy.run_path(EXAMPLES / "energy_sum.py")["energy_sum"], rng.random((5, 600))
    with wpaircomp.Link({"sensors": {"power_dbm": power_dbm}}, sensors=5, backend="model") as link:
        sums, variances = energy_sum(link, readings, rng)
    ratio = np.mean((sums - readings.sum(axis=0)) ** 2) / variances.mean()
    assert abs(10 * np.log10(ratio)) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "backend"),
    [*itertools.product(SCRIPTS, ["model", "loopback"]), ("zero_forcing.py", "virtual-pluto")],
)
def test_the_examples_work(request, script, backend, monkeypatch, capsys):
    """Zero forcing needs the gain and the phase of every channel, so it asks the most of the driver."""
    if backend == "virtual-pluto":
        request.getfixturevalue("libiio")
    monkeypatch.setattr("sys.argv", ["", backend])
    runpy.run_path(EXAMPLES / script, run_name="__main__")
    figures = [float(text) for text in re.findall(r"-?\d+\.\d+", capsys.readouterr().out)]
    match script, figures:
        case "majority_vote.py", [wrong_percent]:
            assert wrong_percent < 12
        case "energy_sum.py", [error, expected]:
            assert error == pytest.approx(expected, rel=0.2)
        case _:
            assert len(figures) == 4 and max(figures) < -20


@pytest.mark.parametrize("script", SCRIPTS)
def test_the_examples_use_only_public_names(script):
    tree = ast.parse((EXAMPLES / script).read_text())
    assert {
        ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)
    } == {
        "import sys",
        "import numpy as np",
        "import wpaircomp",
    }
    assert not [
        node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr[0] == "_"
    ]


def test_one_antenna_of_two_has_the_whole_budget_and_what_is_masked_is_not_sent():
    with wpaircomp.Link(
        {"sensors": {"power_dbm": -60}}, sensors=2, sensor_antennas=2, backend="model"
    ) as link:
        heard = link.exchange([np.ma.masked_greater(np.repeat([1, 9], 800), 1), None], participants=[0])
    assert heard.powers_w[0] == pytest.approx([0.92e-9, 0]) and heard.sent.tolist() == [[True, False]]
    assert residue(heard, np.array([np.repeat([1, 0], 800), np.zeros(1600)])) < 1.2
