"""Choosing the largest set of sensors that meets an error target."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from optimizer.arguments import positive_number
from optimizer.arrays import Array, energy
from optimizer.design import OWN_BEAM, Design, take_designs
from optimizer.errors import ProblemError
from optimizer.evaluation import evaluate
from optimizer.infeasibility import defects
from optimizer.own_beam import energy_links, upkeep_load
from optimizer.precoding import without_power_transfer
from optimizer.problem import Problem, take_draws, take_sensors
from optimizer.selection_search import may_meet, widest_direction
from optimizer.solving import SCHEMES, check_request, solve_batch

_MOST_EXHAUSTIVE_SENSORS = 10  # 1023 sets, and each sensor more doubles them
# The heuristic compares this many sensors before it drops one, and offers this many a way back in.
_SHORTLIST = 4
_SECOND_CHANCES = 12
# A large set sheds one sensor in this many at a step, and fewer once such a step meets the target.
_STRIDE_DIVISOR = 12
_FIXED_AGGREGATORS = ("antenna-selection", "eigenmode", "max-snr")  # which follow from the set alone


@dataclass(frozen=True, eq=False)
class Schedule:
    """Who takes part in a round.

    Attributes:
        selected: Indices of the chosen sensors, ascending; possibly none.
        design: For the chosen sensors in that order, or None if there are none.
        left_out: For every other sensor, the reason in words.
        exact: True if the scheme meets the target with no larger set; False if the set comes from
            the search used beyond ten usable sensors, which may miss a larger one.
        closest: Of all the sets that were tried, the one of least error. It is of use if none met the target.
    """

    selected: Array
    design: Design | None
    left_out: dict[int, str]
    exact: bool
    closest: Array | None = None


@dataclass(frozen=True)
class _Trial:
    """One set of sensors, its error on the target's scale (infinite if unservable), and its design."""

    sensors: Array
    error: float
    design: Design | None


@dataclass(frozen=True)
class _SetSolver:
    """Solves sets of sensors of one problem."""

    problem: Problem
    scheme: str
    target: float
    normalise: bool
    least_errors: list[_Trial] = field(default_factory=list)
    """The best trial of each call."""

    def trials(self, sets: Array, warm_start: Design | None = None) -> list[_Trial]:
        """Solve each row of a (count, size) index array."""
        batch = take_sensors(self.problem, sets)
        rows = np.arange(len(sets))
        if batch.circuit_power_w.any() and SCHEMES[self.scheme].energy_model == OWN_BEAM:
            rows = np.flatnonzero(upkeep_load(batch, energy_links(batch)) < 1)
        results = [_Trial(sensors, np.inf, None) for sensors in sets]
        if len(rows):
            designs = solve_batch(take_draws(batch, rows), self.scheme, warm_start, 0)
            for position in np.flatnonzero(np.isfinite(designs.mse)):
                design, row = take_designs(designs, position), rows[position]
                results[row] = _Trial(sets[row], design.mse / self.divisor(sets), design)
        self.least_errors.extend(sorted(results, key=lambda trial: trial.error)[:1])
        return results

    def best(self, sets: Array) -> _Trial:
        return min(self.trials(sets), key=lambda trial: trial.error)

    def from_direction(self, sensors: Array, direction: Array) -> _Trial:
        """One set, searched from that aggregator too."""
        start = without_power_transfer(take_sensors(self.problem, sensors[None]), direction[None])
        return self.trials(sensors[None], start)[0]

    def divisor(self, sets: Array) -> int:
        return sets.shape[1] * self.problem.streams if self.normalise else 1

    def plausible(self, sets: Array) -> Array:
        """The sets that a bound for zero forcing does not rule out, which spares most slow searches."""
        problem, most = self.problem, self.target * self.divisor(sets)
        if self.scheme not in ("direct", "joint", "sdr", "equal-power") or problem.precoding == "mmse":
            return sets
        # With `normalise`, a large set that misses the target may still be the closest.
        if problem.sensor_power_w is not None and problem.streams == 1 and not self.normalise:
            return sets[may_meet(take_sensors(problem, sets), most)]
        if self.scheme in ("direct", "joint"):
            return sets
        trials = _SetSolver(problem, "direct", self.target, self.normalise).trials(sets)
        return sets[[trial.design is not None and trial.design.lower_bound <= most for trial in trials]]

    def why_failed(self, trial: _Trial) -> str:
        """Why a set failed."""
        if trial.design is not None:
            return f"the error would be {trial.error:.3g}, above the target of {self.target:.3g}"
        if self.problem.circuit_power_w[trial.sensors].any():
            return "the server's power would not cover the circuit power"
        return f"the scheme {self.scheme!r} would have no design"


