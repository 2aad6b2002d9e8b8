import numpy as np
import pytest

from radio.aircomp.probe_inspection import inspect
from radio.phy import probes


def payload(gains, noise):
    return sum(gain * probes.of(sensor, 1, 40) for sensor, gain in enumerate(gains)) + noise


def look(probed, sensors):
    return inspect(
        probed, list(range(sensors)), np.ones((sensors, 1, 1)), common_pilot=1j, reading_symbols=14
    )


@pytest.mark.parametrize("sensors", [4, 30, 200])
def test_silent_sensors_are_found(gaussian, sensors):
    gains = 1j * (1 + 0.02 * gaussian(sensors))
    gains[[1, 3]] = 0
    found = look(payload(gains, 0.1 * gaussian(1, 40, 4)), sensors)
    assert set(range(sensors)) - set(found.heard) == {1, 3}


def test_errors_of_phase_are_told_from_noise_and_from_a_common_turn(gaussian):
    errors_rad = np.array([0.1, -0.1, 0.05, -0.05])
    found = look(payload(1j * np.exp(1j * (errors_rad + 0.2)), 0.01 * gaussian(1, 40, 4)), 4)
    assert np.angle(found.gain) == pytest.approx(np.pi / 2 + 0.2, abs=0.02)
    assert found.steady == pytest.approx(np.sum(errors_rad**2), rel=0.1)
    assert found.steady_in_phase < found.steady / 20
    assert found.among_readings == pytest.approx(1e-4, rel=0.4)


def test_a_burst_in_one_symbol_is_seen_in_its_part_alone(gaussian):
    noise = 1e-3 * gaussian(1, 40, 4)
    noise[:, 30] = gaussian(4)
    found = look(payload([1j] * 4, noise), 4)
    assert found.among_marks > 10 * found.among_readings and found.among_marks > 0.01


def test_noise_is_nobody(gaussian):
    assert look(gaussian(1, 40, 4), 4).heard == ()
