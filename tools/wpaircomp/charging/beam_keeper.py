"""Finding beams from a bench's meters alone, comparing the charging schemes, and following a drift."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np

from optimizer.metered_charging import MeteredCharging
from radio.power.tones import counted_tones
from wpaircomp.charging.beam_bench import BeamBench
from wpaircomp.errors import RunError
from wpaircomp.record.notice import Kind, Notice, assumed
from wpaircomp.scenario.schema import CHARGING_SCHEMES
from wpaircomp.wording import listed

_READINGS_A_SCHEME = 5  # which leaves 1 % of a noise of 2 %
_CLEARLY_MORE = 1.25  # a decibel, which neither that noise nor a good search loses
_MOST_SCATTER = 0.15
_READINGS_A_STEP = 4  # of the whole schedule, and as many again of its beams
_STEPS_A_PROBE = 3  # a probe near those beams can halve the weakest DC while it lasts


class BeamKeeper:
    """`on_reading(stage, dc_w)` is told of every reading, and `on_notice` of what the user should know."""

    def __init__(
        self,
        bench: BeamBench,
        on_reading: Callable[[str, np.ndarray], None],
        on_notice: Callable[[Notice], None],
    ) -> None:
        scenario = bench.plan.scenario
        self.tones = 1 if scenario.server.tones == "best" else scenario.server.tones
        self.search = MeteredCharging(
            bench.antennas, len(bench.names), seed=scenario.seed, clock=lambda: bench.time_s
        )
        self.scheme: str = scenario.server.charging
        self._bench, self._on_reading, self._on_notice = bench, on_reading, on_notice
        self._chooses_tones = scenario.server.tones == "best"
        self._steps = 0
        self._unsteady: set[str] = set()
        self._rng = np.random.default_rng([scenario.seed, 5])

    def find(self, readings: int | None = None) -> None:
        """It ends with the schedule on the air."""
        if self._chooses_tones:
            self._choose_tones(readings)
        else:
            self._search(readings)
        self._check_woken()
        self.hold()
        self._observe("search", self._schedule.covariances)
        self.hold()

    def hold(self, scheme: str | None = None) -> None:
        """The schedule as it would be planned now."""
        self._schedule = self.search.schedule(scheme or self.scheme)
        self._bench.hold(self._schedule.covariances, self._schedule.shares, self.tones)

    def compare(self) -> dict[str, dict[str, Any]]:
        """Each scheme's schedule, as the meters read it. The weakest is among the rectennas that woke."""
        figures: dict[str, dict[str, Any]] = {}
        for scheme in CHARGING_SCHEMES if self._bench.antennas > 1 else [self.scheme]:
            self.hold(scheme)
            dc_w, radiated_w = self._mean(f"compare {scheme}"), self._bench.radiated_w
            figures[scheme] = {
                "dc_w": dict(zip(self._bench.names, dc_w.tolist(), strict=True)),
                "weakest_w": float(dc_w[self.search.woken].min()),
                "total_w": float(dc_w.sum()),
                "radiated_w": radiated_w,
                "efficiency": float(dc_w.sum()) / radiated_w,
            }
        self._check_best({scheme: own["weakest_w"] for scheme, own in figures.items()})
        self.hold()
        return figures

    def keep(self, is_over: Callable[[], bool] = lambda: False) -> None:
        """A few seconds of holding. Some readings are of single beams, and a few of probes near them."""
        for _ in range(_READINGS_A_STEP):
            self._read("hold")
            if is_over():
                return
        if self.scheme == "blind" or self._bench.antennas == 1:
            return
        shares, search = self._schedule.shares, self.search
        # By their shares, so that this time charges as well as the rest.
        places = (np.arange(_READINGS_A_STEP) + self._rng.random()) / _READINGS_A_STEP
        self._observe("follow", self._schedule.covariances[np.searchsorted(np.cumsum(shares)[:-1], places)])
        self._steps += 1
        if self._steps % _STEPS_A_PROBE == 0:
            search.follow(lambda weights: self._probe("follow", weights), 1)
        if search.searching:
            text = "At {time_s:.0f} s the readings changed too much to follow, so it searched again."
            self._on_notice(Notice(Kind.REPEATED, text, time_s=self._bench.time_s))
            while search.searching and not is_over():
                search.follow(lambda weights: self._probe("search", weights), 1)
            if search.searching:
                return
            self._check_woken()
        self.hold()

    def _search(self, readings: int | None) -> None:
        self.search.find(lambda weights: self._probe("search", weights), readings)

    def _choose_tones(self, readings: int | None) -> None:
        """The meters know the level and the rectifier better than any table, so each number is tried."""
        most = self._bench.limits.most_tones
        choices = sorted({most, *(2**n for n in range(most.bit_length()))})
        searched = self.tones = most  # which wakes a rectenna soonest
        self._search(readings)
        if not self.search.woken.any():
            return
        weakest_w = {}
        for self.tones in choices:
            self.hold()
            weakest_w[self.tones] = self._mean("search")[self.search.woken].min()
        self.tones = max(choices, key=weakest_w.__getitem__)
        tried = listed(map(str, choices), most=len(choices))
        self._on_notice(
            assumed(f"The weakest rectenna got most from {counted_tones(self.tones)}, of {tried}.")
        )
        if self.tones != searched:
            self._search(readings)

    def _check_best(self, weakest_w: dict[str, float]) -> None:
        winner = max(weakest_w, key=weakest_w.__getitem__)
        if weakest_w[winner] > max(_CLEARLY_MORE * weakest_w.get("best", np.inf), 0.0):
            text = "The weakest rectenna got more from `{winner}` than from `best`, so the beams are poor."
            remedy = "Allow more readings, or raise the rectennas' settle_s."
            self._on_notice(Notice(Kind.INACCURATE, text, remedy, winner=winner))

    def _check_woken(self) -> None:
        asleep = [name for name, woke in zip(self._bench.names, self.search.woken, strict=True) if not woke]
        remedy = "Check the meter's leads, bring it nearer, raise server.power_dbm, or allow more readings"
        if len(asleep) == len(self._bench.names):
            raise RunError(f"no beam woke {listed(asleep)}", remedy)
        for name in asleep:
            text = "No beam woke {name}, so it is left out of the schedule."
            self._on_notice(Notice(Kind.ABSENT, text, f"{remedy}.", name=name))

    def _observe(self, stage: str, covariances: np.ndarray) -> None:
        for covariance in covariances[: 2 * len(self._bench.names) + _READINGS_A_STEP]:
            (sent,) = self._bench.hold(covariance[None], [1.0], self.tones)
            self.search.observe(sent, self._read(stage))

    def _probe(self, stage: str, weights: np.ndarray) -> np.ndarray:
        self._bench.hold_beam(weights, self.tones)
        return self._read(stage)

    def _mean(self, stage: str) -> np.ndarray:
        """Of the schedule that is held. A meter that is quicker than its turns reads one beam or another."""
        dc_w = np.array([self._read(stage) for _ in range(_READINGS_A_SCHEME)])
        unsteady = self.search.woken & (dc_w.std(axis=0) > _MOST_SCATTER * dc_w.mean(axis=0))
        for name in compress(self._bench.names, unsteady):
            if name not in self._unsteady:
                self._unsteady.add(name)
                text = "The readings of {name} scatter by over {most:.0%}, so its mean DC is uncertain."
                remedy = "Let its meter average over longer, or put a larger capacitor across its load."
                self._on_notice(Notice(Kind.INACCURATE, text, remedy, name=name, most=_MOST_SCATTER))
        return dc_w.mean(axis=0)

    def _read(self, stage: str) -> np.ndarray:
        self._on_reading(stage, dc_w := self._bench.read())
        return dc_w
