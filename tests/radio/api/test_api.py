"""The public names of `radio`, used as a lab's script uses them, against what the virtual room imposes."""

import re
import runpy
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import radio
from radio.api import radio as radio_module
from radio.api import stream_thread
from radio.sim import virtual_room
from radio.sim.pluto.boards import describe_board

ROOT = Path(__file__).resolve().parents[3]
open_radio = partial(radio.open_radio, carrier_hz=915e6)


def noise(count, power_w=3e-6):
    """Periodic, over 0.6 of the band, and without DC."""
    frequencies = np.abs(np.fft.fftfreq(count))
    spectrum = np.exp(2j * np.pi * np.random.default_rng(0).random(count))
    samples = np.fft.ifft(spectrum * (frequencies < 0.3) * (frequencies > 0))
    return samples * np.sqrt(power_w / np.mean(np.abs(samples) ** 2))


def mismatch_db(rows, wanted):
    """What is left of each row once its DC and the best multiple of `wanted` are taken out."""
    basis = np.c_[wanted, np.ones(len(wanted))]
    fit, left, *_ = np.linalg.lstsq(basis, rows.T.astype(complex))
    return 10 * np.log10(left / np.abs(fit[0]) ** 2 / np.vdot(wanted, wanted).real)


@pytest.fixture
def make_room(libiio, monkeypatch):
    """Gives the room, and its virtual Plutos in order, to make them fail."""
    plutos, bench = [], virtual_room.virtual_bench

    @contextmanager
    def noting(*arguments, **keywords):
        with bench(*arguments, **keywords) as made:
            plutos.extend(made.values())
            yield made

    monkeypatch.setattr(virtual_room, "virtual_bench", noting)
    with ExitStack() as stack:
        yield lambda *arguments, **keywords: (
            stack.enter_context(radio.virtual_plutos(*arguments, **keywords)),
            plutos,
        )


@pytest.fixture
def is_silent(libiio):
    """Whether the transmit synthesizer is powered down, as bare libiio reads it."""

    def ask(uri):
        context = libiio[1].Context(uri)
        phy = context.find_device("ad9361-phy")
        return phy.find_channel("altvoltage1", True).attrs["powerdown"].value == "1"

    return ask


@pytest.mark.slow
def test_the_example_recovers_the_imposed_room(libiio, capsys):
    runpy.run_path(ROOT / "examples" / "channel_sounder.py")
    _, losses_db, arrivals, unaligned = np.loadtxt(capsys.readouterr().out.splitlines()[1:]).T
    assert losses_db == pytest.approx([30, 36, 42, 48], abs=2.1)  # each of two chains errs by up to 1 dB
    assert arrivals == pytest.approx(0, abs=0.04)
    assert abs(unaligned[2]) > 1


@pytest.mark.slow
def test_levels_are_those_of_the_drawn_room_and_a_stream_has_no_gaps(make_room):
    room, _ = make_room(channels=2, profile="ideal", seed=4)
    sent = noise(1000)
    with (
        open_radio(room.array, channels=2, rx_full_scale_dbm=-40) as listener,
        open_radio(room.remotes, transmit=True) as sender,
    ):
        sender.send(sent, repeat=True)
        captures = []
        for capture in islice(listener.stream(7001), 12):
            captures.append(capture)
            time.sleep(0.1 * (len(captures) == 2))  # a reader may dawdle
        assert not any(capture.clipped for capture in captures)
        listener.set_rx_full_scale(-70)
        assert listener.capture(2000).clipped
        sender.silence()
        assert np.var(listener.capture(2000).samples) < 1e-12
    assert np.diff([capture.start for capture in captures]).tolist() == [7001] * 11
    heard = np.hstack([capture.samples for capture in captures])
    assert np.std(heard, axis=1) == pytest.approx(np.abs(room.gains[0]) * np.std(sent), rel=0.03)
    assert mismatch_db(heard[:1, 1000:], heard[0, :-1000]) < -25


