"""Distance from independent references: `python -m benchmarks.optimizer_optimality [DRAWS]`."""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.optimizer_cases import decibels, describe_machine, paper_problem, print_table
from benchmarks.optimizer_oracles import branch_and_bound, logistic, many_starts
from optimizer import Harvester, Problem, solve, solve_harvesting

_CURVE = (0.02, 150, 0.014)
_HEADER = ("Case", "Draws", "Median dB", "Worst dB", "Within 0.1 dB", "Median ms", "Reference, median ms")

Solver = Callable[[np.ndarray], float]


def compare(case: str, sensors: int, draws: int, ours: Solver, reference: Solver) -> list[object]:
    """One row of the table, on Rayleigh channels with four antennas."""
    errors, seconds = np.empty((2, 2, draws))
    for draw in range(draws):
        uplink = paper_problem(np.random.default_rng([sensors, draw]), (sensors, 4, 1), mean=0).uplink
        for row, solver in enumerate((ours, reference)):
            began = time.process_time()
            errors[row, draw] = solver(uplink)
            seconds[row, draw] = time.process_time() - began
    gaps_db = decibels(errors[0] / errors[1])
    figures = [f"{np.median(gaps_db):.3f}", f"{gaps_db.max():.3f}", int(np.sum(gaps_db <= 0.1))]
    times_ms = [f"{1e3 * s:.0f}" for s in np.median(seconds, axis=1)]
    return [f"{case}, K = {sensors}", draws, *figures, *times_ms]


def fixed(uplink: np.ndarray) -> float:
    return float(solve(Problem(uplink, sensor_power_w=1.0)).mse)


def fixed_reference(uplink: np.ndarray) -> float:
    return branch_and_bound(uplink[..., 0])[0]


def harvesting(harvester: Harvester, uplink: np.ndarray) -> float:
    return float(solve_harvesting(Problem(uplink, power_w=0.03, noise_w=1e-4), harvester, "joint").mse)


def harvesting_reference(uplink: np.ndarray) -> float:
    return 1e-4 * many_starts(uplink[..., 0], 0.03, logistic(*_CURVE), 20, np.random.default_rng(0))


def main(draws: int) -> None:
    print(describe_machine(["numpy", "scipy"]))
    logistic_design = partial(harvesting, Harvester.logistic(*_CURVE))
    cases = (
        ("Logistic harvester", 20, draws // 2 + draws % 2, logistic_design, harvesting_reference),
        ("Fixed budgets", 20, draws, fixed, fixed_reference),
        ("Fixed budgets", 50, draws, fixed, fixed_reference),
    )
    with threadpool_limits(1):
        print_table("Error above the reference", _HEADER, (compare(*case) for case in cases))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 24)
