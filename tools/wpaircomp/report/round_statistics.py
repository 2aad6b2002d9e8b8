"""What a report needs of a run's rounds, gathered in one pass and in memory that does not grow with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from radio.aircomp.settings import MOST_PASSES
from radio.phy import ofdm
from radio.power.supply import SleepCircuit
from wpaircomp.record.layout import ALL_SENSORS, ERRORS
from wpaircomp.record.quantity_recipe import QuantityRecipe
from wpaircomp.record.round import path_gain_db
from wpaircomp.record.score import Errors
from wpaircomp.record.tally import Tally
from wpaircomp.report.binning import Binned, RunningMean, Sampled
from wpaircomp.report.nan_math import bounded_db, complex_numbers, decibels, numbers, quotient
from wpaircomp.report.voltage_trace import VoltageTrace

CAUSES = ("noise", "distortion", "phase", "gain")
ENERGIES = ("harvested_j", "payload_j", "pilot_j")
_AVERAGED = (*ENERGIES, "snr_db", "frequency_offset_hz")


class RoundStatistics(Tally):
    """The tally, with the means and the binned series that are drawn."""

    def __init__(
        self, names: Sequence[str], recipes: Sequence[QuantityRecipe], circuits: Sequence[SleepCircuit] = ()
    ) -> None:
        super().__init__(names, recipes)
        self.voltages = [VoltageTrace(circuit.turn_on_v, circuit.turn_off_v) for circuit in circuits]
        sensors, self.rows_per_round = len(names), 0
        self.failures = Binned(1)
        self.delays_samples, self.phases_deg, self.common_phase_deg = Sampled(), Sampled(), Sampled()
        self.gains_db = {"uplink": Sampled(), "downlink": Sampled()}
        self.symbols = Sampled(0.25)
        """Of rounds that did not fail: (2, symbols), as received and as wanted."""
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
        self._energies = Binned(len(vars(Errors())))
        self._diagnosis = RunningMean(1 + len(CAUSES))

    def add(self, entry: dict[str, Any]) -> None:
        rows, failed = int(entry["rows"]), entry["failure"] is not None
        if not 0 <= rows < 2**32:
            raise ValueError("an impossible number of rows")
        super().add(entry)
        self.rows_per_round = max(self.rows_per_round, rows)
        self._add_passes(entry["passes"])
        self.failures.add(np.array([float(failed)]))
        self._add_errors(entry, rows, failed)
        self._add_sensors(entry["sensors"])
        self._add_motion(entry.get("motion") or {})
        if (symbols := entry.get("symbols")) and not failed:
            received, wanted = complex_numbers(symbols["received"]), symbols["wanted"]
            unknown = np.full(len(received), np.nan)
            self.symbols.add(np.array([received, unknown if wanted is None else complex_numbers(wanted)]))
        if entry["spectra_w"] is not None:
            (self.failed_spectra_w if failed else self.spectra_w).add(numbers(entry["spectra_w"]))
        if (
            rows
            and entry["design"]
            and (not failed or self.shown is None or self.shown["failure"] is not None)
        ):
            self.shown = entry

    def _add_errors(self, entry: dict[str, Any], rows: int, failed: bool) -> None:
        wanted = float(numbers(entry["wanted_power"]))
        errors = Errors(**entry["energies"])
        if failed:  # it counts only over all sensors
            errors = Errors(
                wanted_all_sensors=errors.wanted_all_sensors, measured_all_sensors=errors.measured_all_sensors
            )
        self._energies.add(numbers(list(vars(errors).values())))
        diagnosis = entry["diagnosis"]
        if diagnosis:
            self._diagnosis.add(rows * numbers([wanted, *(diagnosis[cause] for cause in CAUSES)]))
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
        for trace, sensor in zip(self.voltages, sensors, strict=False):
            trace.add(sensor.get("voltages") or (), bool(sensor.get("brown_outs")))
        self.delays_samples.add(
            numbers([one["delay_samples"] if one["sounded"] else None for one in sensors])
        )
        for way, gains_db in self.gains_db.items():
            gains_db.add(np.array([path_gain_db(sensor[way]) for sensor in sensors]))
        self.phases_deg.add(np.degrees(numbers([sensor["phase_error_rad"] for sensor in sensors])))

    def _add_motion(self, motion: dict[str, Any]) -> None:
        row = numbers([motion.get(key) for key in ("doppler_hz", "change", "prediction_error")])
        self.motion.add(np.abs(row) ** (2, 1, 1))

    def wake_figures(self) -> dict[str, float]:
        """`wake_summary`, with gaps for what is unknown, and what a sensor pays in a wake for each round."""
        figures = {key: float(numbers(value)) for key, value in self.wake_summary().items()}
        wakes = figures["wakes"] - (self.first_wake["number"] if self.first_wake else 0)
        return figures | {
            "wake_j_per_round": float(quotient(figures["wake_j"] * wakes, self._later["rounds"]))
        }

    def mean_motion(self) -> tuple[float, float, float]:
        """The rms Doppler shift in hertz, and the change and the prediction's error in decibels."""
        squared, *shares = quotient(self.motion.total.sum(axis=0), self.motion.count.sum(axis=0))
        change_db, error_db = decibels(shares).tolist()
        return float(np.sqrt(squared)), change_db, error_db

    def errors_by_round_db(self) -> dict[str, np.ndarray]:
        """In the bins of `failures`: `ALL_SENSORS`, and each of `ERRORS` in the rounds that did not fail."""
        # A bin is unknown if any of its rounds is, for those tend to be the bad ones.
        totals = np.where(self._energies.count == self.failures.count, self._energies.total, np.nan)
        bins = [Errors(*energies).in_db() for energies in totals.tolist()]
        return {key: numbers([one[key] for one in bins]) for key in (ALL_SENSORS, *ERRORS)}

    def diagnosis_db(self) -> dict[str, float]:
        """Each of `CAUSES` and their total, over the power of the wanted sum. Empty if no round succeeded."""
        wanted, *causes = self._diagnosis.value
        if not wanted > 0:
            return {}
        levels = decibels(quotient([*causes, sum(causes)], wanted))
        return dict(zip((*CAUSES, "total"), levels.tolist(), strict=True))
