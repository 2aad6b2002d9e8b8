"""Following a run's folder: its latest rounds in full, and of the others only the errors."""

import csv
import math
import time
from collections import deque
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wpaircomp.record import layout
from wpaircomp.record.reading import open_run
from wpaircomp.record.round import RoundRecord, path_gain_db
from wpaircomp.report.binning import Binned
from wpaircomp.report.nan_math import bounded_db, decibels, numbers, quotient
from wpaircomp.watch.sensor_rows import NEAR_CLIPPING_DBFS, absence, level, sensor_rows
from wpaircomp.watch.tail import Tail
from wpaircomp.watch.view import Verdict, View, clock_time, colour_of, ending, origin_of
from wpaircomp.wording import counted, listed

LATEST_ROUNDS = 600
_LATEST_BYTES, _SCORES_BYTES = 8 * 2**20, 2**18  # that one look reads, which takes a few tenths of a second
_RECENT_ROUNDS = 10  # that must be complete for the link to be well
_MOST_EVENTS, _MOST_SYMBOLS, _MOST_GAINS = 50, 160, 4800
_LEAST_SILENCE_S, _SILENT_ROUNDS = 1.5, 4
_ERRORS = (layout.ALL_SENSORS, "nmse_db", "estimated_nmse_db")


class _Brief(NamedTuple):
    """What is kept of each of the latest rounds."""

    round: int
    errors_db: np.ndarray
    uplinks_db: np.ndarray
    incomplete: bool


