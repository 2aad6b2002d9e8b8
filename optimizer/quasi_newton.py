"""Limited-memory BFGS on many small problems at once.

At these sizes the time goes into calling numpy, not into arithmetic. So all members of a batch step
together, one trial point each an iteration, and the inverse Hessian is applied in compact form,
which takes four matrix products however long the memory is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Array

Objective = Callable[..., tuple[Array, Array]]

_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule, with the customary share of the expected gain
_LONGEST_STEP = 0.5  # variables are of order one, so no gradient says much about points further off
_LEAST_CURVATURE = 1e-8  # of the expected gain; a step with less would make the memory nearly singular
# A rejected step shrinks to the minimum of the parabola through it, but within these shares of its length.
_MOST_SHRINKING, _LEAST_SHRINKING = 0.1, 0.5


class Memory(NamedTuple):
    """What each member knows of its inverse Hessian, oldest step first.

    With steps S, gradient changes Y and `R = triu(S Yᵀ)`: `solved` is R⁻¹ S and `changes` is Y, both
    (B, depth, n); `curvatures` is diag(R), (B, depth, 1); `scale` covers all other directions, (B, 1, 1).
    """

    solved: Array
    changes: Array
    curvatures: Array
    scale: Array


def blank_memory(start: Array, depth: int, scale: float) -> Memory:
    """Room for `depth` steps from (B, n) points; `scale` is a guess at the inverse curvature."""
    count, size = start.shape
    solved, changes = np.zeros((2, count, depth, size))
    return Memory(solved, changes, np.zeros((count, depth, 1)), np.full((count, 1, 1), scale))


def minimise(
    objective: Objective,
    start: Array,
    data: Sequence[Array],
    memory: Memory,
    *,
    tolerance: float,
    iterations: int,
) -> tuple[Array, Array, Array]:
    """Minimise each member independently of the others.

    Args:
        objective: Maps points (B, n) and `*data` to values (B,) and gradients (B, n). Variables
            should be of order one. A value of NaN or infinity rejects the point.
        start: Real, (B, n).
        data: Arrays with leading axis B. Finished members are dropped from them on the way.
        memory: Updated in place, so that a search on a slightly changed objective can reuse it.
        tolerance: A member stops when it expects to gain less than this.
        iterations: The most evaluations of the objective.

    Returns:
        The points (B, n), their values (B,), and whether each converged (B,).
    """
    count = len(start)
    if count == 1:
        return _minimise_alone(objective, start, data, memory, tolerance, iterations)
    result, minima, converged = start.copy(), np.empty(count), np.zeros(count, bool)
    members, point = np.arange(count), start
    value, gradient = objective(point, *data)
    state, length = memory, np.ones(count)

    for iteration in range(iterations + 1):
        descent = _newton_direction(gradient, *state)
        gain = np.vecdot(descent, gradient)

        # A first step is a guess, so its smallness proves nothing.
        going = gain * length > (tolerance if iteration else 0)
        if iteration == iterations or not going.all():
            converged[members] = ~going
            going &= iteration < iterations
            finished, stopped = members[~going], np.flatnonzero(~going)
            result[finished], minima[finished] = point[stopped], value[stopped]
            _hand_back(memory, finished, state, stopped, iteration)
            if not going.any():
                break
            members, point, value, gradient, descent, gain, length = (
                array[going] for array in (members, point, value, gradient, descent, gain, length)
            )
            state = Memory(*(array[going] for array in state))
            data = [array[going] for array in data]

        length = np.minimum(length, _LONGEST_STEP * np.vecdot(descent, descent) ** -0.5)
        step = descent * -length[:, None]
        trial = point + step
        trial_value, trial_gradient = objective(trial, *data)
        change = trial_gradient - gradient
        curvature = np.vecdot(step, change)
        expected = gain * length
        accepted = trial_value <= value - _SUFFICIENT_DECREASE * expected
        useful = accepted & (curvature > _LEAST_CURVATURE * expected)

        if useful.all():
            point, value, gradient, length = trial, trial_value, trial_gradient, np.ones(len(point))
            scale = (curvature / np.vecdot(change, change))[:, None, None]
        else:
            parabola = 0.5 * expected / (trial_value - value + expected)
            length = np.where(
                accepted, 1.0, length * np.fmin(np.fmax(parabola, _MOST_SHRINKING), _LEAST_SHRINKING)
            )
            point = np.where(accepted[:, None], trial, point)
            value = np.where(accepted, trial_value, value)
            gradient = np.where(accepted[:, None], trial_gradient, gradient)
            # Where the function curves downwards there is nothing to learn but to stride out.
            scale = np.where(
                useful, curvature / np.vecdot(change, change), state.scale[:, 0, 0] * (1 + 2 * accepted)
            )[:, None, None]
            change = np.where(useful[:, None], change, 0)
            step = step * useful[:, None]
            curvature = np.where(useful, curvature, 1)

        state = _remember(state, iteration, step, change, curvature, scale)

    return result, minima, converged


def _newton_direction(
    gradient: Array, solved: Array, changes: Array, curvatures: Array, scale: Array
) -> Array:
    """The inverse Hessian times the gradient, (B, n)."""
    column = gradient[..., None]
    weights = solved @ column
    descent = scale * (column - changes.mT @ weights)
    descent += solved.mT @ (curvatures * weights - changes @ descent)
    return descent[..., 0]


def _remember(
    state: Memory, iteration: int, step: Array, change: Array, curvature: Array, scale: Array
) -> Memory:
    """Put a step and its change of gradient, (B, n), in the oldest one's place. Zeros teach nothing."""
    solved, changes, curvatures, _ = state
    slot = iteration % solved.shape[1]
    step /= curvature[:, None]
    solved -= (solved @ change[..., None]) * step[:, None]
    solved[:, slot], changes[:, slot], curvatures[:, slot, 0] = step, change, curvature
    return Memory(solved, changes, curvatures, scale)


