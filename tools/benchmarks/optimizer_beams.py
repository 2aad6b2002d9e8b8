"""Beams from DC readings alone: `python -m benchmarks.optimizer_beams examples/rectifier.csv`.

Every reading has 2 % of noise, and no search is told the rectifier's curve. Times are processor time.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.optimizer_cases import decibels, describe_machine, print_table
from benchmarks.optimizer_charging import CARRIER_HZ, room
from optimizer import Harvester, NoResponseError, find_beam, plan_charging
from optimizer.arrays import gaussian
from optimizer.metered_charging import MeteredCharging
from wpaircomp.errors import InputError
from wpaircomp.scenario.harvester import harvester_from_file

NOISE, READING_S = 0.02, 1 / 3
BEST_INPUT_W = 1e-3 * 10 ** (-8 / 10)
SIZES = ((4, 16), (16, 96))
# The first step and the last in radians, and the share of the antennas that a step turns.
TUNINGS = tuple(itertools.product((0.6, 1.0, 1.6), (0.2, 0.4, 0.8), (0.25, 0.5, 1.0)))
# A schedule is held for so many readings. Then there is one probe, and a new schedule.
HELD = 15

Gains = Callable[[np.random.Generator, int], np.ndarray]
Search = Callable[..., np.ndarray]


def rician(factor: float, rng: np.random.Generator, antennas: int) -> np.ndarray:
    """Fading gains (N,), through transmitters of unknown phase."""
    return np.sqrt(2 * factor) * np.exp(2j * np.pi * rng.random(antennas)) + gaussian(rng, antennas)


def measured(gains: np.ndarray, rng: np.random.Generator, antennas: int) -> np.ndarray:
    """N of the gains of one snapshot, which is one index of the first axis."""
    return rng.choice(rng.choice(gains).ravel(), antennas, replace=False).astype(complex)


def keep_what_gains(
    tuning: tuple[float, float, float],
    read: Callable[[np.ndarray], float],
    antennas: int,
    readings: int,
    seed: int,
) -> np.ndarray:
    """Take shrinking random steps of phase. Keep one that gains, and try the opposite of one that loses."""
    first, last, share = tuning
    rng = np.random.default_rng(seed)
    phases, best, failed = np.zeros(antennas), 0.0, None
    for size in np.geomspace(first, last, readings):
        step = size * rng.choice([-1, 1], antennas) * (rng.permutation(antennas) < share * antennas)
        if best <= 0:
            step = 2 * np.pi * rng.random(antennas)
        elif failed is not None:
            step = -failed
        value = read(np.exp(1j * (phases + step)))
        failed = step if value <= best and failed is None else None
        if value > best:
            phases, best = phases + step, value
    return np.exp(1j * phases)


def loss_db(
    search: Search, curve: Harvester, gains: Gains, size: tuple[int, int], best_w: float, seed: int
) -> float:
    """The loss of received power against the best phases, which give `best_w`. Infinite if none woke it."""
    rng = np.random.default_rng([seed, 1])
    channel = gains(rng, size[0])
    channel *= np.sqrt(best_w) / np.abs(channel).sum()
    try:
        beam = search(lambda w: curve(abs(channel @ w) ** 2) * (1 + NOISE * rng.normal()), *size, seed)
    except NoResponseError:
        return np.inf
    return float(decibels(best_w / abs(channel @ beam) ** 2))


def _spread(values: list[float], shares: tuple[float, ...], digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in np.quantile(values, shares, method="nearest"))


def beam_rows(
    curves: dict[str, Harvester], channels: dict[str, Gains], trials: int
) -> Iterator[list[object]]:
    """Rows of `find_beam`, and of the simple search with the tuning that is best for that row."""
    for size, (name, curve), (kind, gains) in itertools.product(SIZES, curves.items(), channels.items()):
        start = time.process_time()
        ours = [loss_db(find_beam, curve, gains, size, BEST_INPUT_W, seed) for seed in range(trials)]
        time_s = (time.process_time() - start) / trials
        tuned = (
            [loss_db(search, curve, gains, size, BEST_INPUT_W, seed) for seed in range(trials)]
            for search in (partial(keep_what_gains, tuning) for tuning in TUNINGS)
        )
        simple = min(tuned, key=lambda losses: np.quantile(losses, 0.9))
        yield [*size, name, kind, _spread(ours, (0.5, 0.9, 1)), _spread(simple, (0.5, 0.9)), f"{time_s:.2f}"]


def threshold_rows(trials: int) -> Iterator[list[object]]:
    """Rows for a rectifier that gives nothing until its input is within a margin of the best beam's."""
    gains = partial(rician, 0)
    for antennas, margin_db, counts in ((4, 3, (16, 32)), (4, 1, (64, 128)), (16, 6, (96, 192))):
        curve = Harvester.threshold(0.5, BEST_INPUT_W / 10 ** (margin_db / 10), 2 * BEST_INPUT_W)
        rng = np.random.default_rng(0)
        fields = gaussian(rng, 100_000, antennas)
        waking = np.mean(curve(BEST_INPUT_W * np.abs(fields.sum(-1) / np.abs(fields).sum(-1)) ** 2) > 0)
        for count in counts:
            size = antennas, count
            losses = np.array(
                [loss_db(find_beam, curve, gains, size, BEST_INPUT_W, s) for s in range(trials)]
            )
            shares = waking, np.isfinite(losses).mean(), np.mean(losses < 0.5)
            yield [antennas, margin_db, count, *(f"{share:.0%}" for share in shares)]


