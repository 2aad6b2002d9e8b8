"""Charging from meters alone, on virtual Plutos: the weakest rectenna's DC over that of the true plan.

It rehearses examples/four_rectennas.toml, with two of the meters on serial ports. `optimizer.plan_charging`
is given the true channels and the true curve, and the search neither.
"""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import optimizer
from benchmarks.console import launch, print_row, print_table
from wpaircomp.charging.beam_bench import open_beam_bench
from wpaircomp.charging.beam_keeper import BeamKeeper
from wpaircomp.scenario.charging_bench import prepare_charging
from wpaircomp.scenario.loading import load_scenario

_EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "four_rectennas.toml"
_RECTIFIER = _EXAMPLE.with_name("rectifier.csv")


def rehearse(seed: int, rectifier: Path, hold_s: float) -> list[float]:
    """The seconds of the search, the plan's watts, and the shares of those: at first, and while holding."""
    scenario = load_scenario(_EXAMPLE, {"backend": "virtual-pluto", "seed": seed})
    on_boards = [one.model_copy(update={"meter": "COM1"}) for one in scenario.bench.rectennas[2:]]
    plan = prepare_charging(
        scenario.changed(
            bench={"rectennas": [*scenario.bench.rectennas[:2], *on_boards]},
            harvester={"file": str(rectifier)},
        )
    )
    readings: list[tuple[float, np.ndarray]] = []
    with open_beam_bench(plan, False, {}) as bench:
        keeper = BeamKeeper(bench, lambda stage, dc_w: readings.append((bench.time_s, dc_w)), print)
        keeper.find()
        search_s, first_w = bench.time_s, np.mean([bench.read() for _ in range(8)], axis=0)
        readings[:] = [(bench.time_s, first_w)]
        while bench.time_s < readings[0][0] + hold_s:
            keeper.keep()
        assert bench.rehearsal.truth is not None
        uplinks, mean_w = bench.rehearsal.truth.downlink.conj(), bench.limits.mean_w
    times_s, dc_w = map(np.array, zip(*readings, strict=True))
    held_w = np.average(dc_w[1:], axis=0, weights=np.diff(times_s))
    model = plan.experiment.world.rectennas[0]
    problem = optimizer.Problem(uplinks, power_w=4 * mean_w, antenna_power_w=mean_w, efficiency=1.0)
    curve = model.rectifier.for_moment(1.0).at(1.0) if model.rectifier else None
    planned_w = float(optimizer.plan_charging(problem, curve, 1.0).harvested_w.min())
    return [search_s, planned_w, first_w.min() / planned_w, held_w.min() / planned_w]


def main(
    rooms: int = 5,
    hold_s: float = 60.0,
    rectifier: Annotated[Path, typer.Option(help="A table.")] = _RECTIFIER,
) -> None:
    print_table(["Room", "Search, s", "True plan, µW", "After the search", "While holding, with its probes"])
    for seed in range(rooms):
        search_s, planned_w, first, held = rehearse(seed, rectifier, hold_s)
        print_row(seed, f"{search_s:.0f}", f"{1e6 * planned_w:.1f}", f"{first:.0%}", f"{held:.0%}")


if __name__ == "__main__":
    launch(main)
