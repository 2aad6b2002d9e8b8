import numpy as np
import pytest

from radio.phy import beacon, ofdm, pilots, sync
from radio.phy.estimation import fit_channel
from radio.phy.phase_tracking import PhaseTracker


def test_delay_and_gain_errors_meet_their_cramer_rao_bounds(gaussian):
    gains, noise = np.array([1.0, 0.5j]), 0.1
    clean = gains[:, None, None] * np.exp(-2j * np.pi * ofdm.BINS * 2.37 / 64) * np.ones((2, 1))
    fits = [fit_channel(clean + np.sqrt(noise) * gaussian(2, 2, 48)) for _ in range(400)]

    slopes = 2 * np.pi * ofdm.BINS / 64
    delay_bound = noise / (2 * 2 * np.sum(abs(gains) ** 2) * np.sum(slopes**2))
    assert np.mean([(fit.delay_samples - 2.37) ** 2 for fit in fits]) == pytest.approx(delay_bound, rel=0.25)
    assert np.mean([abs(fit.gains - gains) ** 2 for fit in fits]) == pytest.approx(noise / 96, rel=0.15)
    assert all(fit.detected for fit in fits)


@pytest.mark.parametrize("paths", [1, 4, 150])
def test_noise_alone_is_not_taken_for_pilots(gaussian, paths):
    assert not any(fit_channel(gaussian(paths, 2, 48)).detected for _ in range(100))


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
    assert pilots.fit_uplink(grid, 3).detected
    assert not pilots.fit_uplink(grid, 2).detected


def beacon_in_noise(delayed, gaussian, frame, start, frequency, noise, length=1200):
    samples = np.zeros((1, length), complex)
    samples[:, : beacon.SAMPLES] = ofdm.modulate(beacon.build(frame, 1))
    samples = delayed(samples, start) * np.exp(1j * frequency * np.arange(length))
    return samples + np.sqrt(noise) * gaussian(1, length)


@pytest.mark.parametrize(("frame", "offset_hz"), [(0, 0.0), (77, -45_750.0), (2**32 - 1, 119_000.0)])
def test_a_beacon_gives_its_time_frame_and_frequency(gaussian, delayed, frame, offset_hz):
    frequency = 2 * np.pi * offset_hz / 1e6
    samples = beacon_in_noise(delayed, gaussian, frame, 1234.3, frequency, 0.01, 6000) + 0.5
    found = beacon.find(samples, most_frequency=2 * np.pi * 0.12)
    assert (found.frame, found.start) == (frame, pytest.approx(1234.3, abs=0.05))
    assert found.frequency == pytest.approx(frequency, abs=2 * np.pi * 50 / 1e6)


@pytest.mark.slow
def test_at_10_db_beacons_are_found_from_cold_and_measured_near_the_cramer_rao_bounds(gaussian, delayed, rng):
    most = 2 * np.pi * 50e-6 * 915e6 / 1e6
    errors, bounds = [], []
    for frame in range(200):
        waveform = ofdm.modulate(beacon.symbols(frame))
        power = abs(waveform) ** 2
        noise = power.mean() / 10
        start, frequency = rng.uniform(300, 500), rng.uniform(-most, most)
        found = beacon.find(beacon_in_noise(delayed, gaussian, frame, start, frequency, noise), most)
        assert found.frame == frame
        errors.append([found.frequency - frequency, found.start - start])
        # The bounds for a known waveform of unknown phase, prefixes included.
        time = np.arange(len(waveform)) - np.average(np.arange(len(waveform)), weights=power)
        slopes = 2 * np.pi * ofdm.BINS / 64
        bounds.append([noise / (2 * power @ time**2), noise / (2 * power.sum() * np.mean(slopes**2))])
    assert (np.mean(np.square(errors), axis=0) < 2 * np.mean(bounds, axis=0)).all()


def test_a_beacon_with_a_damaged_number_is_refused():
    grid = beacon.build(5, 1)
    assert beacon.find(np.pad(ofdm.modulate(grid), [(0, 0), (200, 200)])).frame == 5
    grid[:, 2:, 7] *= -1
    assert beacon.find(np.pad(ofdm.modulate(grid), [(0, 0), (200, 200)])) is None


@pytest.mark.parametrize("echo_delay", [0.4, 3.0, 7.0])
def test_echoes_are_followed_across_the_band(gaussian, echo_delay):
    response = np.array([[1.0], [0.3j]]) + np.array([[0.6j], [0.5]]) * ofdm.delay_ramp(echo_delay)
    fit = fit_channel(response[:, None] + 0.01 * gaussian(2, 2, 48))
    assert fit.detected
    assert np.mean(abs(fit.response.T * ofdm.delay_ramp(fit.delay_samples) - response) ** 2) < 5e-5


@pytest.mark.slow
def test_the_tracker_predicts_as_well_as_the_oscillators_allow(rng):
    """The limits are those of a filter that watches the phase without pause or noise."""
    step_s, steps = 1e-3, 200_000
    frequency_hz = np.cumsum(np.sqrt(2 * 4 * step_s) * rng.standard_normal(steps))
    phase = np.cumsum(
        2 * np.pi * frequency_hz * step_s + np.sqrt(2 * 0.01 * step_s) * rng.standard_normal(steps)
    )
    tracker = PhaseTracker.for_crystals(915e6, 1e6, 0, 0.0, 1e-10)
    errors = []
    for step in range(0, steps - 100, 4):
        tracker.update(1000 * step, np.angle(np.exp(1j * phase[step])), 1e-6)
        errors.append(
            [tracker.predict(1000 * (step + ahead)) - phase[step + ahead] for ahead in (10, 30, 100)]
        )
    horizon_s, phase_noise, frequency_noise = np.array([0.01, 0.03, 0.1]), 0.02, 8 * (2 * np.pi) ** 2
    limit = np.sqrt(
        phase_noise * horizon_s
        + np.sqrt(phase_noise * frequency_noise) * horizon_s**2
        + frequency_noise * horizon_s**3 / 3
    )
    np.testing.assert_allclose(np.std(errors, axis=0), limit, rtol=0.06)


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
