"""The errors that the command reports without a traceback, and wording that they share."""

import difflib
from collections.abc import Collection, Iterable


class WpaircompError(Exception):
    """Something went wrong, and the message says what."""

    exit_status = 1


class InputError(WpaircompError, ValueError):
    """A file, flag or argument cannot be used. The message names it and gives the remedy."""

    exit_status = 2


class RunError(WpaircompError):
    """Work that began on good input could not be finished."""


def interrupted_by(signal_name: str) -> str:
    """Python's own `KeyboardInterrupt` names no signal."""
    return f"interrupted by {'Ctrl-C' if signal_name in ('', 'SIGINT') else signal_name}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest of `choices`, or else all of them."""
    by_spelling = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(word.casefold(), by_spelling, 1):
        return f"did you mean {by_spelling[close[0]]}?"
    return f"choose from {', '.join(by_spelling.values())}"


def check_choice(noun: str, word: str, choices: Collection[str]) -> None:
    if word not in choices:
        raise InputError(f"unknown {noun} {word!r}; {suggest(word, choices)}")
