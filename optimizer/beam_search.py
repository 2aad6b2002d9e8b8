"""The search for every rectenna's channel and curve: which beam to read next, and what the readings say.

It opens with 2N beams that are far apart. Then the rectennas take turns. One that has answered gets the
probe near its best beam that should teach most, and one that has not gets a beam far from all before.
All meters read every probe.

Noise must not pass for an answer. So a rectenna's strongest beam is read again before it is believed, and if
a meter's readings may be mere noise, its floor is read with nothing sent.
"""

from collections.abc import Iterator

import numpy as np

from optimizer.arrays import Array, gaussian, squared
from optimizer.beam_fit import NOISE, Readings, fit_each, fit_together, judge
from optimizer.beam_model import channels_of, compress, first_guess, respond
from optimizer.charging_beams import at_full_power

# Under this share of a rectenna's highest reading, errors count in watts and not in per cent.
_KNEE = 0.05
# Readings may be mere noise if a fit leaves this share of their range unexplained.
_UNEXPLAINED = 0.08
# The floor is read so often at first, and at most. A rectenna answers so many standard deviations above it.
_FLOOR_READINGS, _MOST_FLOOR_READINGS, _CLEAR = 3, 8, 4.5
# A probe is one of so many. Aimed ones are this far from the best beam, and nearer while little is known.
_CHOICES = 64
_SPREADS, _CAUTIOUS_SPREAD = np.geomspace(0.1, 0.8, _CHOICES)[:, None], 0.3
# An aimed probe should give this share of the best beam's DC. It misses if it gives a third of that.
_LEAST_AIMED = 0.3
_MOST_MISSES = 3  # in a row, before the strongest beam is read again
_REPEATS_WITHIN = 0.2  # a reading that comes again within this share is real


def full_beams(directions: Array, power_share: float) -> Array:
    """The strongest beams along (..., N), in the model's units, in which `‖w‖² = N`."""
    antennas = directions.shape[-1]
    limits = np.full(antennas, min(1 / (power_share * antennas), 1))
    scale = np.sqrt(antennas)
    return scale * at_full_power(directions[..., None], limits)[..., 0]


