import pytest

from radio.nodes.sensor.ledger import Account, Ledger
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario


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


def test_what_the_server_is_told_of_a_store_is_the_same_whatever_the_payloads_cost():
    scenario = {"sensors": {"storage_j": 1e-6}, "link": {"overlap": True, "energy_reserve": 0}}
    settings = prepare(load_scenario(scenario, {})).settings
    told = []
    for cost_j in (1e-10, 2.5e-9):  # each was planned to cost 1e-9
        account, said = Account(settings, 0), []
        for received_w in [2e-6] * 5 + [0.0] * 20:
            account.credit(received_w)
            said += [account.pay_for_pilots(1.0), account.assured_j]
            account.plan_payload(1e-9)
            account.pay_for_payload(0.0, cost_j, 0.0)
            assert account.balance_j >= account.assured_j * (1 - 1e-12) >= 0
        told.append(said)
    assert told[0] == told[1] and max(told[0]) > 5e-9
