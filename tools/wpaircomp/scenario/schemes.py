"""From the text of `--scheme` to something that `optimizer.solve` takes.

Loading runs the user's code. Pass only text from the command line or from Python, and never text that
was read from a scenario, a checkpoint or any other stored file.
"""

import functools
import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from optimizer.own_scheme import OwnScheme, describe_exception, scheme_name
from optimizer.solving import SCHEME_NAMES
from wpaircomp.errors import InputError
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import check_choice, option, suggest


def names_code(text: str) -> bool:
    """Whether `text` has the form `module:function` or `file.py:function`."""
    return ":" in text


def load_scheme(text: str) -> str | OwnScheme:
    """A built-in scheme's name as it is, or the function that `text` names, with `text` as its name."""
    if not names_code(text):
        if text.endswith(".py"):
            raise InputError(f"{option('--scheme')} {text}: name the function too, as in {text}:my_scheme")
        check_choice("scheme", text, SCHEME_NAMES)
        return text
    source, _, name = text.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"{option('--scheme')} {text}: write module:function or file.py:function")
    path = Path(source).expanduser().resolve() if source.endswith(".py") else None
    if path is not None and not path.is_file():
        raise InputError(f"{option('--scheme')} {text}: there is no file {path}")
    _search_last(Path.cwd() if path is None else path.parent)
    try:
        module = importlib.import_module(source) if path is None else _run_file(path, path.read_bytes())
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{option('--scheme')} {text}: loading {source} raised {describe_exception(error, __file__)}"
        ) from None
    function = getattr(module, name, None)
    if not callable(function):
        others = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        hint = f"; {suggest(name, others)}" if others else ""
        raise InputError(f"{option('--scheme')} {text}: {source} has no function {name!r}{hint}")
    named = functools.partial(function)
    vars(named)["__name__"] = text
    return named


def split_scheme(scheme: str | OwnScheme | None) -> tuple[str | None, OwnScheme | None]:
    """A caller's choice, as a name for `link.scheme` or else as the caller's own function."""
    if isinstance(scheme, str) and (names_code(scheme) or scheme.endswith(".py")):
        scheme = load_scheme(scheme)
    return (None, scheme) if callable(scheme) else (scheme, None)


def with_own_scheme(scenario: Scenario, scheme: OwnScheme | None) -> Scenario:
    """The scenario with the function's name in `link.own_scheme`. That is a label, and is never loaded."""
    link = scenario.link
    if scheme is None and link.own_scheme is not None:
        raise InputError(
            f"the scenario was run with a scheme of your own, {link.own_scheme!r}, and a scenario never "
            f"loads code: give it again with {option('--scheme')}, or choose another"
        )
    if scheme is None:
        return scenario
    return scenario.model_copy(update={"link": link.model_copy(update={"own_scheme": scheme_name(scheme)})})


def _search_last(folder: Path) -> None:
    """Let the user's code import its neighbours, without letting them hide an installed package."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


@functools.cache
def _run_file(path: Path, code: bytes) -> ModuleType:
    """Run a file once in each process, and again only if its `code` has changed."""
    name = f"_wpaircomp_scheme_{hashlib.sha256(bytes(path) + code).hexdigest()[:16]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
