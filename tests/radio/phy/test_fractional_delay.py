"""Delays of any signal, against ones imposed in the frequency domain."""

import numpy as np
import pytest

from radio.phy.fractional_delay import REACH, advance, delay_between

COUNT = 8192
FREQUENCIES = np.fft.fftfreq(COUNT)


def noise(seed, width=1.0, delay=0.0):
    """Of unit power, over that share of the band."""
    spectrum = np.random.default_rng(seed).standard_normal(2 * COUNT).view(complex)
    spectrum *= (np.abs(FREQUENCIES) <= width / 2) * np.exp(-2j * np.pi * FREQUENCIES * delay)
    return np.fft.ifft(spectrum)[None] * np.sqrt(COUNT / 2 / width)


@pytest.mark.parametrize("fraction", [-0.5, -0.2, 0.0, 0.37])
def test_a_fraction_is_undone_to_70_db_at_every_frequency_of_the_band(fraction):
    time, frequencies = np.arange(200), np.linspace(-0.45, 0.45, 91)[:, None]
    found = advance(np.exp(2j * np.pi * frequencies * time), np.full(91, fraction))
    wanted = np.exp(2j * np.pi * frequencies * (time[REACH:-REACH] + fraction))
    assert np.abs(found - wanted).max() < 10 ** (-70 / 20)


@pytest.mark.parametrize(("width", "delay"), [(0.8, 731.3), (0.8, -1999.6), (0.1, -12.45)])
def test_a_delay_is_found_at_10_db_whatever_the_phase_and_the_dc(width, delay):
    first = noise(0, width) + 0.3 * noise(1) + 5
    second = 1j * noise(0, width, delay) + 0.3 * noise(2) - 3j
    assert delay_between(first, second, 2000) == pytest.approx(delay, abs=0.015 / width)


@pytest.mark.parametrize(
    "common",
    [np.zeros(COUNT), np.exp(0.3j * np.arange(COUNT)), np.tile(noise(0)[0, :512], COUNT // 512)],
    ids=["nothing", "a tone", "a repeating signal"],
)
def test_no_delay_is_made_up(common):
    assert delay_between(common + 0.1 * noise(1), np.roll(common, 40) + 0.1 * noise(2), 2000) is None