def schedule(
    problem: Problem, target_mse: float, scheme: str = "direct", *, normalise: bool = False
) -> Schedule:
    """Select as many sensors as the scheme can serve within an error target.

    Up to ten usable sensors, every set that could be larger is tried, and among the largest the one
    of least error wins. Sensors that are dead or cannot be powered are left out, not refused.

    Args:
        problem: A single problem, not a batch.
        target_mse: The most that the design's `mse` may be.
        scheme: A key of `SCHEMES`, or with fixed budgets of `FIXED_BUDGET_SCHEMES`.
        normalise: Apply the target to `mse / (selected sensors · L)` instead.
    """
    check_request(problem, scheme)
    if callable(scheme):
        raise ProblemError("scheduling takes a built-in scheme, not a function")
    if problem.uplink.ndim != 3:
        raise ProblemError("problem must be a single problem, not a batch: the sets would differ in size")
    solver = _SetSolver(problem, scheme, positive_number("target_mse", target_mse), normalise)
    with np.errstate(all="ignore"):
        left_out = _unusable(solver)
        usable = np.setdiff1d(np.arange(len(problem.uplink)), list(left_out))
        exhaustive = len(usable) <= _MOST_EXHAUSTIVE_SENSORS
        chosen, reasons = (_exhaustive if exhaustive else _search)(solver, usable)
    left_out = dict(sorted((left_out | reasons).items()))
    served = [trial for trial in solver.least_errors if trial.design is not None]
    closest = min(served, key=lambda trial: trial.error).sensors if served else None
    return Schedule(chosen.sensors, chosen.design, left_out, exhaustive or not reasons, closest)


def _unusable(solver: _SetSolver) -> dict[int, str]:
    """Sensors that could not take part even alone, whatever the target."""
    problem = solver.problem
    reasons: dict[int, str] = {}
    for faulty, description in defects(problem):
        for sensor in np.flatnonzero(faulty):
            reasons.setdefault(int(sensor), description)
    hungry = np.setdiff1d(np.flatnonzero(problem.circuit_power_w), list(reasons))[:, None]
    if len(hungry):
        alone = take_sensors(problem, hungry)
        underpowered = hungry[upkeep_load(alone, energy_links(alone)) >= 1]
        for trial in solver.trials(underpowered) if len(underpowered) else []:
            if trial.design is None:
                reasons[int(trial.sensors[0])] = (
                    "it cannot be powered: all of the server's power does not cover its circuit power"
                )
    return reasons


def _exhaustive(solver: _SetSolver, usable: Array) -> tuple[_Trial, dict[int, str]]:
    chosen = _Trial(usable[:0], 0.0, None)
    for size in range(len(usable), 0, -1):
        sets = solver.plausible(np.array(list(combinations(usable, size))))
        if len(sets) and (trial := solver.best(sets)).error <= solver.target:
            chosen = trial
            break
    others = np.setdiff1d(usable, chosen.sensors)
    return chosen, _refusals(solver, others, _with_each(solver, chosen, others))


