"""Telling our packages `optimizer` and `radio` from a user's files of those likely names."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec

from wpaircomp.errors import InputError

_A_MODULE_OF = {"optimizer": "own_scheme", "radio": "aircomp"}


def _is_foreign(spec: ModuleSpec | None) -> bool:
    if spec is None or spec.origin is None:  # a plain folder hides no package
        return False
    return not PathFinder.find_spec(_A_MODULE_OF[spec.name], spec.submodule_search_locations or [])


def check_packages() -> None:
    """It imports nothing, so no file of the user's is run."""
    for name in _A_MODULE_OF:
        if (spec := find_spec(name)) and _is_foreign(spec):
            raise InputError(
                f"{spec.origin} hides the package `{name}`, which is part of wpaircomp",
                "Rename or move yours, or uninstall it if pip put it there",
            )


def path_for_children() -> list[str]:
    """This process's `sys.path`, with any folder that would hide one of our packages moved to the end."""
    return sorted(
        (folder for folder in sys.path if isinstance(folder, str)),
        key=lambda folder: any(_is_foreign(PathFinder.find_spec(name, [folder])) for name in _A_MODULE_OF),
    )
