"""Saying plainly what is wrong with a scenario."""

from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import suggest

_HOMES: dict[str, Any] = {"the top, before any section": Scenario}
_HOMES |= {f"[{name}]": field.annotation for name, field in Scenario.model_fields.items()}


def _keys_at(path: list[str]) -> list[str]:
    """The keys of the table at `path`, whose steps may also be indices and names."""
    model: type[BaseModel] = Scenario
    for step in path:
        pending = [model.model_fields[step].annotation] if step in model.model_fields else []
        while pending:
            kind = pending.pop()
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                model = kind
            pending += get_args(kind)
    return list(model.model_fields)


def _unknown_key(path: list[str]) -> str:
    *where, key = path
    here = _keys_at(where)
    homes = [home for home, kind in _HOMES.items() if key in getattr(kind, "model_fields", ())]
    # A key that has lost its unit, or has the wrong one, is too short for spelling alone to find.
    stem = key.rsplit("_", 1)[0].casefold()
    related = [name for name in here if name.rsplit("_", 1)[0] in (stem, key.casefold())]
    if homes:
        advice = f"it belongs in {' or '.join(homes)}"
    else:
        advice = f"did you mean {related[0]}?" if related else suggest(key, here)
    return f"unknown key {'.'.join(path)}; {advice}"


def explain(name: str, tree: dict[str, Any], error: ValidationError, from_flags: dict[str, str]) -> str:
    """One line for each key at fault."""
    lines: dict[str, str] = {}
    # Of the complaints about a value that may have several types, one about its range says the most.
    for fault in sorted(error.errors(), key=lambda fault: fault["type"].endswith("_type")):
        path, value = _locate(tree, fault)
        dotted = ".".join(path)
        if any(known == dotted or known.startswith(dotted + ".") for known in lines):
            continue
        if fault["type"] == "extra_forbidden":
            lines[dotted] = f"{name}: {_unknown_key(path)}"
        elif fault["type"] == "missing":
            lines[dotted] = f"{name}: {dotted} needs {fault['loc'][-1]}"
        else:
            where = from_flags.get(dotted, f"{name}: {dotted}")
            lines[dotted] = f"{where} is {str(value)[:60]!r}; {_reason(fault, dotted, value)}"
    return "\n".join(lines.values())


def _locate(tree: dict[str, Any], fault: ErrorDetails) -> tuple[list[str], Any]:
    """The keys that lead to a fault, and the value there. Steps that only name a type are dropped."""
    path: list[str] = []
    value: Any = tree
    for step in fault["loc"]:
        if isinstance(value, dict) and step in value:
            path.append(str(step))
            value = value[step]
        elif isinstance(value, list) and isinstance(step, int) and isinstance(value[step], dict):
            path.append(str(step + 1))
            value = value[step]
    return path, value


def _reason(fault: ErrorDetails, dotted: str, value: Any) -> str:
    if fault["type"] == "string_pattern_mismatch":
        return "should be like tcp://HOST:PORT"
    if fault["type"] == "model_type":
        return f"should be a section, [{dotted}]"
    if fault["type"] == "literal_error" and isinstance(value, str):
        return suggest(value, fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", "))
    return fault["msg"].replace("Input should", "should").replace("Value error, ", "")
