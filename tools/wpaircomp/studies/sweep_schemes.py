"""The curves of a sweep, from the words after `--scheme`. Each scheme may have its own precoding."""

import sys
from collections.abc import Collection, Sequence

from optimizer import FIXED_BUDGET_SCHEMES, SCHEMES
from optimizer.problem import PRECODINGS
from wpaircomp.errors import InputError
from wpaircomp.studies.sweep import Value
from wpaircomp.wording import check_choice, listed

_DEFAULT = PRECODINGS[0]
_WITH_ONE_PRECODING = {
    name for name, about in {**SCHEMES, **FIXED_BUDGET_SCHEMES}.items() if "precoding" not in about.options
}


def scheme_curves(names: Sequence[str], precodings: Collection[Value]) -> dict[str, dict[str, Value]]:
    """For each name, such as `direct` or `direct+mmse`, its "scheme" and perhaps its "precoding".

    `precodings` are those that the sweep's other settings ask for. A baseline that is itself a kind of power
    control does not take them.
    """
    curves = {name: _curve(name) for name in names}
    if set(precodings) != {_DEFAULT} and (kept := [name for name in curves if name in _WITH_ONE_PRECODING]):
        print(f"note: the precoding does not apply to the power control of {listed(kept)}", file=sys.stderr)
        for name in kept:
            curves[name]["precoding"] = _DEFAULT
    if len(set(precodings)) == 1 and any("precoding" in curve for curve in curves.values()):
        # A checkpoint knows the settings by its first curve, so what the others use must be stated too.
        for curve in curves.values():
            curve.setdefault("precoding", next(iter(precodings)))
    return curves


def _curve(name: str) -> dict[str, Value]:
    scheme, plus, precoding = name.rpartition("+")
    if not plus or ":" in precoding or precoding.endswith(".py"):  # a file's name may have a plus
        return {"scheme": name}
    check_choice("precoding", precoding, PRECODINGS)
    if scheme in _WITH_ONE_PRECODING:
        raise InputError(f"--scheme {name}: {scheme} has a power control of its own; leave out +{precoding}")
    return {"scheme": scheme, "precoding": precoding}
