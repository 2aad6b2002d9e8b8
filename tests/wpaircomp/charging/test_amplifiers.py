"""Amplifiers in a rehearsal, and what keeps receivers and the radiated power within their limits."""

import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import wpaircomp
from radio.devices.pluto.settings import Reference
from radio.errors import LossError, OverloadError
from radio.sim.air import Air
from radio.sim.amplifiers import Amplifiers
from radio.units import dbm_to_w, w_to_dbm
from wpaircomp.bench.rig import Rig
from wpaircomp.record.notice import worded
from wpaircomp.scenario.charging_bench import prepare_charging
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario


@pytest.fixture
def loudest(monkeypatch):
    """The most that any receiver got, in dBm, as the simulated air had it. `louder` moves them all nearer."""

    class Loudest:
        dbm, louder, harmful_samples = -np.inf, 1.0, 0

    carry = Air._carry_from

    def watched(air, done, count):
        reached = carry(air, done, count)
        heard = air._heard[: sum(radio.channels for radio in air.radios.values()), done:reached]
        heard[-1] *= Loudest.louder
        if heard.size:
            Loudest.dbm = max(Loudest.dbm, level_dbm := w_to_dbm(float(np.abs(heard).max()) ** 2))
            Loudest.harmful_samples += heard.shape[1] * (level_dbm > -3.5)
        return reached

    monkeypatch.setattr(Air, "_carry_from", watched)
    return Loudest


@pytest.fixture
def radiated_w(monkeypatch):
    """The first antenna's mean power in each stretch of the simulated air."""
    powers_w, radiate = [], Air._radiate

    def watched(air, count):
        radiate(air, count)
        powers_w.append(float(np.mean(np.abs(air._sent[0]) ** 2)))

    monkeypatch.setattr(Air, "_radiate", watched)
    return powers_w


def test_an_amplifier_has_its_gain_and_loses_a_decibel_at_its_compression_point():
    inputs_dbm = np.array([-40.0, 1.0, 30.0])
    samples = np.sqrt([[*map(dbm_to_w, inputs_dbm)]]).astype(np.complex64)
    Amplifiers(gains=np.array([1e3]), p1db_w=np.array([1.0])).amplify(samples)
    outputs_dbm = [w_to_dbm(abs(sample) ** 2) for sample in samples[0]]
    assert outputs_dbm[:2] == pytest.approx([-10, 30], abs=0.01) and 30 < outputs_dbm[2] < 33


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        # 2 antennas of 20 dBm: 23 dBm in all, and 3 dB of the array's gain.
        ({"bench": {"max_eirp_dbm": 24}}, r"26\.0 dBm EIRP.*lower server.power_dbm to 18$"),
        (
            {"bench": {"max_eirp_dbm": 30, "server": [{"channels": 2, "antenna_gain_dbi": "6 dBi"}]}},
            r"32\.0 dBm",
        ),
        ({"bench": {"quadrature_calibration": True}}, "an amplifier would raise it"),
        ({"bench": {"sensors": [{"amplifier_gain_db": 10}]}}, "only the server's radios"),
        ({"bench": {"server": [{"amplifier_p1db_dbm": 20}]}}, "no amplifier_gain_db"),
        ({"bench": {"rectennas": [{"sensor": "nobody"}]}}, "names no sensor"),
        ({"bench": {"sensors": [{}], "rectennas": [{"sensor": "sensor-1", "antenna_gain_dbi": 6}]}}, "move"),
        ({"bench": {"rectennas": [{"name": "a"}, {"name": "a"}]}}, "two rectennas have the name a"),
    ],
)
def test_a_bench_that_cannot_be_allowed_is_refused(bench, changes, said):
    with pytest.raises(wpaircomp.InputError, match=said):
        prepare_charging(load_scenario(bench({}, **changes), {}))


@pytest.mark.parametrize(("tones", "warned"), [(1, False), (3, True)])
def test_a_run_warns_of_tones_whose_peaks_an_amplifier_compresses(tones, warned):
    """Three tones of 20 dBm peak at 24.8 dBm."""
    scenario = {
        "server": {"power_dbm": 20, "tones": tones},
        "sensors": {"capacitance_f": 1e-3, "distance_m": [2, 2]},
        "bench": {"server": [{"amplifier_gain_db": 30, "amplifier_p1db_dbm": 23}], "sensors": [{}]},
    }
    notes = prepare(load_scenario(scenario, {})).notes
    assert any("peaks at 24.8 dBm" in text for text in worded(notes, "warning")) == warned


def test_a_bench_of_rectennas_alone_can_be_calibrated(bench, command, tmp_path):
    radios = {"calibration": "ports.json", "server": [{"serial": "abc"}]}
    scenario = bench({}, radio={"backend": "pluto"}, server={"power_dbm": -10}, bench=radios)
    flags = "--serial", "abc", "--port", "tx1", "--gain-db", "-20", "--reading-dbm", "-22"
    status, printed = command("calibrate", scenario, *flags)
    assert status == 0 and "is -16.00 dBm" in printed and (tmp_path / "ports.json").exists(), printed


