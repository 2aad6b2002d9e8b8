"""A harvester as one piece of text, for `solve --harvester` and a sweep's `--set harvester=`."""

import functools

from optimizer import Harvester, ProblemError
from wpaircomp.errors import InputError
from wpaircomp.wording import check_choice

_FORMS = {
    "linear": "linear",
    "threshold": "threshold:EFFICIENCY,SENSITIVITY_W,SATURATION_W",
    "logistic": "logistic:MAX_OUTPUT_W,STEEPNESS_PER_W,MIDPOINT_W",
    "table": "table:INPUT_W,OUTPUT_W,INPUT_W,OUTPUT_W,...",
}


@functools.lru_cache(maxsize=8)
def parse_harvester(text: str) -> Harvester | None:
    """The curve that `text` describes, or None for a linear harvester."""
    model, _, rest = text.partition(":")
    check_choice("harvester", model, _FORMS)
    malformed = InputError(f"harvester {text!r}: write it as {_FORMS[model]}")
    try:
        numbers = [float(part) for part in rest.split(",")] if rest else []
    except ValueError:
        raise malformed from None
    try:
        match model, len(numbers):
            case "linear", 0:
                return None
            case "threshold", 3:
                return Harvester.threshold(*numbers)
            case "logistic", 3:
                return Harvester.logistic(*numbers)
            case "table", count if count and count % 2 == 0:
                return Harvester(numbers[::2], numbers[1::2])
    except ProblemError as error:
        raise InputError(f"harvester {text!r}: {error}") from None
    raise malformed
