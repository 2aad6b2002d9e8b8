"""The page: what it says of each run, and in what order."""

import base64
from collections.abc import Sequence

import numpy as np

from wpaircomp.report.digest import Digest
from wpaircomp.report.drawing import Picture
from wpaircomp.report.error_plots import error_names, overall_db
from wpaircomp.report.figures import FIGURES, origin
from wpaircomp.report.markup import (
    NOTHING,
    STYLE,
    Html,
    bullets,
    folded,
    join,
    number,
    table,
    tag,
    with_prefix,
)
from wpaircomp.report.series import rms
from wpaircomp.report.tally import ENERGIES
from wpaircomp.wording import counted

FILES_META = "wpaircomp-report-files"
"""Names the page's figures, which is how a later report knows what it may replace."""

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OPEN_ROWS = 24


def file_names(picture: Picture) -> tuple[str, str]:
    return f"{picture.name}.png", f"{picture.name}.pdf"


def single_page(run: Digest, pictures: Sequence[Picture]) -> str:
    title = f"Run {run.name}"
    return _document(f"{title} ({origin([run])})", pictures, tag("h1", title), _run(run, pictures, "h2"))


def comparison_page(
    runs: Sequence[Digest], overall: Sequence[Picture], by_run: Sequence[Sequence[Picture]]
) -> str:
    title = f"Comparison of {len(runs)} runs"
    names = [f"{index}. {run.name}" for index, run in enumerate(runs, 1)]
    headlines = [_headline(run, runs) for run in runs]
    rows = [
        [name, origin([run]), run.status, *headline.values(), str(len(run.warnings))]
        for name, run, headline in zip(names, runs, headlines, strict=True)
    ]
    differing = [
        [key, *values]
        for key in dict.fromkeys(key for run in runs for key in run.settings)
        if len(set(values := [run.settings.get(key, NOTHING) for run in runs])) > 1
    ]
    body = [
        tag("h1", title),
        _origin(runs),
        tag("nav", *(tag("a", name, href=f"#run-{index}") for index, name in enumerate(names, 1))),
        table(["Run", "Origin", "Status", *headlines[0], "Warnings"], rows, 3),
        _explanation(runs),
        *map(_figure, overall),
        tag("h2", "Settings that differ"),
        table(["Setting", *names], differing) if differing else tag("p", "None."),
    ]
    for index, (name, run, pictures) in enumerate(zip(names, runs, by_run, strict=True), 1):
        body.append(tag("section", tag("h2", name), _run(run, pictures, "h3"), id=f"run-{index}"))
    every = [*overall, *(picture for pictures in by_run for picture in pictures)]
    return _document(f"{title} ({origin(runs)})", every, *body)


def _document(title: str, pictures: Sequence[Picture], *body: Html) -> str:
    files = ["index.html", *(name for picture in pictures for name in file_names(picture))]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name=FILES_META, content=" ".join(files)),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html(STYLE)),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', tag('main', *body)), lang='en')}"


def _origin(runs: Sequence[Digest]) -> Html:
    simulated = sum(run.simulated for run in runs)
    if simulated == len(runs):
        words = "Simulated.", " No radio was used: the channels, noise and impairments are a model's."
    elif simulated:
        words = "Partly simulated.", " The table says which runs used real radios and which a model."
    else:
        words = "Real radios.", " The true channels are not known."
    return tag("p", tag("strong", words[0]), words[1], class_="origin")


def _headline(run: Digest, among: Sequence[Digest]) -> dict[str, str]:
    names = error_names(*(other.tally for other in among))
    return {
        **{name: number(overall_db(run, key), ".1f", "dB") for key, name in names.items()},
        "Failed rounds": f"{run.tally.failed:,} of {run.tally.rounds:,}",
        "Air time": number(run.air_time_s, ",.1f" if run.air_time_s >= 10 else ".2f", "s"),
    }


def _explanation(runs: Sequence[Digest]) -> Html:
    incomplete = (
        " Some results lack a sensor, a reading or a whole round. Only the error over all sensors counts "
        "that, taking a failed round as a result of zero; it is unknown unless the run knew every sensor's "
        "readings and stored it. The other figures are for the sensors heard in the rounds that did not fail."
    )
    return tag(
        "p",
        "Decibels are the error's power over that of the wanted sum of scaled readings. Lower is better. "
        "A measured error needs the readings, and the ideal link's the true channels; a dash stands where "
        "they are not known." + incomplete * any(run.tally.incomplete for run in runs),
        class_="quiet",
    )


def _status(run: Digest) -> Html:
    rounds = f"{run.tally.rounds:,} of its {run.planned_rounds:,} rounds"
    lines = []
    if run.status == "unfinished":
        lines.append(f"This run was killed, or is still going. It had finished {rounds}.")
    elif run.status != "done":
        lines.append(f"This run stopped after {rounds}: {run.cause.rstrip('.') or run.status}.")
    elif run.tally.rounds != run.planned_rounds:
        lines.append(f"This folder holds {rounds}.")
    if not run.tally.rounds:
        lines.append("There is nothing to draw.")
    elif run.tally.failed == run.tally.rounds:
        lines.append("Every round failed.")
    return tag("p", " ".join(lines), class_="alert") if lines else Html()


