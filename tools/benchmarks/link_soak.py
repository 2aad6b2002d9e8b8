"""A long run with random faults, which tests the validity check: `python -m benchmarks.link_soak`."""

from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np

from benchmarks.console import launch
from benchmarks.link_cases import MOVING, memory_mb, merged
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.schema import Fault
from wpaircomp.testbed.testbed import run_experiment

SPACING_S = 0.92
"""From one fault to the next, so that each recovery can be timed and some rounds are fault-free."""

PEOPLE = merged(MOVING, {"channel": {"doppler_hz": 1, "motion": "people"}})

KINDS = [kind for kind in get_args(Fault.model_fields["kind"].annotation) if kind != "late-join"]


def random_fault(kind: str, round_number: int, sensors: int, rng: np.random.Generator) -> dict[str, Any]:
    nodes = [f"sensor-{number}" for number in range(1, sensors + 1)]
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
    most_of_a_ledger: float = 0.0
    """The largest share of one that the medium saw in a payload."""
    recoveries: list[tuple[int, int, dict[str, Any]]] = field(default_factory=list)
    """For each fault, how long after the last cycle that it touched every sensor is in a good round again.

    First in rounds, then in cycles, of which the server may spend some on resynchronising.
    """
    fault_free: int = 0
    fault_free_bad: int = 0
    memory_mb: list[float] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)


def _back_at(whole: dict[int, bool], last: int, watched: int) -> int | None:
    """The first whole round after the cycle `last` and after any other that falls in the `watched` cycles.

    With overlap a fault can show some rounds late, after rounds that were already on their way.
    """
    latest = max(
        (moment for moment in range(last, last + watched + 1) if not whole.get(moment)), default=last
    )
    return min((moment for moment, good in whole.items() if good and moment > latest), default=None)


def soak(
    rounds: int, profile: str, seed: int, overlap: bool = False, sensors: int = 4, passes: int = 1
) -> Soak:
    """With `overlap`, people move in the room. A moment is a cycle, counted from the first round's."""
    rng = np.random.default_rng(seed)
    room, flags = PEOPLE if overlap else {}, {"rounds": rounds, "profile": profile, "seed": seed}
    flags |= {"sensors": sensors, "passes": passes}
    settings = prepare(load_scenario(room, flags)).settings
    interval_s, span = settings.timetable.length / settings.sample_rate_hz, settings.timetable.span
    spacing = round(SPACING_S * (1 + overlap) / interval_s)
    starts = range(spacing * 2 // 5, rounds * passes - spacing // 2, spacing)
    faults = [
        random_fault(KINDS[turn % len(KINDS)], start, sensors, rng) for turn, start in enumerate(starts)
    ]
    experiment = prepare(load_scenario(room | {"faults": faults, "link": {"repeats": 0}}, flags))
    found = Soak()
    whole: dict[int, bool] = {}
    bad: list[set[int]] = []

    def judge(known: Round) -> None:
        result = known.result
        moments = {cycle - settings.first_round_cycle + 1 for cycle in (result.cycle, *result.cycles)}
        whole.update(dict.fromkeys(moments, len(result.heard) == sensors))
        if result.failure:
            bad.append(moments)
        else:
            wanted = sum(experiment.readings.of(sensor, result.round) for sensor in result.heard)
            excess = np.sum((result.sums - wanted) ** 2) / np.sum(result.sum_variances)
            values_excess = np.nansum((result.values - wanted / len(result.heard)) ** 2) / np.nansum(
                result.errors**2
            )
            found.excess_db.append(10 * np.log10(max(excess, values_excess)))
            found.miscounts += int(np.sum(result.counts != len(result.heard)))
        for accounts, truth in zip(known.accounts, known.truths, strict=True):
            shares = [
                truth.sent_j[k] / one.ledger_j for k, one in accounts.items() if truth and one.amplitude
            ]
            found.most_of_a_ledger = max([found.most_of_a_ledger, *shares])
        if result.round % max(rounds // 10, 1) == 5:
            found.memory_mb.append(memory_mb())

    found.summary = run_experiment(experiment, None, False, judge)
    troubled = set()
    for fault in faults:
        if fault["round"] > max(whole) - spacing // 2:  # passes that stop early end the run sooner
            break
        lasting = (
            fault.get("rounds", 0) + (fault.get("duration_s", 0) + fault.get("samples", 0) / 1e6) / interval_s
        )
        last = int(fault["round"] + fault.get("at", 0) * span + lasting - 1e-9)
        back = _back_at(whole, last, spacing // 2 if overlap else 0) or last + spacing
        found.recoveries.append((sum(last < moment <= back for moment in whole), back - last, fault))
        troubled |= set(range(fault["round"] - span + 1, max(last + 4, back * overlap)))
    found.fault_free = len(whole.keys() - troubled)
    found.fault_free_bad = sum(moments.isdisjoint(troubled) for moments in bad)
    return found


def main(
    rounds: int = 5000,
    profile: str = "free-running",
    seed: int = 0,
    overlap: bool = True,
    sensors: int = 4,
    passes: int = 1,
) -> None:
    found = soak(rounds, profile, seed, overlap, sensors, passes)
    print(f"{len(found.recoveries)} faults; {found.summary['failed_rounds']} of {rounds} rounds bad")
    print(f"error over its estimate, good rounds: median {np.median(found.excess_db):.1f} dB,", end=" ")
    print(f"worst {max(found.excess_db):.1f} dB; {found.miscounts} miscounted values")
    print(f"fault-free rounds marked bad: {found.fault_free_bad}, in {found.fault_free} fault-free payloads")
    interval_s = found.summary["round_interval_s"]
    seconds = [cycles * interval_s for _, cycles, _ in found.recoveries]
    print(
        f"whole again after a median of {np.median(seconds):.2f} s of air, and at worst {max(seconds):.2f} s"
    )
    for _, cycles, fault in sorted(found.recoveries, key=lambda recovery: -recovery[1])[:3]:
        print(f"  {cycles * interval_s:.2f} s: {fault}")
    print(f"largest share of a ledger in a payload: {found.most_of_a_ledger:.1%}")
    print("memory of all processes, MB:", " ".join(f"{size:.0f}" for size in found.memory_mb))


if __name__ == "__main__":
    launch(main)
