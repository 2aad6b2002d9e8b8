import pytest

from radio.nodes.sensor.ledger import Account
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario


def account_of(**sensors):
    """Its power transfer and its payload each last 3.2 ms, and it harvests half of what it receives."""
    return Account(prepare(load_scenario({"sensors": sensors}, {})).settings, 0)


@pytest.mark.parametrize(("wanted_j", "amplitude"), [(3.0, 1.0), (4.2, (4 / 4.2) ** 0.5), (5.0, 0.0)])
def test_a_payload_goes_out_whole_trimmed_or_not_at_all(wanted_j, amplitude):
    account = account_of(circuit_power_w=0.75 / 3.2e-3)
    account.credit(10 / 3.2e-3)
    assert account.pay_for_payload(0.0, wanted_j, overhead_j=0.25) == pytest.approx(amplitude)
    totals = account.take_totals()
    assert account.balance_j >= -1e-12 and (totals["harvested_j"], totals["circuit_j"]) == pytest.approx(
        (5, 0.75)
    )


@pytest.mark.parametrize(("capacity_j", "left_j"), [(None, 1), (100, 11), (7, 7)])
def test_only_a_store_carries_energy_over_and_only_up_to_its_capacity(capacity_j, left_j):
    account = account_of(storage_j=capacity_j)
    account.credit(20 / 3.2e-3)
    account.credit(2 / 3.2e-3)
    assert account.balance_j == pytest.approx(left_j)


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
