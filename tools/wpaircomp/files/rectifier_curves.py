"""A rectifier from its tables: one curve, or one for each voltage and waveform, from one file or several."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from optimizer import Harvester, ProblemError
from optimizer.harvesters import monotone_minorant
from radio.power.rectifier import Rectifier, Waveform
from radio.units import w_to_dbm
from wpaircomp.errors import InputError
from wpaircomp.files.rectifier_voltages import (
    MAX_VOLTAGES,
    Curve,
    are_settings,
    curves_at_even_voltages,
    on_shared_inputs,
)
from wpaircomp.files.rectifiers import Sweep, check_count, one_for_each_input, several_voltages, waveform_of
from wpaircomp.wording import counted, listed

_HIGHEST_V = 100  # far above any rectenna's output, so a greater number is likely in millivolts
_MOST_WAVEFORMS = 64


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
    A column of tones gives all that for each waveform.
    """
    paths = [paths] if isinstance(paths, str | Path) else paths
    _check_arguments(len(paths), voltages_v)
    return _from_sweeps([Sweep(Path(path), carrier_hz) for path in paths], voltages_v)


def read_without_voltages(path: str | Path, carrier_hz: float) -> RectifierCurves:
    """For a sensor that has no capacitor: one curve, or one for each waveform."""
    sweep = Sweep(Path(path), carrier_hz)
    if sweep.has_tones and len(np.unique(sweep.tones())) > 1:
        if (read := _from_sweeps([sweep], None)).rectifier.voltages_v:
            raise several_voltages(sweep.path)
        return read
    points = sweep.at_any_voltage()
    curve, dips = harvester_from_points(str(path), points.input_w, points.output_w)
    rectifier = Rectifier((), (curve,), tuple(filter(None, _by_waveform([sweep]))))
    return RectifierCurves(rectifier, points.description, (*points.warnings, *dips), (*sweep.columns(),))


def _from_sweeps(sweeps: list[Sweep], given_v: Sequence[float] | None) -> RectifierCurves:
    first, warnings = sweeps[0], _frequency_warnings(sweeps)
    source = str(first.path) + f" and {counted(len(sweeps) - 1, 'more file')}" * (len(sweeps) > 1)
    families: dict[Waveform | None, list[Curve]] = {}
    count, how = 0, ""
    for waveform, parts in _by_waveform(sweeps).items():
        own, named = [*parts.values()], _named(source, waveform)
        if len(own) == 1 and given_v is None and not own[0].is_family():
            points_w = one_for_each_input(own[0].input_w, own[0].output_w, own[0].places)
            families[waveform], count = [Curve(0.0, *points_w)], count + len(points_w[0])
            check_count(named, len(points_w[0]))
        else:
            for sweep in own:
                check_count(_named(str(sweep.path), waveform), len(sweep.input_w))
            count += sum(len(sweep.input_w) for sweep in own)
            check_count(source, count)
            own_v = _voltages_of_points(own, given_v and [given_v[index] for index in parts], warnings)
            families[waveform], how = _curves(named, own, own_v, warnings)
    check_count(source, count)
    rectifier = _without_dips(source, families, warnings)
    by_voltage = bool(rectifier.voltages_v)
    description = f"{source}: {first.describe(count, by_voltage)}."
    if by_voltage:
        volts = ", ".join(f"{voltage_v:g}" for voltage_v in rectifier.voltages_v)
        description += f" {how} at {volts} V. No output is assumed above {rectifier.voltages_v[-1]:g} V."
    if rectifier.waveforms:
        each = (f"{waveform} ({waveform.moment:.3g})" for waveform in rectifier.waveforms)
        description += f" The waveforms, with their fourth moments, are {listed(each, 8)}."
    columns = dict.fromkeys(column for sweep in sweeps for column in sweep.columns(by_voltage))
    return RectifierCurves(rectifier, description, tuple(dict.fromkeys(warnings)), tuple(columns))


