"""The medium and loopback radios, over real sockets."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

from radio.devices.array import DeviceArray
from radio.devices.loopback import LoopbackDevice
from radio.errors import DeadlineError, LateError, RadioError, Stopped
from radio.nodes.alignment import align_array, realign_array
from radio.nodes.stream import SampleStream
from radio.phy import ofdm, sequences
from radio.phy.timetable import Delays, Slot
from radio.sim.channels import GivenChannels
from radio.sim.medium import Medium
from radio.sim.profiles import PROFILES, Impairments
from radio.sim.world import World

DELAYS = Delays(block=2000, latency=20_000, stream_offset=4000, control=0, solver=0)
UPLINK = np.array([0.5, -0.25j]).reshape(1, 2, 1, 1) * np.ones((4, 1))


@pytest.fixture
def bench():
    """Starts a medium, and gives its future and a maker of radios."""
    stop, devices = threading.Event(), []
    with ThreadPoolExecutor(1) as pool:

        def start(impairments, timeout_s=20.0, noise_w=0.0, step=2000, **options):
            world = World(
                seed=5,
                carrier_hz=915e6,
                sample_rate_hz=1e6,
                noise_w=noise_w,
                channels=GivenChannels(uplink=UPLINK, downlink=2j * UPLINK),
                coupling_db=-30,
                impairments=impairments,
                server_radios={"left": 2, "middle": 1, "right": 1},
                sensor_radios=("a", "b"),
                cycle_samples=8000,
                first_draw_cycle=0,
                coherence_cycles=1,
                watched=(0, 8000),
            )
            medium = Medium(world, step, timeout_s, lambda truth: None, stop, **options)

            def attach(name, channels=1, timeout_s=20.0):
                devices.append(LoopbackDevice(medium.endpoint, name, channels, timeout_s, stop))
                return devices[-1]

            served.append(pool.submit(medium.run))
            return served[-1], attach

        served = []
        yield start
        for device in devices:
            device.close()
        stop.set()
        with suppress(Stopped, DeadlineError):
            served[0].result(10)


def leave(attach, *names):
    for name in names:
        device = attach(name, 2 if name == "left" else 1)
        device.start(2000)
        device.close()


def test_the_air_adds_what_the_sensors_send_and_conjugates_the_downlink(bench):
    _, attach = bench(Impairments())
    leave(attach, "left", "middle")
    streams = {name: SampleStream(attach(name), DELAYS, 1.0, 1.0) for name in ("right", "a", "b")}
    streams["a"].send(21_000, np.full((1, 100), 0.2))
    streams["b"].send(21_000, np.full((1, 100), 0.8))
    streams["right"].send(23_000, np.full((1, 100), 0.1))
    for stream in streams.values():
        stream.wait_until(16_000)
    np.testing.assert_allclose(streams["right"].listen(20_999, 21_001)[0], [0, 0.1 - 0.2j], atol=1e-6)
    np.testing.assert_allclose(streams["a"].listen(23_000, 23_100), -0.1j, atol=1e-6)
    with pytest.raises(LateError, match="too late"):
        streams["a"].send(30_000, np.ones((1, 1)))


@pytest.mark.parametrize("step", [2000, 4000])
def test_blocks_that_travel_in_pairs_keep_their_places_and_their_gains(bench, step):
    _, attach = bench(Impairments(host_latency_s=0.02), step=step)
    leave(attach, "left", "middle", "b")
    array = DeviceArray([attach("a"), attach("right")])
    array.set_tx_full_scale(30)
    array.set_rx_full_scale(30)
    array.start(2000)
    levels = [None] * 10 + [0.1, None, None, 0.2, 0.3, 0.4, 0.5, None, 0.6, 0.7, 0.8] + [None] * 10
    heard = []
    for number, level in enumerate(levels):
        if number == 15:
            array.set_tx_full_scale(10)
        array.write(level and np.full((2, 2000), [[level], [0]]))
        if number >= 10:
            heard.append(array.read()[1, 1000])
    changed = 15 - 15 % (step // 2000)  # a gain holds for the whole of the medium's step
    expected = [(level or 0) * (0.5 if n < changed else 0.05) for n, level in enumerate(levels[:21])]
    np.testing.assert_allclose(heard, expected, atol=1e-6)


def test_a_radio_gets_no_sample_before_it_has_committed_a_latency_beyond_it(bench):
    _, attach = bench(Impairments(host_latency_s=0.02))
    leave(attach, "left", "middle", "right", "b")
    device = attach("a")
    device.start(2000)
    for _ in range(11):
        device.write(None)
    assert device.read().shape == (1, 2000)
    with pytest.raises(RadioError, match="less than a host latency"):
        device.read()


@pytest.mark.slow
def test_a_paced_medium_keeps_to_the_clock_and_a_late_radio_loses_samples(bench):
    _, attach = bench(Impairments(host_latency_s=0.02), paced=True)
    leave(attach, "left", "middle")
    began = time.monotonic()
    device = attach("right")
    stream = SampleStream(device, DELAYS, 1.0, 1.0)
    stream.wait_until(200_000)
    assert time.monotonic() - began > 0.15  # no machine is too slow for this

    faults, deadline = set(), time.monotonic() + 30
    while len(faults) < 2 and time.monotonic() < deadline:
        time.sleep(0.3)
        stream.wait_until(stream.now + 60_000)
        faults |= {(str(fault).split(":")[0], fault.late_host) for fault in device.take_faults()}
    assert faults == {("right underflowed", True), ("right overflowed", True)}


@pytest.mark.slow
def test_the_medium_names_the_radio_that_it_waits_for(bench):
    served, attach = bench(Impairments(), timeout_s=1.0)
    leave(attach, "left", "middle", "right", "a")
    with pytest.raises(DeadlineError, match=r"waited 1 s for samples from b$"):
        served.result(10)


@pytest.mark.parametrize(
    ("name", "channels", "reason"), [("c", 1, "no radio"), ("left", 1, "has 2 channels")]
)
def test_a_radio_that_the_world_lacks_is_refused(bench, name, channels, reason):
    device = bench(Impairments())[1](name, channels)
    device.start(2000)
    with pytest.raises(RadioError, match=reason):
        device.read()


@pytest.mark.parametrize("again", [False, True], ids=["at first", "again, while clipping"])
def test_after_alignment_every_radio_hears_every_other_without_delay(bench, again):
    _, attach = bench(PROFILES["shared-clock"], noise_w=2e-14)
    leave(attach, "a", "b")
    array = DeviceArray([attach("left", 2), attach("middle"), attach("right")])
    port = align_array(SampleStream(array, DELAYS, 4e-3, 4e-4), array.radios, DELAYS, 1e-3)
    if again:
        port.stream.restart()
        port.stream.set_rx_full_scale(1e-8)  # 20 dB under the bursts
        port = realign_array(port.stream, array.radios, DELAYS, 1e-3)
        port.stream.set_rx_full_scale(4e-4)
    assert np.ptp(port.tx_offsets) > 20 and np.ptp(port.rx_offsets) > 20

    slot, known = Slot(np.arange(4)), sequences.training("probe", 4)
    for antenna in range(4):
        origin = port.stream.settled + 4000
        port.transmit(origin, slot, 0.03 * np.eye(4)[antenna][:, None, None] * known)
        response = (port.receive(origin, slot).grid / known).mean(axis=1)
        for row in response:
            slope_rad = np.polyfit(ofdm.BINS, np.unwrap(np.angle(row)), 1)[0]
            assert abs(slope_rad * 64 / (2 * np.pi)) < (0.02 if again else 0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "words"),
    [
        ((), "^the server's radio .* aligned: raise the power, or link.max_stream_offset_s if"),
        ((("the array", "ceiling_dbm", "max_s"),), "^the array's radio .* raise ceiling_dbm, or max_s if"),
    ],
)
def test_a_server_that_cannot_hear_itself_says_so(bench, names, words):
    _, attach = bench(PROFILES["shared-clock"], noise_w=1.0)
    leave(attach, "a", "b")
    array = DeviceArray([attach("left", 2), attach("middle"), attach("right")])
    with pytest.raises(RadioError, match=words):
        align_array(SampleStream(array, DELAYS, 4e-3, 4e-4), array.radios, DELAYS, 1e-3, *names)
