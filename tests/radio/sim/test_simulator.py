"""Each impairment is set to a known figure, and measured again from the samples."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import signal, stats

from radio.devices.medium_messages import Transmit
from radio.phy import ofdm
from radio.sim.bursts import bursts_in
from radio.sim.channels import FadingChannels, scatter_sensors
from radio.sim.compiled import compiled
from radio.sim.interpolation import interpolate
from radio.sim.noise import NoiseSource, complex_noise
from radio.sim.oscillators import Crystal
from radio.sim.profiles import PROFILES, Impairments
from radio.sim.virtual_radio import VirtualRadio
from radio.units import thermal_noise_w, w_to_dbm

COUNT = 64_000
FULL_SCALE_DBM = 30.0  # one watt, so that samples at the ports and at the converters are alike


def tone(frequency, amplitude=0.5, count=COUNT):
    return (amplitude * np.exp(2j * np.pi * frequency * np.arange(count)))[None].astype(np.complex64)


def radio(seed=0, rx_start=0.0, tx_start=0.0, noise_w=0.0, error=0.0, carrier_hz=915e6, **impairments):
    faults = Impairments(**impairments)
    crystal = Crystal(error, faults, carrier_hz, 1e6, np.random.default_rng(seed))
    one = VirtualRadio(1, rx_start, tx_start, crystal, faults, 1e6, noise_w, np.random.SeedSequence(seed))
    return one, crystal


def through(side, samples, offset_hz=0.0, **settings):
    """What one side of a radio makes of `samples`, taken in stretches as the medium does."""
    one, crystal = radio(**settings)
    tuning = {"tx_offset_hz": offset_hz, "rx_offset_hz": offset_hz}
    one.write(
        samples.shape[1],
        samples,
        Transmit(tx_full_scale_dbm=FULL_SCALE_DBM, rx_full_scale_dbm=FULL_SCALE_DBM, **tuning),
    )
    pieces = []
    for start in range(0, samples.shape[1], 4000):
        piece = samples[:, start : start + 4000].copy()
        crystal.advance(piece.shape[1])
        if side == "tx":
            one.radiate(start, piece)
        pieces.append(piece if side == "tx" else one.capture(piece))
    return np.concatenate(pieces, axis=1)[0]


def level_db(samples, frequency):
    return 20 * np.log10(abs(np.mean(samples[:32_000] * tone(frequency, 1, 32_000)[0].conj())))


both_sides = pytest.mark.parametrize("side", ["tx", "rx"])


@pytest.mark.parametrize("position", [20.5, 19.8, 20.0, 20.37])
@pytest.mark.parametrize(("step", "most_db"), [(1, -60), (1 + 50e-6, -50), (1 - 100e-6, -50)])
def test_interpolation_is_true_across_the_band(position, step, most_db):
    errors = []
    for frequency in ofdm.BINS / 64:
        expected = np.exp(2j * np.pi * frequency * (position + step * np.arange(3999)))
        errors.append(interpolate(tone(frequency, 1, 4100), position, step, 3999) - expected)
    assert 10 * np.log10(np.mean(np.abs(errors) ** 2) + 1e-30) < most_db


@pytest.mark.parametrize("side", ["tx", "rx"])
def test_one_crystal_error_moves_the_carrier_and_the_sample_clock(side):
    error, offset_hz = 25e-6, -3000.0
    samples = through(side, tone(0.25), offset_hz, error=error)[1000:60_000]
    shift = (error * 915e6 + offset_hz * (1 + error)) / 1e6
    expected = 0.25 * (1 + error) + shift if side == "tx" else (0.25 - shift) / (1 + error)
    slope = np.polyfit(np.arange(len(samples)), np.unwrap(np.angle(samples).astype(float)), 1)[0]
    assert slope / (2 * np.pi) == pytest.approx(expected, abs=2e-8)  # the clock alone moves it by 6e-6


@pytest.mark.slow
@pytest.mark.parametrize("carrier_hz", [915e6, 2.4e9])
def test_wander_has_its_two_variances(carrier_hz):
    def second_differences(**figures):
        crystal = Crystal(0, Impairments(**figures), carrier_hz, 1e6, np.random.default_rng(1))
        phases = []
        for _ in range(3000):
            crystal.advance(4000)
            phases.append(crystal.wander_rad[-1])
        return np.var(np.angle(np.exp(1j * np.diff(phases, 2)))) / (carrier_hz / 915e6) ** 2

    assert second_differences(phase_wander_rad2_per_s=0.01) == pytest.approx(2 * 0.01 * 4e-3, rel=0.1)
    expected = 2 / 3 * (2 * np.pi) ** 2 * 4 * 4e-3**3
    assert second_differences(frequency_wander_hz2_per_s=4) == pytest.approx(expected, rel=0.1)


def test_hours_of_skipped_wander_move_a_tone_and_leave_it_clean():
    one, crystal = radio(frequency_wander_hz2_per_s=4)
    crystal.skip(1e6)
    crystal.advance(1024)
    sent = np.empty((1, 1024), np.complex64)
    one.tx.synthesizer.mix(tone(0, count=1024), np.ones((1, 1), np.complex64), sent)
    steps_hz = np.diff(np.unwrap(np.angle(sent[0]))) * 1e6 / (2 * np.pi)
    assert 200 < abs(steps_hz.mean()) < 4 * 2000 and steps_hz.std() < 5


def test_streams_start_when_they_are_said_to():
    sent = through("tx", tone(0.1), tx_start=100.25)
    assert not sent[:80].any()
    np.testing.assert_allclose(
        sent[200:300], tone(0.1)[0, 200:300] * np.exp(-0.2j * np.pi * 100.25), atol=1e-3
    )
    heard = through("rx", tone(0.1), rx_start=57.7)
    np.testing.assert_allclose(heard[:100], tone(0.1)[0, :100] * np.exp(0.2j * np.pi * 57.7), atol=1e-3)


@pytest.mark.parametrize("tx_start", [0.0, 37.4, 3990.6])
def test_bursts_are_delayed_as_one_stream_wherever_blocks_and_stretches_cut_them(rng, delayed, tx_start):
    stream = np.zeros((1, 24_000), np.complex64)
    for start, count in ((0, 300), (3850, 300), (4300, 200), (7700, 290), (9000, 7500)):
        stream[:, start : start + count] = tone(rng.uniform(-0.3, 0.3), 0.5, count) * np.hanning(count)
    one, _ = radio(tx_start=tx_start)
    for block in np.split(stream, 8, axis=1):
        one.write(3000, block, Transmit(tx_full_scale_dbm=FULL_SCALE_DBM, rx_full_scale_dbm=0))
    sent, energy = np.empty_like(stream), 0.0
    for start in range(0, 24_000, 4000):
        one.radiate(start, sent[:, start : start + 4000])
        energy += one.sent_energy(start, start + 4000)
    np.testing.assert_allclose(sent, delayed(stream, tx_start), atol=1e-3)
    assert energy == pytest.approx(np.sum(abs(stream) ** 2), rel=1e-5)


@both_sides
def test_dc_offset_and_image(side):
    samples = through(side, tone(0.125), dc_offset_dbfs=-45.0, iq_image_dbc=-50.0)
    assert level_db(samples, 0) == pytest.approx(-45, abs=0.1)
    assert level_db(samples, -0.125) - level_db(samples, 0.125) == pytest.approx(-50, abs=0.1)


@pytest.mark.parametrize(("side", "image_dbc"), [("tx", -45), ("rx", -28)])
def test_each_direction_may_have_its_own_image(side, image_dbc):
    samples = through(side, tone(0.125), iq_image_dbc=-45.0, rx_image_dbc=-28.0)
    assert level_db(samples, -0.125) - level_db(samples, 0.125) == pytest.approx(image_dbc, abs=0.1)


def test_a_ramp_makes_a_parabola_of_the_phase_which_grows_with_the_carrier():
    def rate_hz_per_s(seed, carrier_hz=915e6):
        sent = through("tx", tone(0), seed=seed, carrier_hz=carrier_hz, frequency_ramp_hz_per_s=100.0)
        times_s, phases_rad = np.arange(0, 60_000, 4000) / 1e6, np.unwrap(np.angle(sent[:60_000:4000]))
        fit = np.polyfit(times_s, phases_rad, 2)
        assert np.abs(np.polyval(fit, times_s) - phases_rad).max() < 1e-4
        return fit[0] / np.pi

    rates = np.array([rate_hz_per_s(seed) for seed in range(20)])
    assert -100 < rates.min() < -60 and 60 < rates.max() < 100
    assert rate_hz_per_s(0, 1830e6) == pytest.approx(2 * rates[0], rel=1e-3)


def test_hours_of_a_plutos_ramp_keep_it_within_a_quarter_of_a_ppm():
    _, crystal = radio(frequency_ramp_hz_per_s=6.5)
    offsets_hz = [crystal.skip(37.0) or crystal.offset_hz for _ in range(300)]
    assert 10 < np.abs(offsets_hz).max() < 0.25 * 915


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


@both_sides
@pytest.mark.parametrize("corner_hz", [12e3, 50e3])
def test_wide_jitter_has_a_first_order_spectrum_up_to_the_band_edge(side, corner_hz):
    samples = through(side, tone(0, count=6 * COUNT), phase_jitter_deg=0.34, jitter_bandwidth_hz=corner_hz)
    frequencies_hz, density = signal.welch(np.degrees(np.angle(samples)), 1e6, nperseg=512, detrend=False)
    aliases_hz = frequencies_hz + 1e6 * np.arange(-200, 201)[:, None]
    expected = np.sum(0.34**2 * 2 / np.pi * corner_hz / (corner_hz**2 + aliases_hz**2), axis=0)
    np.testing.assert_allclose(10 * np.log10(density / expected)[1:-1], 0, atol=0.5)


@pytest.mark.parametrize("full_scale_dbm", [6.0, -24.0])
def test_transmit_noise_follows_the_gain_and_the_receivers_floor_does_not(full_scale_dbm):
    one, _ = radio(noise_w=thermal_noise_w(1e6, 20.0), tx_noise_dbm_per_hz=-157.0, rx_floor_dbfs=-70.0)
    one.write(COUNT, None, Transmit(tx_full_scale_dbm=full_scale_dbm, rx_full_scale_dbm=full_scale_dbm))
    sent = np.empty((1, COUNT), np.complex64)
    one.radiate(0, sent)
    assert w_to_dbm(np.var(sent) / 1e6) == pytest.approx(-157 + full_scale_dbm - 6, abs=0.1)
    expected = 1e-7 + 10 ** ((-174 + 60 + 20 - full_scale_dbm) / 10)
    assert np.var(one.capture(np.zeros_like(sent))) == pytest.approx(expected, rel=0.02)


@both_sides
def test_filters_act_on_one_stream_wherever_stretches_cut_it(side):
    samples = through(side, tone(25 / 64), filters=True)[100:60_000]
    gains = samples / tone(25 / 64)[0, 100:60_000]
    assert np.std(gains) < 1e-4
    assert 20 * np.log10(abs(gains.mean())) == pytest.approx({"tx": -0.11, "rx": -0.53}[side], abs=0.03)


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
    one, _ = radio(chain_phase_deg=180.0)
    before = one.tx.gain
    one.tx.configure(0.0, 0.0, 0)
    assert one.tx.gain == before
    one.tx.configure(-10.0, 0.0, 0)
    assert abs(np.angle(one.tx.gain / before)) > 0.01


def test_noise_is_white_circular_and_gaussian(rng):
    noise = complex_noise(rng, (2, 100_000), 8.0)
    assert stats.kstest(noise.view(np.float32).ravel(), "norm", args=(0, 2)).pvalue > 0.01
    pairs = [noise[0] * noise[0], noise[0] * noise[1].conj(), noise[0, 1:] * noise[0, :-1].conj()]
    assert max(abs(products.mean()) for products in pairs) < 0.1
    assert np.mean(abs(noise) ** 2 > 8 * 7) == pytest.approx(np.exp(-7), rel=0.25)


def test_noise_is_the_same_however_far_ahead_it_was_made():
    eager, lazy = (NoiseSource(3, 2.0, np.random.default_rng(1)) for _ in range(2))
    for _ in range(5):
        eager.restock()
    at_once, in_parts = np.zeros((2, 3, 40_000), np.complex64)
    eager.add_to(at_once)
    for part in np.split(in_parts, [1, 1, 7000, 25_000], axis=1):
        lazy.add_to(part)
    np.testing.assert_array_equal(at_once, in_parts)
    assert len(np.unique(at_once)) == at_once.size
    assert np.mean(abs(at_once) ** 2) == pytest.approx(2.0, rel=0.02)


def test_a_restarted_stream_is_the_same_whenever_the_request_came():
    def after_restart(stretches_before):
        one, _ = radio(noise_w=1e-3)
        for number in range(4):
            if number == stretches_before:
                one.restart(12_500, 13_000)
            last = one.capture(np.zeros((1, 4000), np.complex64))
        return last

    assert after_restart(1).any()
    np.testing.assert_array_equal(after_restart(1), after_restart(3))


def test_thermal_noise_is_minus_174_dbm_a_hertz_plus_the_noise_figure():
    samples = through("rx", tone(0, 0), noise_w=thermal_noise_w(1e6, 7.0))
    assert w_to_dbm(np.mean(abs(samples) ** 2)) == pytest.approx(-174 + 60 + 7, abs=0.1)


def test_the_profiles_have_the_documented_figures():
    assert PROFILES["shared-clock"].model_dump() == {
        "start_spread_s": 2e-3,
        "chain_phase_deg": 180,
        "chain_gain_db": 1,
        "converter_bits": 12,
        "dc_offset_dbfs": -45,
        "iq_image_dbc": -50,
        "tx_image_dbc": None,
        "rx_image_dbc": None,
        "uncalibrated_db": 0,
        "phase_jitter_deg": 0.3,
        "jitter_bandwidth_hz": 10e3,
        "phase_drift_deg_per_s": 1,
        "host_latency_s": 20e-3,
        "crystal_ppm": 0,
        "phase_wander_rad2_per_s": 0,
        "frequency_wander_hz2_per_s": 0,
        "frequency_ramp_hz_per_s": 0,
        "tx_noise_dbm_per_hz": -np.inf,
        "rx_floor_dbfs": -np.inf,
        "filters": False,
        "usb_bytes_per_s": np.inf,
    }
    extra = {"crystal_ppm": 25, "phase_wander_rad2_per_s": 0.01, "frequency_wander_hz2_per_s": 4}
    extra["frequency_ramp_hz_per_s"] = 6.5
    assert PROFILES["free-pluto"].model_dump() == PROFILES["stock-pluto"].model_dump() | extra
    assert PROFILES["free-running"].model_dump() == PROFILES["shared-clock"].model_dump() | extra
    assert PROFILES["stock-pluto"].model_dump() == PROFILES["shared-clock"].model_dump() | {
        "iq_image_dbc": -45,
        "rx_image_dbc": -28,
        "uncalibrated_db": 10,
        "phase_jitter_deg": 0.34,
        "jitter_bandwidth_hz": 50e3,
        "host_latency_s": 0.06,
        "tx_noise_dbm_per_hz": -157,
        "rx_floor_dbfs": -70,
        "filters": True,
    }


def fading(**settings):
    return FadingChannels(
        positions_m=np.array([[1.0, 0, 0], [0, 6.0, 8.0]]),
        server_antennas=3,
        sensor_antennas=2,
        wavelength_m=0.3276,
        spacing_m=0.16,
        path_loss_exponent=2,
        **settings,
    )


def test_echoes_have_their_rms_delay_spread_and_add_no_power(rng):
    channels = fading(rician_k=4.0, reciprocal=True, delay_spread_s=200e-9)
    powers = np.mean([abs(channels.draw(0, rng)(0.0)[0][:, 0]) ** 2 for _ in range(1000)], axis=(0, 2, 3))
    assert np.sqrt(np.cov(channels.delays_s, aweights=powers, bias=True)) == pytest.approx(200e-9, rel=0.03)
    assert 10 * np.log10(powers.sum()) == pytest.approx(-31.7, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("rician_k", [0.0, 4.0])
@pytest.mark.parametrize("reciprocal", [True, False])
def test_fading_has_friis_mean_gain_and_its_k_factor(rng, rician_k, reciprocal):
    channels = fading(rician_k=rician_k, reciprocal=reciprocal)
    uplink, downlink = np.array([channels.draw(0, rng)(0.0) for _ in range(3000)])[:, :, 0].swapaxes(0, 1)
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


@pytest.mark.parametrize("position", [-40, -40.3, -5.5, 0.49, 60.2, 99.9, 300.5])
@pytest.mark.parametrize("step", [1, 1 + 1e-4, 1 - 1e-4])
def test_interpolation_reads_zeros_beyond_either_end(position, step):
    """Its compiled loop checks no index, so NaN lies in wait on both sides."""
    memory = np.full((1, 900), np.nan, np.complex64)
    memory[:, 400:500] = inner = tone(0.1, 1, 100)
    expected = interpolate(np.pad(inner, ((0, 0), (400, 400))), 400 + position, step, 77)
    np.testing.assert_allclose(interpolate(memory[:, 400:500], position, step, 77), expected, atol=1e-3)


def test_bursts_hold_every_busy_sample_and_end_at_long_gaps():
    block, idle = np.full((2, 4000), 0.5, np.complex64), np.full((2, 1), 0.5, np.complex64)
    for row, place in ((0, 0), (1, 512), (0, 1025), (1, 1030), (0, 1500), (1, 3999)):
        block[row, place] = 1j
    spans = [(burst.start, burst.end) for burst in bursts_in(block, 100, idle)]
    assert spans == [(100, 613), (1125, 1601), (4099, 4100)]


@pytest.mark.slow
def test_only_the_medium_waits_for_numba():
    modules = (
        "wpaircomp.cli, wpaircomp.testbed.hosting.child, wpaircomp.testbed.testbed, wpaircomp.bench.doctor"
    )
    code = f"import sys, {modules}, wpaircomp.backends.model.link; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


@pytest.mark.slow
def test_a_loop_is_compiled_even_if_it_cannot_be_saved():
    def double(number):
        return 2 * number

    double.__code__ = double.__code__.replace(co_filename="/no/such/folder/loops.py")
    assert compiled("i8(i8)")(double)(21) == 42
