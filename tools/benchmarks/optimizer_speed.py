"""Time the optimizer beside its peers: `python -m benchmarks.optimizer_speed`.

Needs the `benchmarks` extra. Contestants take turns on each draw and are timed in processor time,
so other load on the machine slows them alike.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated

import numpy as np
import typer
from threadpoolctl import threadpool_limits

from benchmarks.console import launch
from benchmarks.optimizer_cases import (
    Size,
    bench_problem,
    decibels,
    describe_machine,
    paper_problem,
    print_table,
)
from benchmarks.optimizer_peers import ParametrisedCvxpy, manifold_descent, plain_cvxpy
from optimizer import Problem, solve

BATCH = 2000
BENCH_SIZES = [(4, 4, 1), (12, 4, 1), (4, 4, 2), (200, 4, 1), (50, 20, 1), (5, 30, 5)]


def timed(function: Callable[[Problem], object], problem: Problem) -> tuple[float, object]:
    """Milliseconds of processor time for one call, and its result."""
    start = time.process_time()
    result = function(problem)
    return 1e3 * (time.process_time() - start), result


def race(size: Size, draws: int, *, batch: bool) -> Iterator[list[str]]:
    """Rows of median time, speed-up over plain cvxpy, and objective relative to `direct`'s error."""
    rng = np.random.default_rng(0)
    contestants: dict[str, Callable[[Problem], object]] = {
        "cvxpy + SCS, plain": plain_cvxpy,
        "cvxpy + SCS, reduced and parametrised": ParametrisedCvxpy(size),
        "pymanopt": manifold_descent,
        "`direct`": lambda problem: solve(problem).mse,
    }
    # The first call pays for imports and compilation, and is not counted.
    first = paper_problem(rng, size)
    for contestant in contestants.values():
        contestant(first)

    results, batch_times = [], []
    for _ in range(draws):
        problem = paper_problem(rng, size)
        results.append([timed(contestant, problem) for contestant in contestants.values()])
        if batch:
            batch_times.append(timed(solve, paper_problem(rng, size, draws=BATCH))[0] / BATCH)
    times, values = np.array(results, float).transpose(2, 1, 0)
    plain = np.median(times[0])
    for name, elapsed, value in zip(contestants, np.median(times, axis=1), values, strict=True):
        excess = np.median(decibels(value / values[-1]))
        yield [str(size), name, f"{elapsed:.4g}", f"{plain / elapsed:.0f}", f"{excess:+.3f}"]
    if batch:
        elapsed = np.median(batch_times)
        name = f"`direct`, a draw in a batch of {BATCH}"
        yield [str(size), name, f"{elapsed:.3g}", f"{plain / elapsed:.0f}", ""]


def joint_rows(draws: int) -> Iterator[list[object]]:
    """Rows of `joint`'s time on a bench, with antenna and peak limits."""
    for size in BENCH_SIZES:
        rng = np.random.default_rng(0)
        count = 25 * draws if size == BENCH_SIZES[0] else draws
        times = [timed(partial(solve, scheme="joint"), bench_problem(rng, size))[0] for _ in range(count)]
        yield [size, count, *(f"{value:.1f}" for value in np.quantile(times, [0.5, 0.95, 1]))]


def large_rows() -> Iterator[list[object]]:
    """Rows of time, and of peak memory in a second, traced run, at K = 1000 and N = 64."""
    for fading, mean in (("Rician", 1), ("Rayleigh", 0)):
        problem = paper_problem(np.random.default_rng(0), (1000, 64, 1), mean=mean)
        for scheme in ("direct", "joint"):
            elapsed, _ = timed(partial(solve, scheme=scheme), problem)
            tracemalloc.start()
            design = solve(problem, scheme)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            gap = decibels(design.mse / design.lower_bound)
            yield [fading, f"`{scheme}`", f"{elapsed / 1e3:.2f}", f"{peak / 1e6:.0f}", f"{gap:.2f}"]


def main(draws: Annotated[int, typer.Option(min=1, help="Problems of each size.")] = 20) -> None:
    print(describe_machine(["numpy", "cvxpy", "scs", "pymanopt"]))
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="cvxpy")
        print_table(
            f"The paper's channels, medians of {draws} draws",
            ["K, N, M", "Solver", "ms", "Times faster", "Objective over `direct`'s error, dB"],
            [*race((5, 20, 1), draws, batch=True), *race((5, 30, 5), draws, batch=False)],
        )
        print_table(
            "`joint` on a bench", ["K, N, M", "Draws", "Median ms", "95 %", "Slowest"], joint_rows(draws)
        )
        print_table("K = 1000, N = 64", ["Fading", "Scheme", "s", "MB", "Above bound, dB"], large_rows())


if __name__ == "__main__":
    launch(main)
