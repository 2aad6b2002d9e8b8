import numpy as np
import pytest

from radio.power.tones import multisine_moment
from radio.sim.rectennas import VirtualRectenna
from radio.units import dbm_to_w
from wpaircomp.charging.rectifier_steps import Point, RectifierTable
from wpaircomp.files.rectifier_curves import read_rectifier_curves

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("libiio")]

GAINS_DB = {1: 0.0, 8: 2.0}  # imposed on the curve for that many tones


@pytest.mark.parametrize("cabled", [False, True], ids=["in the room", "on a cable"])
def test_it_recovers_an_imposed_curve_within_half_a_decibel(bench, command, curve_w, tmp_path, cabled):
    rows = [
        f"{tones},{dbm},{1e6 * curve_w(dbm) * 10 ** (gain_db / 10)}"
        for tones, gain_db in GAINS_DB.items()
        for dbm in range(-34, 4)
    ]
    (tmp_path / "true.csv").write_text("\n".join(["Tones,Input power (dBm),Output power (uW)", *rows]))
    # A given loss cannot know the transmitter's own error, which a power meter would have included.
    scenario = bench(
        {"position_m": [0.5, 0]},
        radios=(1,),
        harvester={"file": "true.csv"},
        impairments={"chain_gain_db": 0} if cabled else {},
    )
    flags = "--tones", "1,8", "--step-db", "6", "--to-dbm", "-6", *("--loss-db", "20") * cabled
    status, printed = command("measure-rectifier", scenario, *flags)
    assert status == 0, printed
    assert ("a loss of 20.00 dB that was given" if cabled else "simulated room's own loss") in printed
    assert "not measured on hardware" in (tmp_path / "rectifier.csv").read_text()
    assert (tmp_path / "rectifier.png").stat().st_size > 10_000
    rectifier = read_rectifier_curves([str(tmp_path / "rectifier.csv")], 915e6, None).rectifier
    assert rectifier.tones == (1, 8)
    for tones, gain_db in GAINS_DB.items():
        for dbm in (-24, -18, -12):
            measured_w = rectifier.output_w(dbm_to_w(dbm), 1.0, multisine_moment(tones))
            assert 10 * np.log10(measured_w / curve_w(dbm)) == pytest.approx(gain_db, abs=0.5)


def test_on_a_short_cable_no_leakage_hides_the_low_steps_and_no_radio_need_hear_another(
    bench, command, curve_w, tmp_path
):
    """At full gain the carrier leaks -19 dBm into this rectifier."""
    scenario = bench({}, radios=(1, 1), server={"coupling_db": -120}, impairments={"chain_gain_db": 0})
    flags = "--tones", "1", "--from-dbm", "-27", "--step-db", "6", "--to-dbm", "-21", "--loss-db", "10"
    status, printed = command("measure-rectifier", scenario, *flags)
    assert status == 0, printed
    rectifier = read_rectifier_curves([str(tmp_path / "rectifier.csv")], 915e6, None).rectifier
    assert rectifier.output_w(dbm_to_w(-27), 1.0, 1.0) == pytest.approx(curve_w(-27), rel=0.12)


def test_more_dc_than_input_is_an_error_and_the_steps_are_kept(bench, command, tmp_path, monkeypatch):
    measure = VirtualRectenna.measure
    monkeypatch.setattr(VirtualRectenna, "measure", lambda self: 10 * measure(self))
    flags = "--tones", "1", "--from-dbm", "-12", "--to-dbm", "-11", "--loss-db", "20"
    status, printed = command("measure-rectifier", bench({}, radios=(1,)), *flags)
    assert status == 1 and "% of its input" in printed and "--loss-db" in printed, printed
    assert "1,1,-11," in (tmp_path / "rectifier.csv").read_text()


def test_a_table_that_was_cut_short_after_the_first_step_of_a_curve_can_be_read(tmp_path):
    points = [Point(1, -20, 1e-6), Point(1, -10, 3e-5), Point(4, -20, 2e-6)]
    RectifierTable("desk", ["A heading."], points).write(path := tmp_path / "table.csv")
    rectifier = read_rectifier_curves([str(path)], 915e6, None).rectifier
    assert rectifier.output_w(1e-4, 1.0, 1.0) == pytest.approx(3e-5) and "4,2.75,-20,2" in path.read_text()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--tones", "1,x"], "--tones"),
        (["--step-db", "0"], "--step-db"),
        (["--antenna", "3"], "--antenna must be from 1 to 2"),
        (["--from-dbm", "0", "--to-dbm", "-5"], "--from-dbm"),
        (["--loss-db", "60"], "reaches only -40.0 dBm"),
        (["--rectenna", "dask"], "did you mean desk"),
        (["--out", "table.txt"], ".csv"),
        (["--backend", "pluto", "--transmit"], "input level is unknown"),
        (["--backend", "pluto"], "--transmit"),
        (["--backend", "loopback"], "virtual-pluto"),
    ],
)
def test_bad_flags_are_refused_before_any_radio_is_opened(bench, command, flags, said):
    status, printed = command("measure-rectifier", bench({"name": "desk"}), *flags)
    assert status == 2 and said in printed, printed
