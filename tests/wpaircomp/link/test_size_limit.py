"""Too many numbers are refused before any memory is taken for them."""

import itertools
import tracemalloc

import numpy as np
import pytest

import wpaircomp

pytestmark = pytest.mark.slow


def ones(*shape):
    return np.broadcast_to(np.float32(1), shape)


class SparseTensor:
    def numel(self):
        return 2**40

    def detach(self):
        raise AssertionError("it was converted")


@pytest.fixture(scope="module")
def link():
    with wpaircomp.Link(sensors=4, backend="model") as link:
        yield link


TOO_MUCH = {
    "one array": (lambda: ones(4, 2**26), None),
    "an array each": (lambda: [ones(2**26)] * 4, None),
    "a list of arrays each": (lambda: [[ones(2**20)] * 40] * 4, None),
    "many rows each": (lambda: [[ones(2**17)] * 300] * 4, None),
    "a mapping each": (lambda: [dict.fromkeys(range(40), ones(2**20))] * 4, None),
    "a tensor each": (lambda: [SparseTensor()] * 4, None),
    "a range each": (lambda: [range(2**40)] * 4, None),
    "arrays without end": (lambda: itertools.repeat(ones(2**20)), None),
    "with those who sit out": (lambda: [ones(2**26), None, None, None], [0]),
}


@pytest.mark.parametrize("call", ["compute", "exchange"])
@pytest.mark.parametrize("case", TOO_MUCH)
def test_the_refusal_takes_no_memory(link, call, case):
    make, participants = TOO_MUCH[case]
    tracemalloc.start()
    try:
        with pytest.raises(wpaircomp.InputError, match="split it"):
            getattr(link, call)(make(), participants=participants)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_a_symbol_counts_as_two_numbers_and_the_limit_itself_is_allowed(link, monkeypatch):
    monkeypatch.setattr("wpaircomp.link.array_input.MAX_NUMBERS", 80)
    assert link.exchange([ones(10)] * 4).received.shape[1] == 10
    with pytest.raises(wpaircomp.InputError, match="split it"):
        link.exchange([ones(11)] * 4)
