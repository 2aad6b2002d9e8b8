"""The page's plots, as Bokeh draws them. They are made once, and the page fills them from each `View`.

No text of the user's goes into a plot, where Bokeh would read some of it as mathematics.
"""

from collections.abc import Callable
from typing import Any

from bokeh.embed import json_item
from bokeh.models import BasicTicker, BasicTickFormatter, ColumnDataSource, DataRange1d, Range1d
from bokeh.models.annotations import Legend
from bokeh.plotting import figure

from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.watch.view import COLOURS

_BLUE, _ORANGE, _, _RED, _PINK = COLOURS[:5]
_LOWEST_DBFS = -60


def _source(*columns: str, of_lines: bool = False) -> ColumnDataSource:
    """With one row until the page replaces it, since Bokeh warns of a plot that has no data."""
    row = {"colour": "white"}
    data: Any = {column: [row.get(column, [0, 1] if of_lines else 0)] for column in columns}
    return ColumnDataSource(data, name="data")


def _figure(x: str, y: str, **options: Any) -> figure:
    """By default it spans at least 6 dB, so that a steady level looks steady."""
    options.setdefault("y_range", DataRange1d(min_interval=6, range_padding=0.15))
    plot = figure(x_axis_label=x, y_axis_label=y, sizing_mode="stretch_both", **options)
    plot.toolbar_location, plot.tools = None, []
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.axis_label_text_font_size = "11px"
    plot.axis.axis_label_standoff, plot.axis.minor_tick_line_color = 2, None
    plot.xaxis.ticker = BasicTicker(desired_num_ticks=4, min_interval=1 if x in ("Round", "Antenna") else 0)
    plot.yaxis.ticker = BasicTicker(desired_num_ticks=5)
    if x == "Round":
        plot.xaxis.formatter = BasicTickFormatter(use_scientific=False)
    return plot


def _with_legend(plot: figure) -> figure:
    style: dict[str, Any] = {"margin": 0, "padding": 0, "spacing": 8, "glyph_width": 12, "glyph_height": 12}
    plot.add_layout(
        Legend(orientation="horizontal", border_line_color=None, label_text_font_size="11px", **style),
        "above",
    )
    return plot


def _errors() -> figure:
    plot = _with_legend(_figure("Round", "Error (dB)"))
    source = _source("round", ALL_SENSORS, "nmse_db", "estimated_nmse_db")
    for key, name, colour in (
        ("estimated_nmse_db", "Estimate", _ORANGE),
        ("nmse_db", "Those heard", _PINK),
        (ALL_SENSORS, "All sensors", _BLUE),
    ):
        plot.line("round", key, source=source, color=colour, line_width=1.3, legend_label=name)
        plot.scatter("round", key, source=source, color=colour, size=1.5)  # for a round between two gaps
    return plot


def _lines(x: str, x_label: str, y: str, y_label: str, **options: Any) -> figure:
    plot = _figure(x_label, y_label, **options)
    plot.multi_line(x, y, source=_source(x, y, "colour", of_lines=True), line_color="colour", line_width=1.5)
    return plot


def _spectrum() -> figure:
    plot = _with_legend(_figure("Offset from the carrier (kHz)", "Power in a bin (dBm)"))
    source = _source("offset_khz", "payload", "silence")
    for key, name, colour in (("payload", "Payload", _BLUE), ("silence", "Silent slot", _ORANGE)):
        plot.step("offset_khz", key, source=source, mode="center", color=colour, legend_label=name)
    return plot


def _levels() -> figure:
    plot = _figure("Antenna", "Peak (dBFS)", y_range=Range1d(start=_LOWEST_DBFS, end=4))
    source = _source("antenna", "peak_dbfs", "colour")
    plot.vbar("antenna", 0.7, "peak_dbfs", _LOWEST_DBFS, source=source, color="colour")
    plot.hspan([0], line_color=_RED, line_dash="dashed")
    return plot


def _plane() -> figure:
    return _figure("In phase", "Quadrature", y_range=DataRange1d(), match_aspect=True)


def _symbols() -> figure:
    plot, source = _with_legend(_plane()), _source("i", "q", "wanted_i", "wanted_q")
    plot.scatter(
        "wanted_i", "wanted_q", source=source, size=7, fill_alpha=0, line_color=_ORANGE, legend_label="Wanted"
    )
    plot.scatter("i", "q", source=source, size=2.5, color=_BLUE, legend_label="Received")
    return plot


def _symbol_errors() -> figure:
    plot = _plane()
    plot.scatter("i", "q", source=_source("i", "q"), size=3, color=_BLUE, alpha=0.7)
    return plot


def _dc() -> figure:
    return _lines("time_s", "Time (s)", "dc_uw", "Measured DC (µW)", y_range=DataRange1d(start=0))


_PLOTS: dict[str, tuple[str, Callable[[], figure]]] = {
    "errors": ("Error by round", _errors),
    "gains": ("Uplink gain of each sensor", lambda: _lines("round", "Round", "gain_db", "Path gain (dB)")),
    "spectrum": ("Spectrum at the server", _spectrum),
    "symbols": ("Combined symbols", _symbols),
    "symbol_errors": ("Symbol errors", _symbol_errors),
    "levels": ("Level at the server's converters", _levels),
    "whole_run": ("Error over the whole run", _errors),
    "dc": ("DC of each rectenna", _dc),
    "whole_dc": ("DC from the start", _dc),
}


def empty_plots() -> dict[str, Any]:
    """In the order of the page."""
    return {name: {"title": title, "item": json_item(make())} for name, (title, make) in _PLOTS.items()}