@pytest.mark.slow
def test_each_radio_of_an_aligned_array_sends_at_the_captures_first_sample(make_room):
    room, _ = make_room(2, seed=1)
    burst = np.pad(noise(2000), 100)
    with open_radio(room.array, transmit=True) as array:
        with pytest.raises(radio.RadioError, match="call align"):
            array.capture(100)
        array.align()
        assert array.aligned and array.rx_full_scale_dbm == pytest.approx(-20, abs=1)
        for rows in np.eye(2):
            heard = array.capture(len(burst), send=np.outer(rows, burst)).samples
            assert mismatch_db(heard, burst).max() < -28  # which 0.04 of a sample would spoil


@pytest.mark.slow
def test_listeners_align_on_a_signal_that_all_hear_and_a_loss_undoes_that(make_room, is_silent):
    room, plutos = make_room(2, gains=[0.1, 0.05j], seed=2)
    with open_radio(room.array, rx_full_scale_dbm=-30) as array:
        for transmitting in (array.align, partial(array.send, np.zeros((2, 8)))):
            with pytest.raises(radio.SettingError, match="transmit=True"):
                transmitting()
        with pytest.raises(radio.RadioError, match="radios 1 and 2 hear no common signal"):
            array.align(listen_only=True)
        with open_radio(room.remotes, transmit=True) as sender:
            sender.send(noise(2**16), repeat=True)
            array.align(listen_only=True)
            first, second = array.capture(4000).samples
            assert mismatch_db(second[None], first) < -28

            captures = array.stream(4000)
            plutos[1].inject("short-read")
            with pytest.raises(radio.LossError, match="radio 2 gave a short read"):
                list(islice(captures, 100))
            with pytest.raises(radio.LossError, match="no longer aligned"):
                array.capture(4000)
            array.align(listen_only=True)
            first, second = array.capture(4000).samples
            assert mismatch_db(second[None], first) < -28
        assert all(map(is_silent, room.array))


@pytest.mark.slow
def test_the_ceiling_holds_and_an_exception_closes_the_radio(make_room, is_silent):
    room, _ = make_room()
    with pytest.raises(ZeroDivisionError), open_radio(room.array, transmit=True, ceiling_dbm=-20.1) as one:
        assert -20.35 <= one.tx_full_scale_dbm <= -20.1
        for samples, words in (
            ([1e-5**0.5], "peak at -20.0 dBm"),
            ([np.nan], "finite"),
            (np.zeros((2, 4)), r"shape \(1, n\)"),
            ([], "shape"),
            ("tone", "numbers"),
        ):
            with pytest.raises(radio.SettingError, match=words):
                one.send(samples)
        one.send([1e-3], repeat=True)
        assert not is_silent(room.array[0])
        raise ZeroDivisionError
    assert is_silent(room.array[0])
    assert "radio streams" not in [thread.name for thread in threading.enumerate()]
    with pytest.raises(radio.RadioError, match="closed"):
        one.capture(10)


@pytest.mark.slow
def test_a_wrong_serial_or_a_failure_of_one_radio_closes_the_others(make_room, is_silent):
    room, plutos = make_room(2)
    with pytest.raises(radio.SettingError, match=r"radio 2: .* has serial \w+, not 1234"):
        open_radio(room.array, serial=[None, "1234"], transmit=True)
    assert is_silent(room.array[0])
    with open_radio(room.array, transmit=True) as array:
        array.send(np.full((2, 4), 1e-3), repeat=True)
        plutos[1].inject("dropped-link")
        deadline = time.monotonic() + 60
        while not is_silent(room.array[0]):
            assert time.monotonic() < deadline, "the first radio went on sending"
            time.sleep(0.05)
        with pytest.raises(radio.RadioError, match="has been closed: radio 2"):
            array.capture(10, aligned=False)


@pytest.mark.slow
def test_a_reader_who_falls_too_far_behind_is_told(make_room, monkeypatch):
    for module in (radio_module, stream_thread):
        monkeypatch.setattr(module, "HISTORY", 40_000)
    room, _ = make_room(profile="ideal")
    with open_radio(room.array) as one:
        captures = one.stream(1000)
        one.capture(100_000)
        with pytest.raises(radio.LossError, match="behind"):
            next(captures)


@pytest.mark.slow
@pytest.mark.parametrize("latency_s", [0.06, 0.5])
def test_blocks_suit_usb_and_the_radios_queue_holds_the_whole_latency(make_room, latency_s):
    room, plutos = make_room(profile="ideal")
    with open_radio(room.array, transmit=True, latency_s=latency_s) as one:
        one.capture(10)
        for queue in (plutos[0]._daemon.hardware.tx, plutos[0]._daemon.hardware.rx):
            assert queue.block_samples > 5000 and (queue.blocks - 1) * queue.block_samples > latency_s * 1e6


