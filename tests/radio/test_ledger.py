import pytest

from radio.nodes.sensor.ledger import Ledger


def half(received_w):
    return received_w / 2


@pytest.mark.parametrize(("wanted_j", "amplitude"), [(3.0, 1.0), (4.2, (4 / 4.2) ** 0.5), (5.0, 0.0)])
def test_a_payload_goes_out_whole_trimmed_or_not_at_all(wanted_j, amplitude):
    ledger = Ledger(half, circuit_j=0.75, capacity_j=None)
    assert ledger.credit(5.0, duration_s=2.0) == 5
    assert ledger.spend(wanted_j, overhead_j=0.25) == pytest.approx(amplitude)
    assert ledger.balance_j >= -1e-12


@pytest.mark.parametrize(("capacity_j", "left_j"), [(None, 1), (100, 11), (7, 7)])
def test_only_a_store_carries_energy_over_and_only_up_to_its_capacity(capacity_j, left_j):
    ledger = Ledger(half, circuit_j=0.0, capacity_j=capacity_j)
    ledger.credit(20.0, 1.0)
    ledger.credit(2.0, 1.0)
    assert ledger.balance_j == left_j
