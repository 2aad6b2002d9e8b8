import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radio.phy import beacon, ofdm, sync
from radio.phy.timetable import FRAME_SYMBOLS, Delays, Timetable, beacon_slot

delays = st.builds(Delays, *(st.integers(low, 50_000) for low in (80, 160, 100, 0, 0)))


@pytest.mark.slow
@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.integers(1, 256),
    st.integers(1, 64),
    st.integers(1, 8),
    st.integers(1, 300),
    st.integers(1, 300),
    delays,
)
def test_slots_keep_apart_and_leave_time_to_react(
    sensors, antennas, sensor_antennas, energy, payload, delays
):
    table = Timetable(sensors, antennas, sensor_antennas, energy, payload, delays)
    slots = [
        table.downlink_pilots,
        table.quiet,
        table.uplink_pilots,
        table.energy,
        table.common_pilot,
        table.payload,
    ]

    assert [len(slot) for slot in slots] == [
        2 * antennas,
        4,
        2 * sensors * sensor_antennas,
        energy,
        2,
        payload,
    ]
    for earlier, later in itertools.pairwise(slots):
        assert later.start >= earlier.end + ofdm.SYMBOL
    within_frame = np.concatenate([slot.symbols for slot in slots]) % FRAME_SYMBOLS
    assert within_frame.min() > beacon.SYMBOLS and within_frame.max() < FRAME_SYMBOLS - 1
    assert table.payload.end < table.length
    reaction = delays.block + delays.latency + delays.stream_offset
    assert table.energy.start >= table.uplink_pilots.end + delays.solver + reaction
    assert table.common_pilot.start >= table.energy.end + reaction
    assert table.uplink_pilots.end < table.ranging_start - delays.stream_offset
    assert table.ranging_end + delays.block + delays.control < table.energy.start < table.orders_due


@pytest.mark.slow
@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.integers(1, 100),
    st.integers(1, 30),
    st.integers(1, 100),
    st.integers(1, 100),
    delays,
    st.integers(1, 9),
)
def test_overlapping_rounds_never_share_a_symbol_and_leave_time_to_react(
    sensors, antennas, energy, payload, delays, least_frames
):
    table = Timetable(sensors, antennas, 1, energy, payload, delays, True, least_frames)
    slots = [
        table.downlink_pilots,
        table.quiet,
        table.uplink_pilots,
        table.energy,
        table.common_pilot,
        table.payload,
    ]
    owners = np.full(table.frames * FRAME_SYMBOLS, -1)
    for number, slot in enumerate([beacon_slot(table.frames), *slots]):
        assert (owners[slot.symbols % len(owners)] == -1).all()
        owners[slot.symbols % len(owners)] = number
    following = np.roll(owners, -1)
    assert ((owners == following) | (owners < 0) | (following < 0)).all(), "a guard symbol is missing"

    assert table.frames >= least_frames
    assert table.common_pilot.start // table.length == table.payload.end // table.length == table.span - 1
    reaction = delays.block + delays.latency + delays.stream_offset
    there_and_back = 2 * (delays.block + delays.control)
    assert table.common_pilot.start >= table.uplink_pilots.end + there_and_back + reaction
    assert table.energy.start >= table.design_due + reaction
    assert table.energy.end - table.energy_lag * table.length + reaction <= table.common_pilot.start


def test_four_and_twelve_sensors_get_a_round_every_three_frames_and_a_long_interval_ends_the_overlap():
    bench = Delays(block=12_000, latency=60_000, stream_offset=20_000, control=20_000, solver=100_000)
    assert [Timetable(sensors, 4, 1, 40, 40, bench, True).frames for sensors in (4, 12)] == [3, 3]
    waiting, slow = Timetable(4, 4, 1, 40, 40, bench), Timetable(4, 4, 1, 40, 40, bench, True, 100)
    assert (waiting.length, slow.length, slow.overlapping) == (328_000, 400_000, False)
    assert slow.payload.start == waiting.payload.start


@pytest.mark.parametrize("energy_symbols", [40, 128, 256])
def test_one_of_two_ranging_bursts_is_heard_whatever_the_streams_offset(energy_symbols):
    """A sensor tries twice before it reopens its streams. The server is deaf while it sends its beams."""
    table = Timetable(2, 1, 1, energy_symbols, energy_symbols, Delays(7200, 36_000, 12_000, 12_000, 0), True)

    def heard(attempt, offset):
        times = table.burst_start(attempt) + offset + np.arange(sync.BURST_SAMPLES)
        return 1 - table.server_is_sending(times, beaming=True).mean()

    assert min(max(heard(0, offset), heard(1, offset)) for offset in range(-12_000, 12_000, 100)) > 0.35
