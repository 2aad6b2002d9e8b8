"""Each impairment is set to a known figure, and measured again from the samples."""

import numpy as np
import pytest

from radio.sim.channels import FadingChannels, scatter_sensors
from radio.sim.delay import REACH, FractionalDelay
from radio.sim.profiles import PROFILES, Impairments
from radio.sim.virtual_radio import VirtualRadio
from radio.units import thermal_noise_w, w_to_dbm

COUNT = 64_000
FULL_SCALE_DBM = 30.0  # one watt, so that samples at the ports and at the converters are alike


def tone(frequency, amplitude=0.5, count=COUNT):
    return (amplitude * np.exp(2j * np.pi * frequency * np.arange(count)))[None].astype(np.complex64)


def radio(seed=0, rx_start=0.0, tx_start=0.0, noise_w=0.0, **impairments):
    seed = np.random.SeedSequence(seed)
    return VirtualRadio(1, rx_start, tx_start, Impairments(**impairments), 1e6, noise_w, seed)


def through(side, samples, **settings):
    """What one side of a radio makes of `samples`."""
    one = radio(**settings)
    one.write(samples.shape[1], samples, FULL_SCALE_DBM, FULL_SCALE_DBM)
    if side == "tx":
        return one.radiate(0, samples.shape[1])[0][0]
    return one.capture(samples.copy())[0]


def level_db(samples, frequency):
    return 20 * np.log10(abs(np.mean(samples[:32_000] * tone(frequency, 1, 32_000)[0].conj())))


both_sides = pytest.mark.parametrize("side", ["tx", "rx"])


@pytest.mark.parametrize("fraction", [-0.5, -0.2, 0.0, 0.37])
def test_a_fractional_delay_is_true_to_minus_60_db_across_the_band(fraction):
    for frequency in np.linspace(-25 / 64, 25 / 64, 11):
        samples = tone(frequency, 1, 333)
        expected = samples[:, REACH // 2 : -REACH // 2] * np.exp(-2j * np.pi * frequency * fraction)
        assert np.max(abs(FractionalDelay(fraction).apply(samples) - expected)) < 1e-3


def test_streams_start_when_they_are_said_to():
    sent = through("tx", tone(0.1), tx_start=100.25)
    assert not sent[:80].any()
    np.testing.assert_allclose(
        sent[200:300], tone(0.1)[0, 200:300] * np.exp(-0.2j * np.pi * 100.25), atol=1e-3
    )
    heard = through("rx", tone(0.1), rx_start=57.7)
    np.testing.assert_allclose(heard[:100], tone(0.1)[0, :100] * np.exp(0.2j * np.pi * 57.7), atol=1e-3)


@both_sides
def test_dc_offset_and_image(side):
    samples = through(side, tone(0.125), dc_offset_dbfs=-45.0, iq_image_dbc=-50.0)
    assert level_db(samples, 0) == pytest.approx(-45, abs=0.1)
    assert level_db(samples, -0.125) - level_db(samples, 0.125) == pytest.approx(-50, abs=0.1)


@both_sides
def test_converters_round_to_12_bits_and_clip(side):
    ramp = np.linspace(-2, 2, COUNT, dtype=np.complex64)[None]
    codes = np.unique(through(side, ramp, converter_bits=12).real * 2048)
    np.testing.assert_array_equal(codes, np.arange(-2048, 2048))


@both_sides
def test_jitter_has_its_rms_and_its_bandwidth(side):
    phase_deg = np.degrees(np.angle(through(side, tone(0, count=10 * COUNT), phase_jitter_deg=0.3)))
    assert np.std(phase_deg) == pytest.approx(0.3, rel=0.03)
    correlation = np.corrcoef(phase_deg[16:], phase_deg[:-16])[0, 1]
    assert correlation == pytest.approx(np.exp(-2 * np.pi * 10e3 * 16e-6), abs=0.03)


def test_drift_is_bounded_and_opposite_in_the_two_directions():
    def rate(side, seed):
        samples = through(side, tone(0), seed=seed, phase_drift_deg_per_s=100.0)
        return np.degrees(np.angle(samples[51_000] / samples[1000])) / 0.05

    rates = np.array([[rate("tx", seed), rate("rx", seed)] for seed in range(20)])
    assert 80 < abs(rates).max() <= 100.1
    np.testing.assert_allclose(rates[:, 0], -rates[:, 1], atol=0.1)


@both_sides
def test_chains_have_any_phase_and_a_gain_within_a_decibel(side):
    settings = {"chain_phase_deg": 180.0, "chain_gain_db": 1.0}
    gains = np.array([through(side, tone(0, 1, 160), seed=seed, **settings)[80] for seed in range(100)])
    assert 0.9 < abs(20 * np.log10(abs(gains))).max() <= 1.0001
    assert abs(gains.mean()) < 0.25


def test_a_change_of_gain_changes_the_phase():
    one = radio(chain_phase_deg=180.0)
    before = one.tx.gain
    one.tx.set_full_scale(0.0)
    assert one.tx.gain == before
    one.tx.set_full_scale(-10.0)
    assert abs(np.angle(one.tx.gain / before)) > 0.01


def test_thermal_noise_is_minus_174_dbm_a_hertz_plus_the_noise_figure():
    samples = through("rx", tone(0, 0), noise_w=thermal_noise_w(1e6, 7.0))
    assert w_to_dbm(np.mean(abs(samples) ** 2)) == pytest.approx(-174 + 60 + 7, abs=0.1)


def test_the_shared_clock_profile_has_the_documented_figures():
    assert PROFILES["shared-clock"].model_dump() == {
        "start_spread_s": 2e-3,
        "chain_phase_deg": 180,
        "chain_gain_db": 1,
        "converter_bits": 12,
        "dc_offset_dbfs": -45,
        "iq_image_dbc": -50,
        "phase_jitter_deg": 0.3,
        "jitter_bandwidth_hz": 10e3,
        "phase_drift_deg_per_s": 1,
        "host_latency_s": 20e-3,
    }


@pytest.mark.parametrize("rician_k", [0.0, 4.0])
@pytest.mark.parametrize("reciprocal", [True, False])
def test_fading_has_friis_mean_gain_and_its_k_factor(rng, rician_k, reciprocal):
    channels = FadingChannels(
        positions_m=np.array([[1.0, 0, 0], [0, 6.0, 8.0]]),
        server_antennas=3,
        sensor_antennas=2,
        wavelength_m=0.3276,
        spacing_m=0.16,
        path_loss_exponent=2,
        rician_k=rician_k,
        reciprocal=reciprocal,
    )
    uplink, downlink = map(np.array, zip(*(channels.draw(0, rng) for _ in range(3000)), strict=True))
    for way in (uplink, downlink):
        # Free-space loss at 915 MHz is 31.7 dB at 1 m.
        np.testing.assert_allclose(
            10 * np.log10(np.mean(abs(way) ** 2, (0, 2, 3))), [-31.7, -51.7], atol=0.15
        )
        assert np.mean(abs(way.mean(0)) ** 2 / way.var(0)) == pytest.approx(rician_k, abs=0.15)
    scattered = [(way - way.mean(0)).ravel() for way in (uplink, downlink.conj())]
    assert abs(np.corrcoef(*scattered)[0, 1]) == pytest.approx(float(reciprocal), abs=0.03)


def test_sensors_are_scattered_between_the_two_distances(rng):
    distances_m = np.linalg.norm(scatter_sensors(500, 1.0, 2.0, rng), axis=1)
    assert 1 <= distances_m.min() < 1.02 and 1.98 < distances_m.max() <= 2
