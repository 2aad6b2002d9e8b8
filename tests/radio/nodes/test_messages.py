import json

import numpy as np
import pytest

from radio.errors import MessageError
from radio.nodes.messages import FROM_SERVER, Assignment, Order


@pytest.fixture
def order(gaussian):
    assignment = Assignment(round=3, precoders=gaussian(48, 2, 1), epoch=2, advance=-1234)
    return Order(cycle=9, assignment=assignment, energy_combiner=gaussian(2), advance=-1234)


@pytest.mark.parametrize("form", [Order.encode, Order.pack])
def test_a_message_arrives_bit_for_bit(order, form):
    decoded = FROM_SERVER.decode(form(order))
    np.testing.assert_array_equal(decoded.energy_combiner, order.energy_combiner)
    assert (decoded.cycle, decoded.advance) == (9, -1234)
    np.testing.assert_array_equal(decoded.assignment.precoders, order.assignment.precoders)


@pytest.mark.parametrize("lost", [1, 16, 100])
def test_a_packed_message_that_is_cut_short_is_refused(order, lost):
    with pytest.raises(MessageError, match="malformed"):
        FROM_SERVER.decode(order.pack()[:-lost])


def test_another_version_is_named(order):
    with pytest.raises(MessageError, match="version 2 is not 1"):
        FROM_SERVER.decode(json.dumps(json.loads(order.encode()) | {"version": 2}).encode())


@pytest.mark.parametrize(
    "change", [{"span": [0, 16]}, {"dtype": "O"}, {"shape": [7]}, {"shape": "x"}, {"data": 5}, {"data": "a"}]
)
def test_a_malformed_array_is_refused(order, change):
    tree = json.loads(order.encode())
    tree["assignment"]["precoders"] |= change
    with pytest.raises(MessageError, match="precoders"):
        FROM_SERVER.decode(json.dumps(tree).encode())


@pytest.mark.parametrize("data", [b"", b"\xff\xfe", b"[]", b'{"kind": "order"}', b'{"kind": "other"}'])
def test_other_bytes_are_dropped(data):
    assert FROM_SERVER.decode_or_drop(data) is None
