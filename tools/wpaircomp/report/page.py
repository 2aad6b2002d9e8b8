"""Filling in the page's templates. Jinja escapes every value, so a user's text stays text."""

import base64
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jinja2

from wpaircomp.record.report_files import FILES_META, PAGE
from wpaircomp.report import page_tables
from wpaircomp.report.figures import origin, titles_left_out
from wpaircomp.report.number_format import number
from wpaircomp.report.plot_style import Picture
from wpaircomp.report.run_data import RunData
from wpaircomp.wording import counted

# These two bound the page's size, whatever a run's folder holds.
_MOST_ROWS = 300
_LONGEST_TEXT = 600


def single_page(run: RunData, pictures: Sequence[Picture]) -> str:
    return _render("run.html", f"Run {run.name}", [run], pictures, run=run, pictures=pictures)


def comparison_page(
    runs: Sequence[RunData], overall: Sequence[Picture], by_run: Sequence[Sequence[Picture]]
) -> str:
    title, pictures = f"Comparison of {len(runs)} runs", itertools.chain(overall, *by_run)
    return _render("comparison.html", title, runs, pictures, overall=overall, by_run=by_run)


def _render(
    template: str, title: str, runs: Sequence[RunData], all_pictures: Iterable[Picture], **values: Any
) -> str:
    files = [PAGE, *(name for picture in all_pictures for name in picture.file_names)]
    page = _environment().get_template(template)
    return page.render(title=title, runs=runs, origin=origin(runs), files=files, **values)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("wpaircomp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shortened,
        trim_blocks=True,
    )
    environment.filters.update(
        number=number,
        thousands="{:,}".format,
        counted=counted,
        base64=lambda data: base64.b64encode(data).decode(),
    )
    environment.tests.update(known=math.isfinite)
    environment.globals.update(
        tables=page_tables, titles_left_out=titles_left_out, FILES_META=FILES_META, MOST_ROWS=_MOST_ROWS
    )
    return environment


def _shortened(value: object) -> object:
    """What is escaped already is not cut, so a template keeps a long value whole with `| escape`."""
    if isinstance(value, str) and not hasattr(value, "__html__") and len(value) > _LONGEST_TEXT:
        return f"{value[:_LONGEST_TEXT]}…"
    return value