def _pace(run: Digest) -> str:
    interval = number(1e3 * run.round_interval_s, ".4g", "ms")
    return f" Rounds {'overlapped, and ' * run.overlapping}were {interval} apart."


def _motion(run: Digest) -> Html:
    doppler_hz, change_db, error_db = run.tally.mean_motion()
    if np.isnan(doppler_hz):
        return Html()
    return tag(
        "p",
        f"The server saw an rms Doppler shift of {number(doppler_hz, '.2f', 'Hz')}. From a sounding to its "
        f"payload the channels changed by {number(change_db, '.1f', 'dB')} of their power, and were "
        f"predicted with an error of {number(error_db, '.1f', 'dB')}.",
    )


def _run(run: Digest, pictures: Sequence[Picture], heading: str) -> Html:
    started = run.started[:19].replace("T", " ")
    tiles = (tag("div", tag("dt", name), tag("dd", text)) for name, text in _headline(run, [run]).items())
    parts = [
        _origin([run]),
        _status(run),
        tag("p", f"Started {started} UTC, with {counted(len(run.sensors), 'sensor')}.", _pace(run)),
        tag("dl", *tiles),
        _explanation([run]),
        _motion(run),
    ]
    for title, lines in (("Warnings", run.warnings), ("Notes", run.notes)):
        if lines:
            parts += [tag(heading, title), bullets(lines)]
    if run.tally.rounds:
        parts += [tag(heading, "Figures"), *map(_figure, pictures)]
        drawn = {picture.title for picture in pictures}
        if missing := [title.lower() for title, _ in FIGURES.values() if title not in drawn]:
            parts.append(
                tag("p", f"The rounds hold nothing to draw for: {'; '.join(missing)}.", class_="quiet")
            )
    parts += [
        tag(heading, "Details"),
        _quantities(run),
        _sensors(run),
        _incidents(run),
        folded("Settings", table(["Setting", "Value"], list(run.settings.items()))),
        folded(
            "Radios",
            table(["Radio", "Identity"], list(run.radios.items()))
            if run.radios
            else tag("p", "None had reported its identity."),
        ),
        folded("Software", table(["Package", "Version"], list(run.software.items()))),
    ]
    return join(parts)


def _figure(picture: Picture) -> Html:
    png, pdf = file_names(picture)
    image = tag(
        "img",
        src=f"data:image/png;base64,{base64.b64encode(picture.png).decode()}",
        alt=picture.title,
        width=str(picture.pixels[0]),
        height=str(picture.pixels[1]),
    )
    caption = tag(
        "figcaption",
        tag("em", "Scroll sideways for the rest.", class_="swipe"),
        picture.caption,
        tag("a", "PNG", href=png),
        tag("a", "PDF", href=pdf),
    )
    return tag("figure", tag("div", image, class_="wide"), caption, id=picture.name)


def _quantities(run: Digest) -> Html:
    rows = [
        [
            str(index),
            quantity.name,
            quantity.function,
            " to ".join(number(end, ".6g") for end in quantity.range),
            f"{np.isnan(quantity.computed).sum():,} of {len(run.times):,}",
            number(quantity.rms_error, ".3g"),
            number(float(rms(quantity.standard_errors)), ".3g"),
        ]
        for index, quantity in enumerate(run.quantities, 1)
    ]
    header = ["#", "Quantity", "Function", "Range", "Empty", "Rms error", "Server's estimate"]
    note = "Errors are in each quantity's own unit."
    if run.row_step > 1:
        note += f" They and the counts cover one row in {run.row_step:,}, from all {run.tally.rows:,}."
    return folded(
        "Quantities", table(header, rows, 3), tag("p", note, class_="quiet"), opened=len(rows) <= _OPEN_ROWS
    )


def _sensors(run: Digest) -> Html:
    means = {key: mean.value for key, mean in run.tally.by_sensor.items()}
    rows = [
        [
            str(sensor + 1),
            name,
            f"{run.tally.absences[sensor]:,}",
            number(means["snr_db"][sensor], ".1f", "dB"),
            number(means["frequency_offset_hz"][sensor], ",.1f", "Hz"),
            *(with_prefix(means[key][sensor], "J") for key in ENERGIES),
        ]
        for sensor, name in enumerate(run.sensors)
    ]
    header = [
        "#",
        "Sensor",
        "Rounds left out",
        "Pilot SNR",
        "Carrier offset",
        "Harvested",
        "Payload",
        "Pilots",
    ]
    note = tag(
        "p", "Means for a round. The offset is the sensor's own estimate, before it retuned.", class_="quiet"
    )
    return folded("Sensors", table(header, rows, 2), note, opened=len(rows) <= _OPEN_ROWS)


def _incidents(run: Digest) -> Html:
    rows = [
        [kind, text, f"{event.count:,}", str(event.first_round or NOTHING)]
        for (kind, text), event in sorted(run.tally.events.items(), key=lambda item: item[0][0] == "Incident")
    ]
    content = table(["Kind", "Cause", "Times", "First round"], rows, 2) if rows else tag("p", "None.")
    return folded("Failures and incidents", content, opened=len(rows) <= _OPEN_ROWS)