@pytest.mark.slow
def test_a_signal_that_lands_in_a_finaliser_still_ends_the_command():
    program = """
import signal, time
from wpaircomp import cli

class Dropped:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def app(prog_name):
    Dropped()
    for _ in range(3000):
        time.sleep(0.01)

cli.app = app
cli.main()
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (1, "error: interrupted\n")


@pytest.mark.slow
@pytest.mark.usefixtures("libiio")
class TestRadiatedPower:
    def test_characterising_holds_the_limit_on_eirp(self, bench, command, radiated_w):
        scenario = bench(radios=(1,), server={"headroom_db": 10}, bench={"sensors": [{}], "max_eirp_dbm": 20})
        status, printed = command("characterise", scenario, "--duration", "1", "--out", "twin.toml")
        assert status == 0 and 17 < w_to_dbm(max(radiated_w)) < 21, printed  # with the chain's own error

    def test_an_antennas_limit_holds_while_coming_up_and_nothing_leaks_before_a_beam(self, bench, radiated_w):
        with wpaircomp.Charger(bench({}, radios=(1,), server={"antenna_limit_dbm": 0})) as charger:
            charger.read()
            assert w_to_dbm(radiated_w[-1]) < -70 and w_to_dbm(max(radiated_w)) < 1
            assert any("antenna_limit_dbm" in text for text in charger.warnings)


@pytest.mark.slow
@pytest.mark.usefixtures("libiio")
class TestReceivers:
    def test_one_that_clips_under_the_limit_at_its_lowest_gain_is_still_guarded(self, make_air, tone):
        air = make_air(hosted=("server", "sensor"))
        sensitive = (Reference(channel=0, gain_db=0, full_scale_dbm=-10),)
        server, sensor = air.open(), air.open("sensor", guard_receivers=True, rx_references=sensitive)
        server.set_tx_full_scale(6)
        air.start(server, sensor)
        air.stream({server: tone(0.9), sensor: None}, 16)
        get = sensor._streams.get
        sensor._streams.get = lambda: b"\xff\x07" * (len(get()) // 2)  # the converter's top count
        with pytest.raises(OverloadError):
            air.stream({server: tone(0.9), sensor: None})

    def test_one_loss_of_samples_does_not_end_the_check(self, bench, monkeypatch):
        exchange, losses = Rig.exchange, [LossError("an overflow")]

        def lossy(*arguments):
            if losses:
                raise losses.pop()
            return exchange(*arguments)

        monkeypatch.setattr(Rig, "exchange", lossy)
        wpaircomp.Charger(bench({}, radios=(1,))).close()
        assert not losses

    def test_a_radio_that_cannot_be_reached_for_the_check_gives_the_usual_error(self):
        with socket.socket() as first, socket.socket() as second:
            radios = []
            for refusing in (first, second):
                refusing.bind(("127.0.0.1", 0))
                radios.append({"uri": f"ip:127.0.0.1:{refusing.getsockname()[1]}"})
            bench = {"server": [radios[0] | {"amplifier_gain_db": 30}], "sensors": radios[1:]}
            with pytest.raises(wpaircomp.RunError, match="cannot connect"):
                wpaircomp.Link({"radio": {"backend": "pluto"}, "bench": bench}, transmit=True)

    @pytest.mark.parametrize("how", ["Charger", "run"])
    @pytest.mark.parametrize("exposed", ["server radio 1", "the radio of sensor-1"])
    def test_one_that_would_be_harmed_stops_it_at_low_power(self, bench, loudest, how, exposed):
        scenario = bench({}, bench={"sensors": [{}]}, sensors={"distance_m": [0.2, 0.2]})
        if exposed.startswith("server"):
            scenario = bench({}, bench={"sensors": [{}]}, server={"coupling_db": -16})
        with pytest.raises(wpaircomp.RunError, match=f"receiver on port . of {exposed} could get \\+"):
            getattr(wpaircomp, how)(scenario)
        assert -60 < loudest.dbm < -20

    def test_one_that_comes_too_near_later_silences_the_array_unasked(self, bench, loudest):
        scenario = bench({}, bench={"sensors": [{}]}, radios=(1,), sensors={"distance_m": [2, 2]})
        with wpaircomp.Charger(scenario) as charger:
            charger.hold([1])
            assert loudest.dbm < -10
            loudest.louder, deadline = 10.0, time.monotonic() + 60
            while charger._bench.radio._streamer._thread.is_alive() and time.monotonic() < deadline:
                time.sleep(0.01)
            with pytest.raises(wpaircomp.RunError, match=r"the radio of sensor-1 got .* damaged above"):
                charger.read()
        assert 0 < loudest.harmful_samples < 0.3 * 600e3

    @pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM"])
    def test_a_signal_leaves_the_transmitter_silent_and_the_readings_stored(self, make_air, tmp_path, ending):
        from radio.devices.meters import MeterSettings
        from radio.sim.instruments import serve_meter

        air = make_air(paced=True, hosted=("server",))
        with serve_meter(MeterSettings(name="desk", load_ohm=1e4), lambda: 1e-5, 0.002) as meter:
            (tmp_path / "bench.toml").write_text(
                '[radio]\nbackend = "pluto"\n[server]\npower_dbm = -10\n[impairments]\nhost_latency_s = 0.4\n'
                f'[bench]\nradio_timeout_s = 100.0\nserver = [{{uri = "{air.plutos["server"].uri}"}}]\n'
                f'rectennas = [{{meter = "{meter.settings.meter}", load_ohm = 1e4}}]\n'
            )
            flags = "--transmit", "--out", "out", "--readings", "1000"
            command = [sys.executable, "-m", "wpaircomp", "charge", "bench.toml", *flags]
            with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as child:
                try:
                    assert any("search" in line for line in child.stderr)
                    assert air.loudest_dbm() > -20
                    child.send_signal(getattr(signal, ending))
                    _, errors = child.communicate(timeout=120)
                finally:
                    child.kill()
        assert air.radiated_dbm("server") < -200, errors
        assert "readings so far" in errors and "interrupted" in (tmp_path / "out" / "charge.json").read_text()
