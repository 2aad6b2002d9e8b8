"""The results come from the air and from nowhere else, and the energy behind them is real."""

import re
from collections import defaultdict

import numpy as np
import pytest

import wpaircomp
from radio.devices.array import DeviceArray
from radio.nodes.control import SensorControl, ServerControl
from radio.nodes.records import Telemetry
from wpaircomp.testbed.hosting.host import Host

# With a function of the caller's own, the nodes run in this process, where a test can listen in on them.
MEAN = wpaircomp.Function("my mean", lambda x, sensor: x, lambda total, count: total / count)
RANGED = {"data": {"range": [-1, 1]}}


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["timing_advance", "phase_correction", "energy_beams"])
def test_without_one_step_the_sum_is_lost_and_no_value_is_passed_off_as_good(switch):
    run = wpaircomp.run({"link": {switch: False, "repeats": 0, "refit": False}}, rounds=3)
    assert run.summary["nmse_with_failed_rounds_db"] > -6
    assert run.summary["failed_rounds"] == 3
    assert np.isnan(run.values).all()


@pytest.mark.slow
def test_the_results_follow_the_received_samples_and_neither_the_readings_nor_the_telemetry(
    table, monkeypatch
):
    first, second = np.random.default_rng(0).uniform(-1, 1, (2, 3, 4, 1))
    recording, read = [], DeviceArray.read

    def record(device):
        recording.append(read(device))
        return recording[-1]

    monkeypatch.setattr(DeviceArray, "read", record)
    recorded = wpaircomp.run(RANGED, data=table(first), function=MEAN)

    playback = iter(recording)
    monkeypatch.setattr(DeviceArray, "read", lambda device: [read(device), next(playback)][1])
    publish, lies = Host.publish, {"payload_j": 9.0, "ledger_j": 0.0, "received_j": 0.0, "amplitude": 0.0}

    def lie(host, event):
        of_a_round = isinstance(event, Telemetry) and event.assigned
        publish(host, event.model_copy(update=lies) if of_a_round else event)

    monkeypatch.setattr(Host, "publish", lie)
    swapped = wpaircomp.run(RANGED, data=table(second), function=MEAN)
    assert swapped.summary["sensors"]["s1"]["payload_j"] == 27

    np.testing.assert_allclose(recorded.values, first.mean(axis=1), atol=0.005)
    np.testing.assert_array_equal(swapped.values, recorded.values)
    assert abs(swapped.values - second.mean(axis=1)).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("passes", [1, 2])
def test_control_messages_are_the_same_whatever_is_read_or_missing(table, monkeypatch, passes):
    """A correction's weights are the exception: they come from the payload as the server received it."""
    flags = {"antennas": 1, "passes": passes, "profile": "free-running"} if passes > 1 else {}
    first, second = np.random.default_rng(0).uniform(-1, 1, (2, 3, 4, 1))
    second[1, 2] = np.nan
    said = defaultdict(list)
    for control in (ServerControl, SensorControl):

        def send(self, *arguments, send=control.send):
            text = re.sub(rb'"weight":{.*?}', b"CORRECTION", arguments[-1].encode())
            said[getattr(self, "_sensor", "server"), arguments[:-1]].append(text)
            send(self, *arguments)

        monkeypatch.setattr(control, "send", send)

    transcripts = []
    for readings in (first, second):
        wpaircomp.run(RANGED, data=table(readings), function=MEAN, **flags)
        # What a sensor still says after the last round is up to the scheduler.
        last = re.compile(rb'"cycle":\d\d')
        transcripts.append(
            {route: [m for m in messages if not last.search(m)] for route, messages in said.items()}
        )
        said.clear()
    assert len(transcripts[0]) == 8
    wanted = b"CORRECTION" if passes > 1 else b'"round":2'
    assert all(wanted in b"".join(transcripts[0]["server", (sensor,)]) for sensor in range(4))
    assert transcripts[0] == transcripts[1]


def check_energy(experiment, rounds):
    """Returns the largest share of a ledger that went out on the air."""
    shares = []
    for known in rounds:
        design = known.result.design
        assert known.result.failure is None
        assert design.powers_w.sum() <= experiment.settings.power_w * (1 + 1e-6)
        for place, sensor in enumerate(known.result.scheduled):
            gains = design.energy_beams.conj() @ known.truth.downlink[sensor] @ design.energy_combiners[place]
            expected_j = design.powers_w @ abs(gains) ** 2 * 40 * 80e-6
            account = known.telemetry[sensor]
            assert abs(10 * np.log10(account.received_j / expected_j)) < 0.5
            assert account.ledger_j == pytest.approx(0.5 * account.received_j)
            assert 0 < known.truth.sent_j[sensor] <= account.ledger_j - account.pilot_j
            shares.append((known.truth.sent_j[sensor] + account.pilot_j) / account.ledger_j)
    return max(shares)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["direct", "joint"])
@pytest.mark.parametrize(
    "flags", [{}, {"sensor_antennas": 2, "streams": 2}], ids=["one stream", "two streams"]
)
def test_energy_holds_for_readings_that_are_all_equal_or_at_the_edges(watch, table, scheme, flags):
    rows = 550
    blocks = [np.full((rows, 4, 1), level) for level in (1.0, -1.0, 0.3)]
    blocks.append(np.random.default_rng(0).choice([-1.0, 1.0], (rows, 4, 1)))
    readings = np.concatenate(blocks)
    scenario = {"data": {"range": [-1, 1], "readings_per_round": rows}}
    experiment, rounds, _ = watch(scenario, data=table(readings), scheme=scheme, **flags)

    largest_share = check_energy(experiment, rounds)
    assert largest_share > (0.85 if scheme == "joint" else 0.3)
    values = np.concatenate([known.result.values for known in rounds])
    assert np.sqrt(np.mean((values - readings.mean(axis=1)) ** 2)) < 0.02


@pytest.mark.slow
def test_without_a_reserve_payloads_are_trimmed_to_the_ledger(watch):
    experiment, rounds, summary = watch({"link": {"energy_reserve": 0}}, sensors=1, rounds=10)
    assert check_energy(experiment, rounds) > 0.99
    assert summary["sensors"]["sensor-1"]["rounds_trimmed"] > 0


@pytest.mark.slow
def test_the_set_up_is_not_booked_to_the_first_round(watch):
    _, rounds, summary = watch(profile="ideal", rounds=3, sensors=2)
    first, *later = (known.telemetry[0] for known in rounds)
    assert first.pilot_j == pytest.approx(later[0].pilot_j, rel=0.5)
    assert [account.sync_j for account in (first, *later)] == [0, 0, 0]
    set_up_j = sum(account.sync_j for account in rounds[0].others if account.sensor == 0)
    # A burst is 48 symbols at the pilots' power, and a round has at most 4 such symbols of pilots.
    assert (
        summary["sensors"]["sensor-1"]["sync_j"] == pytest.approx(set_up_j) and set_up_j > 12 * first.pilot_j
    )


@pytest.mark.slow
def test_a_scheme_that_leaves_sensors_silent_runs_without_a_word(watch, capfd):
    _, rounds, _ = watch(scheme="max-snr", rounds=1)
    assert np.count_nonzero(np.abs(rounds[0].result.design.precoders).sum(axis=(1, 2))) == 1
    assert capfd.readouterr().err == ""
