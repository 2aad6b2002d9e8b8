"""A long run with random faults, which checks the server's verdicts: `python -m benchmarks.link_soak`."""

import argparse
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np

from wpaircomp.running.assembly import Round
from wpaircomp.running.conducting import conduct
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.schema import Fault

SPACING = 10
"""Rounds from one fault to the next, so that each recovery can be timed and some rounds are fault-free."""

KINDS = [kind for kind in get_args(Fault.model_fields["kind"].annotation) if kind != "late-join"]


def random_fault(kind: str, round_number: int, rng: np.random.Generator) -> dict[str, Any]:
    nodes = [f"sensor-{number}" for number in range(1, 5)]
    if kind in ("lost-tx-samples", "lost-rx-samples", "clipping"):
        nodes += ["server radio 1", "server radio 2"]
    fault: dict[str, Any] = {"kind": kind, "round": round_number, "node": str(rng.choice(nodes))}
    at, rounds = float(rng.random()), int(rng.integers(1, 3))
    if kind.endswith("samples"):
        return fault | {"at": at, "samples": int(10 ** rng.uniform(0, 4))}
    if kind == "interference":
        del fault["node"]
        at = float(rng.choice([at, rng.uniform(0, 0.02), rng.uniform(0.95, 1)]))  # or aimed at what matters
        return fault | {
            "at": at,
            "power_dbm": rng.uniform(-100, -30),
            "duration_s": 10 ** rng.uniform(-4, -2),
        }
    if kind == "sensor-off":
        return fault | {"at": max(at, 0.15), "rounds": rounds}
    if kind == "clipping":
        return fault | {"at": at, "rounds": rounds, "overload_db": rng.uniform(0, 20)}
    if kind == "fade":
        return fault | {"at": at, "rounds": rounds, "depth_db": rng.uniform(10, 60)}
    return fault | {"rounds": rounds}


@dataclass
class Soak:
    excess_db: list[float] = field(default_factory=list)
    """For each good round, its measured error over its own estimate."""
    miscounts: int = 0
    recoveries: list[tuple[int, int, dict[str, Any]]] = field(default_factory=list)
    """For each fault, how long after the last cycle that it touched every sensor is in a good round again.

    First in rounds, then in cycles, of which the server may spend some on resynchronising.
    """
    fault_free: int = 0
    fault_free_bad: int = 0
    memory_mb: list[float] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)


def _memory_mb() -> float:
    import psutil

    me = psutil.Process()
    try:
        return sum(process.memory_info().rss for process in (me, *me.children())) / 1e6
    except psutil.Error:
        return np.nan


def soak(rounds: int, profile: str, seed: int) -> Soak:
    rng = np.random.default_rng(seed)
    starts = range(4, rounds - SPACING // 2, SPACING)
    faults = [random_fault(KINDS[turn % len(KINDS)], start, rng) for turn, start in enumerate(starts)]
    scenario = {"faults": faults, "link": {"repeats": 0}}
    experiment = prepare(load_scenario(scenario, {"rounds": rounds, "profile": profile, "seed": seed}))
    found = Soak()
    whole: dict[int, bool] = {}
    bad: set[int] = set()

    def judge(known: Round) -> None:
        result = known.result
        moment = result.cycle - experiment.settings.first_round_cycle + 1
        whole[moment] = len(result.heard) == 4
        if result.failure:
            bad.add(moment)
        else:
            wanted = sum(experiment.readings.of(sensor, result.round) for sensor in result.heard)
            excess = np.sum((result.sums - wanted) ** 2) / np.sum(result.sum_variances)
            values_excess = np.nansum((result.values - wanted / len(result.heard)) ** 2) / np.nansum(
                result.errors**2
            )
            found.excess_db.append(10 * np.log10(max(excess, values_excess)))
            found.miscounts += int(np.sum(result.counts != len(result.heard)))
        if result.round % max(rounds // 10, 1) == 5:
            found.memory_mb.append(_memory_mb())

    found.summary = conduct(experiment, None, False, judge)
    troubled = set()
    round_s = found.summary["round_time_s"]
    for fault in faults:
        lasting = (
            fault.get("rounds", 0) + (fault.get("duration_s", 0) + fault.get("samples", 0) / 1e6) / round_s
        )
        last = int(fault["round"] + fault.get("at", 0) + lasting - 1e-9)
        back = min(
            (moment for moment, good in whole.items() if good and moment > last), default=last + SPACING
        )
        found.recoveries.append((sum(last < moment <= back for moment in whole), back - last, fault))
        troubled |= set(range(fault["round"], last + 4))
    found.fault_free = len(whole.keys() - troubled)
    found.fault_free_bad = len(bad - troubled)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2000)
    parser.add_argument("--profile", default="free-running")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    found = soak(arguments.rounds, arguments.profile, arguments.seed)

    print(
        f"{len(found.recoveries)} faults; {found.summary['failed_rounds']} of {arguments.rounds} rounds bad"
    )
    print(f"error over its estimate, good rounds: median {np.median(found.excess_db):.1f} dB,", end=" ")
    print(f"worst {max(found.excess_db):.1f} dB; {found.miscounts} miscounted values")
    print(f"fault-free rounds marked bad: {found.fault_free_bad} of {found.fault_free}")
    for column, unit in enumerate(("rounds", "cycles")):
        counts = np.bincount([recovery[:2][column] for recovery in found.recoveries])
        print(
            f"whole again, in {unit}:", ", ".join(f"{n} at +{delay}" for delay, n in enumerate(counts) if n)
        )
    for in_rounds, in_cycles, fault in found.recoveries:
        if in_cycles > 3:
            print(f"  +{in_rounds} rounds, +{in_cycles} cycles: {fault}")
    print("memory of all processes, MB:", " ".join(f"{size:.0f}" for size in found.memory_mb))


if __name__ == "__main__":
    main()
