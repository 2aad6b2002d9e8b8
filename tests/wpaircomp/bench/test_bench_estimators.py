"""Each estimator of `characterise`, on samples that are made here with a known fault."""

import numpy as np
import pytest
from scipy import signal

from wpaircomp.bench.characterisation import spectra, stability
from wpaircomp.bench.characterisation.figures import Figure
from wpaircomp.bench.characterisation.sounding import PERIOD, Sounding, carrier_leakage
from wpaircomp.bench.characterisation.twin import twin_channels

COUNT = 65536


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def db(power):
    return 10 * np.log10(power)


def noise(rng, power, *shape):
    return np.sqrt(power / 2) * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))


def turning(frequency, count=COUNT):
    return np.exp(2j * np.pi * frequency * np.arange(count))


def jitter(rng, rms_rad, corner):
    """A first-order autoregression."""
    pole = np.exp(-2 * np.pi * corner)
    return signal.lfilter([rms_rad * np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(COUNT))


def delayed(waveform, delay):
    return np.fft.ifft(np.fft.fft(waveform) * np.exp(-2j * np.pi * np.fft.fftfreq(PERIOD) * delay))


def test_noise_is_measured_beside_spurs(rng):
    samples = noise(rng, 1e-6, COUNT) + 0.01 + 0.01 * turning(0.2)
    assert db(spectra.noise_density(samples)) == pytest.approx(-60, abs=0.15)


def test_a_carriers_jitter_is_not_taken_for_additive_noise(rng):
    samples = np.exp(1j * (1 + jitter(rng, 0.01, 0.05))) + noise(rng, 1e-6, COUNT)
    assert db(spectra.noise_density(samples)) > -50
    assert db(spectra.added_noise(samples, noise(rng, 5e-7, COUNT))) == pytest.approx([-63, -63], abs=0.5)


@pytest.mark.parametrize("floor", [0.0, 1e-6])
def test_thermal_noise_is_told_from_the_floor_and_from_rounding(rng, floor):
    full_scales_w, densities_w = np.array([1e-3, 1e-10]), []
    for full_scale_w in full_scales_w:
        counts = np.round(2048 * noise(rng, 2e-14 / full_scale_w + floor, COUNT))
        densities_w.append(spectra.noise_density(counts / 2048) * full_scale_w)
    thermal, found = spectra.split_noise(full_scales_w, np.array(densities_w))
    assert thermal.value == pytest.approx(2e-14, rel=0.05, abs=0)
    assert found.value == pytest.approx(floor, rel=0.05) if floor else not found.resolved


def test_a_weak_line_beside_a_strong_one_and_a_line_that_is_not_there(rng):
    samples = turning(0.2517) + 1e-3 * turning(-0.21174) + noise(rng, 1e-4, COUNT)
    strong, weak, absent = spectra.line_powers(samples, [0.2517, -0.2117, -0.2517])
    assert db([strong.value, weak.value]) == pytest.approx([0, -60], abs=0.7)
    assert weak.resolved and not absent.resolved


@pytest.mark.parametrize("corner", [0.003, 0.02, 0.1])
def test_jitter_and_its_corner_under_as_much_noise_and_a_walk(rng, corner):
    def capture():
        phase = jitter(rng, 0.01, corner) + np.cumsum(1.4e-4 * rng.standard_normal(COUNT))
        return turning(0.23) * np.exp(1j * phase) + noise(rng, 1e-4, COUNT)

    found = spectra.fit_jitter(np.mean([spectra.phase_spectrum(capture(), 0.23) for _ in range(3)], axis=0))
    assert found.variance_rad2.resolved and not found.at_edge
    assert np.sqrt(found.variance_rad2.value) == pytest.approx(0.01, rel=0.08)
    assert found.corner == pytest.approx(corner, rel=0.2)


def test_a_tone_that_starts_late_is_not_steady(rng):
    samples = np.outer([1, 0.1], turning(0.23)) + noise(rng, 0.01, 2, COUNT)
    assert spectra.steady(samples)
    samples[0, :200] = 0
    assert not spectra.steady(samples)


def test_noise_and_a_spur_are_no_jitter(rng):
    samples = turning(0.23) + 0.01 * turning(0.25) + noise(rng, 1e-4, COUNT)
    assert not spectra.fit_jitter(spectra.phase_spectrum(samples, 0.23)).variance_rad2.resolved


def test_a_burst_is_found_beside_a_far_louder_one(rng):
    ours, other, absent = Sounding(3, 1.0).waveform
    samples = noise(rng, 1e-6, 20_000) + 0.05
    samples[3001 : 3001 + PERIOD] += 0.01 * ours * turning(0.03, PERIOD)
    samples[9000 : 9000 + PERIOD] += other
    assert spectra.find_burst(samples, ours, 0.03) == 3001
    assert spectra.find_burst(samples, absent, 0.03) is None


@pytest.mark.parametrize("guess", [None, 0.2, 1.0, 300.0])
def test_the_sounding_gives_gains_at_the_carrier_whatever_the_delays(rng, guess):
    sounding, gains, delays = Sounding(3, 0.9), np.array([1, 0.1j, -0.03]), np.array([3.3, 2040.6, 777.0])
    heard = sum(g * delayed(w, d) for g, w, d in zip(gains, sounding.waveform, delays, strict=True))
    period = (heard + noise(rng, 1e-7, PERIOD))[None]
    found = sounding.fit(period, np.arange(3), np.zeros(3, int), None if guess is None else delays + guess)
    assert np.abs(sounding.waveform).max() == pytest.approx(0.9)
    assert found.gain == pytest.approx(gains, rel=0.005)
    assert found.delay == pytest.approx(delays, abs=0.02)
    assert found.locked.all()
    assert not sounding.fit(noise(rng, 1, 1, PERIOD), np.arange(3), np.zeros(3, int)).locked.any()


def test_two_ports_leakages_are_told_apart_by_two_listeners_but_not_by_one(rng):
    sounding, leakage = Sounding(2, 0.9), np.array([[0.01], [0.002j]])
    heard = noise(rng, 1, 2, 2) @ (sounding.waveform + leakage)
    periods = np.array([delayed(heard[0], 12.4), delayed(heard[1], 900.0)]) + noise(rng, 1e-6, 4, 2, PERIOD)
    found = carrier_leakage(sounding, periods)
    assert db([estimate.value for estimate in found]) == pytest.approx([-40, -54], abs=0.3)
    assert carrier_leakage(sounding, periods[:, :1]) is None


@pytest.mark.parametrize(("phase", "frequency"), [(0.02, 8.0), (0.3, 0.0), (0.0, 50.0), (0.0, 0.0)])
def test_the_two_random_walks(rng, phase, frequency):
    """In steps of 0.1 ms, of which each snapshot averages 20 in every 40."""
    steps = np.sqrt(1e-4) * rng.standard_normal((2, 100_000, 4))
    frequencies_hz = 7 + np.cumsum(np.sqrt(frequency) * steps[0], axis=0)
    phases = np.cumsum(2 * np.pi * 1e-4 * frequencies_hz + np.sqrt(phase) * steps[1], axis=0)
    snapshots = phases.reshape(-1, 40, 4)[:, :20].mean(axis=1) + 2e-3 * rng.standard_normal((2500, 4))
    curvature = stability.LagMeans(stability.phase_curvature)
    for part in np.split(snapshots, 2):
        curvature.add(part)
    for found, imposed in zip(stability.fit_wander(curvature, 4e-3, 2e-3), (phase, frequency), strict=False):
        assert found.resolved == bool(imposed)
        assert not imposed or found.value == pytest.approx(imposed, rel=0.15)


def test_the_change_of_a_channel_is_blind_to_oscillators(rng):
    """Scatter with a correlation of 0.99 a step changes by twice its power times 0.01."""
    scatter = signal.lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], noise(rng, 0.01, 4000, 2, 4), axis=0)
    gains = (1 + scatter) * np.exp(2j * np.pi * rng.random((4000, 2, 4)))
    assert db(stability.gain_change(gains, 1).mean()) == pytest.approx(db(2e-4), abs=0.3)


