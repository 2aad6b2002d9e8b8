"""The input of every scheme, checked once."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arguments import as_numbers, positive_number
from optimizer.arrays import Array
from optimizer.errors import ProblemError
from optimizer.harvesters import Harvester

OPTIONS = (
    "antenna_power_w",
    "peak_power_w",
    "circuit_power_w",
    "precoding",
    "estimation_variance",
    "sensor_power_w",
)
PRECODINGS = ("zero-forcing", "mmse")
_PER_SENSOR = ("efficiency", "peak_power_w", "circuit_power_w", "estimation_variance", "sensor_power_w")
_PER_DRAW = ("uplink", "downlink", "antenna_power_w", *_PER_SENSOR)


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Channels and limits of one round, or of a batch of rounds.

    The server forms `Aᴴ (Σ H_k B_k s_k + n)` as its estimate of `Σ s_k`. Sensor k receives
    `v_kᴴ G_kᴴ x` when the server sends x, and may spend `‖B_k‖² ≤ gamma_k · received - circuit`.

    Args:
        uplink: H, (K, N, M) for K sensors of M antennas and N server antennas. One more leading
            axis makes a batch.
        downlink: G, shaped like `uplink`. None means reciprocal, `G = conj(H)`.
        efficiency: gamma, scalar or (K,). It exceeds 1 when harvesting lasts much longer than sending.
        power_w: The server's total transmit power.
        noise_w: Noise power at each server antenna.
        streams: L, the values that each sensor sends at once; at most min(N, M).
        antenna_power_w: Limit for each server antenna, scalar or (N,).
        peak_power_w: Limit on `‖B_k‖²`, scalar or (K,).
        circuit_power_w: What a sensor consumes before it sends anything, scalar or (K,).
        precoding: "zero-forcing" inverts each channel; "mmse" trades misalignment against noise.
        estimation_variance: Error variance of each entry of `uplink`, scalar or (K,).
        sensor_power_w: Fixed budgets for `‖B_k‖²`, scalar or (K,). No power is transferred then, so
            `downlink`, `efficiency` and `power_w` play no part.

    In a batch, each (K,) or (N,) argument may also have the leading axis. Arrays are copied, and
    read back broadcast to their full shape and read-only.
    """

    uplink: Array
    downlink: Array
    efficiency: Array
    power_w: float
    noise_w: float
    streams: int
    antenna_power_w: Array | None
    peak_power_w: Array | None
    circuit_power_w: Array
    precoding: str
    estimation_variance: Array
    sensor_power_w: Array | None
    # Set only inside the package, on a copy: the curve that `efficiency` multiplies.
    harvester: ClassVar[Harvester | None] = None

    def __init__(
        self,
        uplink: ArrayLike,
        downlink: ArrayLike | None = None,
        efficiency: ArrayLike = 1.0,
        power_w: float = 1.0,
        noise_w: float = 1.0,
        streams: int = 1,
        *,
        antenna_power_w: ArrayLike | None = None,
        peak_power_w: ArrayLike | None = None,
        circuit_power_w: ArrayLike = 0.0,
        precoding: str = "zero-forcing",
        estimation_variance: ArrayLike = 0.0,
        sensor_power_w: ArrayLike | None = None,
    ) -> None:
        up = _channels("uplink", uplink)
        down = up.conj() if downlink is None else _channels("downlink", downlink)
        if down.shape != up.shape:
            raise ProblemError(f"downlink has shape {down.shape} but uplink has {up.shape}; they must agree")
        most = min(up.shape[-2:])
        if isinstance(streams, bool) or not isinstance(streams, Integral) or not 1 <= int(streams) <= most:
            raise ProblemError(f"streams must be an integer from 1 to min(N, M) = {most}, not {streams!r}")
        if not isinstance(precoding, str) or precoding not in PRECODINGS:
            raise ProblemError(f"precoding must be 'zero-forcing' or 'mmse', not {precoding!r}")
        sensors, antennas = up.shape[:-2], (*up.shape[:-3], up.shape[-2])
        fields: dict[str, Any] = {
            "uplink": up,
            "downlink": down,
            "efficiency": _levels("efficiency", efficiency, sensors),
            "power_w": positive_number("power_w", power_w),
            "noise_w": positive_number("noise_w", noise_w),
            "streams": int(streams),
            "antenna_power_w": _limits("antenna_power_w", antenna_power_w, antennas, "antenna"),
            "peak_power_w": _limits("peak_power_w", peak_power_w, sensors, "sensor"),
            "circuit_power_w": _levels("circuit_power_w", circuit_power_w, sensors),
            "precoding": precoding,
            "estimation_variance": _levels("estimation_variance", estimation_variance, sensors),
            "sensor_power_w": _limits("sensor_power_w", sensor_power_w, sensors, "sensor"),
        }
        if sensor_power_w is not None:
            if np.isinf(fields["sensor_power_w"]).any():
                raise ProblemError("sensor_power_w must be finite")
            if antenna_power_w is not None or fields["circuit_power_w"].any():
                name = "circuit_power_w" if antenna_power_w is None else "antenna_power_w"
                raise ProblemError(f"{name} belongs to power transfer, which sensor_power_w replaces")
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(fields)


