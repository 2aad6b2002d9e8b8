"""Moving channels against the closed forms of their spectra, and the medium's interpolation of them."""

import tracemalloc

import numpy as np
import pytest
from scipy import integrate, linalg, signal, stats
from scipy.special import j0

from radio.sim.channels import FadingChannels, GivenChannels
from radio.sim.interpolation import MARGIN
from radio.sim.motion import GaussianProcess
from radio.sim.profiles import Impairments
from radio.sim.propagation import Propagation
from radio.sim.world import World

DOPPLER_HZ = 3.0
STEP_S = 0.07 / DOPPLER_HZ


def correlation(motion, lags_s):
    if motion == "sensors":
        return j0(2 * np.pi * DOPPLER_HZ * lags_s)
    turns = 2 * np.pi * DOPPLER_HZ * lags_s
    bell = [integrate.quad(lambda f: 1 / (1 + 9 * f**2), 0, 5, weight="cos", wvar=w)[0] for w in turns]
    return np.array(bell) * 3 / np.arctan(15)


def share_under(motion, shift):
    """Of the power, at frequencies under `shift` times the Doppler shift."""
    if motion == "sensors":
        return 2 / np.pi * np.arcsin(min(shift, 1))
    return np.arctan(3 * min(shift, 5)) / np.arctan(15)


@pytest.fixture(scope="module", params=["sensors", "people"])
def played(request):
    """The kind of motion, and 48 gains over 560 periods of the Doppler shift, (times, gains)."""
    process = GaussianProcess(request.param, DOPPLER_HZ, (48,), np.random.default_rng(1))
    return request.param, np.array([process.at(n * STEP_S) for n in range(8000)])


@pytest.mark.slow
def test_the_autocorrelation_is_the_spectrums_and_nothing_repeats(played):
    motion, gains = played
    products = np.fft.ifft(abs(np.fft.fft(gains, 2 * len(gains), axis=0)) ** 2, axis=0).mean(axis=1)
    measured = products[:6000] / (len(gains) - np.arange(6000))
    np.testing.assert_allclose(measured[:200], correlation(motion, STEP_S * np.arange(200)), atol=0.025)
    assert abs(measured[1000:]).max() < 0.08


@pytest.mark.slow
def test_the_spectrum_has_its_shape_and_its_edge(played):
    motion, gains = played
    hz, density = signal.welch(gains, 1 / STEP_S, "blackmanharris", 2000, None, None, False, False, axis=0)
    powers = density.mean(axis=1) / density.mean(axis=1).sum()
    for shift in (0.1, 0.3, 0.6, 0.9, 2.0, 4.0):
        assert powers[abs(hz) < shift * DOPPLER_HZ].sum() == pytest.approx(
            share_under(motion, shift), abs=0.015
        )
    assert powers[abs(hz) > {"sensors": 1.1, "people": 5.5}[motion] * DOPPLER_HZ].sum() < 1e-5


def test_each_gain_is_gaussian_in_time_and_independent_of_the_others(played):
    gains = played[1]
    powers = np.mean(abs(gains) ** 2, axis=0)
    assert np.std(powers) < 0.1  # a sum of 16 random rays keeps a power of its own, with a spread of 0.25
    assert np.mean(abs(gains) ** 4 / powers**2) == pytest.approx(2, abs=0.03)
    assert stats.kstest(gains[::100].ravel().view(np.float32), "norm", args=(0, np.sqrt(0.5))).pvalue > 0.01
    assert abs(np.mean(gains**2)) < 0.03 and abs(np.corrcoef(gains.T) - np.eye(48)).max() < 0.2


def test_a_predictor_that_learns_one_gain_does_no_better_than_the_spectrum_allows(played):
    motion, gains = played
    taps, stride, ahead, noise = 40, 3, 4, 1e-3
    known = correlation(motion, stride * STEP_S * np.arange(taps + ahead))
    least = 1 - known[ahead:] @ linalg.solve(
        linalg.toeplitz(known[:taps]) + noise * np.eye(taps), known[ahead:]
    )
    errors, rng = [], np.random.default_rng(2)
    for gain in gains[::stride, :12].T:
        heard = gain + np.sqrt(noise / 2) * rng.standard_normal(2 * len(gain)).view(complex)
        past = np.lib.stride_tricks.sliding_window_view(heard[:-ahead], taps)
        errors.append(np.linalg.lstsq(past, gain[taps + ahead - 1 :])[1] / len(past))
    assert 10 * np.log10(np.mean(errors) / least) == pytest.approx(0, abs=0.4)


