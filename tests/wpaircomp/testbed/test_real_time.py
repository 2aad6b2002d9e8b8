"""A host's loads, the interval that it can hold, and the air that it loses."""

import threading
from types import SimpleNamespace

import psutil
import pytest

import wpaircomp
from radio.errors import DeadlineError
from radio.nodes.server.demand import Demand
from radio.nodes.server.round_book import RoundBook
from radio.nodes.server.round_log import Entry
from wpaircomp.commands.summary_text import describe
from wpaircomp.record.tally import Tally
from wpaircomp.report.writing import write_report
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed import host_speed
from wpaircomp.testbed.description import notices_of
from wpaircomp.testbed.host_speed import HostSpeed, at_this_hosts_pace
from wpaircomp.testbed.hosting import loads

SMALL = {"sensors": 2, "antennas": 2}
OVERLAP = {"link": {"overlap": True}}


def paced(latency_s=0.02, **link):
    scenario = {"link": {"overlap": True} | link, "impairments": {"host_latency_s": latency_s}}
    return prepare(load_scenario(scenario, {"paced": True}))


@pytest.fixture
def host(monkeypatch):
    """A host whose server takes `steady + each_s / interval` of a core. Gives the intervals that it timed."""

    def make(steady, each_s):
        timed = []

        def time_nodes(experiment, interval_s):
            timed.append(max(interval_s or 0, 0.012))
            return HostSpeed(timed[-1], {"the server": steady + each_s / timed[-1]}, 8)

        monkeypatch.setattr(host_speed, "time_nodes", time_nodes)
        return timed

    return make


@pytest.mark.parametrize(
    ("steady", "each_s", "interval_s", "words"),
    [
        (0.1, 0.003, 0.012, "can hold the shortest"),
        (0.1, 0.011, 0.024, "link.round_interval_s is 0.024."),  # 0.6 of a core at 22 ms, and frames are 4 ms
        (0.4, 0.015, 0.076, "link.round_interval_s is 0.076."),
        (0.7, 0.003, 0.036, "air may be lost even so: lower radio.sample_rate_hz"),
    ],
)
def test_the_shortest_interval_that_fits_is_chosen_and_named(host, steady, each_s, interval_s, words):
    host(steady, each_s)
    chosen = at_this_hosts_pace(paced())
    assert chosen.settings.timetable.length == round(1e6 * interval_s) and words in str(chosen.notes[-1])


def test_an_interval_that_is_set_is_kept_and_lock_step_needs_none(host):
    timed = host(5, 1)
    for experiment in (paced(round_interval_s=0.012), prepare(load_scenario(None, {}))):
        assert at_this_hosts_pace(experiment) is experiment
    assert not timed


def test_a_bench_that_cannot_be_simulated_runs_untimed():
    scenario = load_scenario({"link": {"max_stream_offset_s": 1e-3}}, {"backend": "pluto"})
    assert "could not be timed" in str(at_this_hosts_pace(prepare(scenario)).notes[-1])


def test_the_doctor_gives_the_margin_or_the_interval_that_fits(host):
    host(0.1, 0.0024)
    assert [str(one)[-18:] for one in host_speed.check_host(paced())] == ["the margin is 100%"]
    host(0.1, 0.011)
    (finding,) = host_speed.check_host(paced(round_interval_s=0.012))
    assert (finding.status, finding.remedy) == ("warn", "set link.round_interval_s = 0.024")


def test_a_latency_that_one_payload_outlasts_is_found_beforehand(host):
    host(0.0, 0.025)
    remedy = "set impairments.host_latency_s = 0.08, which is three times the host's longest pause"
    assert remedy in [one.remedy for one in host_speed.check_host(paced(0.06))]
    assert str(at_this_hosts_pace(paced(0.06)).notes[-2]).endswith(f"may underflow: {remedy}.")
    assert not any("host_latency_s =" in str(note) for note in at_this_hosts_pace(paced(0.08)).notes)


def test_many_light_processes_can_strain_a_host_but_the_solver_alone_cannot():
    assert loads.strain({f"sensor {k}": 0.3 for k in range(10)}, 2) == pytest.approx(2)
    assert loads.strain({"the server": 0.3, loads.SOLVER: 5.0}, 2) == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.processes
