"""Whether sensors with capacitors can live on their harvest, worked out before the run.

A wake costs `E = awake_power_w * T + the amplifier's draw`, for the time T that the timetable gives it. The
interval that can be sustained is the largest `E / (DC - sleep_power_w)`, for the mean DC under the scenario's
charging scheme. A simulation knows its room for that. Of real radios, only the wake is known.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from radio.aircomp.charging import aimed_charge, blind_charges, harvests_w, principal_downlinks, single_beam_w
from radio.aircomp.settings import LinkSettings
from radio.nodes.server.wakes import ABSENT_SHARES
from radio.power.capacitor import Capacitor
from radio.power.charge import Charge
from radio.power.tones import counted_tones
from radio.sim.fading import Fading
from radio.sim.pauses import server_amplitudes
from radio.sim.world import World
from radio.units import db_to_ratio, w_to_dbm
from wpaircomp.record.notice import Kind, Notice
from wpaircomp.scenario.schema import MAX_CHARGE_S
from wpaircomp.scenario.waveform import waveform_notices
from wpaircomp.wording import listed, with_unit

_INSTANTS, _SPAN_S = 64, 300.0  # at which a room that moves is looked at
_MORE_POWER_DB = (1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25, 30, 40)
_SPARE = 1.02  # on the least capacitor that is advised, for the sleep before the wake
_OVERSIZED = 20  # wakes in one capacitor
_PATIENCE = 1.5  # times the calculated wait, since the server calls only now and then
_TOO_OFTEN = 0.9  # of the interval that can be sustained, under which wakes would surely be missed

_Beams: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Received powers, their shares of the time, and the fourth moments of their envelopes."""


@dataclass(frozen=True)
class PowerBudget:
    figures: dict[str, Any] = field(default_factory=dict)
    """For the summary. The sensor that sets a figure is named under the same key with `_by`."""
    notices: list[Notice] = field(default_factory=list)
    refusal: str = ""


def power_budget(settings: LinkSettings, world: World | None) -> PowerBudget:
    """`world` is None for real radios."""
    sleep, times, sensors = settings.sleep, settings.wake_times, settings.participants
    assert sleep is not None
    wakes_j = np.array([settings.wake_j(k, times.usual()) for k in sensors])
    longest_j = np.array([settings.wake_j(k, times.longest(), cold=True) for k in sensors])
    least_f = (
        _SPARE * longest_j * [sleep.circuits[k].capacitance_f / sleep.circuits[k].usable_j for k in sensors]
    )
    figures: dict[str, Any] = {"awake_s": times.samples(times.usual()) / settings.sample_rate_hz}

    def note_largest(key: str, values: np.ndarray) -> None:
        figures[key], figures[f"{key}_by"] = (
            float(values.max()),
            settings.sensor_names[sensors[int(values.argmax())]],
        )

    note_largest("wake_j", wakes_j)
    note_largest("least_capacitance_f", least_f)
    text = (
        "A wake takes {awake} and costs {wake} ({wake_j_by}). The least capacitor is {least} "
        "({least_capacitance_f_by})."
    )
    words = {"awake": with_unit(figures["awake_s"], "s"), "wake": with_unit(figures["wake_j"], "J")}
    words["least"] = with_unit(_rounded_up(figures["least_capacitance_f"]), "F")
    notices = [*waveform_notices(settings), Notice(Kind.POWER_BUDGET, text, **words, **figures)]
    shortfalls = least_f / _SPARE / [sleep.circuits[k].capacitance_f for k in sensors]
    if shortfalls.max() > 1:
        place = int(shortfalls.argmax())
        circuit = sleep.circuits[sensors[place]]
        refusal = (
            f"the capacitor of {settings.sensor_names[sensors[place]]} is too small: "
            f"{with_unit(circuit.capacitance_f, 'F')} holds {with_unit(circuit.usable_j, 'J')} between "
            "turn_on_v and "
            f"turn_off_v, and the longest wake, from cold, needs {with_unit(longest_j[place], 'J')}. Raise "
            f"sensors.capacitance_f to {with_unit(_rounded_up(least_f[place]), 'F')}"
        )
        return PowerBudget(figures, notices, refusal)
    if world is None:
        return PowerBudget(figures, notices)

    room = _Room(settings, world, sensors, wakes_j)
    from_empty_s, intervals_s = room.times_s(1.0)
    tones = room.tones
    unable = np.maximum(from_empty_s, intervals_s) > sleep.max_charge_s
    if unable.any():
        cause = room.why_not(unable, from_empty_s, intervals_s)
        if len(sensors) - unable.sum() < min(settings.quorum, len(sensors)):
            return PowerBudget(
                figures, notices, cause + ", or set link.quorum to begin without them" * (not unable.all())
            )
        notices.append(Notice(Kind.ABSENT, "In this setting, {cause}.", cause=cause))
        others = _Room(settings, world, np.array(sensors)[~unable].tolist(), wakes_j[~unable])
        intervals_s[~unable] = others.times_s(1.0)[1] / (1 - ABSENT_SHARES[True])
        tones = others.tones
    note_largest("wake_interval_s", np.where(unable, 0.0, intervals_s + figures["awake_s"]))
    note_largest("from_empty_s", np.where(unable, 0.0, from_empty_s))
    text = (
        "The harvest sustains a wake every {interval} ({wake_interval_s_by}). Under blind beams, the sensors "
        "first turn on after {start} ({from_empty_s_by})."
    )
    words = {
        "interval": with_unit(figures["wake_interval_s"], "s"),
        "start": with_unit(figures["from_empty_s"], "s"),
    }
    notices.append(Notice(Kind.POWER_BUDGET, text, **words, **figures))
    if sleep.tones == "best":
        figures["tones"] = tones
        text = "In this room, the charging should be quickest with {tones}."
        notices.append(Notice(Kind.POWER_BUDGET, text, tones=counted_tones(tones)))
    if (sleep.wake_interval_s or math.inf) < _TOO_OFTEN * figures["wake_interval_s"]:
        refusal = (
            f"link.wake_interval_s is {sleep.wake_interval_s:g}, and {figures['wake_interval_s_by']} takes "
            f"{words['interval']} to harvest a wake. Raise it to "
            f"{_rounded_up(figures['wake_interval_s']):g}, or leave it out"
        )
        return PowerBudget(figures, notices, refusal)
    return PowerBudget(figures, notices)


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / step) * step


