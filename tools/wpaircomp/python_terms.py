"""Messages name the command's flags. A caller in Python is told the arguments that stand for them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from wpaircomp.errors import WpaircompError
from wpaircomp.scenario.loading import FLAGS

_SWITCHES = ("overwrite", "transmit", "paced", "record", "budget")
_ARGUMENTS = {*FLAGS, *_SWITCHES, "out"}
_CHOICES = "ideal|free-running|loopback|virtual-pluto|model|none"
# A flag in quotes or in a path is the user's own text, and one after a command's name belongs to that.
_FLAG = re.compile(rf"""`wpaircomp [^`]*`|(?<![\w'"/.-])--([a-z][a-z-]*)(?: ({_CHOICES})\b)?""")


def _as_argument(match: re.Match[str]) -> str:
    name = (match[1] or "").replace("-", "_")
    if name not in _ARGUMENTS:
        return match[0]
    value = f'="{match[2]}"' if match[2] else "=True" * (name in _SWITCHES)
    return f"`{name}{value}`"


def in_python_terms(text: str) -> str:
    return _FLAG.sub(_as_argument, text)


@contextmanager
def errors_in_python_terms() -> Iterator[None]:
    """It also serves as a decorator."""
    try:
        yield
    except WpaircompError as error:
        error.args = (in_python_terms(str(error)),)
        raise
