import numpy as np
import pytest

from radio.phy import beacon, ofdm, pilots, sync
from radio.phy.estimation import fit_channel


def test_delay_and_gain_errors_meet_their_cramer_rao_bounds(gaussian):
    gains, noise = np.array([1.0, 0.5j]), 0.1
    clean = gains[:, None, None] * np.exp(-2j * np.pi * ofdm.BINS * 2.37 / 64) * np.ones((2, 1))
    fits = [fit_channel(clean + np.sqrt(noise) * gaussian(2, 2, 48)) for _ in range(400)]

    slopes = 2 * np.pi * ofdm.BINS / 64
    delay_bound = noise / (2 * 2 * np.sum(abs(gains) ** 2) * np.sum(slopes**2))
    assert np.mean([(fit.delay_samples - 2.37) ** 2 for fit in fits]) == pytest.approx(delay_bound, rel=0.25)
    assert np.mean([abs(fit.gains - gains) ** 2 for fit in fits]) == pytest.approx(noise / 96, rel=0.15)
    assert all(fit.found for fit in fits)


@pytest.mark.parametrize("paths", [1, 4, 150])
def test_noise_alone_is_not_taken_for_pilots(gaussian, paths):
    assert not any(fit_channel(gaussian(paths, 2, 48)).found for _ in range(100))


def test_downlink_pilots_give_g_where_the_sensor_receives_g_hermitian_x(gaussian, delayed):
    downlink = gaussian(5, 2)
    received = delayed(downlink.conj().T @ ofdm.modulate(pilots.downlink(5)), 1.4)
    fit = pilots.fit_downlink(ofdm.demodulate(received))
    np.testing.assert_allclose(fit.gains, downlink, atol=0.01)
    assert fit.delay_samples == pytest.approx(1.4, abs=0.01)


def test_uplink_pilots_give_h_and_are_not_mistaken_for_another_sensors(gaussian, delayed):
    uplink = gaussian(4, 2)
    grid = ofdm.demodulate(delayed(uplink @ ofdm.modulate(pilots.uplink(3, 2)), -0.6))
    np.testing.assert_allclose(pilots.fit_uplink(grid, 3).gains, uplink, atol=0.01)
    assert pilots.fit_uplink(grid, 3).found
    assert not pilots.fit_uplink(grid, 2).found


@pytest.mark.parametrize("frame", [0, 77, 2**32 - 1])
def test_a_beacon_gives_its_time_frame_and_frequency(gaussian, delayed, frame):
    samples = np.zeros((1, 6000), complex)
    samples[:, 1234 : 1234 + beacon.SAMPLES] = ofdm.modulate(beacon.build(frame, 1))
    samples = delayed(samples, 0.3) * np.exp(2j * np.pi * 8e-4 * np.arange(6000))
    start, heard = beacon.find(samples + 0.1 * gaussian(1, 6000) + 0.5)
    assert (start, heard.frame) == (1234, frame)
    assert heard.frequency_per_sample == pytest.approx(8e-4, abs=1e-4)


def test_a_beacon_with_a_damaged_number_is_refused():
    grid = beacon.build(5, 1)
    grid[:, 2:, 7] *= -1
    assert beacon.read(grid) is None


def test_no_beacon_is_found_in_noise_or_silence(gaussian):
    assert beacon.find(gaussian(2, 16000)) is None
    assert beacon.find(np.zeros((2, 16000), complex)) is None


def test_overlapping_bursts_are_told_apart(gaussian, rng):
    starts = rng.integers(0, 4000, 12)
    samples = gaussian(4, 9000)
    for sensor, start in enumerate(starts):
        waveform = ofdm.modulate(sync.burst(f"sensor {sensor}"))
        samples[:, start : start + len(waveform)] += np.exp(2j * np.pi * rng.random((4, 1))) * waveform
    correlator = sync.Correlator(samples)
    found = [correlator.find(ofdm.modulate(sync.burst(f"sensor {sensor}"))) for sensor in range(13)]
    assert found == [*starts, None]
