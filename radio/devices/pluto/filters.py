"""The taps that the driver gives the chip's programmable filters when they change the rate by four.

pyadi-iio loads the same taps both ways, and they sum to 2. Interpolating by four needs 4, so up to 20 MS/s
its transmitters are 6 dB weaker than at other rates or with no filter. These give 0 dB both ways.
"""

import numpy as np

_FACTOR, _TAPS = 4, 128
_KAISER_BETA = 7.86  # flat to 0.002 dB up to 0.42 of the sample rate, and 74 dB down from 0.58
_UNIT_TAP = 32768  # taps are 16-bit fractions

BY_FOUR = f"FIR Rx: {_TAPS},{_FACTOR} Tx: {_TAPS},{_FACTOR}"
"""How the chip describes the filters that these replace."""

PYADI_TX_GAIN_DB = -6.02  # of pyadi-iio's taps, which old calibration files were measured through


def filter_file() -> str:
    """In the format of `filter_fir_config`. The receivers' taps sum to 2, and the chip then halves.

    Like the vendor's filters for higher rates, it is centred on one tap, so it delays by whole samples.
    """
    shape = np.sinc((np.arange(_TAPS) - _TAPS // 2) / _FACTOR) * np.kaiser(_TAPS + 1, _KAISER_BETA)[:-1]
    taps = np.rint(np.outer(shape, (_UNIT_TAP - 1, 2 * _UNIT_TAP / _FACTOR))).astype(int)
    lines = [f"RX 3 GAIN -6 DEC {_FACTOR}", f"TX 3 GAIN 0 INT {_FACTOR}", *(f"{tx},{rx}" for tx, rx in taps)]
    return "\n".join(lines) + "\n\n"
