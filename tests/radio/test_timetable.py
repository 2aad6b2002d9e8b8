import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from radio.phy import beacon, ofdm
from radio.phy.timetable import FRAME_SYMBOLS, Delays, Timetable

delays = st.builds(Delays, *(st.integers(low, 50_000) for low in (80, 160, 100, 0, 0)))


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
    assert table.ranging_end < table.orders_due <= table.energy.start
