"""What a report needs of a run's rounds, gathered in one pass and in memory that does not grow with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from radio.aircomp.settings import MOST_PASSES
from radio.phy import ofdm
from wpaircomp.record.layout import ALL_SENSORS, ERRORS, is_incomplete
from wpaircomp.report.binning import Binned, RunningMean
from wpaircomp.report.nan_math import bounded_db, decibels, numbers, quotient

CAUSES = ("noise", "distortion", "phase", "gain")
ENERGIES = ("harvested_j", "payload_j", "pilot_j")
_AVERAGED = (*ENERGIES, "snr_db", "frequency_offset_hz")
_MOST_EVENTS = 500  # a cause may quote a number, so that every round has a new one


@dataclass
class Event:
    count: int
    first_round: int | None


class RoundStatistics:
    """Counts, means and binned series, to which each line of rounds.jsonl is added in turn."""

    def __init__(self, sensors: int) -> None:
        self.rounds = 0
        self.failed = 0
        self.incomplete = 0
        self.rows = self.rows_per_round = 0
        self.cycles = self.payloads = 0
        self.events: dict[tuple[str, str], Event] = {}
        """By kind and text."""
        self.absences = np.zeros(sensors, int)
        self.last_reasons: dict[int, str] = {}
        self.failures = Binned(1)
        self.delays_samples = Binned(sensors)
        self.phases_deg = Binned(sensors)
        self.common_phase_deg = Binned(1)
        self.motion = Binned(3)
        """The square of the rms Doppler shift, the channels' change and the prediction's error."""
        self.spectra_w = RunningMean(2, ofdm.FFT_SIZE)
        self.failed_spectra_w = RunningMean(2, ofdm.FFT_SIZE)
        """Apart, since one burst of interference would outweigh all the other rounds."""
        self.by_sensor = {key: RunningMean(sensors) for key in _AVERAGED}
        self.shown: dict[str, Any] | None = None
        """The last round that succeeded, or failing that the last with a design."""
        self.sums_by_pass = np.zeros(MOST_PASSES, int)
        """How many of the groups' sums took a first payload, a second, and so on."""
        self._by_pass = RunningMean(MOST_PASSES)
        self._errors = Binned(len(ERRORS))
        self._wanted = Binned(len(ERRORS))
        self._all_sensors = Binned(2)  # the error's energy, and the wanted sum's
        self._causes = RunningMean(1 + len(CAUSES))

    def add(self, entry: dict[str, Any]) -> None:
        rows, failed = int(entry["rows"]), entry["failure"] is not None
        if not 0 <= rows < 2**32:
            raise ValueError("an impossible number of rows")
        self.rounds += 1
        self.failed += failed
        self.incomplete += is_incomplete(entry, (sensor["contributed"] for sensor in entry["sensors"]))
        self.rows += rows
        self.rows_per_round = max(self.rows_per_round, rows)
        self.cycles = max(self.cycles, *(int(numbers(one["cycle"])) + 1 for one in (entry, *entry["passes"])))
        self.payloads += int(entry["payloads"])
        self._add_passes(entry["passes"])
        self.failures.add(np.array([float(failed)]))
        self._add_errors(entry, rows, failed)
        self._add_sensors(entry["sensors"])
        self._add_motion(entry.get("motion") or {})
        self._add_events(entry, failed)
        if entry["spectra_w"] is not None:
            (self.failed_spectra_w if failed else self.spectra_w).add(numbers(entry["spectra_w"]))
        if (
            rows
            and entry["design"]
            and (not failed or self.shown is None or self.shown["failure"] is not None)
        ):
            self.shown = entry

    def _add_events(self, entry: dict[str, Any], failed: bool) -> None:
        for kind, texts in (
            ("Round failed", [entry["failure"]] if failed else []),
            ("Attempt repeated", entry["repeated"]),
            ("Incident", entry["incidents"]),
        ):
            for text in texts:
                key = kind, str(text)
                if key not in self.events and len(self.events) >= _MOST_EVENTS:
                    key = kind, "others"
                self.events.setdefault(key, Event(0, self.rounds)).count += 1

    def _add_errors(self, entry: dict[str, Any], rows: int, failed: bool) -> None:
        wanted = float(numbers(entry["wanted_power"]))
        ratios = 10 ** (bounded_db([entry[key] for key in ERRORS]) / 10)
        energies = np.full(len(ERRORS), np.nan) if failed else ratios * wanted * rows
        self._errors.add(energies)
        self._wanted.add(np.where(np.isnan(energies), np.nan, wanted * rows))
        powers = entry.get("all_sensors", {})
        self._all_sensors.add(rows * numbers([powers.get("error_power"), powers.get("wanted_power")]))
        diagnosis = entry["diagnosis"]
        if diagnosis:
            self._causes.add(rows * numbers([wanted, *(diagnosis[cause] for cause in CAUSES)]))
        self.common_phase_deg.add(np.degrees(numbers([diagnosis["common_phase_rad"] if diagnosis else None])))

    def _add_passes(self, passes: list[dict[str, Any]]) -> None:
        """A sum that took fewer passes keeps its last error through the others."""
        for group in {one["group"] for one in passes}:
            levels_db = [one.get("estimated_nmse_db") for one in passes if one["group"] == group]
            self.sums_by_pass[: len(levels_db)] += 1
            levels_db += levels_db[-1:] * (MOST_PASSES - len(levels_db))
            self._by_pass.add(10 ** (bounded_db(levels_db) / 10))

    def errors_by_pass_db(self) -> np.ndarray:
        """The server's estimate after each pass, up to the last that any sum took."""
        return decibels(self._by_pass.value[: np.count_nonzero(self.sums_by_pass)])

    def _add_sensors(self, sensors: list[dict[str, Any]]) -> None:
        for key, mean in self.by_sensor.items():
            mean.add(numbers([sensor[key] for sensor in sensors]))
        self.delays_samples.add(
            numbers([one["delay_samples"] if one["sounded"] else None for one in sensors])
        )
        self.phases_deg.add(np.degrees(numbers([sensor["phase_error_rad"] for sensor in sensors])))
        for index, sensor in enumerate(sensors):
            if sensor["reason"] is not None:
                self.absences[index] += 1
                self.last_reasons[index] = str(sensor["reason"])

    def _add_motion(self, motion: dict[str, Any]) -> None:
        row = numbers([motion.get(key) for key in ("doppler_hz", "change", "prediction_error")])
        self.motion.add(np.abs(row) ** (2, 1, 1))

    def mean_motion(self) -> tuple[float, float, float]:
        """The rms Doppler shift in hertz, and the change and the prediction's error in decibels."""
        squared, *shares = quotient(self.motion.total.sum(axis=0), self.motion.count.sum(axis=0))
        change_db, error_db = decibels(shares).tolist()
        return float(np.sqrt(squared)), change_db, error_db

    def errors_by_round_db(self) -> dict[str, np.ndarray]:
        """In the bins of `failures`: `ALL_SENSORS`, and each of `ERRORS` in the rounds that did not fail."""
        levels = decibels(quotient(self._errors.total, self._wanted.total))
        return {
            ALL_SENSORS: decibels(quotient(*self._all_sensors_energies().T)),
            **dict(zip(ERRORS, levels.T, strict=True)),
        }

    def errors_db(self) -> dict[str, float]:
        """Energies are added, not decibels, as in summary.json."""
        levels = decibels(quotient(self._errors.total.sum(axis=0), self._wanted.total.sum(axis=0)))
        return {
            ALL_SENSORS: float(decibels(quotient(*self._all_sensors_energies().sum(axis=0)))),
            **dict(zip(ERRORS, levels.tolist(), strict=True)),
        }

    def _all_sensors_energies(self) -> np.ndarray:
        """A bin is unknown if any of its rounds is, for those tend to be the bad ones."""
        known = self._all_sensors.count == self.failures.count
        return np.where(known, self._all_sensors.total, np.nan)

    def diagnosis_db(self) -> dict[str, float]:
        """Each of `CAUSES` and their total, over the power of the wanted sum. Empty if no round succeeded."""
        wanted, *causes = self._causes.value
        if not wanted > 0:
            return {}
        levels = decibels(quotient([*causes, sum(causes)], wanted))
        return dict(zip((*CAUSES, "total"), levels.tolist(), strict=True))
