"""A rectifier from its tables: one curve, or a curve for each voltage from one file or several."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from optimizer import Harvester, ProblemError
from optimizer.harvesters import monotone_minorant
from radio.power.rectifier import Rectifier
from radio.units import w_to_dbm
from wpaircomp.errors import InputError
from wpaircomp.files.rectifier_voltages import (
    MAX_VOLTAGES,
    Curve,
    are_settings,
    curves_at_even_voltages,
    on_shared_inputs,
)
from wpaircomp.files.rectifiers import Sweep, check_count, one_for_each_input
from wpaircomp.wording import counted, listed

_HIGHEST_V = 100  # far above any rectenna's output, so a greater number is likely in millivolts


@dataclass(frozen=True)
class RectifierCurves:
    rectifier: Rectifier
    description: str
    warnings: tuple[str, ...]
    columns: tuple[tuple[str, str, str], ...]
    """The name, the role and the units of each column that was used."""


def read_rectifier_curves(
    paths: str | Path | Sequence[str | Path], carrier_hz: float, voltages_v: Sequence[float] | None = None
) -> RectifierCurves:
    """The rectifier at the frequency that is nearest to `carrier_hz`.

    A file's voltages come from its own column or headers, or else from `voltages_v`, which has one for each
    file. One file with one curve and no `voltages_v` gives a rectifier that does not depend on the voltage.
    """
    paths = [paths] if isinstance(paths, str | Path) else paths
    _check_arguments(len(paths), voltages_v)
    sweeps = [Sweep(Path(path), carrier_hz) for path in paths]
    first, warnings = sweeps[0], _frequency_warnings(sweeps)
    if len(sweeps) == 1 and voltages_v is None and not first.is_family():
        points = first.one_curve()
        curve, dips = harvester_from_points(str(first.path), points.input_w, points.output_w)
        return RectifierCurves(
            Rectifier((), (curve,)), points.description, (*warnings, *dips), (*first.columns(),)
        )
    source = str(first.path) + f" and {counted(len(sweeps) - 1, 'more file')}" * (len(sweeps) > 1)
    count = sum(len(sweep.input_w) for sweep in sweeps)
    for sweep in sweeps:
        check_count(str(sweep.path), len(sweep.input_w))
    check_count(source, count)
    curves, how = _curves(source, sweeps, _voltages_of_points(sweeps, voltages_v, warnings), warnings)
    rectifier = _without_dips(source, curves, warnings)
    volts = ", ".join(f"{voltage_v:g}" for voltage_v in rectifier.voltages_v)
    description = (
        f"{source}: {first.describe(count, voltages=True)}. {how} at {volts} V. "
        f"No output is assumed above {rectifier.voltages_v[-1]:g} V."
    )
    columns = dict.fromkeys(column for sweep in sweeps for column in sweep.columns(voltages=True))
    return RectifierCurves(rectifier, description, tuple(warnings), tuple(columns))


def harvester_from_points(
    source: str,
    input_w: Sequence[float] | NDArray[np.float64],
    output_w: Sequence[float] | NDArray[np.float64],
) -> tuple[Harvester, tuple[str, ...]]:
    """The greatest curve that never falls and stays under the points, and a warning of what that changed."""
    used_w = monotone_minorant(output_w)
    if max(output_w, default=0) > 0 and not used_w.any():
        raise InputError(
            f"{source}: the output at the highest input is not above zero, so no curve that never falls "
            "stays under the points; remove the points past the rectifier's breakdown"
        )
    try:
        curve = Harvester([*input_w], used_w.tolist())
    except ProblemError as error:
        raise InputError(f"{source}: {error}") from None
    cuts_w = np.abs(used_w - output_w)
    if not cuts_w.any():
        return curve, ()
    changes = [
        f"at {w_to_dbm(input_w[i]):.4g} dBm from {1e6 * output_w[i]:.4g} to {1e6 * used_w[i]:.4g} uW"
        for i in np.argsort(-cuts_w, kind="stable")[: np.count_nonzero(cuts_w)].tolist()
    ]
    return curve, (
        f"{source}: the output dips or is negative, so the greatest curve that never falls and stays under "
        f"the points is used, with zero for a negative output. It differs most {listed(changes, 4)}.",
    )


def _check_arguments(files: int, voltages_v: Sequence[float] | None) -> None:
    if not 1 <= files <= MAX_VOLTAGES:
        raise InputError(f"a rectifier takes 1 to {MAX_VOLTAGES} files, and {files} were given")
    if voltages_v is None:
        return
    if len(voltages_v) != files:
        raise InputError(
            f"the rectifier has {counted(files, 'file')} and {counted(len(voltages_v), 'voltage')}; "
            "give one voltage for each file, in the same order"
        )
    for voltage_v in voltages_v:
        if not 1e-3 <= voltage_v <= _HIGHEST_V:
            raise InputError(f"a rectifier's voltage must be from 0.001 to {_HIGHEST_V} V, not {voltage_v:g}")


def _frequency_warnings(sweeps: list[Sweep]) -> list[str]:
    by_frequency = {sweep.frequency_hz: sweep for sweep in reversed(sweeps) if sweep.frequency_hz}
    warnings = [text for sweep in by_frequency.values() for text in sweep.warnings]
    if len(by_frequency) > 1:
        each = (f"{hz / 1e6:g} MHz in {sweep.path}" for hz, sweep in sorted(by_frequency.items()))
        warnings.append(f"The rectifier's files are read at different frequencies: {listed(each)}.")
    return warnings


def _voltages_of_points(
    sweeps: list[Sweep], given_v: Sequence[float] | None, warnings: list[str]
) -> list[NDArray[np.float64]]:
    """For each file, (n,)."""
    voltages_v, overruled = [], []
    for index, sweep in enumerate(sweeps):
        own_v = sweep.voltages_v()
        if own_v is None:
            if given_v is None:
                raise InputError(
                    f"{sweep.path}: several files are read as one rectifier, but this "
                    "one has no voltage; add a column such as 'Output voltage (V)', or list the voltages"
                )
            own_v = np.full(len(sweep.input_w), float(given_v[index]))
        elif given_v is not None and not np.allclose(own_v, given_v[index]):
            overruled.append(sweep)
        # A meter shows a little under zero where there is no output.
        for point in np.flatnonzero((own_v > _HIGHEST_V) | (own_v < -0.05))[:1]:
            raise InputError(
                f"{sweep.where(point)}: the voltage is {own_v[point]:g} V, and must be from 0 to "
                f"{_HIGHEST_V} V; check this row, and the unit"
            )
        voltages_v.append(own_v)
    for sweep in [sweep for sweep in sweeps if sweep.has_only_targets()][:1]:
        warnings.append(
            f"{sweep.path}: the voltages are those that were asked for, and every row is taken to have "
            "reached its own. If some did not, add a column with the measured voltage."
        )
    if overruled:
        warnings.append(
            f"{listed((str(sweep.path) for sweep in overruled), 1)}: the table has voltages of its own, "
            "which are used in place of the one that was given."
        )
    return voltages_v


def _curves(
    source: str, sweeps: list[Sweep], voltages_v: list[NDArray[np.float64]], warnings: list[str]
) -> tuple[list[Curve], str]:
    """The points of each voltage, and the start of a sentence on where they come from."""
    pairs = list(zip(sweeps, voltages_v, strict=True))
    points = np.hstack([[sweep.input_w, own_v, sweep.output_w] for sweep, own_v in pairs])
    exact = (len(s.results) > 1 or np.ptp(own_v) == 0 or are_settings(s.input_w, own_v) for s, own_v in pairs)
    if all(exact) and len(settings_v := np.unique(points[1])) <= MAX_VOLTAGES:
        places, order = (
            [place for sweep in sweeps for place in sweep.places],
            points[0].argsort(kind="stable"),
        )
        curves = []
        for setting_v in settings_v[settings_v > 0].tolist():
            own = order[points[1, order] == setting_v]
            curve_w = one_for_each_input(points[0, own], points[2, own], [places[point] for point in own])
            check_count(f"{source} at {setting_v:g} V", len(curve_w[0]))
            curves.append(Curve(setting_v, *curve_w))
        return curves, "They give a curve"
    shared_w = np.unique(points[0])
    points = np.hstack([on_shared_inputs(s.input_w, own_v, s.output_w, shared_w) for s, own_v in pairs])
    curves, doubtful_w = curves_at_even_voltages(*points)
    if len(doubtful_w):
        levels = listed((f"{w_to_dbm(input_w):.4g} dBm" for input_w in doubtful_w), 3)
        warnings.append(
            f"{source}: points with nearly the same voltage have very different outputs at {levels}. "
            "Check that they are all of one rectifier, under the same conditions."
        )
    return curves, "Each counts at its own voltage, and the current is interpolated to give a curve"


def _without_dips(source: str, curves: list[Curve], warnings: list[str]) -> Rectifier:
    """One warning tells of the deepest dip, since a measured family has small ones in most curves."""
    live = [curve for curve in curves if len(curve.output_w) > 1 and curve.output_w[-1] > 0]
    if not live:
        raise InputError(
            f"{source}: at no voltage above zero is there an output at the highest input; check the columns, "
            "and remove any points past the rectifier's breakdown"
        )
    if dead_v := sorted({curve.voltage_v for curve in curves} - {curve.voltage_v for curve in live}):
        volts = listed(f"{voltage_v:g} V" for voltage_v in dead_v)
        warnings.append(f"{source}: the highest input gives no output at {volts}, which is left out.")
    made = [harvester_from_points(f"{source} at {c.voltage_v:g} V", c.input_w, c.output_w) for c in live]
    cuts_w = [np.abs(c.output_w - used.output_w).max() for c, (used, _) in zip(live, made, strict=True)]
    others = int(np.count_nonzero(cuts_w)) - 1
    also = f" Smaller changes were made at {counted(others, 'other voltage')}." * (others > 0)
    warnings += [text + also for text in made[int(np.argmax(cuts_w))][1]]
    return Rectifier(tuple(curve.voltage_v for curve in live), tuple(used for used, _ in made))
