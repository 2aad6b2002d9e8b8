"""Beams and charging schedules for rectennas, from readings of their DC alone."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arguments import as_numbers, positive_number
from optimizer.arrays import Array, adjoint, gaussian
from optimizer.beam_model import channels_of, log_curve, respond
from optimizer.beam_search import BeamSearch, full_beams
from optimizer.beam_tracking import Tracker
from optimizer.charging import MAX_ANTENNAS, plan_charging
from optimizer.charging_turns import fairest_shares
from optimizer.errors import NoResponseError, OptimizerError, ProblemError
from optimizer.harvesters import Harvester
from optimizer.problem import Problem

# A fit's time grows with the cube of antennas times rectennas, and in proportion to the readings.
MAX_RECTENNAS, MAX_PATHS, MAX_READINGS = 32, 256, 10_000
_ABSURD = 1e30  # no meter reads so much; an overloaded SCPI instrument answers 9.9e37
_READING_S = 1 / 3  # without a clock, readings are taken to be this far apart
# A probe that follows a drift is one of so many, each this far from a beam in use. It costs about 0.3 dB.
_NEARBY, _NEARBY_SPREAD = 32, 0.25
_CURVE_INPUTS = np.geomspace(1e-3, 1, 61)  # as shares of the most that a rectenna can receive


class MeteredSchedule(NamedTuple):
    """Shares of the time (B,), their covariances `E[x xᴴ]` (B, N, N), and the mean DC expected (K,)."""

    shares: Array
    covariances: Array
    predicted_w: Array


def find_beam(read: Callable[[Array], float], antennas: int, readings: int, seed: int = 0) -> Array:
    """The weights w (N,), of modulus one, that give a rectenna the most DC.

    Args:
        read: Sends the weights that it is given, and returns one DC power in any unit. That is an unknown
            rising function of `|gᵀw|²`, with noise, and may be zero under a threshold. The weights have
            modulus one. They are all zero, to read the meter's floor, only if the readings may be mere noise.
        antennas: N, up to 64.
        readings: How often `read` may be called. Allow 4 to 6 for each antenna, and more for a rectenna
            that few beams wake.
        seed: Of the random probes.

    Raises:
        NoResponseError: No beam woke the rectenna.
    """
    search = MeteredCharging(antennas, 1, seed=seed)
    search.find(read, _count("readings", readings, 1, MAX_READINGS))
    if not search.woken[0]:
        raise NoResponseError(
            f"no beam woke the rectenna in {readings} readings; check its meter, move it closer, "
            "send more power or allow more readings"
        )
    return np.exp(1j * np.angle(search.beams[0]))


class MeteredCharging:
    """Learns K rectennas' channels and curves from their meters, plans for them, and follows them.

    Rectenna k gives `f_k(E|g_kᵀx|²)` when the samples x are sent. Weights and covariances are in units of one
    antenna's limit, so `|x_n|² ≤ 1` and `‖x‖² ≤ power_share · N` in the mean. `read(weights)` returns (K,).

    Args:
        clock: Returns the time in seconds. Without one, each reading counts as a third of a second.

    Attributes:
        searches: How many searches have ended, with those that `follow` began by itself.
    """

    def __init__(
        self,
        antennas: int,
        rectennas: int,
        power_share: float = 1.0,
        seed: int = 0,
        clock: Callable[[], float] | None = None,
    ) -> None:
        self._antennas = _count("antennas", antennas, 1, MAX_ANTENNAS)
        most = min(MAX_RECTENNAS, MAX_PATHS // self._antennas)
        self._rectennas = _count(f"rectennas, for {antennas} antennas,", rectennas, 1, most)
        self._power_share = positive_number("power_share", power_share)
        if self._power_share > 1:
            raise ProblemError(f"power_share must be at most 1, not {power_share!r}")
        self._unit = np.sqrt(self._power_share)  # a weight of one in the model
        self._rng = np.random.default_rng(_count("seed", seed, 0, np.inf))
        self._clock, self._readings, self.searches = clock, 0, 0
        self._tracker: Tracker | None = None
        self._search: BeamSearch | None = None
        self._in_use: tuple[Array, Array] | None = None

    @property
    def default_readings(self) -> int:
        """The length of a search, unless the caller gives one."""
        return 6 * self._antennas + 6 * self._rectennas

    @property
    def woken(self) -> Array:
        """Which rectennas some beam clearly woke, (K,). The others are left out of schedules."""
        return np.zeros(self._rectennas, bool) if self._tracker is None else self._tracker.woken.copy()

    @property
    def searching(self) -> bool:
        """Whether the readings have changed too much to follow, so that `follow` searches anew."""
        return self._search is not None or (self._tracker is not None and self._tracker.is_lost)

    @property
    def beams(self) -> Array:
        """The best beam for each rectenna, (K, N). One that never woke has equal weights."""
        directions = np.ones((self._rectennas, self._antennas), complex)
        directions[self.woken] = channels_of(self._now().parameters).conj()
        return self._unit * full_beams(directions, self._power_share)

    def find(self, read: Callable[[Array], ArrayLike], readings: int | None = None) -> None:
        """Search from nothing, with so many calls of `read`."""
        readings = self._budget(read, self.default_readings if readings is None else readings)
        search = self._begin(readings, [])
        while search.left:
            self._search_once(search, read)

    def follow(self, read: Callable[[Array], ArrayLike], readings: int) -> None:
        """Read so many probes near the beams in use. While `searching`, they go to the new search."""
        for _ in range(self._budget(read, readings)):
            tracker = self._now()
            if self.searching or not tracker.woken.any():
                self._search = self._search or self._begin(self.default_readings, [*tracker.hints.values()])
                self._search_once(self._search, read)
                continue
            beam = tracker.most_telling(self._nearby_beams())
            dc_w = self._read(read, beam)
            self._now().update(beam[:, None], dc_w, is_probe=True)

    def observe(self, covariance: ArrayLike, dc_w: ArrayLike) -> None:
        """Take the readings (K,) that were made under a covariance (N, N)."""
        matrix = as_numbers("covariance", covariance, complex)
        if matrix.shape != (self._antennas,) * 2 or not np.isfinite(matrix).all():
            raise ProblemError(f"covariance must be a finite {self._antennas} by {self._antennas} matrix")
        checked_w = self._checked("dc_w", dc_w)
        self._readings += 1
        self._now().update(_factors(matrix) / self._unit, checked_w, is_probe=False)

    def schedule(self, scheme: str = "best", needs: ArrayLike | None = None) -> MeteredSchedule:
        """The schedule that now maximises the least DC over need, by a scheme of `plan_charging`.

        Raises:
            NoResponseError: No rectenna woke. "blind" needs none.
        """
        wanted = np.ones(self._rectennas) if needs is None else as_numbers("needs", needs, float)
        if wanted.shape != (self._rectennas,) or not (np.isfinite(wanted) & (wanted > 0)).all():
            raise ProblemError(f"needs must be {self._rectennas} finite numbers above zero, not {needs!r}")
        parameters, predicted_w = self._now().parameters, np.zeros(self._rectennas)
        if not len(parameters):
            if scheme != "blind":
                raise NoResponseError("no beam woke any rectenna, so only the scheme 'blind' can be planned")
            plan = plan_charging(self._problem(np.ones((1, self._antennas))), None, 1.0, scheme=scheme)
            return MeteredSchedule(plan.shares, self._power_share * plan.covariances, predicted_w)
        wanted = wanted[self.woken] / wanted.max()
        channels = channels_of(parameters)
        own = full_beams(channels.conj(), self._power_share)
        inputs = np.abs((channels * own).sum(-1, keepdims=True)) ** 2 * _CURVE_INPUTS
        outputs_w = np.exp(log_curve(parameters, inputs))
        units_w = (outputs_w / inputs).max(-1)  # a Harvester is at most 100 % efficient
        curves = [
            Harvester([0, *x], [0, *y]) for x, y in zip(inputs, outputs_w / units_w[:, None], strict=True)
        ]
        plan = plan_charging(self._problem(channels), curves, wanted / units_w, scheme=scheme)
        shares, covariances = plan.shares, plan.covariances
        if scheme == "best":  # the plan knows nothing of envelopes, so single beams may do better
            covariances = np.r_[covariances, own[..., None] @ adjoint(own[..., None])]
        factors = _factors(covariances)
        harvests_w = np.exp(respond(parameters, factors).log_dc).T
        if scheme == "best":
            shares = fairest_shares(harvests_w, wanted)
        predicted_w[self.woken] = shares @ harvests_w
        used = shares > 0
        self._in_use = shares[used], factors[used]
        return MeteredSchedule(shares[used], self._power_share * covariances[used], predicted_w)

    def _problem(self, channels: Array) -> Problem:
        """In the model's units. A sensor receives `|hᵀx|²` through the reciprocal of an uplink h."""
        limit = min(1 / self._power_share, self._antennas)
        return Problem(channels[..., None], power_w=self._antennas, antenna_power_w=limit)

    def _time_s(self) -> float:
        return self._readings * _READING_S if self._clock is None else self._clock()

    def _now(self) -> Tracker:
        if self._tracker is None:
            raise OptimizerError("nothing is known of the rectennas yet; call find first")
        self._tracker.advance(self._time_s())
        return self._tracker

    def _begin(self, readings: int, hints: list[Array]) -> BeamSearch:
        return BeamSearch(self._antennas, self._rectennas, self._power_share, readings, self._rng, hints)

    def _search_once(self, search: BeamSearch, read: Callable[[Array], ArrayLike]) -> None:
        """Make one reading of a search. After its last, what it found replaces what was known."""
        search.record(self._read(read, search.probe()), self._time_s())
        if not search.left:
            self._tracker, self._search, self._in_use = Tracker(search), None, None
            self.searches += 1

    def _nearby_beams(self) -> Array:
        """Beams (M, N) near one covariance in use, which is drawn by its share of the time."""
        if self._in_use is None:
            factor = self._rng.choice(self.beams[self.woken])[:, None] / self._unit
        else:
            factor = self._rng.choice(self._in_use[1], p=self._in_use[0])
        mixtures = np.exp(2j * np.pi * self._rng.random((_NEARBY, factor.shape[-1]))) @ factor.T
        steps = _NEARBY_SPREAD * gaussian(self._rng, *mixtures.shape)
        return full_beams(mixtures + steps, self._power_share)

    def _budget(self, read: object, readings: int) -> int:
        if not callable(read):
            raise ProblemError(f"read must be a function of the weights, not {type(read).__name__}")
        return _count("readings", readings, 1, MAX_READINGS)

    def _read(self, read: Callable[[Array], ArrayLike], beam: Array) -> Array:
        dc_w = read(self._unit * beam)
        self._readings += 1
        return self._checked(f"what read returned at reading {self._readings}", dc_w)

    def _checked(self, name: str, value: Any) -> Array:
        with suppress(ProblemError):
            dc_w = as_numbers(name, value, float).ravel()
            if len(dc_w) == self._rectennas and (np.abs(dc_w) < _ABSURD).all():
                return dc_w
        each = f" for each of {self._rectennas} rectennas" if self._rectennas > 1 else ""
        raise ProblemError(f"{name} must be one finite real number{each}, not {value!r:.80}")


def _factors(covariances: Array) -> Array:
    """W with `W Wᴴ = S`, for (..., N, N)."""
    powers, modes = np.linalg.eigh(covariances)
    return modes * np.sqrt(np.maximum(powers, 0))[..., None, :]


def _count(name: str, value: Any, least: int, most: float) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        limits = f"from {least} to {most}" if most < np.inf else f"of at least {least}"
        raise ProblemError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)