def test_it_is_stationary_from_the_start_in_flat_memory(rng):
    process = GaussianProcess("sensors", 1.0, (1000,), rng)
    assert np.mean(abs(process.at(0.0)) ** 2) == pytest.approx(1, abs=0.1)
    tracemalloc.start()
    late = process.at(100.0)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert np.mean(abs(late) ** 2) == pytest.approx(1, abs=0.1)
    assert held < 1e5  # the 300 samples that have passed would take 2.4 MB
    with pytest.raises(ValueError, match="no longer known"):
        process.at(0.0)


def fading(**settings):
    return FadingChannels(
        positions_m=np.array([[1.0, 0, 0], [0, 1.0, 0], [1.0, 1.0, 0]]),
        server_antennas=2,
        sensor_antennas=1,
        wavelength_m=0.33,
        spacing_m=0.16,
        path_loss_exponent=2,
        reciprocal=False,
        **settings,
    )


def test_lines_of_sight_turn_with_the_sensors_and_rest_among_people(rng):
    def shifts_hz(motion):
        gains = fading(rician_k=1e12, doppler_hz=2.0, motion=motion).draw(0, rng)
        return np.angle(gains(0.0)[0].conj() * gains(0.1)[0])[0, ..., 0] / (2 * np.pi * 0.1)

    turning = np.vstack([shifts_hz("sensors") for _ in range(100)])
    np.testing.assert_allclose(turning[:, 0], turning[:, 1], atol=1e-4)
    assert stats.kstest(turning[:, 0], "arcsine", args=(-2, 4)).pvalue > 0.01
    assert abs(shifts_hz("people")).max() < 1e-4


TRACE = np.random.default_rng(0).standard_normal((9, 3, 2, 2)).view(complex)


@pytest.mark.parametrize(
    "channels",
    [
        fading(rician_k=4.0, doppler_hz=40.0),
        fading(rician_k=0.0, doppler_hz=4.0),
        fading(rician_k=0.0, doppler_hz=10.0, motion="people"),
        fading(rician_k=0.0, doppler_hz=10.0, delay_spread_s=300e-9),
        GivenChannels(uplink=TRACE, downlink=1j * TRACE[::-1], interval_s=0.0033337),
    ],
    ids=["fast", "walking", "people", "echoes", "trace"],
)
def test_every_sample_meets_the_gains_of_its_own_moment(channels, monkeypatch):
    draw = type(channels).draw
    draws = []

    def seeded(self, block, rng, start_s):
        draws.append(draw(self, block, np.random.default_rng(5), start_s))
        return draw(self, block, np.random.default_rng(5), start_s)

    monkeypatch.setattr(type(channels), "draw", seeded)
    world = World(
        seed=0,
        carrier_hz=915e6,
        sample_rate_hz=1e6,
        noise_w=0.0,
        channels=channels,
        coupling_db=-300,
        impairments=Impairments(),
        server_radios={"server": 2},
        sensor_radios=("a", "b", "c"),
        cycle_samples=8000,
        first_draw_cycle=2,
        coherence_cycles=1,
        watched=(0, 0),
    )
    propagation, time, calls = Propagation(world, np.random.SeedSequence(0)), 0, 0
    sent, heard = np.zeros((2, 5, 60_000), np.complex64)
    sent[[1, 3]] = 1
    while time < 60_000:
        part = slice(time, min(time + propagation.reach(time), time // 4000 * 4000 + 4000))
        propagation.set(time // 8000, time, np.ones(3))
        propagation.carry(sent[:, part], heard[:, part])
        time, calls = part.stop, calls + 1
    assert calls < 170

    times, lag = np.arange(100, 60_000, 97), MARGIN * (len(channels.delays_s) > 1)
    uplink, downlink = (
        np.array([draws[0]((t - lag - 16_000) / 1e6) for t in times]).sum(axis=2).swapaxes(0, 1)
    )
    for got, wanted in ((heard[:2], uplink[:, 1, :, 0]), (heard[2:], downlink[:, :, 1, 0].conj())):
        assert np.linalg.norm(got[:, times] - wanted.T) < 10 ** (-55 / 20) * np.linalg.norm(wanted)
    last = np.sum(draws[0](0.044), axis=1)
    assert np.linalg.norm(propagation.present() - last) < 10 ** (-55 / 20) * np.linalg.norm(last)
