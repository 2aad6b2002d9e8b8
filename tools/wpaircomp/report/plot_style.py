"""What all the figures share: colours, safe labels, axes, and turning them into files."""

import functools
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wpaircomp.report.binning import Binned
from wpaircomp.report.nan_math import isolated

# Okabe and Ito's colours, which survive colour blindness.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLACK, GREY = "#222222", "#999999"
COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, BLACK, GREY)
MARKERS = "osD^vP"
WIDTH_IN = 8.5
DPI = 150
# More of each would run into one another at that width.
MOST_NAMED_SENSORS = 24
_MOST_MARKED_POINTS = 60
_MOST_LEVEL_CHARACTERS = 75  # of the labels along an axis, before they are slanted
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
}

Drawn = tuple[Figure, str] | None
"""A figure and its caption."""


@dataclass(frozen=True)
class Picture:
    name: str
    """Of its files, without the suffix."""
    title: str
    caption: str
    png: bytes
    pdf: bytes
    pixels: tuple[int, int]

    @property
    def file_names(self) -> tuple[str, str]:
        return f"{self.name}.png", f"{self.name}.pdf"


@contextmanager
def report_style() -> Iterator[None]:
    """Sets the user's matplotlibrc aside: with `text.usetex`, names would go to LaTeX."""
    with matplotlib.style.context(["default", _STYLE]):
        yield


@functools.cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap())


def label(text: str, otherwise: str, longest: int = 22) -> str:
    """A name from the user, safe to draw: never mathtext, and `otherwise` if the font lacks its letters."""
    text = " ".join(text.split())
    if not text or not _glyphs().issuperset(map(ord, text)):
        return otherwise
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[-(longest // 2 - 1) :]}"
    return text.replace("$", r"\$")


def sensor_labels(names: Sequence[str]) -> list[str]:
    return [label(name, f"sensor {number}", 16) for number, name in enumerate(names, 1)]


def marker_for(points: int, marker: str = "o") -> str:
    return marker if points <= _MOST_MARKED_POINTS else ""


def marked_points(values: np.ndarray) -> list[bool]:
    """For `markevery`: all the points of a short line, and those of a long one that have no neighbour."""
    return (~np.isnan(values) if marker_for(len(values)) else isolated(values)).tolist()


def sensor_axis(ax: Axes, names: Sequence[str]) -> None:
    """Sensors lie at 1, 2, ... along x."""
    ax.set_xlim(0.4, len(names) + 0.6)
    ax.grid(visible=False, axis="x")
    if len(names) > MOST_NAMED_SENSORS:
        ax.set_xlabel("Sensor number")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    labels = sensor_labels(names)
    ax.set_xticks(range(1, len(names) + 1), labels)
    if len(names) * max(map(len, labels)) > _MOST_LEVEL_CHARACTERS:
        for text in ax.get_xticklabels():
            text.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")


def round_axis(ax: Axes, rounds: int, width: int = 1, noun: str = "Round") -> None:
    ax.set_xlim(0.5 - 0.01 * rounds, rounds + 0.5 + 0.01 * rounds)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.set_xlabel(noun if width == 1 else f"{noun} ({width} to a point)")


def mark_failures(ax: Axes, failures: Binned, colour: str = RED, height: float = 0.97) -> None:
    """A cross at `height` of the axes for each bin with a failed round."""
    rounds = failures.rounds[failures.total[:, 0] > 0]
    if rounds.size:
        ax.plot(
            rounds,
            [height] * len(rounds),
            "x",
            color=colour,
            markersize=7,
            markeredgewidth=1.6,
            transform=ax.get_xaxis_transform(),
            label="Failed round",
        )


def say_empty(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", color="#555555", transform=ax.transAxes)
    ax.set_yticks([])


def new_figure(height_in: float, rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def add_legend(figure: Figure, columns: int = 5) -> None:
    """One legend under all the panels, with each label once."""
    entries = {
        text: handle
        for ax in figure.axes
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def render(figure: Figure, name: str, title: str, caption: str, origin: str) -> Picture:
    """`origin` goes into the picture itself, which may be shown without the page."""
    figure.suptitle(f"{title} ({origin})", x=0.008, ha="left", fontweight="bold", fontsize="medium")
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=DPI, metadata={"Software": None})
    # The layout is half the work, and is done. With the engine "none", savefig would still draw twice.
    figure.set_layout_engine(None)
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    width, height = (int(inches * DPI) for inches in figure.get_size_inches())
    return Picture(name, title, caption, png.getvalue(), pdf.getvalue(), (width, height))
