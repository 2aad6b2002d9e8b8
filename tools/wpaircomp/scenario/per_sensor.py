"""Values that a scenario may give once, as a list, or by the sensors' names."""

from collections.abc import Sequence
from typing import Any

from wpaircomp.errors import InputError
from wpaircomp.wording import counted, suggest


def per_sensor(key: str, value: Any, names: Sequence[str]) -> list[Any]:
    """One entry for each of `names`, in their order."""
    if isinstance(value, dict):
        for name in value:
            if name not in names:
                raise InputError(f"{key} names no sensor in {name!r}; {suggest(name, names)}")
        if missing := [name for name in names if name not in value]:
            raise InputError(f"{key} has no entry for {', '.join(missing)}")
        return [value[name] for name in names]
    if not isinstance(value, list):
        return [value] * len(names)
    if len(value) != len(names):
        raise InputError(f"{key} has {len(value)} entries for {counted(len(names), 'sensor')}")
    return value
