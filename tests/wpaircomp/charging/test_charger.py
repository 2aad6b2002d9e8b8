"""Beams on virtual Plutos, read through the real PyVISA and pyserial."""

import itertools

import numpy as np
import pytest

import optimizer
import wpaircomp
from optimizer.metered_charging import MeteredCharging
from radio.sim import rectennas as virtual
from radio.units import dbm_to_w
from wpaircomp.record.charge_folder import read_charge

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("libiio")]

SERIAL = {"meter": "/dev/ttyACM0", "latency_s": 0.005}
WHOLE_TURNS = {"reading_s": 20_000 / 600e3}  # a quicker meter reads one beam of a schedule or another
SOURCE_METER = {"reads": "amperes", "voltage_v": 1.0, "load_ohm": None}


def true_downlinks(charger):
    return charger._bench.rehearsal.truth.downlink[..., 0]


def test_the_weakest_of_four_gets_nine_tenths_of_the_plan_for_the_true_channels(bench, curve_w):
    scenario = bench(
        *(own | WHOLE_TURNS for own in ({}, SERIAL, SOURCE_METER, SERIAL)), radios=(2, 2), seed=1
    )
    with wpaircomp.Charger(scenario) as charger:
        beams = charger.find_beams()
        charger.follow()
        dc_w = np.mean([charger.read() for _ in range(12)], axis=0)
        downlinks = true_downlinks(charger)
        assert charger.radiated_w == pytest.approx(0.4, rel=0.1) and not charger.warnings
    table = scenario["harvester"]
    curve = optimizer.Harvester([*map(dbm_to_w, table["input_dbm"])], table["output_w"])
    problem = optimizer.Problem(downlinks.conj()[..., None], power_w=0.4, antenna_power_w=0.1, efficiency=1.0)
    planned_w = optimizer.plan_charging(problem, curve, 1.0).harvested_w.min()
    assert 0.9 * planned_w < dc_w.min() < 1.05 * planned_w
    shares = np.abs((downlinks.conj() * beams).sum(1)) ** 2 / np.abs(downlinks).sum(1) ** 2
    assert shares.min() > 0.9


def test_a_beam_of_ones_own_gives_the_dc_of_the_curve_and_bad_ones_are_refused(bench, curve_w):
    scenario = bench(
        {"noise": 0, "antenna_gain_dbi": 6, "position_m": [3, 0]}, {}, channel={"rician_k_db": 200}
    )
    with wpaircomp.Charger(scenario, meters={"rectenna-2": lambda: 1e-3, "more": lambda: 2e-3}) as charger:
        assert charger.rectennas == ["rectenna-1", "rectenna-2", "more"]
        assert charger.read() == pytest.approx([0, 1e-3, 2e-3], abs=1e-8)
        charger.hold([1, 0])
        gains = true_downlinks(charger)[0].conj()
        # Friis, with the antenna's gain, and up to a decibel of the transmitter's own error.
        free_space_db = 6 + 20 * np.log10(0.3276 / (4 * np.pi * 3))
        assert 20 * np.log10(np.abs(gains)) == pytest.approx([free_space_db] * 2, abs=1.01)
        for beam in ([1, 0], [0.5, 0.5j], gains.conj() / np.abs(gains)):
            charger.hold(beam)
            expected_w = curve_w(20 + 20 * np.log10(abs(gains @ beam)))
            assert charger.read()[0] == pytest.approx(expected_w, rel=0.04)
        for beam, tones, said in (
            ([1, 2], 1, "at most one"),
            ([1], 1, r"shape \(2,\)"),
            ([np.nan, 0], 1, "finite"),
            ("x", 1, "array of numbers"),
            ([1, 1], 8, "server.headroom_db to 9.1"),
            ([1, 1], 0, "tones"),
        ):
            with pytest.raises(wpaircomp.InputError, match=said):
                charger.hold(beam, tones)
        with pytest.raises(wpaircomp.InputError, match="find_beams"):
            charger.follow()
        assert charger.read()[0] == pytest.approx(expected_w, rel=0.04)
    with pytest.raises(wpaircomp.RunError, match="closed"):
        charger.read()


