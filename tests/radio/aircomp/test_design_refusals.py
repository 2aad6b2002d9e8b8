"""What the link's solver does with each kind of error from the optimizer."""

import numpy as np
import pytest

import optimizer
from radio.aircomp.design_solver import DesignRequest, DesignSolver
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario


@pytest.fixture(scope="module")
def settings():
    return prepare(load_scenario({"sensors": {"count": 3}, "server": {"antennas": 2}}, {})).settings


def request_for(*gains):
    channels = np.multiply.outer(gains, [[0.02], [0.01j]])
    return DesignRequest(
        sensors=[0, 1, 2],
        uplink=channels,
        downlink=channels.conj(),
        uplink_variance=np.zeros(3),
        max_power_w=np.ones(3),
        noise_w=1e-14,
    )


def test_an_error_that_names_no_sensor_drops_none(settings):
    unfit = settings.model_copy(update={"scheme": "equal-power", "circuit_power_w": (1e-9, 0, 0)})
    with pytest.raises(optimizer.ProblemError, match="cannot honour circuit_power_w"):
        DesignSolver(unfit).design(request_for(0.5, 1, 1))


def test_the_reason_has_neither_a_place_among_the_rest_nor_the_optimizers_remedy(settings):
    standing, left_out = DesignSolver(settings).design(request_for(0, 1, 0))
    assert standing.sensors == [1]
    assert left_out == dict.fromkeys([0, 2], "this sensor: its uplink channel is dead (all zeros)")


def test_the_name_of_a_users_scheme_is_not_cut_up(settings):
    def scheme(problem):
        aggregator = np.array([[1.0], [0.0]])
        return optimizer.complete(problem, aggregator=aggregator)

    scheme.__name__ = "a;b/sensor 1.py:mine"
    request = request_for(1, 1, 1)
    request.uplink[1, 0] = 0
    assert DesignSolver(settings, scheme).design(request)[1] == {
        1: "the scheme 'a;b/sensor 1.py:mine' has no design: this sensor lies in a null of the aggregator, "
        "so its channel cannot be inverted"
    }
