"""Signs that a channel file was not read as its author meant. A sure one is refused, and others warned of."""

import difflib
import itertools
import re
from collections.abc import Iterator

import numpy as np

from wpaircomp.errors import InputError
from wpaircomp.files.array_parts import Part
from wpaircomp.files.arrays import ArrayFile, restore_axes
from wpaircomp.files.channel_axes import AXES_HELP, Arranged, argument, has_batch_axis

NAMES = ("uplink", "downlink", "efficiency", "power_w", "noise_w", "trace_interval_s")

_SYMBOLS = {"h": "uplink", "g": "downlink", "gamma": "efficiency", "p0": "power_w", "sigma2": "noise_w"}
_USUAL_LOSS_DB = 10  # real amplitudes that are all negative hardly ever have a median this large
_SEARCHED_NAMES = 100
_IMAGINARY = {"real": "imag", "Real": "Imag", "REAL": "IMAG", "re": "im", "Re": "Im", "r": "i", "I": "Q"}


def how_to_choose(file: ArrayFile) -> str:
    return f"Name the variable and its axes, as in {argument(file.path, 'VARIABLE', 'AXES')}. {AXES_HELP}"


def check_names(file: ArrayFile, chosen: str) -> Iterator[str]:
    """A misspelt name would give way to a default without a word.

    It is refused in a file that was made for this program. One whose uplink had to be `chosen` was not.
    """
    absent = [name for name in NAMES if name not in file.variables and not (chosen and name == "uplink")]
    used, fault = re.findall(r"\w+", chosen), "there is no variable 'uplink'; found"
    for name in (name for name in file.variables if name not in (*NAMES, *used)):
        bare = re.sub(r"[\s-]", "_", name.strip().lower())
        close = difflib.get_close_matches(bare, NAMES, n=1, cutoff=0.75)
        meant = close[0] if close else _SYMBOLS.get(bare)
        if meant not in absent:
            continue
        if meant == "uplink":
            fault = f"unknown variable {name!r}; did you mean uplink? The file holds"
            continue
        # Only a run reads the interval, and a file may well hold another with a name like it.
        if close and meant != "trace_interval_s" and not chosen and "uplink" not in absent:
            raise InputError(f"{file.path}: unknown variable {name!r}; did you mean {meant}?")
        yield f"{name!r} is ignored; name it '{meant}' if that is what it holds."
    if "uplink" in absent:
        raise InputError(f"{file.path}: {fault} {file.contents()}. {how_to_choose(file)}")


def refuse_decibels(part: Part) -> None:
    values = part.array
    if values.dtype.kind in "if" and not (values >= 0).any() and np.median(values) < -_USUAL_LOSS_DB:
        raise part.refusal(
            f"and holds real numbers from {values.min():.3g} to {values.max():.3g}. These look like "
            "decibels, and have no phases. Save the complex amplitudes, "
            "10**(gain_db / 20) * exp(1j * phase_rad)"
        )


def check_not_paths(file: ArrayFile, part: Part) -> Iterator[str]:
    """Sionna's impulse response has as many axes as its frequency response, with paths in the place of times.

    Only the delays beside it tell them apart. A frequency response seldom has a single subcarrier.
    """
    batch = part.whole_shape[: has_batch_axis(part)]
    *link, paths, last = restore_axes(part.whole_shape[len(batch) :], 6)
    if paths == 1 or len(link) > 4:
        return
    cir, cfr = (argument(file.path, part.text, layout) for layout in ("sionna_cir", "sionna_cfr"))
    choice = f"Give {cir} to add up the paths of an impulse response, or {cfr} for a frequency response"
    shapes = [(*first, *axes, paths) for first in {batch, ()} for axes in (link, link[::2])]
    for name, variable in itertools.islice(file.walk(file.variables), _SEARCHED_NAMES):
        if re.search("tau|delay", name.lower()) and getattr(variable, "shape", None) in shapes:
            raise part.refusal(f"and '{name}' beside it has the delays of {paths} paths. {choice}")
    if last == 1:
        yield f"'{part.text}' is read as {paths} time steps of a frequency response, not as paths. {choice}."


def improbable(file: ArrayFile, part: Part, arranged: Arranged, axes: str) -> Iterator[str]:
    """A warning about the axes, and one about the numbers."""
    *_, sensors, antennas, sensor_antennas = arranged.channels.shape
    doubts, foreign = [], "format_version" not in file.variables  # the files that we write have one
    if not axes and (file.nameless or part.text != "uplink"):
        doubts.append("No order of axes was given.")
    if sensors == 1 and foreign:
        doubts.append("There is only one sensor, so there is nothing to add up.")
    if sensor_antennas > antennas and foreign:
        doubts.append("A sensor then has more antennas than the server.")
    if doubts and arranged.channels.size > 1:
        advice = f"To change that, give {argument(file.path, part.text, 'AXES')}. {AXES_HELP}."
        if part.array.ndim == 2 and not axes:
            swapped, kept = (argument(file.path, part.text, order) for order in ("NK", "KN"))
            advice = f"Give {swapped} to swap the two, or {kept} to confirm them."
        yield " ".join([how_read(part, arranged), *doubts, advice])
    if not np.iscomplexobj(part.array):
        yield f"'{part.text}' holds real numbers, so the channels have no phases. {_how_to_join(file, part)}"


def how_read(part: Part, arranged: Arranged) -> str:
    return f"'{part.text}' has shape {part.array.shape}, and is read as {arranged.account}."


def _how_to_join(file: ArrayFile, part: Part) -> str:
    ((name, index),) = part.terms
    siblings = (
        imaginary.join(name.rsplit(real, 1)) for real, imaginary in _IMAGINARY.items() if real in name
    )
    known = dict(itertools.islice(file.walk(file.variables), _SEARCHED_NAMES))
    if sibling := next((other for other in siblings if other in known), None):
        joined = f"{name}{index}+1j*{sibling}{index}"
    elif not index and part.stored_shape[-1] == 2:
        joined = f"{name}[...,0]+1j*{name}[...,1]"
    elif not index and part.stored_shape[0] == 2:
        joined = f"{name}[0,...]+1j*{name}[1,...]"
    elif part.array.min() > _USUAL_LOSS_DB:
        return "If they are losses in decibels, save the complex amplitudes instead."
    else:
        joined = "REAL+1j*IMAGINARY"
    return f"If the imaginary parts are stored apart, join them with {argument(file.path, joined, 'AXES')}."
