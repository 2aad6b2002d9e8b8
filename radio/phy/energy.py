"""The waveforms of the power transfer, and the meter that reads them."""

import numpy as np

from radio.phy import ofdm, sequences

PERIOD_SYMBOLS = 4
"""The waveform repeats after this many symbols, whose 192 subcarriers keep up to 192 beams orthogonal."""

_MOST_PASSES = 40  # of clipping; a peak that is still too high by then has too little room over the mean
_CLIP_AT = 0.7  # of the peak that is allowed, since peaks grow back once the band is limited again


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """The nearest rows that are orthogonal and of unit mean power."""
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return left @ right * np.sqrt(rows.shape[1])


def beam_waveforms(beams: np.ndarray, powers_w: np.ndarray, peak_w: float) -> tuple[np.ndarray, float]:
    """A grid x (N, PERIOD_SYMBOLS, subcarriers) whose mean x x^H is exactly S = sum of P_r u_r u_r^H.

    `beams` (R, N) holds the u_r. Each rides on its own waveform, orthogonal to the others; more than N
    are sent as the eigenbeams of S, which no receiver can tell from them. The waveforms are shaped, by
    clipping and restoring orthogonality in turn, until no antenna peaks above `peak_w`. Also returns the
    peak reached, which is higher if an antenna's mean power leaves too little room.
    """
    mixing = beams.T * np.sqrt(powers_w)
    antennas, count = mixing.shape
    if count > antennas:
        left, values, _ = np.linalg.svd(mixing, full_matrices=False)
        mixing, count = left * values, antennas
    rows = sequences.training("energy", count * PERIOD_SYMBOLS).reshape(count, -1)
    for _ in range(_MOST_PASSES):
        grid = (mixing @ _orthonormal(rows)).reshape(antennas, PERIOD_SYMBOLS, ofdm.SUBCARRIERS)
        waveform = ofdm.to_time(grid, oversampling=4)
        power_w = np.abs(waveform) ** 2
        if power_w.max() <= peak_w:
            break
        # Much of a cut is lost on the way back to the band and to orthogonal rows, so cut deep and twice.
        excess = waveform * (1 - np.sqrt(_CLIP_AT * peak_w / np.maximum(power_w, _CLIP_AT * peak_w)))
        rows = mixing.conj().T @ (grid - 2 * ofdm.to_grid(excess)).reshape(antennas, -1)
    return grid, float(power_w.max())


def meter(grid: np.ndarray, combiner: np.ndarray, noise_w: float) -> float:
    """Signal power behind the unit `combiner` v (M,), from a received grid (M, symbols, subcarriers)."""
    combined = combiner.conj() @ grid.reshape(len(grid), -1)
    return max(float(np.vdot(combined, combined).real) / combined.size - noise_w, 0.0)