def test_a_bound_from_a_span_is_unbiased(rng):
    spans = np.ptp(rng.uniform(-25, 25, (4000, 3)), axis=1)
    assert stability.uniform_bound(spans.mean(), 3) == pytest.approx(25, rel=0.03)


def test_lateness_shows_a_stall_but_not_a_slow_clock():
    arrivals_s = 100 + np.arange(20_000) * 0.01 * (1 + 1e-4)
    arrivals_s[15_000:15_003] = arrivals_s[15_000] + 0.025
    lateness = stability.Lateness(0.01)
    late_s = np.array([lateness.of(arrival_s) for arrival_s in arrivals_s])
    assert late_s[15_000:15_003] == pytest.approx([0.025, 0.015, 0.005], abs=1e-4)
    assert np.count_nonzero(late_s) == 3


def test_a_trace_loses_the_oscillators_phase_and_repeats_without_a_jump(rng):
    gains = noise(rng, 1, 1, 2, 3, 4, 1) * np.linspace(1, 2, 50).reshape(-1, 1, 1, 1, 1)
    trace = gains * np.exp(1j * np.cumsum(rng.normal(0, 0.3, (50, 2, 3, 1, 1)), axis=0))
    played = twin_channels(trace, moving=True, own_clocks=True)
    assert np.abs(np.roll(played, 1, axis=0) / played - 1).max() < 0.021
    assert twin_channels(trace, moving=True, own_clocks=False)[:50] == pytest.approx(trace, rel=1e-5)


@pytest.mark.parametrize(
    ("figure", "contradicts"),
    [
        (Figure("image", "dBc", -43.0, -45.0), False),
        (Figure("image", "dBc", -41.0, -45.0), True),
        (Figure("image", "dBc", -55.0, -45.0), True),
        (Figure("image", "dBc", -30.0, -45.0, under_noise=True), False),
        (Figure("image", "dBc", -55.0, -45.0, under_noise=True), True),
        (Figure("jitter", "deg", 0.4, 0.34), False),
        (Figure("jitter", "deg", 0.6, 0.34), True),
        (Figure("latency", "ms", 10.0, 60.0, at_most=True), False),
        (Figure("latency", "ms", 61.0, 60.0, at_most=True), True),
        (Figure("latency", "ms", None, 60.0, at_most=True), False),
    ],
)
def test_what_contradicts_an_assumption(figure, contradicts):
    assert figure.contradicts == contradicts