class RunView:
    def __init__(self, folder: Path) -> None:
        self._run = open_run(folder)
        self._names = [str(name) for name in self._run.description["sensors"]]
        self._rounds = Tail(folder / layout.ROUNDS, _LATEST_BYTES, skips=True)
        self._scores = Tail(folder / "rounds.csv", _SCORES_BYTES)
        self._score_columns: list[str] = []
        self._whole_run = Binned(len(_ERRORS))
        self._latest: deque[_Brief] = deque(maxlen=LATEST_ROUNDS)
        self._symbols: deque[tuple[complex, complex]] = deque(maxlen=_MOST_SYMBOLS)
        self._events: dict[str, tuple[int, int]] = {}  # the last round and the count, the oldest first
        self._absent: dict[int, str] = {}
        self._last: RoundRecord | None = None
        self._sampled: RoundRecord | None = None  # the last that has spectra
        self._written, self._damaged, self._symbols_round = True, 0, 0

    def refresh(self, written: bool) -> None:
        """`written` is whether a process held the folder just before."""
        self._written, self._run = written, open_run(self._run.path)
        for line in self._rounds.lines()[-LATEST_ROUNDS:]:
            if entry := self._run.read_round(line):
                self._add(entry)
            else:
                self._damaged += 1
        for row in csv.reader(line.decode("utf-8-sig", "replace") for line in self._scores.lines()):
            if not self._score_columns:
                self._score_columns = row
            elif len(row) == len(self._score_columns):
                cells = dict(zip(self._score_columns, row, strict=True))
                self._whole_run.add(10 ** (bounded_db([cells.get(key) or None for key in _ERRORS]) / 10))

    def _add(self, entry: RoundRecord) -> None:
        self._last, failure = entry, entry["failure"]
        errors_db = numbers([entry.get(key) for key in _ERRORS])
        if failure:  # it has no values, and so counts only over all sensors
            errors_db[1:] = np.nan
        uplinks_db = np.array([path_gain_db(sensor["uplink"]) for sensor in entry["sensors"]])
        self._latest.append(_Brief(entry["round"], errors_db, uplinks_db, layout.is_incomplete(entry)))
        if entry["spectra_w"] is not None:
            self._sampled = entry
        if (symbols := entry.get("symbols")) and not failure:
            received, wanted, self._symbols_round = symbols["received"], symbols["wanted"], entry["round"]
            self._symbols.extend(zip(received, received * np.nan if wanted is None else wanted, strict=True))
        self._note_events(entry)

    def _note_events(self, entry: RoundRecord) -> None:
        absent = {k: why for k in range(len(self._names)) if (why := absence(entry, k))}
        texts = [f"an attempt was repeated, because {why}" for why in entry["repeated"]]
        texts += entry["incidents"]
        for index, (name, sensor) in enumerate(zip(self._names, entry["sensors"], strict=True)):
            texts += [f"{name}: {text}" for text in sensor["incidents"] or ()]
            if (index in absent) != (index in self._absent):
                texts.append(f"{name} dropped out: {absent[index]}" if index in absent else f"{name} is back")
        texts += [f"the round failed: {entry['failure']}"] * bool(entry["failure"])
        self._absent = absent
        for text in texts:
            self._events[text] = entry["round"], self._events.pop(text, (0, 0))[1] + 1
        self._events = dict(list(self._events.items())[-_MOST_EVENTS:])

    def view(self) -> View:
        description, summary = self._run.description, self._run.summary
        simulated = bool(description["simulated"]) or layout.has_virtual(description.get("radios", {}))
        status = str(summary.get("status", "running"))
        ended = status != "running" or not self._written
        events = [
            f"Round {number:,}: {text}" + f" ({count:,} times)" * (count > 1)
            for text, (number, count) in reversed(self._events.items())
        ]
        events += [
            f"Earlier: {text} ({counted(count, 'time')})"
            for text, count in summary.get("incidents", {}).items()
            if text not in self._events
        ]
        warnings = [str(line) for line in summary.get("warnings", ())]
        if self._damaged:
            warnings.append(f"{layout.ROUNDS} has {counted(self._damaged, 'damaged line')}.")
        return View(
            self._outcome(status) if ended else self._silence() or self._health(),
            ended,
            simulated,
            origin_of(simulated, summary.get("backend")),
            self._figures(),
            sensor_rows(self._last, self._names, description["link"]) if self._last else [],
            events[:_MOST_EVENTS],
            warnings,
            self._plots(),
            self._old_plots(),
        )

    def _old_plots(self) -> dict[str, int]:
        rounds = dict.fromkeys(("symbols", "symbol_errors"), self._symbols_round)
        rounds |= dict.fromkeys(("spectrum", "levels"), self._sampled["round"] if self._sampled else 0)
        newest = self._last["round"] if self._last else 0
        return {name: number for name, number in rounds.items() if 0 < number <= newest - _RECENT_ROUNDS}

    def _silence(self) -> Verdict | None:
        """When no round has come for a while."""
        link, written_at = self._run.description["link"], self._rounds.path.stat().st_mtime
        silent_s = time.time() - written_at
        if self._last is None:
            doing = "Charging" if link.get("sleep") else "Setting up"
            return Verdict("idle", f"{doing if link['rounds'] else 'The Link is open'}: no round yet")
        started = datetime.fromisoformat(self._run.description["started"]).timestamp()
        if silent_s < max(_LEAST_SILENCE_S, _SILENT_ROUNDS * (written_at - started) / self._last["round"]):
            return None
        health, text = self._health()
        if link["rounds"] is None:
            return Verdict(health, f"{text}. Waiting for the next call")
        last = "" if health == "good" else f". {text}"
        return Verdict("bad" if health == "bad" else "poor", f"No round for {silent_s:.0f} s{last}")

    def _health(self) -> Verdict:
        assert self._last is not None
        names, reasons = [self._names[k] for k in self._absent], set(self._absent.values())
        missing = f"{listed(names, 4)} {'are' if names[1:] else 'is'} missing"
        if why := self._last["failure"]:
            return Verdict("bad", f"{missing}. " * bool(names) + f"The last round failed: {why}")
        if names:
            return Verdict("bad", missing + (f": {reasons.pop()}" if len(reasons) == 1 else ""))
        recent = list(self._latest)[-_RECENT_ROUNDS:]
        if lacking := sum(one.incomplete for one in recent):
            return Verdict("poor", f"Incomplete: {lacking} of the last {counted(len(recent), 'round')}")
        error_db, most = self._error_db()[1], self._run.description["link"]["max_nmse"]
        if error_db > decibels(most):
            return Verdict("poor", f"The error is {level(error_db)}, which is above link.max_nmse_db")
        peaks_dbfs = numbers((self._sampled or {}).get("rx_peaks_dbfs") or [])
        if (peaks_dbfs > NEAR_CLIPPING_DBFS).any():
            return Verdict("poor", "The server's receiver is near clipping")
        return Verdict("good", "The link is well")

    def _outcome(self, status: str) -> Verdict:
        summary = self._run.summary
        health, text = (
            Verdict("good", "Finished") if status == "done" else ending(status, summary.get("cause"))
        )
        if health == "bad" or not summary.get("rounds"):
            return Verdict(health, text)
        failed, rounds = summary["failed_rounds"], counted(summary["rounds"], "round")
        if not (lacking := summary.get("incomplete_rounds", failed)):
            last = self._health() if self._last else None
            if last and last.health != "good":
                return Verdict("poor", f"{text}. {last.text}")
            return Verdict(health, f"{text}: every round was complete")
        absent = [name for name, own in summary["sensors"].items() if own["rounds_absent"]]
        text += f": {lacking:,} of {rounds} {'was' if lacking == 1 else 'were'} incomplete"
        text += f", some without {listed(absent, 4)}" * bool(absent)
        return Verdict("bad" if failed == summary["rounds"] else "poor", text)

    def _error_db(self) -> tuple[int, float]:
        """Of the last round: the place in `_ERRORS` of the first that is known, and its level."""
        known = (one for one in enumerate(self._latest[-1].errors_db.tolist()) if not math.isnan(one[1]))
        return next(known, (0, math.nan))

    def _figures(self) -> dict[str, str]:
        summary, last = self._run.summary, self._last
        if last is None:
            return {}
        planned, duration_s = summary.get("planned_rounds"), summary.get("duration_s")
        place, error_db = self._error_db()
        name = ("Error", "Error of those heard", "Estimated error")[place]
        figures = {
            "Round": f"{last['round']:,}" + (f" of {planned:,}" if planned and not duration_s else ""),
            "Air time": clock_time(summary.get("air_time_s", 0.0)),
            name: level(error_db) or "unknown",
            f"{name} so far": level(summary.get(_ERRORS[place])) or "unknown",
            "Failed rounds": f"{summary.get('failed_rounds', 0):,}",
            "Air lost": f"{summary.get('lost_air_share', 0.0):.1%}",
        }
        if duration_s:
            figures["Air time"] += f" of {clock_time(duration_s)}"
        return figures

    def _plots(self) -> dict[str, dict[str, Any]]:
        if not self._latest:
            return {}
        rounds, errors_db, uplinks_db, _ = map(np.array, zip(*self._latest, strict=True))
        # By the rounds' own numbers, so that the lines do not flicker as they move.
        shown = rounds % math.ceil(uplinks_db.size / _MOST_GAINS) == 0
        plots: dict[str, dict[str, Any]] = {
            "errors": {"round": rounds, **dict(zip(_ERRORS, errors_db.T, strict=True))},
            "gains": {
                "round": [rounds[shown]] * len(self._names),
                "gain_db": uplinks_db[shown].T.round(2),
                "colour": list(map(colour_of, range(len(self._names)))),
            },
        }
        if self._sampled:
            plots |= self._of_samples(self._sampled)
        if self._symbols:
            received, wanted = np.array(self._symbols).T
            plots["symbols"] = {"i": received.real, "q": received.imag}
            plots["symbols"] |= {"wanted_i": wanted.real, "wanted_q": wanted.imag}
            if not np.isnan(errors := received - wanted).all():
                plots["symbol_errors"] = {"i": errors.real.round(6), "q": errors.imag.round(6)}
        if rounds[0] > 1 and len(whole := self._whole_run):
            levels_db = decibels(quotient(whole.total, whole.count)).round(2)
            plots["whole_run"] = {"round": whole.rounds, **dict(zip(_ERRORS, levels_db.T, strict=True))}
        return plots

    def _of_samples(self, entry: RoundRecord) -> dict[str, dict[str, Any]]:
        payload_dbm, silence_dbm = decibels(numbers(entry["spectra_w"]) / 1e-3).round(1)
        rate_hz = self._run.description["link"]["sample_rate_hz"]
        offsets_khz = np.fft.fftshift(np.fft.fftfreq(len(payload_dbm), 1e3 / rate_hz))
        plots = {"spectrum": {"offset_khz": offsets_khz, "payload": payload_dbm, "silence": silence_dbm}}
        if peaks := entry.get("rx_peaks_dbfs"):
            peaks_dbfs = numbers(peaks)
            colours = np.where(peaks_dbfs > NEAR_CLIPPING_DBFS, colour_of(3), colour_of(0))
            plots["levels"] = {
                "antenna": 1 + np.arange(len(peaks)),
                "peak_dbfs": peaks_dbfs,
                "colour": colours,
            }
        return plots
