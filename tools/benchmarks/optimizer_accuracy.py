"""Measure how good the designs are: `python -m benchmarks.optimizer_accuracy`."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Annotated

import numpy as np
import typer
from threadpoolctl import threadpool_limits

from benchmarks.console import launch
from benchmarks.optimizer_cases import decibels, describe_machine, paper_problem, print_table
from optimizer import Problem, evaluate, schedule, solve

FADINGS = (("Rician", 1), ("Rayleigh", 0))


def direct_rows(draws: int) -> Iterator[list[object]]:
    """`direct` against its bound and against `sdr`."""
    for size in [(5, 20, 1), (20, 8, 1), (50, 8, 1), (10, 8, 2), (5, 30, 5)]:
        for fading, mean in FADINGS:
            problem = paper_problem(np.random.default_rng(1), size, mean=mean, draws=draws)
            direct = solve(problem, "direct")
            gap = decibels(direct.mse / direct.lower_bound)
            gain = decibels(solve(problem, "sdr").mse / direct.mse)
            yield [size, fading, *_figures(np.median(gap), gap.max(), np.median(gain), gain.min())]


def joint_rows(draws: int) -> Iterator[list[object]]:
    """`joint` against its bound and against `direct`, as designed and refitted to all beams."""
    for size in [(5, 20, 1), (20, 8, 1), (4, 4, 1), (4, 4, 2)]:
        for fading, mean in FADINGS:
            problem = paper_problem(np.random.default_rng(2), size, mean=mean, draws=draws)
            joint, direct = solve(problem, "joint"), solve(problem, "direct")
            gap = decibels(joint.mse / joint.lower_bound)
            gain = decibels(direct.mse / joint.mse)
            steering = decibels(evaluate(problem, direct).refitted_mse / joint.mse)
            figures = np.median(gap), gap.max(), np.median(gain), np.median(steering), steering.min()
            yield [size, fading, *_figures(*figures)]


def precoding_rows(draws: int) -> Iterator[list[object]]:
    """What regularised precoding gains over zero forcing."""
    for size in [(5, 20, 1), (5, 2, 1)]:
        problem = paper_problem(np.random.default_rng(3), size, draws=draws)
        regularised = replace(problem, precoding="mmse")
        gains = [
            decibels(solve(problem, name).mse / solve(regularised, name).mse) for name in ("direct", "joint")
        ]
        yield [size, *_figures(*np.median(gains, axis=1))]


def scheduling_rows(draws: int) -> Iterator[list[object]]:
    """The greedy search against trying every set that is one larger."""
    sensors = 12
    for scheme, count in (("direct", draws // 2), ("joint", draws // 8)):
        rng, missed, sizes = np.random.default_rng(4), 0, []
        for _ in range(count):
            problem = paper_problem(rng, (sensors, 4, 1), mean=0)
            target = solve(problem, scheme).mse * 10 ** rng.uniform(-1.2, -0.2)
            sizes.append(len(schedule(problem, target, scheme).selected))
            sets = np.array(list(combinations(range(sensors), sizes[-1] + 1)))
            larger = Problem(problem.uplink[sets], problem.downlink[sets], problem.efficiency[sets])
            missed += bool(solve(larger, scheme).mse.min() <= target)
        yield [f"`{scheme}`", count, f"{min(sizes)} to {max(sizes)}", missed]


def _figures(*values: float) -> list[str]:
    return [f"{value:z.3f}" for value in values]


def main(draws: Annotated[int, typer.Option(min=8, help="Problems in each row.")] = 200) -> None:
    print(describe_machine(["numpy", "cvxpy", "scs"]))
    with threadpool_limits(1):
        gaps = ["K, N, M", "Fading", "Above bound, median", "worst"]
        print_table(
            f"`direct`, dB, {draws} draws", [*gaps, "Below `sdr`, median", "least"], direct_rows(draws)
        )
        print_table(
            f"`joint`, dB, {draws} draws",
            [*gaps, "Below `direct`, median", "Below refitted `direct`, median", "least"],
            joint_rows(draws),
        )
        print_table("Median gain of `mmse`, dB", ["K, N, M", "`direct`", "`joint`"], precoding_rows(draws))
        print_table(
            "Greedy scheduling of 12 sensors, N = 4, Rayleigh",
            ["Scheme", "Problems", "Selected", "Missed a larger set"],
            scheduling_rows(draws),
        )


if __name__ == "__main__":
    launch(main)
