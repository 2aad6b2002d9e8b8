import hashlib

import numpy as np
import pytest

from radio.phy import energy, ofdm, sequences


def test_a_subcarrier_is_a_tone_that_runs_on_through_its_prefix():
    grid = np.zeros((1, ofdm.SUBCARRIERS))
    grid[0, list(ofdm.BINS).index(5)] = 1
    tone = np.exp(2j * np.pi * 5 / 64 * np.arange(-16, 64)) / np.sqrt(48)
    np.testing.assert_allclose(ofdm.modulate(grid), tone, atol=1e-12)


@pytest.mark.parametrize("shift", [-8, -3, 0, 7])
def test_the_prefix_turns_a_timing_error_into_a_phase_slope(gaussian, shift):
    grid = gaussian(2, 5, ofdm.SUBCARRIERS)
    received = ofdm.demodulate(np.roll(ofdm.modulate(grid), shift, axis=-1))
    np.testing.assert_allclose(received, grid * np.exp(-2j * np.pi * ofdm.BINS * shift / 64), atol=1e-12)


def test_a_quarter_of_white_noise_and_all_of_a_dc_offset_miss_the_subcarriers(gaussian):
    assert np.mean(abs(ofdm.demodulate(gaussian(400 * ofdm.SYMBOL) + 100)) ** 2) == pytest.approx(
        0.75, rel=0.03
    )


def test_training_symbols_are_flat_and_have_a_low_crest():
    grid = sequences.training("any label", 48)
    np.testing.assert_allclose(abs(grid), 1)
    assert np.max(abs(ofdm.to_time(grid, oversampling=8)) ** 2) < 10**0.45


def test_sequences_are_the_shake_128_of_their_label():
    word = int.from_bytes(hashlib.shake_128(b"payload").digest(4), "little")
    assert sequences.phases("payload", 3)[0] == pytest.approx(np.exp(2j * np.pi * word / 2**32))


@pytest.mark.parametrize(("count", "antennas"), [(1, 1), (1, 4), (4, 4), (12, 4), (200, 30)])
def test_energy_waveforms_have_the_beams_covariance_and_fit_under_full_scale(gaussian, rng, count, antennas):
    beams = gaussian(count, antennas)
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    powers_w = rng.uniform(0, 1, count) * (np.arange(count) != 2)
    covariance = sum(power * np.outer(beam, beam.conj()) for beam, power in zip(beams, powers_w, strict=True))
    full_scale_w = 2 * covariance.diagonal().real.max()

    grid, peak_w = energy.beam_waveforms(beams, powers_w, full_scale_w)

    samples = ofdm.to_time(grid).reshape(antennas, -1)
    np.testing.assert_allclose(samples @ samples.conj().T / samples.shape[1], covariance, atol=1e-9)
    assert np.max(abs(samples) ** 2) <= peak_w * (1 + 1e-9) <= full_scale_w


def test_the_meter_reads_the_combined_signal_without_the_noise(gaussian):
    gains, combiner = np.array([1, 1j]), np.array([1, 1j]) / np.sqrt(2)
    grid = gains[:, None, None] * sequences.training("x", 200) + np.sqrt(3) * gaussian(2, 200, 48)
    assert energy.meter(grid, combiner, noise_w=3.0) == pytest.approx(2.0, rel=0.08)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("symbols", [2, 40])
def test_every_form_of_the_transform_is_the_sum_of_the_subcarriers(gaussian, dtype, symbols):
    grid = gaussian(2, symbols, ofdm.SUBCARRIERS).astype(dtype)
    tones = np.exp(2j * np.pi / 64 * np.outer(ofdm.BINS, np.arange(-16, 64))) / np.sqrt(48)
    waveform = (grid @ tones).reshape(2, -1)
    np.testing.assert_allclose(ofdm.modulate(grid), waveform, atol=1e-5)
    np.testing.assert_allclose(ofdm.demodulate(waveform), grid, atol=1e-9)
    assert ofdm.energy(grid) == pytest.approx(np.sum(np.abs(waveform) ** 2), rel=1e-5)
