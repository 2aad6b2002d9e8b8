"""A changed copy of a record works its cached properties out afresh."""

import numpy as np
import pytest

from radio.aircomp.exchange import Exchange
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario


@pytest.fixture
def settings():
    return prepare(load_scenario({"sensors": {"count": 3}, "link": {"packing": "real"}}, {})).settings


@pytest.mark.parametrize("deep", [False, True])
def test_a_copy_is_like_a_record_that_was_built_with_its_fields(settings, deep):
    before = settings.timetable.length
    copy = settings.model_copy(update={"host_latency_s": 1.0}, deep=deep)
    assert copy.timetable.length == type(copy)(**copy.model_dump()).timetable.length != before


def test_an_exchange_has_the_packer_for_both_axes(settings):
    values = np.arange(float(settings.values))
    real = settings.packer.pack(values)
    wanted = type(settings)(**settings.model_dump() | {"packing": "iq"}).packer.pack(values)
    first, second = (Exchange(settings, precoded=True)._settings.packer for _ in range(2))
    assert np.array_equal(first.pack(values), wanted) and not np.array_equal(wanted, real)
    assert second is first


def test_other_weights_keep_what_does_not_depend_on_them(settings):
    packer, timetable, everyone = settings.packer, settings.timetable, settings.participants
    weighted = settings.with_weights([1, 0, 1])
    assert (everyone, weighted.participants, weighted.groups) == ([0, 1, 2], [0, 2], [[0, 2]])
    assert weighted.packer is packer and weighted.timetable is timetable
