"""Following the folder of `wpaircomp charge`."""

import csv
import json
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from wpaircomp.files.formats import refuse_later_version
from wpaircomp.report.binning import Binned
from wpaircomp.report.nan_math import decibels, numbers, quotient
from wpaircomp.watch.sensor_rows import level
from wpaircomp.watch.tail import Tail
from wpaircomp.watch.view import Row, Verdict, View, clock_time, colour_of, ending, origin_of
from wpaircomp.wording import listed, with_unit

FORMAT_VERSION, DESCRIPTION, READINGS = 1, "charge.json", "dc.csv"
_LATEST_READINGS, _MOST_STAGES, _MOST_BYTES = 600, 50, 2**19
_DOING = {
    "ramp": "Raising the power",
    "search": "Searching for beams",
    "compare": "Comparing the schemes",
    "hold": "Holding the beams",
    "follow": "Following a change of the channels",
}


def read_description(folder: Path) -> dict[str, Any]:
    description = json.loads((folder / DESCRIPTION).read_bytes())
    refuse_later_version(folder / DESCRIPTION, description["format_version"], FORMAT_VERSION)
    return description


class ChargeView:
    def __init__(self, folder: Path) -> None:
        self._folder, self._description = folder, read_description(folder)
        self._names = [str(name) for name in self._description["rectennas"]]
        self._readings = Tail(folder / READINGS, _MOST_BYTES)
        self._has_header, self._written, self._count = False, True, 0
        self._latest: deque[np.ndarray] = deque(maxlen=_LATEST_READINGS)  # the time, radiated and DC watts
        self._whole_run = Binned(2 + len(self._names))
        self._stages: deque[tuple[float, str]] = deque(maxlen=_MOST_STAGES)

    def refresh(self, written: bool) -> None:
        """`written` is whether a process held the folder just before."""
        self._written, self._description = written, read_description(self._folder)
        for cells in csv.reader(line.decode(errors="replace") + "\n" for line in self._readings.lines()):
            if self._has_header:
                time_s, stage, *watts = cells
                self._latest.append(numbers([time_s, *(cell or None for cell in watts)]))
                self._whole_run.add(self._latest[-1])
                self._count += 1
                if not self._stages or self._stages[-1][1] != stage:
                    self._stages.append((float(time_s), stage))
            self._has_header = True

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
        if self._latest:
            self._add_readings(view)
        if view.ended:
            finished = status == "finished"
            view.verdict = Verdict("good", "Finished") if finished else ending(status, about.get("error"))
        return view

    def _add_readings(self, view: View) -> None:
        (time_s, radiated_w, *dc_w), stage = self._latest[-1].tolist(), self._stages[-1][1]
        holding = stage == "hold"  # before that, a beam may well be for another rectenna
        dark = [name for name, own_w in zip(self._names, dc_w, strict=True) if holding and not own_w > 0]
        view.verdict = Verdict("good" if holding else "idle", _DOING.get(stage.split()[0], f"Stage: {stage}"))
        if dark:
            view.verdict = Verdict("bad", f"No DC from {listed(dark, 4)}")
        view.figures = {"Time": clock_time(time_s), "Stage": stage, "Readings": f"{self._count:,}"}
        view.figures["Radiated"] = with_unit(radiated_w, "W")
        for index, (name, own_w) in enumerate(zip(self._names, dc_w, strict=True)):
            cells = {"Rectenna": name, "Measured DC": "" if np.isnan(own_w) else with_unit(own_w, "W")}
            cells |= {
                "Level": level(float(decibels(own_w / 1e-3)), "dBm"),
                "Remark": "no DC" * (name in dark),
            }
            view.rows.append(Row(cells, "bad" if name in dark else "good", colour_of(index)))
        view.plots["dc"] = self._lines(np.array(self._latest))
        if self._count > len(self._latest):
            view.plots["whole_dc"] = self._lines(quotient(self._whole_run.total, self._whole_run.count))

    def _lines(self, rows: np.ndarray) -> dict[str, Any]:
        return {
            "time_s": [rows[:, 0].round(3)] * len(self._names),
            "dc_dbm": decibels(rows[:, 2:].T / 1e-3).round(2),
            "colour": list(map(colour_of, range(len(self._names)))),
        }
