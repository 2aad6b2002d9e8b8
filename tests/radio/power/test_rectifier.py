"""Against a source with an internal resistance, whose current is (open-circuit voltage - V) / R."""

import numpy as np
import pytest

from optimizer import Harvester
from radio.errors import SettingError
from radio.power.rectifier import Rectifier
from radio.wire import Record

VOLTS_PER_W, RESISTANCE_OHM = 1e3, 1e4
VOLTAGES_V = (0.5, 1.0, 2.0)


def true_current_a(received_w, voltage_v):
    return np.maximum(VOLTS_PER_W * received_w - voltage_v, 0) / RESISTANCE_OHM


def curve(voltage_v):
    input_w = np.array([1e-4, voltage_v / VOLTS_PER_W, 4e-3])
    return Harvester(input_w, voltage_v * true_current_a(input_w, voltage_v))


SOURCE = Rectifier(VOLTAGES_V, tuple(map(curve, VOLTAGES_V)))
ANY_VOLTAGE = Rectifier((), (Harvester((1e-4, 1e-3), (2e-5, 5e-4)),))


def test_the_current_is_exact_between_the_voltages_and_up_to_the_open_circuit():
    received_w, voltage_v = np.linspace(0, 4e-3, 57)[:, None], np.linspace(0.5, 2, 31)
    expected_a = true_current_a(received_w, voltage_v)
    np.testing.assert_allclose(SOURCE.current_a(received_w, voltage_v), expected_a, atol=1e-14)
    np.testing.assert_allclose(SOURCE.output_w(received_w, voltage_v), expected_a * voltage_v, atol=1e-14)
    np.testing.assert_allclose(SOURCE.reach_v([0, 4e-4, 7e-4, 1.3e-3, 1]), [0, 0, 0.7, 1.3, 2])


def test_outside_the_curves():
    np.testing.assert_allclose(SOURCE.current_a(3e-3, [-1, 0, 0.2]), true_current_a(3e-3, 0.5))
    np.testing.assert_allclose(SOURCE.current_a([1, np.inf], 1.5), true_current_a(4e-3, 1.5))
    assert not SOURCE.output_w(3e-3, [-1, 0, 2.001]).any()
    assert not SOURCE.current_a([-1, 0], 0).any()


def test_it_reaches_nothing_where_every_curve_is_still_zero():
    curves = (Harvester((1e-5, 1e-4), (0, 2e-5)), Harvester((1e-5, 1e-4), (0, 3e-5)))
    assert Rectifier((1, 2), curves).reach_v(1e-5) == 0


def test_a_line_between_two_perfect_curves_is_no_more_than_perfect():
    perfect = Harvester((0, 1), (0, 1))
    np.testing.assert_allclose(Rectifier((1, 3), (perfect, perfect)).output_w(0.5, [1, 2, 3]), 0.5)


def test_a_curve_gives_nothing_under_its_first_input():
    rectifier = Rectifier((1, 2), (Harvester((1, 4), (0.2, 0.8)), Harvester((2, 4), (0.5, 1))))
    np.testing.assert_allclose(rectifier.output_w([[0.99], [1], [1.99], [2]], [1, 2]).T[1], [0, 0, 0, 0.5])
    np.testing.assert_allclose(rectifier.output_w([0.99, 1, 3], 1), [0, 0.2, 0.6])
    received_w = np.linspace(0, 5, 200)
    assert rectifier.at(0.5)(received_w) == pytest.approx(rectifier.output_w(received_w, 0.5))


@pytest.mark.parametrize("voltage_v", [0.2, 0.5, 0.7, 1.0, 1.999, 2.0])
def test_the_curve_at_one_voltage(voltage_v):
    received_w = np.linspace(0, 4e-3, 101)
    expected_w = voltage_v * true_current_a(received_w, max(voltage_v, 0.5))
    np.testing.assert_allclose(SOURCE.at(voltage_v)(received_w), expected_w, atol=1e-12)


def test_there_is_no_curve_where_there_is_no_output():
    assert SOURCE.at(0) is None and SOURCE.at(2.1) is None


def test_with_no_voltages_the_power_is_the_same_at_any():
    np.testing.assert_allclose(ANY_VOLTAGE.output_w(1e-3, [0, 1, 50]), [5e-4] * 3, strict=True)
    np.testing.assert_allclose(ANY_VOLTAGE.current_a(1e-3, [0, 2]), [5e-2, 2.5e-4])
    assert ANY_VOLTAGE.reach_v(1e-3) == np.inf and ANY_VOLTAGE.at(7) == ANY_VOLTAGE.curves[0]


@pytest.mark.parametrize("rectifier", [SOURCE, ANY_VOLTAGE])
def test_a_record_carries_it_through_json(rectifier):
    class Settings(Record):
        rectifier: Rectifier

    before_w = rectifier.output_w(1e-3, 0.7)
    back = Settings.model_validate_json(Settings(rectifier=rectifier).model_dump_json()).rectifier
    assert back == rectifier and hash(back) == hash(rectifier) and back.output_w(1e-3, 0.7) == before_w


@pytest.mark.parametrize("voltages_v", [(), (1,), (2, 1), (1, 1), (0, 1), (1, np.inf), (1, np.nan)])
def test_voltages_that_do_not_fit_two_curves(voltages_v):
    with pytest.raises(SettingError, match="voltage"):
        Rectifier(voltages_v, SOURCE.curves[:2])
