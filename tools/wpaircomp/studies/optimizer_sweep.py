"""`wpaircomp sweep`: from the words on the command line to a table and a plot."""

import math
from collections.abc import Sequence
from pathlib import Path

from wpaircomp.errors import InputError, RunError
from wpaircomp.studies.fading_trial import FadingTrial, parse_settings
from wpaircomp.studies.sweep import MAX_VALUES, Sweep, Value
from wpaircomp.studies.sweep_runner import run_sweeps
from wpaircomp.studies.workers import Workers

_OUTPUTS = ("sweep.csv", "sweep.png", "sweep.pdf", "draws.csv")
_SYMBOLS = {"K": "sensors", "N": "antennas", "M": "sensor_antennas", "L": "streams"}


def sweep_optimizer(
    parameter: str,
    values: str,
    schemes: Sequence[str],
    settings: Sequence[str],
    *,
    draws: int,
    seed: int,
    out: Path | None,
    workers: Workers,
    resume: bool = False,
    overwrite: bool = False,
) -> str:
    """Run a sweep of the optimizer over fading channels, write its files, and return a summary."""
    parameter = _parameter_name(parameter)
    fixed = _parse_fixed(settings, parameter)
    points = tuple(_typed(parameter, text) for text in parse_values(values))
    if len(set(points)) < len(points):
        raise InputError(f"the values {values!r} name the same point twice")
    names = [name.strip() for group in schemes for name in group.split(",")]
    if not names:
        names = ["direct", "joint"]
        if fixed.get("sensor_power_w") or (parameter == "sensor_power_w" and None not in points):
            inverting = parameter != "precoding" and fixed.get("precoding") != "mmse"
            names = ["direct", "truncated-inversion", "full-power"] if inverting else ["direct"]
    curves = {name: {"scheme": name} for name in names}
    sweep = Sweep("sweep", FadingTrial(), parameter, points, curves, draws, seed, fixed)

    folder = out or Path("runs") / f"sweep-{parameter}"
    (results,) = run_sweeps([sweep], folder, workers, outputs=_OUTPUTS, resume=resume, overwrite=overwrite)
    results.write_table(folder / "sweep.csv")
    results.write_draws(folder / "draws.csv")
    if results.failed().all():
        raise RunError(
            f"every trial failed, as {folder / 'draws.csv'} shows. {results.describe_failures()[0]}"
        )

    from wpaircomp.studies.sweep_plots import save_figure, sweep_figure

    shown = {name: sweep.identity()["settings"][name] for name in ("sensors", "antennas", "sensor_antennas")}
    title = ", ".join(f"{name} = {value}" for name, value in (shown | fixed).items() if name != parameter)
    save_figure(sweep_figure(results, title), folder, "sweep")

    lines = []
    for metric, (heading, unit) in sweep.trial.panels.items():
        lines += [f"{heading}: median {unit} of {draws} draws", *results.describe(metric)]
    lines += results.describe_failures()
    return "\n".join([*lines, f"Wrote {', '.join(_OUTPUTS)} in {folder}"])


def parse_values(text: str) -> list[str]:
    """Expand a list whose items may be ranges, START:STOP:STEP or START:STOP:xFACTOR, ends included."""
    values: list[str] = []
    for item in text.split(","):
        values += _expand(item) if ":" in item else [item.strip()]
        if len(values) > MAX_VALUES:
            raise InputError(f"a sweep has at most {MAX_VALUES} values")
    if "" in values:
        raise InputError(f"the values {text!r} have an empty item; write them as 1,2,5 or 5:50:5")
    return values


def _expand(item: str) -> list[str]:
    parts = [part.strip() for part in item.split(":")]
    geometric = len(parts) == 3 and parts[2].startswith("x")
    try:
        start, stop, step = (float(part.removeprefix("x")) for part in (*parts, "1")[: max(3, len(parts))])
        span = math.log(stop / start) / math.log(step) if geometric else (stop - start) / step
        count = math.floor(span + 1e-9) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if count < 1:
        raise InputError(
            f"{item!r} is not a range; write START:STOP:STEP as in 5:50:5, or START:STOP:xFACTOR as in "
            "0.01:100:x10"
        )
    indices = range(min(count, MAX_VALUES + 1))
    return [f"{start * step**index if geometric else start + step * index:.12g}" for index in indices]


def _parameter_name(text: str) -> str:
    name = _SYMBOLS.get(text.strip(), text.strip().replace("-", "_"))
    if name == "scheme":
        raise InputError("the schemes are the curves of a sweep; name them with --scheme")
    return name


def _parse_fixed(settings: Sequence[str], parameter: str) -> dict[str, Value]:
    fixed: dict[str, Value] = {}
    for setting in settings:
        text, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as sensors=10, not {setting!r}")
        name = _parameter_name(text)
        if name == parameter or name in fixed:
            raise InputError(f"{name} is given twice; a parameter is either swept or set once")
        fixed[name] = _typed(name, value.strip())
    return fixed


def _typed(name: str, text: str) -> Value:
    value: Value = getattr(parse_settings({name: None if text.lower() == "none" else text}), name)
    return value
