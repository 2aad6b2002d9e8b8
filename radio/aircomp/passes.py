"""One group's sum, as its passes come in, and the weights of its next pass.

The wanted sum is `Σ w_k x_k`. After some passes, sensor k is in it with the gain `G_k`, which the probes
measure. So `(w_k I - G_k) x_k` is missing, and a correction pass with those weights sends just that. Its own
errors are errors of something that is already small. A sensor that was silent has `G_k = 0`, and is made good
by the same rule.

Every decision here rests on the probes alone, and never on the readings around them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from radio.aircomp import sum_errors, validity, weights
from radio.aircomp.combining import Combined, Pass, combine, take_pass
from radio.aircomp.precoding import Expectation
from radio.aircomp.settings import LinkSettings
from radio.aircomp.sum_errors import ProbedError

_WORTH_CORRECTING = 0.15  # of the error; removing less would gain under 0.7 dB for a whole payload


@dataclass(frozen=True)
class Received:
    """A sum that has sensors in it, with the passes that it was combined from."""

    passes: list[Pass]
    combined: Combined
    error: ProbedError
    sum_power: float
    """Of the sensors that were heard. See `LinkSettings.sum_power`."""
    countable: bool
    """Whether its marks are clean enough to count the contributors."""

    @property
    def heard(self) -> tuple[int, ...]:
        return self.combined.on_probes.heard

    @property
    def expected_error(self) -> float:
        """On one stream, by the plan of its first pass."""
        plan = self.passes[0].plan
        return plan.mse / plan.aggregator.shape[1]

    @property
    def correctable(self) -> float:
        """The part of the error that comes from the sensors' gains, and that a further pass could remove."""
        missing = self.combined.missing
        if missing is None:
            by_noise = self.combined.noise if self.combined.on_probes.phases_rad is None else 0.0
            return max(self.error.steady - self.combined.on_probes.by_chance - by_noise, 0.0)
        return float(weights.powers(np.array([missing[sensor] for sensor in self.heard])).sum())

    def improves_on(self, before: "Received") -> bool:
        if self.countable != before.countable:
            return self.countable
        return self.error.on_readings - self.sum_power < before.error.on_readings - before.sum_power


@dataclass(frozen=True)
class Wanted:
    """What a payload is to compute."""

    weights: dict[int, np.ndarray] | None = None
    """By sensor, (3, L, L). None gives every member of the group its weight in the sum."""
    heard: tuple[int, ...] = ()
    """The sensors that are in the sum already."""
    precoded: bool = True


class GroupSum:
    def __init__(self, settings: LinkSettings, members: Sequence[int]) -> None:
        self.members = members
        self.received: Received | None = None
        self.lost: str | None = None
        """Why there is no sum, if there is none."""
        self.rejected_data: np.ndarray | None = None
        """Of the last payload that gave no sum, which is kept only for scoring."""
        self._settings = settings
        self._payloads = 0

    @property
    def failure(self) -> str | None:
        """Why this group's sum alone fails the validity check, if it does."""
        return check_validity([self.received], self._settings) if self.received else self.lost

    def add(self, plan: Expectation, common: np.ndarray, payload: np.ndarray, clipped: bool) -> str | None:
        """Take in a pass, unless the sum is better without it. Returns the reason in that case."""
        settings, before = self._settings, self.received
        self._payloads += 1
        new = take_pass(plan, common, payload, settings, before.heard if before else ())
        held = [one for one in before.passes if one.arrivals] if before else []
        passes = [*held, new] if new.arrivals else [new]
        combined = combine(passes, settings)
        if not combined.on_probes.heard or clipped:
            why = "the server's receiver clipped"
            if not combined.on_probes.heard:
                why = "no sensor was heard in the payload's slot"
            if before is None:
                self.lost, self.rejected_data = why, combined.data
            return why
        error = sum_errors.probed_error(combined, settings)
        countable = not validity.marks_disturbed(error, combined, settings)
        after = Received(passes, combined, error, settings.sum_power(combined.on_probes.heard), countable)
        if before and not after.improves_on(before):
            return "it did not improve the sum"
        self.received, self.lost, self.rejected_data = after, None, None
        return None

    def next_pass(self, able: Collection[int]) -> Wanted | None:
        """What to send next, given the sensors that are `able` to. None if it would gain nothing."""
        settings, received = self._settings, self.received
        if self._payloads >= settings.passes:
            return None
        if received is None:
            return Wanted()
        absent = [sensor for sensor in self.members if sensor in able and sensor not in received.heard]
        absent_power = settings.sum_power(absent)
        error = received.error.on_readings + absent_power
        if received.countable and error < (settings.stop_nmse or 0.0) * (received.sum_power + absent_power):
            return None
        if received.combined.missing is not None:
            whole = zip(self.members, weights.wanted(settings, self.members), strict=True)
            missing = {k: received.combined.missing.get(k, weight) for k, weight in whole if k in able}
            if missing and weights.powers(np.array(list(missing.values()))).sum() > _WORTH_CORRECTING * error:
                return Wanted(missing, received.heard)
        # No correction removes interference, but the combiner can turn to a clean copy.
        disturbed = validity.is_disturbed(received.error, received.sum_power, received.expected_error)
        return Wanted(heard=received.heard) if disturbed or not received.countable else None


def check_validity(sums: Sequence[Received], settings: LinkSettings) -> str | None:
    """Why the total of those groups' sums is bad, if it is."""
    error, expected = sum(one.error.total for one in sums), sum(one.expected_error for one in sums)
    if why := validity.too_wrong(error, sum(one.sum_power for one in sums), expected, settings):
        return why
    return None if all(one.countable for one in sums) else "the contributors could not be counted"