class BeamSearch:
    """One search of so many readings. While some are `left`, send `probe()` and `record` what it gave.

    Attributes:
        parameters: Of `beam_model`, (K, P), at the time of the last reading.
        drift: Of each transmitter's phase in rad/s, (N,).
        noise: Each meter's relative noise, with what the model does not explain, (K,).
    """

    def __init__(
        self,
        antennas: int,
        rectennas: int,
        power_share: float,
        readings: int,
        rng: np.random.Generator,
        hints: list[Array],
    ) -> None:
        """`hints` are beams (N,) to open with."""
        self._plan = self._probes(hints)
        self._pending: Array | None = None
        self._antennas, self._power_share, self._budget, self._rng = antennas, power_share, readings, rng
        self._beams, self._times_s = np.zeros((0, antennas), complex), np.zeros(0)
        self._dc, self._dark = np.zeros((rectennas, 0)), np.zeros((rectennas, 0))
        self.parameters = first_guess(np.ones((rectennas, antennas), complex))
        self.drift, self.noise = np.zeros(antennas), np.full(rectennas, NOISE)
        self._candidates: dict[int, Array] = {}
        self._covariances = np.zeros((*self.parameters.shape, self.parameters.shape[-1]))
        self._unexplained = np.zeros(rectennas, bool)
        self._misses = np.zeros(rectennas, int)  # aimed probes in a row
        self._repeated: dict[int, bool] = {}  # whether the strongest reading came again, when last tried
        self._spikes = np.full((rectennas, 2), -np.inf)  # the two highest readings that did not

    @property
    def left(self) -> int:
        """The readings that are still to be made."""
        return self._budget - self._dc.shape[1] - self._dark.shape[1]

    @property
    def time_s(self) -> float:
        """When the last beam was read."""
        return float(self._times_s[-1])

    def probe(self) -> Array:
        """The beam (N,) to read next. It stays the same until its readings are recorded."""
        if self._pending is None:
            self._pending = next(self._plan)
        return self._pending

    def record(self, dc: Array, time_s: float) -> None:
        """Take the readings (K,) of the probe."""
        beam, self._pending = self.probe(), None
        if beam.any():
            self._beams, self._times_s = np.r_[self._beams, beam[None]], np.r_[self._times_s, time_s]
            self._dc = np.c_[self._dc, dc]
        else:
            self._dark = np.c_[self._dark, dc]

    def _probes(self, hints: list[Array]) -> Iterator[Array]:
        """Beams (N,), each chosen when it is asked for, until the readings are spent."""
        for hint in hints:
            yield full_beams(hint, self._power_share)
        while len(self._beams) < min(2 * self._antennas, (self._budget + 1) // 2):
            yield self._far_beam()
        turn, rectennas = 0, len(self._dc)
        while self.left:
            self._fit()
            while self.left and self._needs_floor():
                yield np.zeros(self._antennas, complex)
            # The more readings there are, the less one more changes the fit.
            for _ in range(min(max(len(self._beams) // 10, 1), self.left)):
                turn = (turn + 1) % rectennas
                yield from self._turn(turn)

    def _turn(self, rectenna: int) -> Iterator[Array]:
        """One probe for this rectenna, and what its reading settles."""
        if not self._answering()[rectenna] or rectenna not in self._candidates:
            yield self._far_beam(steered=self._rng.random() < 0.5 and len(self._beams) < 6 * self._antennas)
            return
        level, spread = (part[rectenna] for part in self.floor())
        strongest = self._dc[rectenna].argmax()
        top = self._dc[rectenna, strongest]
        beam = self._beams[strongest] * np.exp(-1j * self.drift * (self.time_s - self._times_s[strongest]))
        if self._repeated.get(rectenna) and self._misses[rectenna] < _MOST_MISSES:
            yield self._aimed_beam(rectenna, beam)
            least = max(_LEAST_AIMED / 3 * (top - level), spread)
            self._misses[rectenna] = (self._misses[rectenna] + 1) * (self._dc[rectenna, -1] < level + least)
            return
        yield beam
        again = self._dc[rectenna, -1]
        self._misses[rectenna] = 0
        self._repeated[rectenna] = abs(again - top) < _REPEATS_WITHIN * (top - level)
        if again - level < (top - level) / 2:
            self._dc[rectenna, strongest] = again
            self._spikes[rectenna] = np.sort([*self._spikes[rectenna], top])[1:]

    def conclude(self) -> tuple[Array, Array]:
        """Which rectennas woke, (K,), and the error covariance of their parameters and the drift."""
        next(self._plan, None)  # the last reading may settle something
        for _ in range(2):
            self._fit()
        woken = self._answering()
        woken[[rectenna for rectenna, repeated in self._repeated.items() if not repeated]] = False
        return woken, self._fit_drift(woken) if woken.any() else np.zeros((0, 0))

    def floor(self) -> tuple[Array, Array]:
        """What each meter reads without DC, and its standard deviation, both (K,). Zero where unknown."""
        count = self._dark.shape[1]
        level = self._dark.sum(-1) / max(count, 1)
        under = np.minimum(self._dc - level[:, None], 0)  # only noise reads less than the floor
        squares = squared(self._dark - level[:, None]).sum(-1) + squared(under).sum(-1)
        return level, np.sqrt(squares / np.maximum(count - 1 + (under < 0).sum(-1), 1))

    def highest(self) -> Array:
        """The furthest that each meter has read from its floor, (K,)."""
        return np.abs(self._dc - self.floor()[0][:, None]).max(-1)

    def knees(self) -> Array:
        """Where each meter's errors turn from constant to relative, (K,)."""
        top, spread = self.highest(), self.floor()[1]
        return np.maximum(np.maximum(_KNEE * top, np.minimum(spread / NOISE, 3 * top)), 1e-100)

    def _answering(self) -> Array:
        """Who has read clearly over the floor, (K,). One spike is taken for a glitch, and two for noise."""
        level, spread = self.floor()
        return self._dc.max(-1) > np.maximum(level + _CLEAR * spread, self._spikes[:, 0])

    def _needs_floor(self) -> bool:
        """Whether some meter's readings could be its floor alone, and that has not been read enough."""
        count, top, least = self._dark.shape[1], self._dc.max(-1), self._dc.min(-1)
        doubtful = (top > 0) & (self._unexplained | (least > top / 2) | (least < -top / 3))
        if count < min(_FLOOR_READINGS, self._budget // 2):
            return bool(count or doubtful.any())
        level, spread = self.floor()
        near = (top < level + 10 * _CLEAR * spread) | (spread == 0)
        most = min(_MOST_FLOOR_READINGS, self._budget // 4)
        return count < most and bool((doubtful & near & self._answering()).any())

    def _readings(self, chosen: Array) -> Readings:
        knees = self.knees()[chosen]
        values = np.arcsinh((self._dc[chosen] - self.floor()[0][chosen, None]) / knees[:, None])
        return Readings(self._beams, self.time_s - self._times_s, values, knees)

    def _fit(self) -> None:
        """Fit the rectennas that answer."""
        chosen = np.flatnonzero(self._answering())
        if not len(chosen):
            return
        readings = self._readings(chosen)
        kept = [self._candidates.get(k) for k in chosen.tolist()]
        self.parameters[chosen], candidates = fit_each(
            readings, kept, self.drift, self.noise[chosen], self._rng
        )
        self._candidates.update(zip(chosen.tolist(), candidates, strict=True))
        quality = judge(readings, self.parameters[chosen], self.drift, self.noise[chosen])
        self.noise[chosen], self._covariances[chosen] = quality.noise, quality.covariances
        self._unexplained[chosen] = quality.scatter > _UNEXPLAINED * np.ptp(np.sinh(readings.values), axis=-1)
        if len(self._beams) >= 4 * self._antennas:
            self._fit_drift(chosen)

    def _fit_drift(self, chosen: Array) -> Array:
        self.parameters[chosen], self.drift, covariance = fit_together(
            self._readings(chosen), self.parameters[chosen], self.drift, self.noise[chosen]
        )
        return covariance

    def _far_beam(self, steered: bool = False) -> Array:
        """Of some random beams, the one least like any that was read. Steered ones suit a line array."""
        turns = self._rng.random((_CHOICES, self._antennas))
        choices = np.exp(2j * np.pi * (turns[:, :1] * np.arange(self._antennas) if steered else turns))
        return choices[(squared(choices @ self._beams.conj().T) ** 3).sum(-1).argmin()]

    def _aimed_beam(self, rectenna: int, strongest: Array) -> Array:
        """Of some beams near this rectenna's best, the one that most reduces the errors of all channels."""
        best = full_beams(channels_of(self.parameters[rectenna]).conj(), self._power_share)
        spreads, misses = _SPREADS, self._misses[rectenna]
        telling = np.sum(self._dc[rectenna] > self.floor()[0][rectenna] + self.knees()[rectenna])
        if misses or telling < 2 * self._antennas:
            spreads = np.minimum(spreads, _CAUTIOUS_SPREAD / max(misses, 1))
        if misses:  # the fit misleads, so stay near what has worked
            best = strongest
        choices = full_beams(best + spreads * gaussian(self._rng, _CHOICES, len(best)), self._power_share)
        chosen = np.array(sorted(self._candidates))
        response = respond(self.parameters[chosen], choices[..., None])
        _, slopes = compress(response.log_dc, self.knees()[chosen, None])
        rows = response.by_parameter * (slopes / self.noise[chosen, None])[..., None]
        shifts = rows @ self._covariances[chosen]
        variances = 1 + np.vecdot(shifts, rows)
        gains = (squared(channels_of(shifts)).sum(-1) / variances).sum(0)
        own = response.log_dc[np.searchsorted(chosen, rectenna)]
        pick = np.where(own >= own.max() + np.log(_LEAST_AIMED), gains, -1).argmax()
        shift = shifts[:, pick]  # the next probe before a new fit should ask something else
        self._covariances[chosen] -= shift[..., None] * shift[:, None] / variances[:, pick, None, None]
        return choices[pick]