def test_real_radios_are_timed_on_virtual_ones_without_asking_for_a_reading(libiio):
    bench = {"server": [{"uri": "ip:127.0.0.1:1"}], "sensors": [{"uri": "ip:127.0.0.1:2"}]}
    scenario = load_scenario({"bench": bench, "data": {"range": [0, 1]}}, {"backend": "pluto"})
    speed = host_speed.time_nodes(prepare(scenario, source=lambda *_: pytest.fail("asked")), None)
    assert speed.loads.keys() == {"the server", "the solver", "the command"}  # whose thread the sensor is
    assert min(speed.loads.values()) > 0


@pytest.mark.slow
@pytest.mark.processes
def test_a_solver_in_its_own_process_gives_the_same_results_and_loads_are_what_the_system_counts():
    marks = {}

    def mark(number, values):
        if number in (0, 80):
            server = next(one for one in psutil.Process().children() if one.cmdline()[-1] == "the server")
            marks[number] = sum(server.cpu_times()[:2])

    room = {"channel": {"doppler_hz": 1}}
    apart = wpaircomp.run(room | {"sensors": {"per_process": 1}}, rounds=140, on_round=mark, **SMALL)
    together = wpaircomp.run(room, rounds=20, **SMALL)
    assert apart.values[: len(together.values)] == pytest.approx(together.values, rel=1e-6, abs=1e-9)
    counted = (marks[80] - marks[0]) / (80 * apart.summary["round_interval_s"])
    assert apart.summary["loads"]["the server"] == pytest.approx(counted, rel=0.4)
    assert "the solver" in apart.summary["loads"]


@pytest.mark.slow
def test_the_share_of_lost_air_is_that_of_the_cycles_without_a_payload(tmp_path, only):
    only()
    slip = {"kind": "lost-rx-samples", "node": "server radio 1", "round": 10, "samples": 20_000}
    whole = wpaircomp.run(OVERLAP, rounds=40, **SMALL).summary
    slipped = wpaircomp.run(OVERLAP | {"faults": [slip]}, rounds=40, out=tmp_path, **SMALL).summary
    assert whole["lost_air_share"] == 0 and not whole["warnings"]
    assert slipped["lost_air_share"] == pytest.approx(
        1 - slipped["values_per_s"] / whole["values_per_s"], abs=0.05
    )
    warning = slipped["warnings"][0]
    assert warning.startswith(
        f"{slipped['lost_air_share']:.0%} of the air time was lost, mostly because server"
    )
    assert warning in describe(slipped) and "of the air time was lost" in write_report([tmp_path]).read_text()


def test_a_late_host_is_given_a_longer_interval():
    experiment, tally = paced(), Tally((), ())
    tally.lost_cycles["no sensor was synchronised"], tally.used_cycles, tally.late_host = 3, 1, True
    (warning,) = map(str, notices_of(experiment, tally, loads.LoadMeter(experiment.settings)))
    assert warning.startswith("75% of the air") and "link.round_interval_s to 0.036" in warning
    assert f"host_latency_s = {2 * experiment.world.impairments.host_latency_s:g}," in warning


def test_the_idle_cycles_of_an_open_link_are_not_lost():
    settings, demand = paced().settings.model_copy(update={"rounds": None}), Demand()
    planner = SimpleNamespace(
        is_changing_over=lambda _: False,
        hindrance=lambda *_: None,
        servable=lambda _: {0},
        plan=lambda *_: ("a plan", {}),
    )
    book = RoundBook(settings, [], planner, None, threading.Event(), demand)
    for cycle in range(1000):
        demand.ask(cycle in (0, 998))
        entry = Entry.without_sounding(settings.first_round_cycle + cycle, settings.sensors, "")
        book.assign(entry, "a spoilt sounding" if cycle == 998 else None, set(), 1.0, 1.0)
    assert book._lost == {"a spoilt sounding": 1}


def test_a_server_that_slips_before_every_payload_stops_with_the_remedy():
    settings, demand = paced().settings.model_copy(update={"rounds": None}), Demand()
    book = RoundBook(settings, [], None, None, threading.Event(), demand)
    slip = Entry.without_sounding(settings.first_round_cycle, settings.sensors, "")
    for _ in range(100):  # an idle link has nothing to wait for
        book.note_slip(slip, "server radio 1 underflowed")
    book = RoundBook(paced().settings, [], None, None, threading.Event())
    for _ in range(19):
        book.note_slip(slip, "server radio 1 underflowed")
    with pytest.raises(DeadlineError, match=r"20 times .*underflowed.*link.round_interval_s to 0.036"):
        book.note_slip(slip, "server radio 1 underflowed")