@pytest.mark.slow
def test_streams_that_usb_cannot_carry_are_warned_of(make_room, caplog):
    room, _ = make_room(channels=2, profile="ideal", paced=True)
    for transmit in (False, True):
        open_radio(room.array, channels=2, transmit=transmit).close()
        assert ("needs 16 MB/s, and USB carries about 15" in caplog.text) == transmit
    assert "keep sample_rate_hz at 625000 or less" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("serial", ["", "the same"])
def test_clones_open_whatever_their_serials_and_one_radio_named_twice_does_not(
    make_room, monkeypatch, caplog, serial
):
    def clone(name, channels):
        context = describe_board(name, channels)
        context.attributes["hw_serial"] = serial
        return context

    monkeypatch.setattr("radio.sim.pluto.virtual_pluto.describe_board", clone)
    room, _ = make_room(2, profile="ideal")
    with open_radio(room.array, serial=["the same", None]) as array:
        assert [identity["serial"] for identity in array.identities] == [serial] * 2
    assert ("radio 1 has no serial, so it cannot be checked" in caplog.text) == (not serial)
    again = room.array[0].replace("127.0.0.1", "127.1")  # the same address, in its short form
    with pytest.raises(radio.SettingError, match="are one radio"):
        open_radio([room.array[0], again])


@pytest.mark.slow
def test_sigterm_silences_a_script_that_never_closes_its_radio(make_room, is_silent):
    room, _ = make_room()
    script = (
        f"import radio, time; one = radio.open_radio({room.array[0]!r}, carrier_hz=915e6, transmit=True, "
        "timeout_s=60); one.send([1e-3], repeat=True); print('sending', flush=True); time.sleep(120)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "sending\n" and not is_silent(room.array[0])
        finally:
            process.terminate()
    assert process.returncode == 128 + signal.SIGTERM and is_silent(room.array[0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"uri": "ip:"}, "never searched for"),
        ({"uri": []}, "number of radios"),
        ({"uri": None}, "uri must be text"),
        ({"transmit": "no"}, "transmit must be True or False"),
        ({"quadrature_calibration": True}, "needs transmit=True"),
        ({"ceiling_dbm": float("nan")}, "ceiling_dbm must be a number"),
        ({"carrier_hz": 915}, "carrier_hz must be a number from"),
        ({"channels": [1, 1, 1]}, "one entry for each of the 2"),
        ({"serial": "1234"}, "one entry for each of the 2"),
    ],
)
def test_bad_arguments_are_named_before_any_radio_is_reached(monkeypatch, changes, words):
    monkeypatch.delattr("radio.api.open_radio.PlutoDevice")
    with pytest.raises(radio.SettingError, match=words):
        open_radio(**{"uri": ["ip:127.0.0.1:1", "ip:127.0.0.1:2"]} | changes)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"gains": [-30]}, "not decibels"),
        ({"gains": [0.1, 0.1]}, "shape"),
        ({"profile": "x"}, "one of ideal"),
    ],
)
def test_a_bad_room_is_refused(keywords, words):
    with pytest.raises(radio.SettingError, match=words), radio.virtual_plutos(**keywords):
        pass


@pytest.mark.slow
def test_importing_is_light_and_real_radios_need_no_simulator():
    script = (
        "import sys, radio; assert 'numpy' not in sys.modules; radio.open_radio; "
        "assert not {'radio.sim', 'wpaircomp', 'cvxpy', 'adi'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.slow
def test_the_manual_has_every_public_name_and_its_first_script_runs(libiio):
    manual = (ROOT / "docs" / "radio.md").read_text()
    members = [name for name in vars(radio.Radio) if not name.startswith("_")]
    keywords = [*radio.open_radio.__kwdefaults__, *radio.virtual_plutos.__wrapped__.__kwdefaults__]
    assert all(getattr(radio, name) for name in radio.__all__)
    assert [name for name in (*radio.__all__, *members, *keywords) if f"`{name}" not in manual] == []
    names = {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert names["capture"].samples.shape == (4, 4096)
