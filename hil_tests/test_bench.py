"""From connecting to forming a beam. Each test rests on those above it, so fix the first that fails."""

import itertools

import numpy as np
import pytest

from radio.phy import ofdm, sync
from radio.phy.estimation import fit_channel
from radio.units import ratio_to_db
from wpaircomp.bench import tones
from wpaircomp.bench.doctor import SAME_CLOCK_HZ

pytestmark = pytest.mark.slow

LONG = 500_000  # samples, which is several rounds


@pytest.fixture
def power_w(experiment):
    """For each tone: under the server's mean at one antenna, so that several can be sent at once."""
    return experiment.settings.antenna_power_w / 4


@pytest.fixture
def find(rig):
    span_hz = tones.search_span_hz(rig.carrier_hz, rig.rate_hz)
    return lambda samples, cycles=tones.TONE_CYCLES: tones.find_tone(samples, rig.rate_hz, span_hz, cycles)


def long_tone(rig, sender, power_w):
    """(ports, LONG): what each port receives of one's tone, mixed down by the tone's own frequency."""
    sent = np.zeros((len(rig.ports), LONG + 2 * rig.margin), np.complex64)
    sent[sender] = tones.tone(sent.shape[1], power_w)
    return rig.exchange(sent)[:, rig.margin : -rig.margin] * tones.tone(LONG, 1.0).conj()


def phases_deg(baseband, offset_hz, rate_hz):
    """Of each 1000 samples, once the frequency offset is taken out."""
    steady = baseband * np.exp(-2j * np.pi * offset_hz / rate_hz * np.arange(len(baseband)))
    return np.degrees(np.unwrap(np.angle(steady.reshape(-1, 1000).mean(axis=1))))


def test_connecting(rig, experiment, record):
    for name, device in rig.devices.items():
        for key, value in device.identity.items():
            record(f"{name}: {key}", value)
    for first, second in itertools.combinations(rig.devices.values(), 2):
        assert not first.is_same_radio(second), "two addresses lead to one radio"
    settings = experiment.settings
    assert len(rig.ports) == settings.server_antennas + settings.sensors * settings.sensor_antennas


def test_a_tone_crosses_every_link(rig, links, server, sensors, record):
    for way, block in (("downlink", np.ix_(server, sensors)), ("uplink", np.ix_(sensors, server))):
        record(f"weakest_{way}_db", ratio_to_db(links.gain[block].min()))
        record(f"strongest_{way}_db", ratio_to_db(links.gain[block].max()))
        assert links.heard[block].all(), f"some {way} is dead: `wpaircomp doctor --transmit` says which"
    assert not links.clipped.any()


def test_streaming_raises_no_flag(rig, record):
    """`exchange` raises if any radio reports a loss."""
    heard = rig.exchange(np.zeros((len(rig.ports), LONG), np.complex64))
    record("samples_per_wall_second", rig.throughput_hz)
    assert heard.shape == (len(rig.ports), LONG)


@pytest.mark.parametrize("way", ["down", "up"])
def test_streaming_loses_no_sample(rig, links, server, sensors, power_w, record, way):
    """One lost sample turns the tone by 83 degrees, whether or not the radio owns up to it."""
    sender, listeners = (server[0], sensors) if way == "down" else (sensors[0], server)
    heard = long_tone(rig, sender, power_w)
    steps_deg = [np.diff(phases_deg(heard[n], links.offset_hz[sender, n], rig.rate_hz)) for n in listeners]
    record("largest_step_deg", float(np.abs(steps_deg).max()))
    assert np.abs(steps_deg).max() < 15


