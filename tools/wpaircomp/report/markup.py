"""Building HTML in which whatever is not marked as `Html` is text."""

import html
import math
from collections.abc import Iterable, Sequence

MOST_ROWS = 300
_LONGEST_TEXT = 600
NOTHING = "\N{EN DASH}"

STYLE = """
body { margin: 0 auto; max-width: 60rem; padding: 1rem 1rem 3rem; color: #1c1c1c; background: #fff;
  font: 16px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin: .6rem 0; }
h2 { font-size: 1.25rem; margin: 2.4rem 0 .6rem; padding-top: .8rem; border-top: 1px solid #ccc; }
h3 { font-size: 1.05rem; margin: 1.8rem 0 .4rem; }
a { color: #00609a; }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.1rem; margin: .8rem 0; }
.origin, .alert { margin: .6rem 0; padding: .5rem .8rem; border-left: 4px solid #0072b2;
  background: #eaf4fa; }
.alert { border-color: #d55e00; background: #fdf0e6; }
.quiet, figcaption, dt { color: #555; font-size: .9rem; }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(9rem, 1fr)); gap: .6rem; margin: 1rem 0; }
dl div { display: flex; flex-direction: column; justify-content: space-between; padding: .5rem .7rem;
  border: 1px solid #ddd; border-radius: 4px; }
dd { margin: 0; font-size: 1.3rem; font-weight: 600; }
ul { padding-left: 1.3rem; }
figure { margin: 2rem 0; break-inside: avoid; }
figcaption a { margin-left: .5rem; white-space: nowrap; }
img { display: block; width: 100%; min-width: 36rem; height: auto; }
.wide { overflow-x: auto; }
.swipe { display: none; }
table { border-collapse: collapse; margin: .5rem 0; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #e3e3e3; text-align: left;
  vertical-align: top; max-width: 28rem; overflow-wrap: break-word; }
th { vertical-align: bottom; border-color: #999; }
.number { text-align: right; }
td.short { white-space: nowrap; }
details { margin: .6rem 0; }
summary { cursor: pointer; font-weight: 600; }
@media (max-width: 38rem) { .swipe { display: block; } }
@media print { img { min-width: 0; } nav, .swipe, figcaption a { display: none; } }
"""


class Html(str):
    """Markup that is already escaped."""


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else _escape(part) for part in parts))


def _escape(text: str) -> str:
    return html.escape(text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…")


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An attribute's trailing underscore is dropped, as in `class_`, and so is an empty attribute."""
    spelt = "".join(
        f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items() if value
    )
    if name in ("img", "meta", "link"):
        return Html(f"<{name}{spelt}>\n")
    ending = "" if name in ("a", "strong", "td", "th") else "\n"
    return Html(f"<{name}{spelt}>{join(children)}</{name}>{ending}")


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int | None = None) -> Html:
    """Columns after the first `text_columns` hold numbers."""

    def row(cell: str, texts: Sequence[str]) -> Html:
        first = len(texts) if text_columns is None else text_columns
        kinds = (
            ("number " * (at >= first) + "short" * (len(text) <= 24)).strip() for at, text in enumerate(texts)
        )
        return tag("tr", *(tag(cell, text, class_=kind) for text, kind in zip(texts, kinds, strict=True)))

    body = tag("tbody", *(row("td", texts) for texts in rows[:MOST_ROWS]))
    whole = tag("div", tag("table", tag("thead", row("th", header)), body), class_="wide")
    return join([whole, _more(len(rows) - MOST_ROWS)])


def bullets(lines: Sequence[str], open_lines: int = 8) -> Html:
    """Those after the first `open_lines` are folded away."""
    first, rest = (
        tag("ul", *(tag("li", line) for line in part))
        for part in (lines[:open_lines], lines[open_lines:MOST_ROWS])
    )
    if len(lines) <= open_lines:
        return first
    return join([first, folded(f"{len(lines) - open_lines} more", rest, _more(len(lines) - MOST_ROWS))])


def folded(summary: str, *children: str, opened: bool = False) -> Html:
    return tag("details", tag("summary", summary), *children, open="open" * opened)


def _more(count: int) -> Html:
    return tag("p", f"{count:,} more are not listed.", class_="quiet") if count > 0 else Html()


def number(value: float, form: str = ".4g", unit: str = "") -> str:
    if not math.isfinite(value):
        return NOTHING
    text = f"{value:z{form}}".replace("-", "\N{MINUS SIGN}")
    return f"{text}\N{NO-BREAK SPACE}{unit}" if unit else text


def with_prefix(value: float, unit: str) -> str:
    """Three digits and an SI prefix: 204 pJ."""
    if not math.isfinite(value) or value == 0:
        return number(value, "g", unit)
    value = float(f"{value:.3g}")
    step = min(max(math.floor(math.log10(abs(value)) / 3), -6), 3)
    return number(value / 1e3**step, ".3g", "afpnµm kMG"[step + 6].strip() + unit)
