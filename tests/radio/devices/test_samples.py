"""The converters' bytes, against values that were worked out by hand."""

import struct

import numpy as np

from radio.devices.pluto import samples

EXCESS = np.array([[1.0], [2.0]], np.float32)


def test_sent_channels_interleave_in_the_top_twelve_bits():
    block = np.array([[0.5 - 0.25j, -7.0], [0.5j, 0.001]])
    expected = struct.pack("<8h", 16384, -8192, 0, 8192, -32752, 0, 16, 0)
    assert samples.encode(block, EXCESS) == expected
    assert samples.encode(np.broadcast_to(block[:, :1], (2, 3)), EXCESS) == expected[:8] * 3
    assert samples.encode(np.broadcast_to(np.nan, (2, 3)), EXCESS) is None


def test_received_channels_are_parted_and_held_to_the_common_full_scale():
    data = struct.pack("<8h", 1024, -2048, 256, -2048, 1, 0, 2047, 0)
    assert samples.decode(data, EXCESS).tolist() == [[0.5 - 1j, 1 / 2048], [0.25 - 1j, 1]]