def options_in_use(problem: Problem) -> list[str]:
    """Names of the options that differ from their defaults."""
    used = (
        problem.antenna_power_w is not None,
        problem.peak_power_w is not None,
        problem.circuit_power_w.any(),
        problem.precoding != "zero-forcing",
        problem.estimation_variance.any(),
        problem.sensor_power_w is not None,
    )
    return [name for name, is_used in zip(OPTIONS, used, strict=True) if is_used]


def with_fields(problem: Problem, **changes: Any) -> Problem:
    """A copy with some fields changed, skipping the checks: the caller keeps shapes consistent."""
    copy = object.__new__(Problem)
    vars(copy).update(vars(problem), **changes)
    return copy


def take_draws(problem: Problem, index: Any) -> Problem:
    """Index the batch axis: an integer gives one problem, None makes a batch of one."""
    fields = vars(problem)
    return with_fields(
        problem, **{name: fields[name][index] for name in _PER_DRAW if fields[name] is not None}
    )


def take_sensors(problem: Problem, index: Array) -> Problem:
    """Keep some sensors of a single problem. A (B, k) index gives a batch of B subsets."""
    fields = vars(problem)
    names = ("uplink", "downlink", *_PER_SENSOR)
    changes = {name: fields[name][index] for name in names if fields[name] is not None}
    if problem.antenna_power_w is not None:
        shape = (*index.shape[:-1], len(problem.antenna_power_w))
        changes["antenna_power_w"] = np.broadcast_to(problem.antenna_power_w, shape)
    return with_fields(problem, **changes)


def first_fault(faulty: Array, fault: str, remedy: str = "", noun: str = "sensor") -> ProblemError:
    """The error for the first true entry of a (K,) or (B, K) mask. Its name takes the place of {who}."""
    *draw, index = (int(position) for position in np.argwhere(faulty)[0])
    who = f"{noun} {index}" + (f" of draw {draw[0]}" if draw and len(faulty) > 1 else "")
    message = fault.format(who=who) + (remedy and f"; {remedy}")
    return ProblemError(message, index if noun == "sensor" else None, fault.format(who=f"this {noun}"))


def _channels(name: str, value: ArrayLike) -> Array:
    array = as_numbers(name, value, complex)
    if array.ndim not in (3, 4) or array.size == 0:
        hint = f"; for single-antenna sensors pass {name}[..., None]" if array.ndim == 2 else ""
        raise ProblemError(
            f"{name} must have shape (K, N, M) or (draws, K, N, M) with no empty axis, "
            f"not {array.shape}{hint}"
        )
    finite = np.isfinite(array.view(float))
    if not finite.all():
        raise first_fault(~finite.all(axis=(-2, -1)), f"{name} of {{who}} holds NaN or infinity")
    return array


def _levels(
    name: str, value: ArrayLike, shape: tuple[int, ...], noun: str = "sensor", *, limit: bool = False
) -> Array:
    """A scalar or one value each, broadcast to `shape`: finite and ≥ 0, or for a limit > 0."""
    array = as_numbers(name, value, float)
    if array.shape not in ((), shape[-1:], shape):
        raise ProblemError(
            f"{name} must be a scalar or have one value for each {noun}, shape {shape}, not {array.shape}"
        )
    valid = array > 0 if limit else (array >= 0) & (array < np.inf)
    if not valid.all():
        rule = "above zero" if limit else "finite and not negative"
        if array.ndim == 0:
            raise ProblemError(f"{name} must be {rule}, not {array}")
        raise first_fault(~valid, f"{name} of {{who}} must be {rule}, not {array[~valid][0]}", noun=noun)
    return array if array.shape == shape else np.full(shape, array)


def _limits(name: str, value: ArrayLike | None, shape: tuple[int, ...], noun: str) -> Array | None:
    return None if value is None else _levels(name, value, shape, noun, limit=True)
