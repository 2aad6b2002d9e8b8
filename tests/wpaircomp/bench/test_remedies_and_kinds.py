"""An error carries its remedy, and a radio its kind, so that nobody has to read either from a sentence."""

import json
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from radio.devices.pluto import library
from radio.errors import RadioError, SettingError
from radio.sim.pluto.boards import describe_board
from wpaircomp.bench import doctor
from wpaircomp.record.layout import has_virtual
from wpaircomp.record.reading import open_run


def finding_for(open_radio):
    with ExitStack() as stack:
        (finding,) = doctor._open_radios([SimpleNamespace(open=open_radio)], stack)
    return finding


def test_a_full_stop_in_a_name_does_not_begin_the_remedy():
    with pytest.raises(SettingError, match=r"^no\. 2: its uri is empty\. Radios are never searched for"):
        library.check_uri("no. 2", "")
    finding = finding_for(lambda stop: library.check_uri("no. 2", ""))
    assert finding.text == "no. 2: its uri is empty"
    assert finding.remedy.startswith("Radios are never searched for")


def test_an_error_without_a_remedy_is_shown_whole():
    def fail(stop):
        raise RadioError("Rev. C is silent")

    finding = finding_for(fail)
    assert finding.text == "Rev. C is silent" and "bench file" in finding.remedy


@pytest.mark.slow
def test_a_virtual_pluto_that_serves_a_real_ones_dump_is_virtual(make_air, libiio):
    board = describe_board("server", 1)
    board.attributes["hw_model"] = "Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)"
    air = make_air(1, contexts={"server": board.to_xml(values=True)})
    identity = air.open().identity
    assert identity["model"].startswith("Analog") and has_virtual({"server": identity})


@pytest.mark.parametrize(
    ("identity", "virtual"),
    [
        ({"model": "Virtual PlutoSDR"}, True),
        ({"model": "Virtual Labs SDR", "kind": "hardware"}, False),
        ({"model": "PlutoSDR"}, False),
    ],
)
def test_only_a_stored_radio_without_a_kind_is_judged_by_its_name(tmp_path, identity, virtual):
    keys = dict.fromkeys(["started", "software", "simulated", "time_label", "sensors", "quantities", "link"])
    (tmp_path / "run.json").write_text(json.dumps(keys | {"format_version": 3, "radios": {"a": identity}}))
    assert has_virtual(open_run(tmp_path).description["radios"]) == virtual
    assert not has_virtual({"a": identity})
