"""Phrases that messages share, and the form of what is logged."""

import difflib
import logging
import shlex
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from wpaircomp.errors import InputError

_PREFIXES = ((1.0, ""), (1e-3, "m"), (1e-6, "u"), (1e-9, "n"), (1e-12, "p"))
_SWITCHES = ("--overwrite", "--transmit", "--paced", "--record", "--budget")
_IN_PYTHON = ContextVar("whether the reader called from Python", default=False)


@contextmanager
def for_python() -> Iterator[None]:
    """Within it, messages name arguments where they would name flags. It also serves as a decorator."""
    token = _IN_PYTHON.set(True)
    try:
        yield
    finally:
        _IN_PYTHON.reset(token)


def option(flag: str, *values: str) -> str:
    """A flag of `wpaircomp run`, as the reader would write it. With several values, it is given for each."""
    if not _IN_PYTHON.get():
        return " ".join(f"{flag} {shlex.quote(value)}" for value in values) or flag
    quoted = ", ".join(f'"{value}"' for value in values)
    given = f"=[{quoted}]" if values[1:] else f"={quoted}" if values else "=True" * (flag in _SWITCHES)
    return f"`{flag[2:].replace('-', '_')}{given}`"


def interrupted_by(signal_name: str) -> str:
    """Python's own `KeyboardInterrupt` names no signal."""
    return f"interrupted by {'Ctrl-C' if signal_name in ('', 'SIGINT') else signal_name}"


def cause_of(error: BaseException) -> str:
    """Its message, or what its kind means if it has none."""
    return str(error) or ("there is not enough memory" if isinstance(error, MemoryError) else repr(error))


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest of `choices`, or else all of them."""
    by_spelling = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(word.casefold(), by_spelling, 1):
        return f"did you mean {by_spelling[close[0]]}?"
    return f"choose from {', '.join(by_spelling.values())}"


def check_choice(noun: str, word: str, choices: Collection[str]) -> None:
    if word not in choices:
        raise InputError(f"unknown {noun} {word!r}; {suggest(word, choices)}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def with_unit(value: float, unit: str) -> str:
    """To three digits, with a prefix if it is small."""
    if value >= 1000:
        return f"{value:,.0f} {unit}"
    scale, prefix = next(
        (step for step in _PREFIXES if abs(value) >= 0.9995 * step[0] or not value), _PREFIXES[-1]
    )
    return f"{value / scale:.3g} {prefix}{unit}"


def listed(names: Iterable[str], most: int = 6) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return prefix + record.getMessage()


def log_to_terminal() -> None:
    """For a process of the command's own. A Python caller keeps its logging as it is."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Plain())
    logging.basicConfig(handlers=[handler])
    for package in ("radio", "wpaircomp"):
        logging.getLogger(package).setLevel(logging.INFO)
