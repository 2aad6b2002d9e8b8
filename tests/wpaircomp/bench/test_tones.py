"""The tone finder, against a tone of known level and frequency."""

import numpy as np
import pytest

from wpaircomp.bench import tones


def test_a_tone_is_measured_between_bins_and_beside_a_stronger_carrier():
    rng = np.random.default_rng(0)
    noise = 1e-3 * rng.standard_normal(2 * tones.WINDOW).view(complex) + tones.tone(tones.WINDOW, 1.0, 0.02)
    found = tones.find_tone(noise + tones.tone(tones.WINDOW, 1e-3, tones.TONE_CYCLES - 0.0123456), 1e6, 50e3)
    assert found.heard and (found.power_w, found.offset_hz) == pytest.approx((1e-3, -12345.6), rel=2e-3)
    assert found.offset_hz == pytest.approx(-12345.6, abs=0.1)
    assert not tones.find_tone(noise, 1e6, 50e3).heard
