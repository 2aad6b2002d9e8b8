"""`server.tones` for sleeping sensors, with a rectifier whose outputs are exact multiples of each other."""

import numpy as np
import pytest

import wpaircomp
from radio.aircomp.charging import BlindCharging, aimed_charge
from radio.devices.meters.exposure import SampleMeter
from radio.nodes.port import AirPort
from radio.nodes.server.charging_waveform import beam_samples, charging_frames
from radio.phy.timetable import FRAME
from radio.power.charge import Charge
from radio.power.tones import fourth_moment
from wpaircomp.errors import InputError
from wpaircomp.record.notice import worded
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

# Against one tone, 16 give four times as much up to 30 uW, and half as much from 100 uW.
EFFICIENCY = {1: (0.1, 0.1, 0.4, 0.4), 16: (0.4, 0.4, 0.2, 0.2)}
INPUT_UW = 0.001, 30, 100, 1e5
NEAR, FAR = {"distance_m": [0.5, 0.6]}, {"distance_m": [9, 10]}


@pytest.fixture
def scenario(tmp_path):
    rows = [
        f"{n},{uw},{uw * e}\n" for n, own in EFFICIENCY.items() for uw, e in zip(INPUT_UW, own, strict=True)
    ]
    (tmp_path / "tones.csv").write_text("Tones,Pin (uW),Pout (uW)\n" + "".join(rows))

    def scenario(tones, **changes):
        tree = {
            "rounds": 3,
            "server": {"antennas": 2, "power_dbm": 20, "antenna_limit_dbm": 20, "headroom_db": 12.1},
            "sensors": {"count": 2, "capacitance_f": 1e-4, "initial_v": 3, "awake_power_w": 1e-3},
            "harvester": {"file": str(tmp_path / "tones.csv")},
            "impairments": {"host_latency_s": 2e-3, "start_spread_s": 5e-4, "chain_gain_db": 0},
            "link": {"max_stream_offset_s": 1e-3, "control_time_s": 1e-3, "solve_time_s": 5e-3},
        }
        tree["server"]["tones"] = tones
        return tree | {name: tree.get(name, {}) | keys for name, keys in changes.items()}

    return scenario


def prepared(tree):
    return prepare(load_scenario(tree, {}))


def efficiency(summary):
    return sum(own["harvested_j"] for own in summary["sensors"].values()) / summary["radiated_j"]


@pytest.mark.parametrize(("sensors", "gain", "best"), [(NEAR, 0.5, 1), (FAR, 4, 16)])
def test_the_harvest_follows_the_curve_and_the_best_is_chosen_by_level(scenario, sensors, gain, best):
    server = {"charging": "turns"}
    runs = {
        n: wpaircomp.run(scenario(n, sensors=sensors, server=server), backend="model").summary
        for n in (1, 16, "best")
    }
    foreseen_s = {
        n: run["power_budget"]["wake_interval_s"] - run["power_budget"]["awake_s"] for n, run in runs.items()
    }
    assert foreseen_s[1] / foreseen_s[16] == pytest.approx(gain, rel=0.01)
    assert efficiency(runs[16]) / efficiency(runs[1]) == pytest.approx(gain, rel=0.1)
    assert foreseen_s["best"] == foreseen_s[best] and runs["best"]["power_budget"]["tones"] == best
    assert runs["best"]["wake_interval_s"] == pytest.approx(runs[best]["wake_interval_s"], rel=0.05)
    assert runs["best"]["waveform"] == runs[best]["waveform"]
    assert runs[16]["waveform"] == {
        "tones": 16,
        "fourth_moment": 513 / 48,
        "curve": "the curve of 16 tones",
        "effect_known": True,
    }
    assert any("so the harvest follows the curve of 16 tones" in note for note in runs[16]["notes"])


@pytest.mark.slow
def test_tones_that_are_really_sent_give_the_harvest_of_those_that_are_skipped(scenario):
    """The sensor measures the envelope from its samples. That of one tone would double its harvest."""
    small = NEAR | {"capacitance_f": 2e-5, "awake_power_w": 2e-4, "peak_power_dbm": -25}
    tree = scenario(16, sensors=small) | {"rounds": 2}
    skipped = wpaircomp.run(tree, backend="model").summary
    sent = wpaircomp.run(tree | {"link": tree["link"] | {"skip_charging": False}}).summary
    assert sent["incomplete_rounds"] == 0 and sent["waveform"] == skipped["waveform"]
    # The beacons take much of so short a run, and only the samples count what they give.
    assert 1 < efficiency(sent) / efficiency(skipped) < 1.25


