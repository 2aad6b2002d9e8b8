"""Device selection with fixed budgets: `schedule` beside a plain search, and beside brute force.

The channels are Rayleigh, with six server antennas, budgets and noise of 1, and targets from -6 to 0 dB.
"""

import time
from itertools import combinations
from typing import Annotated

import numpy as np
import typer
from threadpoolctl import threadpool_limits

from benchmarks.console import launch, print_row, print_table
from optimizer import Problem, schedule, solve

ANTENNAS, TARGETS_DB = 6, (-6, -4, -2, 0)


def rayleigh(seed: int, sensors: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(sensors, ANTENNAS)) + 1j * rng.normal(size=(sensors, ANTENNAS))) / 2**0.5


def plain_search(channels: np.ndarray, target: float, beams: int = 1000, steps: int = 200) -> int:
    """The most sensors with `|hᴴ f|² ≥ 1 / target`, as random unit beams f climb a smoothed count.

    The sigmoid is centred one width under the threshold, which finds more than centring it there.
    """
    rng, most = np.random.default_rng(1), 0
    beam = rng.normal(size=(beams, ANTENNAS)) + 1j * rng.normal(size=(beams, ANTENNAS))
    for width in np.geomspace(0.5, 0.01, steps):
        beam /= np.linalg.norm(beam, axis=1, keepdims=True)
        seen = beam @ channels.conj().T
        margin = (seen.real**2 + seen.imag**2) * target - 1
        most = max(most, int(np.sum(margin >= 0, axis=1).max()))
        slope = (seen / (1 + (margin / width + 1) ** 2) ** 1.5) @ channels
        slope -= beam * np.vecdot(beam, slope).real[:, None]
        beam += 0.1 * width * slope / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-300)
    return most


def any_set_fits(channels: np.ndarray, size: int, target: float) -> bool:
    """Of all sets of that size. Each is solved, unless a bound rules it out."""
    sets = np.array(list(combinations(range(len(channels)), size)))
    sets = sets[np.sum(np.abs(channels[sets]) ** 2, axis=2).min(axis=1) * target >= 1] if len(sets) else sets
    if not len(sets):
        return False
    # No weakest sensor is heard better than the best weighted mean of the set, for any weights.
    own, weights, bound = channels[sets], np.full(sets.shape, 1 / size), np.full(len(sets), np.inf)
    for step in range(60):
        gains, modes = np.linalg.eigh((own.mT * weights[:, None]) @ own.conj())
        bound = np.minimum(bound, gains[:, -1])
        heard = np.abs(own.conj() @ modes[..., -1:])[..., 0] ** 2
        weights = weights * np.exp(-heard / gains[:, -1:] / (1 + step) ** 0.5)
        weights /= weights.sum(axis=1, keepdims=True)
        own, weights, bound = (part[bound * target >= 1] for part in (own, weights, bound))
    return bool(len(own)) and solve(Problem(own[..., None], sensor_power_w=1.0)).mse.min() <= target


def selected(channels: np.ndarray, target: float) -> int:
    return len(schedule(Problem(channels[..., None], sensor_power_w=1.0), target).selected)


def main(draws: Annotated[int, typer.Option(min=1, help="Realisations in each row.")] = 100) -> None:
    targets = [10 ** (TARGETS_DB[draw % len(TARGETS_DB)] / 10) for draw in range(draws)]
    with threadpool_limits(1):
        counts, times_ms = np.zeros((2, 2, draws))
        for draw, target in enumerate(targets):
            for row, search in enumerate((selected, plain_search)):
                start = time.process_time()
                counts[row, draw] = search(rayleigh(draw, 20), target)
                times_ms[row, draw] = 1e3 * (time.process_time() - start)
        print_table(["K = 20", "Mean selected", "Behind the other", "At most by", "Median ms"])
        for row, name in enumerate(("`schedule`", "Plain search")):
            behind = counts[1 - row] - counts[row]
            figures = f"{counts[row].mean():.2f}", np.sum(behind > 0), f"{max(behind.max(), 0):.0f}"
            print_row(name, *figures, f"{np.median(times_ms[row]):.0f}")
        exact = 0
        for draw, target in enumerate(targets):
            channels = rayleigh(draw, 14)
            exact += not any_set_fits(channels, selected(channels, target) + 1, target)
        print(f"\nAt K = 14, no larger set fits in {exact} of {draws} realisations.")


if __name__ == "__main__":
    launch(main)
