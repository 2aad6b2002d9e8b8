"""Signs that a table was not read as its author meant. The sure ones are refused, and the others logged."""

import itertools
import logging
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import quoted
from wpaircomp.files.column_flags import ColumnChoices
from wpaircomp.files.column_names import means_time, mix_quantities
from wpaircomp.files.intervals import suggest_interval
from wpaircomp.files.table_file import TableFile
from wpaircomp.files.times import Timeline, clocks_may_change
from wpaircomp.wording import listed, option

_log = logging.getLogger(__name__)

_Index = NDArray[np.intp]

# Both are low, so that a table with many gaps passes. Clocks that run apart meet far more rarely.
_LEAST_SHARED_TIMES = 0.25  # the share of the times that have more than one sensor
_LEAST_COMPANY = 0.2  # the share of the other sensors that join one at a time
_LEAST_UNIX_TIME_S = 1e8  # 1973; smaller whole numbers may count rounds
_LEAST_STEP_BACK_S = 60  # rows are often logged a few seconds out of order
_MOST_STEPS_BACK = 1000  # that are looked at, since each takes a calendar


def check_files_overlap(source: str, rows: list[_Index]) -> None:
    """Files that are taken for one sensor each should cover the same times. `rows` has each file's."""
    spans = sorted((int(time.min()), int(time.max())) for time in rows)
    if len(spans) > 1 and all(a[0] < a[1] <= b[0] for a, b in itertools.pairwise(spans)):
        raise InputError(
            f"{source}: the files follow one another in time; give {option('--sensor-column', 'none')} if "
            "they are parts of "
            f"one table with a column for each sensor, or {option('--sensor-column', 'file')} if "
            "each is a sensor"
        )


def check_times_are_shared(source: str, timeline: Timeline, time: _Index, sensor: _Index, count: int) -> None:
    """Refuse sensors that keep their own time: each round would hold only one or a few of them."""
    if timeline.seconds is None:
        return
    time, sensor = np.divmod(np.unique(time * count + sensor), count)
    heard = np.unique(sensor)
    together = np.unique(time, return_counts=True)[1]
    # Those that are yet to start, or have stopped, are not expected.
    expected = sum(int(np.ptp(time[sensor == one])) + 1 for one in heard) / len(timeline.times)
    often_shared = (together > 1).mean() >= _LEAST_SHARED_TIMES
    if len(heard) < 2 or (often_shared and together.mean() - 1 >= _LEAST_COMPANY * (expected - 1)):
        return
    fault = f"{source}: the sensors hardly share a time ({together.mean():.1f} of {len(heard)} in a round)"
    may_count_rounds = timeline.seconds[-1] < _LEAST_UNIX_TIME_S and not (timeline.seconds % 1).any()
    if timeline.kind == "number" and may_count_rounds:
        _log.warning("%s; if the times are seconds, group them with --every", fault)
        return
    raise InputError(
        f"{fault}; group their readings with {option('--every')} {suggest_interval(timeline, time, sensor)}"
    )


def warn_of_readings_as_time(
    source: str, file: TableFile, timeline: Timeline, time: _Index, choices: ColumnChoices
) -> None:
    """Numbers in no order, at the start of a wide table that may have no time at all."""
    steps = np.diff(time)
    named = choices.time_column or means_time(file.time_label)
    if file.wide and timeline.kind == "number" and not named and not ((steps > 0).all() or (steps < 0).all()):
        _log.warning(
            "%s: column %s is taken for the time; if it holds readings, add a time column before it",
            source,
            quoted(file.time_label),
        )


def warn_of_clock_change(source: str, timeline: Timeline, time: _Index) -> None:
    """Rows that mostly run forwards, but step back in the hour when summer time ends."""
    steps = np.diff(time)
    if timeline.seconds is None or 2 * (steps >= 0).sum() <= steps.size:
        return
    back = np.flatnonzero(np.diff(timeline.seconds[time]) <= -_LEAST_STEP_BACK_S)[:_MOST_STEPS_BACK] + 1
    if hours := [time[row] for row in back if clocks_may_change(timeline, time[row])]:
        _log.warning(
            "%s: the times step back to %s; if that is a clock change, two hours are mixed: use UTC",
            source,
            quoted(timeline.times[hours[0]]),
        )


def warn_of_similar_names(source: str, sensors: Sequence[str]) -> None:
    by_look: dict[str, str] = {}
    for name in sensors:
        like = by_look.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(".,;:"), name)
        if like != name:
            _log.warning("%s: %s and %s are taken for two sensors", source, quoted(like), quoted(name))


def warn_of_mixed_quantities(source: str, files: list[TableFile], sensors: tuple[str, ...]) -> None:
    if mix_quantities(sensors):
        _log.warning(
            "%s: %s are taken for sensors of one quantity, but look like unlike things; choose among columns "
            f"with {option('--column')}, or give {option('--sensor-column', 'file')} if the file is one "
            "sensor's quantities",
            source,
            listed(sensors),
        )
    first = files[0]
    if odd := [file for file in files if set(file.quantities.names) != set(first.quantities.names)]:
        _log.warning("%s and %s do not have the same quantities", first.path, odd[0].path)


def warn_of_rare_quantities(source: str, quantities: tuple[str, ...], counts: _Index) -> None:
    """A name that is misspelt in a row, or in up to one in a hundred, makes a quantity of its own."""
    few = max(1, counts.max() // 100) if counts.max() > 2 else 0
    if rare := [quoted(name) for name, count in zip(quantities, counts, strict=True) if 0 < count <= few]:
        _log.warning("%s: very few readings are of %s; check the spelling", source, listed(rare))
