"""The page says what kind of run it shows, and claims nothing that such a run lacks."""

import numpy as np
import pytest

import optimizer
import wpaircomp
from wpaircomp.report import figures
from wpaircomp.report.run_data import read_run_data
from wpaircomp.report.writing import write_report

pytestmark = pytest.mark.slow


def test_a_model_is_labelled_on_the_page_and_in_each_picture(tmp_path, parse, only, monkeypatch):
    wpaircomp.run({"link": {"overlap": True}}, backend="model", rounds=2, out=tmp_path)
    drawn, render = [], figures.render
    monkeypatch.setattr(
        figures, "render", lambda figure, *rest: drawn.append(figure) or render(figure, *rest)
    )
    only("motion", "budget", "spectrum", "residuals")
    page = parse(write_report([tmp_path]))
    assert "A model of the link." in page.texts
    assert [figure.get_suptitle() for figure in drawn] == [
        f"{title} (symbol-level model)" for title in ("Motion of the channels", "Error budget")
    ]
    assert "The server saw an rms Doppler shift" in page.text
    for words in ("Simulated.", "--budget", "Carrier offset"):
        assert words not in page.text


def test_batteries_have_no_harvest_and_no_energy_beams(tmp_path, parse, only):
    wpaircomp.run(
        {"sensors": {"power_dbm": 0, "distance_m": [40, 50]}}, backend="model", rounds=1, out=tmp_path
    )
    run = read_run_data(tmp_path)
    energy, energy_caption = figures.FIGURES["energy"][1](run)
    assert [line.get_label() for line in energy.axes[0].lines] == ["Spent on the payload", "Spent on pilots"]
    (pattern,) = figures.FIGURES["beams"][1](run)[0].axes
    assert pattern.get_title() == "Aggregator"
    assert np.isfinite([line.get_ydata() for line in pattern.lines if "sensor" in line.get_label()]).all()
    only()
    text = parse(write_report([tmp_path])).text
    assert "had batteries" in text
    assert "harvest" not in (text.split("Started")[1].split("Settings")[0] + energy_caption).lower()


def test_a_scheme_of_ones_own_is_named_as_text(tmp_path, parse, only):
    def scheme(problem):
        return optimizer.solve(problem, "eigenmode")

    scheme.__name__ = scheme.__qualname__ = "<i>{{ 7 * 7 }}"
    name = wpaircomp.run(backend="model", scheme=scheme, rounds=1, out=tmp_path).summary["scheme"]
    only()
    page = parse(write_report([tmp_path]))
    assert "<i>{{ 7 * 7 }}" in name
    assert page.after("scheme") == name
    assert f"the scheme “{name}”" in page.text


def test_a_maximum_has_its_sums_and_its_resolution_in_its_own_unit(tmp_path, parse, only):
    data = {"quantities": {"a": {"function": "max", "range": [0, 50], "resolution": 0.05}}}
    wpaircomp.run({"data": data}, backend="model", readings=lambda k, _: 10 * k, rounds=1, out=tmp_path)
    only()
    page = parse(write_report([tmp_path]))
    row = page.texts.index("max")
    assert page.texts[row + 5 : row + 7] == ["20", "2.5"]
    assert "The decibels describe those sums" in page.text


def test_a_links_folder_has_no_plan_to_fall_short_of(tmp_path, parse, only):
    with wpaircomp.Link(backend="model", out=tmp_path) as link:
        link.compute(np.arange(8.0).reshape(4, 2))
    only()
    page = parse(write_report([tmp_path]))
    assert "alert" not in page.values("p", "class")
    assert "by call are of the values that it got" in page.text
    assert "rounds" not in page.texts
