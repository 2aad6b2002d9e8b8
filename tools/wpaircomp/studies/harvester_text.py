"""A harvester as one piece of text, for `solve --harvester` and a sweep's `--set harvester=`."""

import functools
import re
from pathlib import Path

from optimizer import Harvester, ProblemError
from wpaircomp.errors import InputError
from wpaircomp.files.rectifier_curves import harvester_from_points
from wpaircomp.wording import check_choice

_FORMS = {
    "linear": "linear",
    "threshold": "threshold:EFFICIENCY,SENSITIVITY_W,SATURATION_W",
    "logistic": "logistic:MAX_OUTPUT_W,STEEPNESS_PER_W,MIDPOINT_W",
    "table": "table:INPUT_W,OUTPUT_W,INPUT_W,OUTPUT_W,...",
}


def names_file(text: str) -> bool:
    """Whether `text` is the name of a rectifier's table. A model's name has no suffix and no folder."""
    model = text.partition(":")[0]
    return model not in _FORMS and (bool(re.search(r"[/\\]|\.[a-zA-Z]\w*$", text)) or Path(model).is_file())


@functools.lru_cache(maxsize=8)
def parse_harvester(text: str) -> tuple[Harvester | None, tuple[str, ...]]:
    """The curve that `text` describes, or None for a linear harvester, and any warning about it."""
    if names_file(text):
        raise InputError(f"harvester {text!r}: to sweep with a file, set the scenario's key harvester.file")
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
                return None, ()
            case "threshold", 3:
                return Harvester.threshold(*numbers), ()
            case "logistic", 3:
                return Harvester.logistic(*numbers), ()
            case "table", count if count and count % 2 == 0:
                curve, warnings = harvester_from_points(f"harvester {text!r}", numbers[::2], numbers[1::2])
                return curve, tuple(warnings)
    except ProblemError as error:
        raise InputError(f"harvester {text!r}: {error}") from None
    raise malformed
