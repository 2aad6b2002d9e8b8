"""Live readings as lines of text, typed or piped in."""

import logging
import math
import os
import re
import threading
import time
from collections import deque

import numpy as np

from radio.errors import Stopped
from wpaircomp.files.cells import is_missing

log = logging.getLogger(__name__)

_LONGEST_LINE = 65_536
_QUEUED_LINES = 10_000
_KEPT_ROUNDS = 1000  # far more than are ever in the air at once
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a thousand or so, or one or so: never guessed


class TypedReadings:
    """A line is one row: a number for each quantity, apart by spaces, tabs, commas or semicolons.

    With `patience_s`, time can wait, so each round has its own lines, whether or not the sensor took part
    in the rounds before, and in whatever order it asks. Without, a round takes the newest lines, and goes
    without if there are none. After the input's end, readings are missing.
    """

    def __init__(
        self, descriptor: int, rows: int, quantities: int, patience_s: float, stop: threading.Event
    ) -> None:
        self._rows = rows
        self._quantities = quantities
        self._patience_s = patience_s
        self._stop = stop
        self._used = 0
        self._passed_over: dict[int, list[float]] = {}  # by their place among the lines
        self._lines: deque[list[float]] = deque(maxlen=None if patience_s else rows)
        self._reader = threading.Thread(target=self._read, args=(descriptor,), daemon=True)
        self._reader.start()

    def __call__(self, sensor: int, round_number: int) -> np.ndarray:
        if self._patience_s:
            lines = self._own_lines(round_number)
        else:
            lines = [self._lines.popleft() for _ in range(min(self._rows, len(self._lines)))]
        missing = [[math.nan] * self._quantities] * (self._rows - len(lines))
        return np.array(lines + missing)

    def _own_lines(self, round_number: int) -> list[list[float]]:
        places = range(round_number * self._rows, (round_number + 1) * self._rows)
        deadline = time.monotonic() + self._patience_s
        while True:
            ended = not self._reader.is_alive()
            while self._lines and self._used < places.stop:
                self._passed_over[self._used] = self._lines.popleft()
                self._passed_over.pop(self._used - _KEPT_ROUNDS * self._rows, None)
                self._used += 1
            if ended or self._used >= places.stop:
                break
            if time.monotonic() >= deadline:
                log.warning(
                    "round %d waited %g s for a line on standard input", round_number + 1, self._patience_s
                )
                break
            if self._stop.wait(0.005):
                raise Stopped
        return [self._passed_over.pop(place) for place in places if place in self._passed_over]

    def _read(self, descriptor: int) -> None:
        rest, number = b"", 0
        while not self._stop.is_set():
            if len(self._lines) > _QUEUED_LINES:
                time.sleep(0.05)
                continue
            chunk = os.read(descriptor, 4096)
            *lines, rest = (rest + (chunk or b"\n")).split(b"\n")
            rest = rest[:_LONGEST_LINE]
            for line in lines:
                number += 1
                text = line.decode("utf-8-sig", "replace").strip()
                if text and not text.startswith("#"):
                    self._lines.append(self._parse(number, text))
            if not chunk:
                return

    def _parse(self, number: int, text: str) -> list[float]:
        separator = next((mark for mark in ";\t" if mark in text), None)
        if separator or self._quantities == 1:  # so a comma is within a number
            cells = [cell.strip() for cell in text.split(separator)]
            cells = [cell if _GROUPED.fullmatch(cell) else cell.replace(",", ".") for cell in cells]
        else:
            cells = re.split(r"\s*,\s*|\s+", text)
        try:
            if len(cells) == self._quantities:
                return [math.nan if is_missing(cell) else float(cell) for cell in cells]
        except ValueError:
            pass
        log.warning(
            "line %d is not %d plain numbers, so it counts as missing: %.40r", number, self._quantities, text
        )
        return [math.nan] * self._quantities
