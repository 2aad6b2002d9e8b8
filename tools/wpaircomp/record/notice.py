"""What the user is told beside a result. Logic reads a notice's kind and facts, and never its words."""

from collections.abc import Iterable
from enum import Enum
from typing import Any

from wpaircomp.wording import option


class Kind(Enum):
    """A *note* says what was assumed, and a *hint* what would make the results better.

    A *warning* says what makes them other than what was asked for.
    """

    ASSUMED = "note", "assumed"
    DERIVED_RANGE = "note", "derived range"
    HOST_SPEED = "note", "host speed"
    POWER_BUDGET = "note", "power budget"
    LARGE = "note", "large"
    ADVICE = "hint", "advice"
    FADE = "hint", "fade"
    IGNORED = "warning", "ignored"
    FAILED = "warning", "failed"
    REPEATED = "warning", "repeated"
    INACCURATE = "warning", "inaccurate"
    ABSENT = "warning", "absent"
    LEFT_OUT = "warning", "left out"
    UNPAID = "warning", "unpaid"
    LOST_AIR = "warning", "lost air"
    FULL_DISK = "warning", "full disk"

    @property
    def level(self) -> str:
        return self.value[0]


class _Facts(dict[str, Any]):
    def __missing__(self, flag: str) -> str:
        return option(*flag.split())


class Notice:
    """`text` and `remedy` are format strings, whose fields are `facts`, or flags such as `{--passes}`."""

    def __init__(self, kind: Kind, text: str, remedy: str = "", **facts: Any) -> None:
        self.kind, self.facts = kind, facts
        self._text, self._remedy = text, remedy

    @property
    def text(self) -> str:
        return self._text.format_map(_Facts(self.facts))

    @property
    def remedy(self) -> str:
        return self._remedy.format_map(_Facts(self.facts))

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".rstrip()


def assumed(sentence: str) -> Notice:
    return Notice(Kind.ASSUMED, "{sentence}", sentence=sentence)


def ignored(sentence: str) -> Notice:
    """Something that the caller gave has no effect, or not the whole of it."""
    return Notice(Kind.IGNORED, "{sentence}", sentence=sentence)


def worded(notices: Iterable[Notice], *levels: str) -> list[str]:
    return [str(notice) for notice in notices if notice.kind.level in levels]
