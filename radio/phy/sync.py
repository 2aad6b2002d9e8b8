"""Finding a known burst in a stretch of samples, for beacons, ranging and array alignment.

Antenna i receives `y_i[t] = h_i s[t - τ] exp(j ω t) + n_i[t]` for the template s. The detector is a matched
filter for each trial frequency ω, whose output power is summed over the antennas and divided by the received
energy. Its peak gives τ.

Source, for one antenna: liquid-dsp's `qdetector_cccf`.
"""

import numpy as np

from radio.phy import ofdm, sequences

BURST_SYMBOLS = 48  # long enough to be found under the others of `BURSTS_AT_ONCE`
BURST_SAMPLES = BURST_SYMBOLS * ofdm.SYMBOL

# Bursts overlap, and each is the others' noise. A weak one is found once the strong ones have finished.
BURSTS_AT_ONCE = 24

# The squared correlation coefficient times the template's length is about exponential with mean 1.6 on
# other OFDM signals, and mean 1 on noise, so a false peak comes at most twice in a thousand million lags.
_THRESHOLD = 32.0
_NEIGHBOURS = 2


def burst(name: str) -> np.ndarray:
    """The long grid by which a radio is found when its timing is unknown."""
    return sequences.training(f"burst {name}", BURST_SYMBOLS)


class Correlator:
    """Searches `samples` (antennas, n) for templates, combining the antennas without their phases."""

    def __init__(self, samples: np.ndarray) -> None:
        self._length = samples.shape[1]
        self._size = 1 << (self._length - 1).bit_length()
        self._spectrum = np.fft.fft(samples, self._size)
        self._energy = np.r_[0.0, np.cumsum((np.abs(samples) ** 2).sum(axis=0), dtype=float)]

    def find(self, template: np.ndarray) -> int | None:
        """The sample at which `template` starts, or None if it is not there."""
        peak = self.find_shifted(template, 0.0)
        return None if peak is None else peak[0]

    def find_shifted(self, template: np.ndarray, most_frequency: float) -> tuple[int, float] | None:
        """As `find`, trying offsets of up to `most_frequency` radians a sample. Also gives the best one."""
        size = len(template)
        if not self._energy[-1]:
            return None
        energy = self._energy[size:] - self._energy[:-size] + 1e-12 * self._energy[-1]
        energy *= np.mean(np.abs(template) ** 2)
        matched = np.fft.fft(template, self._size).conj()
        step = max(self._size // (2 * size), 1)  # bins; the nearest trial loses 1 dB at worst
        trials = round(most_frequency / (2 * np.pi) * self._size / step)
        best_score, best = _THRESHOLD, None
        for shift in step * np.arange(-trials, trials + 1):
            correlation = np.fft.ifft(self._spectrum * np.roll(matched, shift))
            score = (np.abs(correlation[:, : len(energy)]) ** 2).sum(axis=0) / energy
            if score.max() > best_score:
                best_score, best = score.max(), (int(np.argmax(score)), 2 * np.pi * int(shift) / self._size)
        return best


def take_out(samples: np.ndarray, template: np.ndarray, start: int, usable: np.ndarray) -> None:
    """Subtract, in place, the least-squares fit of `template` from sample `start` to the `usable` samples.

    Its neighbours a sample apart are fitted with it, for the fraction of a sample in its delay.
    """
    shifted = np.zeros((2 * _NEIGHBOURS + 1, samples.shape[1] + 2 * _NEIGHBOURS), complex)
    for shift, row in enumerate(shifted):
        row[start + shift : start + shift + len(template)] = template
    shifted = shifted[:, _NEIGHBOURS:-_NEIGHBOURS] * usable
    samples -= np.linalg.lstsq(shifted.T, samples.T)[0].T @ shifted


def without_dc(samples: np.ndarray) -> np.ndarray:
    return samples - samples.mean(axis=-1, keepdims=True)
