"""The predictor against processes whose best prediction is known."""

import numpy as np
import pytest
from scipy import linalg, special

from radio.aircomp.prediction import DEPTH, History, Predictor

SENSORS, LINKS, HORIZON, NOISE = 4, 4, 5, 1e-4
EVERYONE = list(range(SENSORS))


def clarke(gaussian, turn_rad, count):
    """(count, sensors, links), by the Cholesky factor of Jakes's autocorrelation, and with white noise."""
    covariance = linalg.toeplitz(special.j0(turn_rad * np.arange(count))) + NOISE * np.eye(count)
    return np.tensordot(np.linalg.cholesky(covariance), gaussian(count, SENSORS, LINKS), 1)


def follow(gains, horizon=HORIZON, missing=()):
    history, predictions = History(SENSORS, LINKS, [Predictor(horizon, stride=2)]), []
    for time, sounding in enumerate(gains):
        heard = EVERYONE[1:] if time in missing else EVERYONE
        history.observe(heard, sounding[heard])
        predictions.append(history.predict(0, EVERYONE))
    return history, np.array([prediction.gains for prediction in predictions]), predictions[-1].variances


def decibels(errors):
    return 10 * np.log10(np.mean(np.abs(errors) ** 2))


def test_it_comes_near_the_wiener_predictor_and_knows_its_own_error(gaussian):
    gains = clarke(gaussian, 0.2, 400)
    history, predicted, variances = follow(gains)
    correlation = special.j0(0.2 * np.arange(DEPTH + HORIZON))
    taps = np.linalg.solve(
        linalg.toeplitz(correlation[:DEPTH]) + NOISE * np.eye(DEPTH), correlation[HORIZON:]
    )
    best_db = 10 * np.log10(1 + NOISE - taps @ correlation[HORIZON:])

    error_db = decibels(predicted[250:-HORIZON] - gains[250 + HORIZON :])
    assert best_db - 0.5 < error_db < best_db + 1.5
    assert 10 * np.log10(variances.mean()) == pytest.approx(error_db, abs=1.5)
    assert history.rms_turn_rad() == pytest.approx(0.2 / np.sqrt(2), rel=0.35)


def test_a_horizon_between_two_soundings_is_met():
    def turning(times):
        return np.exp(1j * np.multiply.outer(times, np.linspace(-0.1, 0.1, 16).reshape(SENSORS, LINKS)))

    _, predicted, _ = follow(turning(np.arange(60.0)), horizon=2.5)
    assert decibels(predicted[-1] - turning(59 + 2.5)) < -50


def test_in_a_still_room_it_is_never_much_worse_than_the_last_sounding_and_soon_better(gaussian):
    still = gaussian(SENSORS, LINKS)
    _, predicted, _ = follow(still + np.sqrt(NOISE) * gaussian(120, SENSORS, LINKS))
    assert max(decibels(part - still) for part in np.split(predicted, 12)) < -40 + 1
    assert decibels(predicted[60:] - still) < -40 - 6


def test_a_fade_and_missing_soundings_teach_it_nothing(gaussian):
    gains = clarke(gaussian, 0.05, 260)
    spoilt = gains.copy()
    spoilt[150:153, 1] *= 0.01
    clean, disturbed = follow(gains)[1], follow(spoilt, missing=(170, 171))[1]
    errors_db = [
        decibels(predicted[200:-HORIZON] - gains[200 + HORIZON :]) for predicted in (clean, disturbed)
    ]
    assert errors_db[1] < errors_db[0] + 1
