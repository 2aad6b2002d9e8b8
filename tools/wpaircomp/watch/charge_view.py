"""Following the folder of `wpaircomp charge`."""

import csv
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from wpaircomp.record.charge_folder import READINGS, read_description
from wpaircomp.report.binning import Binned
from wpaircomp.report.nan_math import decibels, numbers, quotient
from wpaircomp.watch.sensor_rows import level
from wpaircomp.watch.tail import Tail
from wpaircomp.watch.view import Row, Verdict, View, clock_time, colour_of, ending, origin_of
from wpaircomp.wording import counted, listed, with_unit

_LATEST_READINGS, _MOST_STAGES, _MOST_BYTES = 600, 50, 2**19
_DARK = 1e-3  # of the highest reading so far. A meter without DC reads noise, and not zero
_LEAST_SILENCE_S, _SILENT_READINGS = 3.0, 8
_HOLD = "hold"
_DOING = {"search": "Searching for beams", "compare": "Comparing the schemes", _HOLD: "Holding the beams"}


class ChargeView:
    def __init__(self, folder: Path) -> None:
        self._folder, self._description = folder, read_description(folder)
        self._names = [str(name) for name in self._description["rectennas"]]
        self._readings = Tail(folder / READINGS, _MOST_BYTES)
        self._has_header, self._written, self._count, self._damaged = False, True, 0, 0
        self._latest: deque[np.ndarray] = deque(maxlen=_LATEST_READINGS)  # the time, radiated and DC watts
        self._whole_run = Binned(2 + len(self._names))
        self._stages: deque[tuple[float, str]] = deque(maxlen=_MOST_STAGES)
        self._highest_w = 0.0
        self._dark: list[str] = []

    def refresh(self, written: bool) -> None:
        """`written` is whether a process held the folder just before."""
        self._written, self._description = written, read_description(self._folder)
        for cells in csv.reader(line.decode(errors="replace") + "\n" for line in self._readings.lines()):
            if self._has_header:
                try:
                    time_s, stage, *watts = cells
                    self._add(stage, numbers([time_s, *watts]).reshape(2 + len(self._names)))
                except ValueError:
                    self._damaged += 1
            self._has_header = True

    def _add(self, stage: str, row: np.ndarray) -> None:
        if np.isnan(row).any():
            raise ValueError
        self._latest.append(row)
        self._whole_run.add(row)
        self._count += 1
        self._highest_w = max(self._highest_w, row[2:].max())
        if stage == "follow":  # a part of the holding, in which a beam may be for one rectenna alone
            return
        dark = (row[2:] <= _DARK * self._highest_w) & (stage == _HOLD)
        self._dark = [name for name, is_dark in zip(self._names, dark, strict=True) if is_dark]
        if not self._stages or self._stages[-1][1] != stage:
            self._stages.append((row[0], stage))

    def view(self) -> View:
        about = self._description
        status, simulated = str(about["status"]), bool(about["simulated"])
        view = View(
            Verdict("idle", "No reading yet"),
            (status != "running" or not self._written) and not self._readings.is_behind,
            simulated,
            origin_of(simulated, about.get("backend")),
            events=[f"At {clock_time(time_s)}: {stage}" for time_s, stage in reversed(self._stages)],
            warnings=[str(line) for line in about.get("warnings", ())],
        )
        if self._damaged:
            view.warnings.append(f"{READINGS} has {counted(self._damaged, 'damaged line')}.")
        if self._stages:
            self._add_readings(view)
            view.verdict = self._health()
        if view.ended and status != "finished":
            view.verdict = ending(status, about.get("error"))
        elif view.ended:
            view.verdict = self._darkness("Finished, with almost") or Verdict("good", "Finished")
        return view

    def _darkness(self, opening: str) -> Verdict | None:
        return Verdict("bad", f"{opening} no DC from {listed(self._dark, 4)}") if self._dark else None

    def _health(self) -> Verdict:
        silent_s, stage = time.time() - self._readings.path.stat().st_mtime, self._stages[-1][1]
        if silent_s > max(_LEAST_SILENCE_S, _SILENT_READINGS * self._latest[-1][0] / self._count):
            return Verdict("poor", f"No reading for {silent_s:.0f} s")
        doing = _DOING.get(stage.partition(" ")[0], stage)
        return self._darkness("Almost") or Verdict("good" if stage == _HOLD else "idle", doing)

    def _add_readings(self, view: View) -> None:
        about, (time_s, radiated_w, *dc_w) = self._description, self._latest[-1].tolist()
        view.figures = {
            "Time": clock_time(time_s),
            "Readings": f"{self._count:,}",
            **{key.capitalize(): str(about[key]) for key in ("scheme", "tones") if key in about},
            f"Radiated ({about['powers']})": with_unit(radiated_w, "W"),
            "All the DC": with_unit(max(sum(dc_w), 0.0), "W"),
        }
        for index, (name, own_w) in enumerate(zip(self._names, dc_w, strict=True)):
            cells = {
                "Rectenna": name,
                "Measured DC": with_unit(max(own_w, 0.0), "W"),
                "Level": level(float(decibels(own_w / 1e-3)), "dBm"),
                "Remark": "almost no DC" * (name in self._dark),
            }
            view.rows.append(Row(cells, "bad" if name in self._dark else "good", colour_of(index)))
        view.plots["dc"] = self._lines(np.array(self._latest))
        if self._count > len(self._latest):
            view.plots["whole_dc"] = self._lines(quotient(self._whole_run.total, self._whole_run.count))

    def _lines(self, rows: np.ndarray) -> dict[str, Any]:
        return {
            "time_s": [rows[:, 0].round(3)] * len(self._names),
            "dc_uw": (1e6 * rows[:, 2:].T).round(6),
            "colour": list(map(colour_of, range(len(self._names)))),
        }