def _search(solver: _SetSolver, usable: Array) -> tuple[_Trial, dict[int, str]]:
    """With fixed budgets the worst sensor sets the error, and dropping one at a time goes far wrong.

    The search over aggregators is for the best zero-forcing design. For any other, its set is only a second
    starting point beside the greedy one.
    """
    problem = solver.problem
    if problem.sensor_power_w is None or problem.streams > 1 or solver.scheme in _FIXED_AGGREGATORS:
        return _greedy(solver, usable)
    sizes = np.arange(1, len(usable) + 1) if solver.normalise else np.ones(len(usable))
    direction, ranking = widest_direction(take_sensors(problem, usable), solver.target * sizes)
    order, count = usable[ranking.order], int(ranking.counts or ranking.excess.argmin() + 1)
    chosen = solver.from_direction(np.sort(order[:count]), direction)
    fits = chosen.error <= solver.target
    # The two can disagree only by rounding, or if the design improves on the direction.
    if solver.scheme in ("direct", "joint") and problem.precoding != "mmse" and fits == bool(ranking.counts):
        why = "with it and all that are heard better, the error would be {:.3g}, above the target of {:.3g}"
        errors = dict(zip(order.tolist(), solver.target * ranking.excess, strict=True))
        reasons = {k: why.format(errors[k], solver.target) for k in order[ranking.counts :].tolist()}
        return chosen if fits else _Trial(usable[:0], 0.0, None), reasons
    found = [] if fits and count == len(usable) else [_greedy(solver, usable)]
    if fits:
        why = f"it is not among the {count} that the best aggregator hears best"
        found.append(_take_back(solver, chosen, dict.fromkeys(order[count:][::-1].tolist(), why)))
    return max(found, key=lambda result: len(result[0].sensors))


def _greedy(solver: _SetSolver, usable: Array) -> tuple[_Trial, dict[int, str]]:
    """Drop the costliest sensors until the target is met, then take back any that fit after all."""
    current, reasons = solver.best(usable[None]), {}
    stride = len(usable)
    while current.error > solver.target:
        sensors, ranking = current.sensors, _costliest_first(solver, current)
        stride = max(1, min(stride, len(sensors) // _STRIDE_DIVISOR))
        if len(sensors) == 1:
            smaller = _Trial(usable[:0], 0.0, None)
        elif stride == 1:
            smaller = solver.best(np.array([np.delete(sensors, index) for index in ranking[:_SHORTLIST]]))
        else:
            smaller = solver.best(np.delete(sensors, ranking[:stride])[None])
            if smaller.error <= solver.target:
                stride //= 2
                continue
        why = f"it was among the costliest of {len(sensors)} sensors, with which {solver.why_failed(current)}"
        for sensor in sensors[ranking][~np.isin(sensors[ranking], smaller.sensors)]:
            reasons[int(sensor)] = why
        current = smaller
    return _take_back(solver, current, reasons)


def _take_back(solver: _SetSolver, current: _Trial, reasons: dict[int, str]) -> tuple[_Trial, dict[int, str]]:
    """Add the sensors that were dropped last, best first, for as long as the target is still met."""
    while reasons:
        others = np.array(list(reasons)[-_SECOND_CHANCES:])
        trials = _with_each(solver, current, others)
        best = int(np.argmin([trial.error for trial in trials]))
        if trials[best].error > solver.target:
            return current, reasons | _refusals(solver, others, trials)
        current = trials[best]
        del reasons[int(others[best])]
    return current, reasons


def _costliest_first(solver: _SetSolver, trial: _Trial) -> Array:
    """Positions in the set, ordered by the server power that each sensor accounts for."""
    problem = take_sensors(solver.problem, trial.sensors)
    links = energy_links(problem)
    if trial.design is None:
        return np.argsort(-links.upkeep_w, kind="stable")
    transmit = energy(trial.design.precoders)
    budget = evaluate(problem, trial.design, trial.design.energy_model).budget_w
    # A sensor with energy to spare costs nothing; one that falls short of inverting costs the more.
    gain = energy(trial.design.aggregator.conj().T @ problem.uplink @ trial.design.precoders)
    drawn_w = links.upkeep_w + transmit / links.gains if problem.sensor_power_w is None else 1.0
    costs = drawn_w * (transmit / budget) / gain
    return np.argsort(-np.nan_to_num(costs, nan=np.inf), kind="stable")


def _with_each(solver: _SetSolver, chosen: _Trial, others: Array) -> list[_Trial]:
    """The chosen set enlarged by each of the others in turn."""
    sets = [np.union1d(chosen.sensors, [sensor]) for sensor in others]
    return solver.trials(np.array(sets)) if sets else []


def _refusals(solver: _SetSolver, others: Array, trials: list[_Trial]) -> dict[int, str]:
    return {
        int(sensor): f"{'with it' if len(trial.sensors) > 1 else 'even alone'} {solver.why_failed(trial)}"
        for sensor, trial in zip(others, trials, strict=True)
    }