class _Room:
    """The very channels and gain errors that the medium draws with this seed. Arrays are by participant."""

    def __init__(
        self, settings: LinkSettings, world: World, sensors: Sequence[int], wakes_j: np.ndarray
    ) -> None:
        assert settings.sleep is not None
        self._settings, self._sensors, self._wakes_j = settings, sensors, wakes_j
        self._sleep = settings.sleep
        self.tones = 1
        """Of the last plan that `harvests_w` made."""
        self._circuits = [settings.sleep.circuits[k] for k in self._sensors]
        self._sleeps_w = np.array([circuit.sleep_power_w for circuit in self._circuits])
        fading = Fading.of(world)
        fading.enter(0)
        downlinks = fading.skip(0, _SPAN_S, _INSTANTS if fading.grid else 1) * server_amplitudes(world)
        self._downlinks = downlinks[:, self._sensors].swapaxes(0, 1)

    def _exposures(self, charge: Charge, gain: float) -> list[_Beams]:
        """Each sensor's, over all the instants and beams."""
        shares = np.tile(charge.shares, self._downlinks.shape[1]) / self._downlinks.shape[1]
        return [
            (gain * charge.received_w(own).ravel(), shares, charge.moments(own).ravel())
            for own in self._downlinks
        ]

    def harvests_w(self, gain: float) -> np.ndarray:
        """At `turn_on_v`, with that many times the server's power. Further plans allow for motion."""
        correlations = self._downlinks.mT @ self._downlinks.conj() / self._downlinks.shape[1]
        aims = principal_downlinks(gain * correlations)
        for _ in range(1 if self._downlinks.shape[1] == 1 else 3):
            charge = aimed_charge(self._settings, self._sensors, aims, self._wakes_j)
            true_w = self._dc_w(self._exposures(charge, gain))
            planned_w = harvests_w(self._settings, self._sensors, aims, charge)
            aims = aims * np.clip(true_w / np.maximum(planned_w, 1e-30), 1 / 3, 3)[:, None] ** 0.3
        self.tones = charge.usual_tones
        return true_w

    def _dc_w(self, exposures: list[_Beams]) -> np.ndarray:
        each = zip(self._sensors, exposures, self._circuits, strict=True)
        return np.array(
            [
                self._settings.supply(k).charging_w(own_w, shares, circuit.turn_on_v, moments)
                for k, (own_w, shares, moments), circuit in each
            ]
        )

    def times_s(self, gain: float) -> tuple[np.ndarray, np.ndarray]:
        """Until it first turns on, and to harvest a wake."""
        net_w = self.harvests_w(gain) - self._sleeps_w
        intervals_s = np.divide(self._wakes_j, net_w, out=np.full(len(net_w), np.inf), where=net_w > 0)
        each_s = [self._from_empty_s(charge, gain) for charge in blind_charges(self._settings)]
        return min(each_s, key=lambda own_s: sorted(own_s, reverse=True)), intervals_s

    def _from_empty_s(self, charge: Charge, gain: float) -> np.ndarray:
        blind = zip(self._sensors, self._exposures(charge, gain), strict=True)
        capacitors = ((Capacitor(self._settings.supply(k), defaultdict(float)), own) for k, own in blind)
        return np.array([capacitor.time_to_turn_on_s(*own) for capacitor, own in capacitors])

    def why_not(self, unable: np.ndarray, from_empty_s: np.ndarray, intervals_s: np.ndarray) -> str:
        """The cause for the first of them, and the remedies."""
        settings, most_s, place = self._settings, self._sleep.max_charge_s, int(np.argmax(unable))
        names = [settings.sensor_names[k] for k in np.compress(unable, self._sensors)]
        best_w = settings.power_w * np.max(np.sum(np.abs(self._downlinks[place]) ** 2, axis=1))
        alone_w = single_beam_w(settings, self._sensors[place], best_w, self._circuits[place].turn_on_v)
        harvest_w, sleep_w, remedies = self.harvests_w(1.0)[place], self._sleeps_w[place], []
        if not alone_w:
            cause = (
                f"receives at most {w_to_dbm(max(best_w, 1e-30)):.0f} dBm, at which the rectifier does not "
                "reach sensors.turn_on_v"
            )
        elif from_empty_s[place] > most_s and harvest_w > sleep_w:
            cause = "would not turn on within link.max_charge_s under the blind beams of a cold start"
            remedies.append("begin with a higher sensors.initial_v")
            if self._circuits[place].usable_j > _OVERSIZED * self._wakes_j[place]:
                remedies.append("lower sensors.capacitance_f, which holds far more than a wake needs")
        elif sleep_w and harvest_w <= sleep_w:
            harvest_w = max(harvest_w, free_w := self._without_sleep_w())
            cause = (
                f"harvests {with_unit(harvest_w, 'W')} beside the others, and sleeps on "
                f"{with_unit(sleep_w, 'W')}"
            )
            if free_w > 0:
                remedies.append(f"lower sensors.sleep_power_w well under {with_unit(free_w, 'W')}")
        else:
            cause = (
                f"would take longer than link.max_charge_s to harvest a wake, at {with_unit(harvest_w, 'W')}"
            )
        enough_db = next(
            (db for db in _MORE_POWER_DB if np.max(self.times_s(db_to_ratio(db))) < most_s / 10), None
        )
        if enough_db:
            remedies.insert(
                0, f"raise server.power_dbm to {w_to_dbm(settings.antenna_power_w) + enough_db:.3g}"
            )
        if (needed_s := _PATIENCE * max(from_empty_s.max(), intervals_s.max())) < MAX_CHARGE_S:
            remedies.append(f"raise link.max_charge_s to {_rounded_up(needed_s):.0f}")
        remedies.append("bring the sensors nearer")
        remedy = ", or ".join(remedies)
        return f"{listed(names)} cannot live on the harvest: {names[0]} {cause}. To mend that, {remedy}"

    def _without_sleep_w(self) -> float:
        """The most that the weakest could harvest, if all were charged alike."""
        awake = [replace(circuit, sleep_power_w=0.0) for circuit in self._sleep.circuits]
        settings = self._settings.model_copy(
            update={"sleep": self._sleep.model_copy(update={"circuits": awake})}
        )
        charge = aimed_charge(settings, self._sensors, self._downlinks[:, 0], np.ones(len(self._sensors)))
        return float(self._dc_w(self._exposures(charge, 1.0)).min())
