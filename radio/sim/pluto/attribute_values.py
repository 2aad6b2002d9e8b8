"""Attribute values as the kernel reads them, and its way of refusing one."""

import errno
import re


def refusal(number: int = errno.EINVAL) -> OSError:
    return OSError(number, errno.errorcode[number])


def numbers(text: str) -> list[float]:
    return [float(word) for word in re.findall(r"-?\d+(?:\.\d+)?", text)] or [0.0]


def parse(text: str, whole: bool = False) -> float:
    """No exponents, and no point in a whole number."""
    if not re.fullmatch(r"\d{1,12}" if whole else r"-?\d{1,12}(\.\d*)?( ?dB)?", text):
        raise refusal()
    return numbers(text)[0]


def parse_switch(text: str) -> bool:
    """`strtobool`, which goes by how the word begins."""
    if not (match := re.match(r"([1y]|on)|[0n]|of", text, re.IGNORECASE)):
        raise refusal()
    return bool(match[1])
