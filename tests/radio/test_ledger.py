import pytest

from radio.nodes.ledger import Ledger


@pytest.mark.parametrize(("wanted_j", "amplitude"), [(3.0, 1.0), (4.2, (4 / 4.2) ** 0.5), (5.0, 0.0)])
def test_a_payload_goes_out_whole_trimmed_or_not_at_all(wanted_j, amplitude):
    ledger = Ledger(efficiency=0.5, circuit_j=0.75)
    ledger.credit(10.0)
    assert ledger.spend(wanted_j, overhead_j=0.25) == pytest.approx(amplitude)
    assert ledger.balance_j >= -1e-12


def test_nothing_carries_over_to_the_next_round():
    ledger = Ledger(efficiency=1.0, circuit_j=0.0)
    ledger.credit(100.0)
    ledger.credit(0.0)
    assert ledger.spend(1e-9, overhead_j=0.0) == 0
