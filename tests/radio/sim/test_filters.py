"""The medium's filters, against scipy's analog prototypes and the taps in the installed pyadi-iio."""

import ast
import importlib.util
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from radio.sim.filters import DELAY, Filter

FREQUENCIES = np.linspace(-0.46, 0.46, 93)


def response(transmit, with_fir, rate_hz=1e6):
    taps = Filter(1, transmit, with_fir, rate_hz).ring(np.ones((1, 1), np.complex64))[0]
    return signal.freqz(taps, worN=FREQUENCIES, fs=1)[1] * np.exp(2j * np.pi * DELAY * FREQUENCIES)


@pytest.mark.parametrize(
    ("transmit", "rate_hz", "butterworth_hz", "pole_hz"),
    [(False, 1e6, 700e3, 1.25e6), (True, 1e6, 1e6, 2.65e6), (True, 4e6, 3.2e6, 10e6)],
)
def test_the_analog_filters_are_a_butterworth_and_a_pole(transmit, rate_hz, butterworth_hz, pole_hz):
    expected = np.ones(len(FREQUENCIES), complex)
    for order, corner_hz in ((3, butterworth_hz), (1, pole_hz)):
        expected *= signal.freqs(*signal.butter(order, corner_hz, analog=True), FREQUENCIES * rate_hz)[1]
    ratio = response(transmit, False, rate_hz) / expected
    phase_rad = np.unwrap(np.angle(ratio))
    delay = np.polyval(np.polyfit(FREQUENCIES, phase_rad, 1), FREQUENCIES)
    np.testing.assert_allclose(abs(ratio), 1, atol=2e-3)
    np.testing.assert_allclose(phase_rad, delay, atol=3e-3)


@pytest.mark.parametrize("transmit", [True, False])
def test_the_fir_has_the_response_of_the_taps_that_pyadi_iio_loads(transmit):
    source = Path(importlib.util.find_spec("adi").origin).with_name("ad936x.py").read_text()
    lists = [
        node.value
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", "") == "fir"
    ]
    taps = np.array(ast.literal_eval(min(lists, key=lambda node: node.lineno)))  # those for the lowest rates
    expected = abs(signal.freqz(taps / taps.sum(), worN=FREQUENCIES, fs=4)[1])
    assert expected.min() < 0.97
    np.testing.assert_allclose(response(transmit, True) / response(transmit, False), expected, atol=6e-3)


def test_a_stream_in_pieces_is_filtered_as_a_whole(rng):
    samples = rng.standard_normal((2, 2000), np.float32).view(np.complex64)
    one = Filter(2, False, True, 1e6)
    pieces = [one.follow(piece) for piece in np.split(samples, [0, 3, 40, 41, 700], axis=1)]
    taps = one.ring(np.ones((2, 1), np.complex64))[:1]
    np.testing.assert_allclose(np.hstack(pieces), signal.convolve(samples, taps)[:, :1000], atol=1e-5)