def test_port_mapping(rig, links, server, sensors, power_w, find, record):
    """Each port keeps its own level when all send at once, on streams that have been opened anew."""
    rig.restart()
    errors_db = []
    for senders, listeners in ((server, sensors), (sensors, server)):
        cycles = tones.TONE_CYCLES * np.array([1, -1])
        for pair in np.array_split(senders, -(-len(senders) // 2)):
            sent = np.zeros((len(rig.ports), tones.WINDOW + 2 * rig.margin), np.complex64)
            for sender, own in zip(pair, cycles, strict=False):
                sent[sender] = tones.tone(sent.shape[1], power_w, own)
            heard = rig.exchange(sent)[:, rig.margin : -rig.margin]
            for sender, own in zip(pair, cycles, strict=False):
                gains = np.array([find(heard[n], own).power_w for n in listeners]) / power_w
                errors_db += list(10 * np.log10(gains / links.gain[sender, listeners]))
            assert len({heard[n].tobytes() for n in listeners}) == len(listeners), "two ports give one stream"
    record("largest_level_change_db", float(np.abs(errors_db).max()))
    assert np.abs(errors_db).max() < 1


def test_phase_stability(rig, links, server, sensors, power_w, experiment, record):
    """Over half a second, the array's phases hold. So do the sensors', unless they have their own clocks."""
    on_one_clock = server if experiment.settings.crystal_tolerance else np.r_[server, sensors]
    listeners = on_one_clock[links.heard[server[0], on_one_clock]]
    assert len(listeners), "nobody hears the server's first port"
    offset_hz = float(np.abs(links.offset_hz[server[0], listeners]).max())
    heard = long_tone(rig, server[0], power_w)
    wander_deg = max(float(np.ptp(phases_deg(heard[n], 0.0, rig.rate_hz))) for n in listeners)
    record("largest_offset_hz", offset_hz)
    record("largest_wander_deg", wander_deg)
    assert offset_hz < SAME_CLOCK_HZ, "the radios do not share a clock"
    assert wander_deg < 5


def test_synchronisation(rig, links, server, sensors, power_w, record):
    """Two bursts from the server are found at every sensor, as far apart as its clock says they should be."""
    burst, gap = sync.burst("bench"), 100_000 + 2 * rig.margin
    waveform = ofdm.modulate(burst)
    window = len(waveform) + 2 * rig.margin
    sent = np.zeros((len(rig.ports), gap + window), np.complex64)
    for start in (0, gap):
        sent[server[0], start + rig.margin : start + window - rig.margin] = np.sqrt(power_w) * waveform
    heard = rig.exchange(sent)

    delays, slips = [], []
    for listener in sensors:
        offset_hz = links.offset_hz[server[0], listener]
        steady = sync.without_dc(heard[listener]) * tones.tone(sent.shape[1], 1.0, -offset_hz / rig.rate_hz)
        arrivals = []
        for samples in (steady[None, :window], steady[None, gap:]):
            start = sync.Correlator(samples).find(waveform)
            assert start is not None, f"{rig.ports[listener]} is further off than link.max_stream_offset_s"
            grid = ofdm.demodulate(samples[:, start : start + len(waveform)])
            arrivals.append(start + fit_channel(grid * burst.conj()).delay_samples - rig.margin)
        delays.append(arrivals[0])
        slips.append(arrivals[1] - arrivals[0] + gap * offset_hz / rig.carrier_hz)
    record("largest_stream_offset_s", float(np.abs(delays).max() / rig.rate_hz))
    record("largest_slip_samples", float(np.abs(slips).max()))
    assert np.abs(slips).max() < 0.1


def test_energy_beam_gain(rig, links, server, sensors, power_w, find, record):
    """Phases found from received powers alone must add the antennas' amplitudes at the first sensor."""
    if len(server) == 1:
        pytest.skip("one antenna forms no beam")
    target, turns = sensors[0], np.exp(2j * np.pi * np.arange(3) / 3)
    ports = np.eye(len(rig.ports), dtype=complex)
    probes = np.array([ports[0] + turn * ports[n] for n in server[1:] for turn in turns])

    def beam(heard):
        powers_w = np.array([find(turn[target]).power_w for turn in heard]).reshape(-1, 3)
        phases = np.exp(1j * np.angle(powers_w @ turns))
        return (ports[0] + phases @ ports[server[1:]])[None]

    (beamed,) = tones.send_in_turn(rig, probes, power_w, beam)
    gains = links.gain[server, target]
    gain_db = ratio_to_db(find(beamed[target]).power_w / (power_w * gains.sum()))
    ideal_db = ratio_to_db(np.sqrt(gains).sum() ** 2 / gains.sum())
    record("beam_gain_db", gain_db)
    record("ideal_beam_gain_db", ideal_db)
    assert gain_db == pytest.approx(ideal_db, abs=0.5)
