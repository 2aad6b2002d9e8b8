"""A new back end is one class and one line."""

import pytest

import wpaircomp
from radio.aircomp.settings import LinkSettings
from wpaircomp.backends.model.backend import Model
from wpaircomp.scenario import link, schema
from wpaircomp.scenario.backend import BACKENDS
from wpaircomp.scenario.experiment import prepare
from wpaircomp.testbed.hosting.jobs import JOBS, LoopbackRadio, ServerJob


class Fussy(Model):
    def accept(self, scenario):
        if scenario.seed == 13:
            raise wpaircomp.InputError("not that seed")
        return super().accept(scenario)


class OwnRadio(LoopbackRadio):
    colour: str


def test_one_that_is_named_in_the_table_serves_runs_and_links(monkeypatch):
    monkeypatch.setitem(BACKENDS, "fussy", f"{__name__}:Fussy")
    assert wpaircomp.run(backend="fussy", rounds=1).summary["backend"] == "fussy"
    with wpaircomp.Link(backend="fussy") as own:
        assert own.compute([1, 2, 3, 4]).values == pytest.approx(2.5, abs=0.01)
    with pytest.raises(wpaircomp.InputError, match="not that seed"):
        wpaircomp.run(backend="fussy", seed=13)
    with pytest.raises(wpaircomp.InputError, match="did you mean fussy"):
        wpaircomp.run(backend="fusy")


def test_its_own_kind_of_radio_reaches_a_node_whole():
    radio = OwnRadio(name="a", channels=1, medium="", timeout_s=1, paced=False, keys=None, colour="red")
    job = ServerJob(
        settings=prepare(schema.Scenario()).settings, recipes=[], radios=[radio], taps=[], faults=()
    )
    assert JOBS.decode(job.encode()).radios == [radio]


def test_a_misnamed_setting_is_an_error(monkeypatch):
    assert set(link._AS_THEY_ARE) <= schema.Link.model_fields.keys() & LinkSettings.model_fields.keys()
    for name in ("refitt", "clocks"):  # unknown to the scenario, and to the nodes
        monkeypatch.setattr(link, "_AS_THEY_ARE", (*link._AS_THEY_ARE, name))
        with pytest.raises((AttributeError, ValueError), match=name):
            prepare(schema.Scenario())
        monkeypatch.undo()