class Bench:
    """Four rectennas and four antennas at 1 W, whose transmitters' phases drift as the meters are read."""

    def __init__(self, seed: int, curve: Harvester, drift_deg_per_s: float) -> None:
        problem = room(seed, 4, 4, 1.0)
        self.best_w = plan_charging(problem, curve, 1.0).harvested_w.min()
        self.curve, self.rng = curve, np.random.default_rng([seed, 1])
        self.channels = problem.uplink[..., 0] / 2 * np.exp(2j * np.pi * self.rng.random(4))
        self.rates = np.radians(drift_deg_per_s) * (self.rng.permutation(4) / 3 - 0.5) * 2
        self.time_s, self.joules = 0.0, np.zeros(4)

    def dc_w(self, covariances: np.ndarray) -> np.ndarray:
        """The true DC (..., K) now, under covariances (..., N, N)."""
        now = self.channels * np.exp(1j * self.rates * self.time_s)
        return self.curve(np.einsum("kn,...nm,km->...k", now, covariances, now.conj()).real)

    def hold(self, covariance: np.ndarray) -> np.ndarray:
        """One reading of all the meters."""
        self.time_s += READING_S
        dc_w = self.dc_w(covariance)
        self.joules += dc_w * READING_S
        return dc_w * (1 + NOISE * self.rng.normal(size=4))

    def read(self, weights: np.ndarray) -> np.ndarray:
        """One reading under a single beam."""
        return self.hold(np.outer(weights, weights.conj()))


def schedule_rows(curves: dict[str, Harvester], rooms: int) -> Iterator[list[object]]:
    """Rows of the weakest rectenna's DC right after a search, over that of the plan for the true channels."""
    for (name, curve), drift in itertools.product(curves.items(), (0, 1)):
        ratios, start = [], time.process_time()
        for seed in range(rooms):
            bench, search = Bench(seed, curve, drift), MeteredCharging(4, 4, seed=seed)
            search.find(bench.read)
            plan = search.schedule()
            ratios.append((plan.shares @ bench.dc_w(plan.covariances)).min() / bench.best_w)
        time_s = (time.process_time() - start) / rooms
        yield [name, drift, search.default_readings, _spread(ratios, (0, 0.1, 0.5), 3), f"{time_s:.2f}"]


def held_ratio(bench: Bench, search: MeteredCharging, duration_s: float, follows: bool) -> float:
    """The weakest rectenna's mean DC over a time, probes included, over that of the best plan."""
    plan = search.schedule()
    bench.joules[:], start_s = 0, bench.time_s
    while bench.time_s < start_s + duration_s:
        # Evenly spaced points from a random start give each covariance its share in the mean.
        points = (bench.rng.random() + np.arange(HELD)) / HELD
        for covariance in plan.covariances[np.searchsorted(plan.shares.cumsum()[:-1], points)]:
            dc_w = bench.hold(covariance)
            if follows:
                search.observe(covariance, dc_w)
        if follows:
            search.follow(bench.read, search.default_readings if search.searching else 1)
            plan = search.schedule()
    return float(bench.joules.min() / (bench.time_s - start_s) / bench.best_w)


def drift_rows(curves: dict[str, Harvester], rooms: int) -> Iterator[list[object]]:
    """Rows of five minutes of charging while the phases drift."""
    for name, curve in curves.items():
        ratios: dict[bool, list[float]] = {True: [], False: []}
        for seed, follows in itertools.product(range(rooms), ratios):
            bench, search = Bench(seed, curve, 1), MeteredCharging(4, 4, seed=seed)
            search.find(bench.read)
            ratios[follows].append(held_ratio(bench, search, 300, follows))
        yield [name, *(_spread(each, (0, 0.5)) for each in ratios.values())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rectifiers", nargs="+", type=Path, help="rectifier tables")
    parser.add_argument("--channels", type=Path, help="a .npy file of measured gains, (snapshots, ...)")
    parser.add_argument("--trials", type=int, default=40, help="trials for each row (default 40)")
    arguments = parser.parse_args()
    if (trials := arguments.trials) < 1:
        parser.error("--trials must be at least 1")
    channels: dict[str, Gains] = {"Rayleigh": partial(rician, 0), "Rician, 6 dB": partial(rician, 10**0.6)}
    try:
        curves = {path.name: harvester_from_file(path, CARRIER_HZ, []) for path in arguments.rectifiers}
        if arguments.channels:
            channels[arguments.channels.name] = partial(measured, np.load(arguments.channels))
    except (InputError, OSError, ValueError) as error:
        parser.error(str(error))
    print(describe_machine(["numpy", "scipy"]))
    with threadpool_limits(1):
        print_table(
            f"Loss in dB against the best phases, which give -8 dBm, in {trials} trials",
            ["N", "Readings", "Rectifier", "Channels", "Median, 9 in 10, worst", "Keeping what gains", "s"],
            beam_rows(curves, channels, trials),
        )
        print_table(
            f"A rectenna that few beams wake, in {trials} trials of Rayleigh fading",
            ["N", "Margin, dB", "Readings", "Random beams that wake it", "Woken", "Within 0.5 dB"],
            threshold_rows(trials),
        )
        print_table(
            f"The weakest of 4 rectennas, over the plan for true channels and curves, in {trials} rooms",
            ["Rectifier", "Drift, °/s", "Readings", "Worst, 1 in 10, median", "s"],
            schedule_rows(curves, trials),
        )
        rooms = max(trials // 5, 1)
        print_table(
            f"The same over five minutes of drift at up to 1°/s, in {rooms} rooms",
            ["Rectifier", "Following: worst, median", "Not following"],
            drift_rows(curves, rooms),
        )


if __name__ == "__main__":
    main()