def test_the_command_chooses_tones_names_a_dark_rectenna_and_stores_its_readings(bench, command, tmp_path):
    rows = [
        f"{tones},{dbm},{gain * 10 ** (dbm / 10)}"
        for tones, gain in ((1, 100), (4, 400))
        for dbm in range(-40, 9, 4)
    ]
    (tmp_path / "tones.csv").write_text("\n".join(["Tones,Input power (dBm),Output power (uW)", *rows]))
    scenario = bench(
        {"name": "=near", **WHOLE_TURNS},
        {"name": "far", "position_m": [900, 0]},
        server={"tones": "best", "headroom_db": 6.1},
        harvester={"file": "tones.csv"},
    )
    status, printed = command("charge", scenario, "--duration", "1s", "--out", "out", "--readings", "14")
    assert status == 0, printed
    assert "No beam woke far" in printed and "nothing here was measured on hardware" in printed
    stored = read_charge(tmp_path / "out")
    summary, schemes = stored.description, stored.description["schemes"]
    assert (summary["status"], summary["tones"], summary["simulated"]) == ("finished", 4, True)
    assert any("No beam woke far" in text for text in summary["warnings"])
    assert schemes["best"]["weakest_w"] > 1.3 * schemes["blind"]["weakest_w"]
    assert schemes["best"]["efficiency"] == pytest.approx(schemes["best"]["weakest_w"] / 0.2, rel=0.01)
    assert 1 <= summary["held"]["duration_s"] < 2
    assert summary["held"]["dc_w"]["=near"] == pytest.approx(
        stored.dc_w[stored.stages == "hold", 0].mean(), rel=0.1
    )
    assert ",'=near," in (tmp_path / "out" / "dc.csv").read_text()
    assert (tmp_path / "out" / "dc.png").stat().st_size > 10_000
    assert command("charge", scenario, "--out", "out")[0] == 2


def test_a_search_that_fails_leaves_no_schedule_to_follow(bench):
    readings_w = [0.0]
    with wpaircomp.Charger(bench({}, radios=(1,)), meters={"own": lambda: readings_w[0]}) as charger:
        charger.find_beams(6)
        readings_w.clear()
        with pytest.raises(wpaircomp.RunError, match="meter of own"):
            charger.find_beams()
        with pytest.raises(wpaircomp.InputError, match="find_beams"):
            charger.follow()


def test_beams_that_lose_to_another_scheme_get_a_warning(bench, command, monkeypatch):
    plan = MeteredCharging.schedule

    def with_a_poor_best(search, scheme):
        schedule = plan(search, scheme)
        return schedule._replace(covariances=schedule.covariances * (0.3 if scheme == "best" else 1))

    monkeypatch.setattr(MeteredCharging, "schedule", with_a_poor_best)
    status, printed = command("charge", bench(WHOLE_TURNS), "--readings", "8", "--duration", "0.1")
    assert status == 0 and "than from `best`, so the beams are poor" in printed, printed


def test_a_meter_that_reads_one_beam_or_another_gets_a_warning(bench):
    """It stands for a board that takes single samples while the beams take turns."""
    samples = itertools.cycle([0.3, 1.7])
    with wpaircomp.Charger(bench({"name": "steady"}, {"name": "board"})) as charger:
        charger.find_beams(12)
        charger._bench.read = lambda: np.array([1e-5, 1e-5 * next(samples)])
        charger._keeper.compare()
    assert [text.split(" scatter")[0] for text in charger.warnings] == ["The readings of board"]


def test_a_meter_that_is_unplugged_ends_it_and_the_readings_are_kept(bench, command, tmp_path, monkeypatch):
    from radio.sim import instruments

    serve, served = instruments.serve_meter, []

    def failing(settings, measure, reading_s):
        def counted():
            served.append(None)
            if len(served) == 6:
                instrument._fault = instruments.Fault.UNPLUGGED
            return measure()

        return (instrument := serve(settings, counted, reading_s))

    monkeypatch.setattr(instruments, "serve_meter", failing)
    status, printed = command("charge", bench({"name": "desk"}, link={"timeout_s": 3}), "--out", "out")
    assert status == 1 and "meter of desk" in printed and "readings so far" in printed, printed
    stored = read_charge(tmp_path / "out")
    assert stored.description["status"] == "failed" and 4 <= len(stored.dc_w) <= 7
    assert (tmp_path / "out" / "dc.png").exists()


@pytest.mark.parametrize("fault", ["none", "deaf", "slow"])
def test_the_doctor_checks_that_a_meter_answers_to_the_beam(bench, command, monkeypatch, fault):
    if fault == "deaf":
        monkeypatch.setattr(virtual.VirtualRectenna, "measure", lambda self: 5e-6)
    scenario = bench({"name": "desk", "time_constant_s": 0.3 if fault == "slow" else 0.001}, radios=(1,))
    status, printed = command("doctor", scenario, "--seconds", "0.1")
    said = {
        "none": "ok    rectenna desk",
        "deaf": "does not answer to the beam",
        "slow": "raise its settle_s",
    }
    assert said[fault] in printed and status == (fault != "none"), printed
    assert "ok    receivers: at full power" in printed