def _hand_back(memory: Memory, members: Array, state: Memory, rows: Array, iteration: int) -> None:
    """Copy some rows of the working memory to those members of the caller's, oldest step first."""
    depth = state.solved.shape[1]
    memory.scale[members] = state.scale[rows]
    by_age = rows[:, None], (np.arange(depth) + iteration) % depth
    for kept, current in zip(memory[:3], state[:3], strict=True):
        kept[members] = current[by_age]


def _minimise_alone(
    objective: Objective,
    start: Array,
    data: Sequence[Array],
    memory: Memory,
    tolerance: float,
    iterations: int,
) -> tuple[Array, Array, Array]:
    """The same steps for a batch of one, with floats and branches for masks, at a third of the cost."""

    def at(point: Array) -> tuple[float, Array]:
        values, gradients = objective(point[None], *data)
        return values.item(), gradients[0]

    solved, changes, curvatures = memory.solved[0], memory.changes[0], memory.curvatures[0, :, 0]
    point, scale, length = start[0], memory.scale.item(), 1.0
    value, gradient = at(point)
    for iteration in range(iterations + 1):
        weights = solved.dot(gradient)
        descent = scale * (gradient - weights.dot(changes))
        descent += (curvatures * weights - changes.dot(descent)).dot(solved)
        gain = descent.dot(gradient)
        going = gain * length > (tolerance if iteration else 0)
        if not going or iteration == iterations:
            break

        length = min(length, _LONGEST_STEP * descent.dot(descent) ** -0.5)
        step, expected = descent * -length, gain * length
        trial = point + step
        trial_value, trial_gradient = at(trial)
        change = trial_gradient - gradient
        curvature, slot = step.dot(change), iteration % len(solved)
        accepted = trial_value <= value - _SUFFICIENT_DECREASE * expected
        if accepted and curvature > _LEAST_CURVATURE * expected:
            step /= curvature
            solved -= solved.dot(change)[:, None].dot(step[None])
            solved[slot], changes[slot], curvatures[slot] = step, change, curvature
            scale = curvature / change.dot(change)
        else:
            solved[slot] = changes[slot] = 0
            scale *= 1 + 2 * accepted
        if accepted:
            point, value, gradient, length = trial, trial_value, trial_gradient, 1.0
        else:
            parabola = 0.5 * expected / (trial_value - value + expected)
            length *= min(max(_MOST_SHRINKING, parabola), _LEAST_SHRINKING)

    by_age = (np.arange(len(solved)) + iteration) % len(solved)
    for kept in (solved, changes, curvatures):
        kept[:] = kept[by_age]
    memory.scale[0] = scale
    return point[None], np.array([value]), np.array([not going])