def _by_waveform(sweeps: list[Sweep]) -> dict[Waveform | None, dict[int, Sweep]]:
    """By rising moment, the points of each waveform in each file. Without a column of tones it is None."""
    if not any(sweep.has_tones and len(sweep.input_w) for sweep in sweeps):
        return {None: dict(enumerate(sweeps))}
    for sweep in [sweep for sweep in sweeps if not sweep.has_tones][:1]:
        raise InputError(
            f"{sweep.path}: the rectifier's other files have a column of tones; add one here too"
        )
    counts = np.unique(np.concatenate([sweep.tones() for sweep in sweeps])).astype(int).tolist()
    if len(counts) > _MOST_WAVEFORMS:
        raise InputError(
            f"{sweeps[0].path}: there are points for {len(counts)} numbers of tones, and a rectifier takes "
            f"at most {_MOST_WAVEFORMS}"
        )
    found = {}
    for tones in counts:
        parts = {i: sweep.with_tones(tones) for i, sweep in enumerate(sweeps) if tones in sweep.tones()}
        found[waveform_of(tones, [*parts.values()])] = parts
    waveforms = sorted(found, key=lambda waveform: waveform.moment)
    for lower, upper in pairwise(waveforms):
        if lower.moment == upper.moment:
            raise InputError(
                f"{sweeps[0].path}: {lower} and {upper} have the same fourth moment, {lower.moment:g}, by "
                "which the curves are told apart; correct it, or keep the rows of one"
            )
    return {waveform: found[waveform] for waveform in waveforms}


def _named(source: str, waveform: Waveform | None, voltage_v: float = 0.0) -> str:
    return source + f" with {waveform}" * bool(waveform) + f" at {voltage_v:g} V" * bool(voltage_v)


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


def _without_dips(
    source: str, families: dict[Waveform | None, list[Curve]], warnings: list[str]
) -> Rectifier:
    """One warning tells of the deepest dip, since a measured family has small ones in most curves."""
    if len(families) > 1 and any(curve.output_w.any() for own in families.values() for curve in own):
        for waveform in [w for w, own in families.items() if not any(c.output_w.any() for c in own)]:
            warnings.append(f"{_named(source, waveform)}: there is no output at all, so it is left out.")
            del families[waveform]
    live = {w: _live(_named(source, w), own, warnings) for w, own in families.items()}
    (first, voltages_v), *others = ((w, [c.voltage_v for c in own]) for w, own in live.items())
    for other, other_v in others:
        if other_v != voltages_v:
            volts = [
                listed((f"{v:g} V" if v else "any voltage" for v in own), 12) for own in (voltages_v, other_v)
            ]
            raise InputError(
                f"{source}: the curves of {first} are at {volts[0]}, and those of {other} at {volts[1]}. "
                "Give every number of tones the same exact voltages, or keep the rows of one voltage"
            )
    curves = [(_named(source, w, curve.voltage_v), curve) for w, own in live.items() for curve in own]
    made = [harvester_from_points(name, curve.input_w, curve.output_w) for name, curve in curves]
    cuts_w = [
        np.abs(c.output_w - used.output_w).max() for (_, c), (used, _) in zip(curves, made, strict=True)
    ]
    more = int(np.count_nonzero(cuts_w)) - 1
    where = f"in {counted(more, 'other curve')}" if others else f"at {counted(more, 'other voltage')}"
    warnings += [
        text + f" Smaller changes were made {where}." * (more > 0) for text in made[np.argmax(cuts_w)][1]
    ]
    return Rectifier(
        tuple(filter(None, voltages_v)), tuple(used for used, _ in made), tuple(filter(None, live))
    )


def _live(source: str, curves: list[Curve], warnings: list[str]) -> list[Curve]:
    """Without the voltages that the rectifier does not reach. A curve for any voltage has the voltage 0."""
    if curves and not curves[0].voltage_v:
        return curves
    live = [curve for curve in curves if len(curve.output_w) > 1 and curve.output_w[-1] > 0]
    if not live:
        raise InputError(
            f"{source}: at no voltage above zero is there an output at the highest input; check the columns, "
            "and remove any points past the rectifier's breakdown"
        )
    if dead_v := sorted({curve.voltage_v for curve in curves} - {curve.voltage_v for curve in live}):
        volts = listed(f"{voltage_v:g} V" for voltage_v in dead_v)
        warnings.append(f"{source}: the highest input gives no output at {volts}, which is left out.")
    return live