@pytest.mark.parametrize("rank", [1, 3])
def test_the_samples_of_unaligned_radios_bring_what_the_skipped_charging_counts(rank):
    rng, offsets = np.random.default_rng(rank), np.array([0.45, 6.6])
    beams, downlink = rng.normal(size=(4, rank, 2)) @ [1, 1j], rng.normal(size=(4, 2)) @ [1, 1j]
    covariances = (beams @ beams.conj().T)[None]
    charge = Charge(
        duration_s=1, covariances=covariances, shares=np.ones(1), turn_rates=np.zeros(4), tones=(32,)
    )
    frame = next(charging_frames(charge, AirPort(None, (2, 2), offsets, offsets), 1e3, 1e6))
    arriving = 0
    for (start, rows, sent), offset in zip(frame, offsets, strict=True):
        turns = np.exp(-2j * np.pi * np.fft.fftfreq(FRAME) * (start - offset))
        arriving += downlink[rows].conj() @ np.fft.ifft(np.fft.fft(sent) * turns)
    meter = SampleMeter(1e6, envelope=True)
    for block in np.split(arriving[None], [2080], axis=1):
        meter.watch(block, 1.0)
    (exposure,) = meter.read(0)
    np.testing.assert_allclose(exposure.received_w, charge.received_w(downlink).item(), rtol=1e-4)
    np.testing.assert_allclose(exposure.moments, charge.moments(downlink).item(), rtol=1e-4)


@pytest.mark.parametrize(("tones", "headroom_db"), [(1, 5), (2, 5), (16, 12.1)])
def test_planned_beams_fit_the_peak_and_have_the_moments_that_are_counted(scenario, tones, headroom_db):
    server = {"antennas": 16, "charging": "split", "antenna_limit_dbm": 40, "headroom_db": headroom_db}
    settings = prepared(scenario(tones, server=server, sensors={"count": 16})).settings
    downlinks = 1e-3 * np.fft.fft(np.eye(16)) + 2e-4 * np.random.default_rng(0).normal(size=(16, 16))
    charge = aimed_charge(settings, range(16), downlinks, np.ones(16))
    samples, share = beam_samples(charge.covariances[0], tones, settings.peak_w)
    assert share == 1 and np.abs(samples).max() ** 2 <= settings.peak_w * 1.001
    assert charge.moments(downlinks)[:, 0] == pytest.approx(fourth_moment(downlinks.conj() @ samples))


def test_blind_beams_go_over_to_the_tones_for_far_sensors(scenario):
    blind = BlindCharging(prepared(scenario("best")).settings)
    assert [blind.after(waited_s).usual_tones for waited_s in (0, 1, 1000)] == [1, 1, 16]


def test_the_best_is_chosen_among_those_that_fit(scenario):
    experiment = prepared(scenario("best", sensors=FAR, server={"headroom_db": 7}))
    assert experiment.power.figures["tones"] == 5
    assert "1, 5. More do not fit; 16 need a server.headroom_db of 12.1" in str(
        worded(experiment.notes, "note")
    )


@pytest.mark.parametrize(
    ("tones", "harvester", "reason"),
    [
        (4, {}, "has no curves by tones. The harvest follows sensors.efficiency"),
        (4, {"model": "table", "input_dbm": [-40, 10], "output_w": [0, 1e-3]}, "the rectifier's only curve"),
        (17, None, "only with moments of 1 to 10.7. The harvest follows the curve of 16 tones"),
    ],
)
def test_a_waveform_that_was_not_measured_is_warned_of(scenario, tones, harvester, reason):
    tree = scenario(tones, server={"headroom_db": 13})
    tree["harvester"] = tree["harvester"] if harvester is None else harvester
    (warning,) = worded(prepared(tree).notes, "warning")
    assert "The effect of the waveform is unknown" in warning and reason in warning


def test_what_cannot_be_done_is_refused_or_warned_of(scenario):
    with pytest.raises(InputError, match=r"server.tones is 17, but .* server.headroom_db to 12.4"):
        prepared(scenario(17))
    with pytest.raises(InputError, match="chooses among measured curves"):
        prepared(scenario("best") | {"harvester": {}})
    warnings = worded(prepared(scenario(4) | {"sensors": {}}).notes, "warning")
    assert "server.tones has no effect without sensors.capacitance_f." in warnings
