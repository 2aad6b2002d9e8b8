"""`find_beam` against the closed form of the best phases, `(Σ|g_n|)²`, through curves that it is not told."""

import numpy as np
import pytest

from optimizer import Harvester, NoResponseError, OptimizerError, ProblemError, find_beam
from optimizer.beam_model import first_guess, respond

TABLE_W = 1e-3 * 10 ** (np.array([-25, -20, -15, -10, -5, 0, 5]) / 10)
TABLE = Harvester(TABLE_W, TABLE_W * [0, 0.065, 0.23, 0.39, 0.52, 0.58, 0.54])
BEST_W = 1.6e-4


def rayleigh(rng, antennas):
    return rng.normal(size=(antennas, 2)).view(complex)[:, 0]


def losses_db(curve, antennas, readings, trials, gains=rayleigh, floor_w=0.0):
    losses = []
    for seed in range(trials):
        rng, sent = np.random.default_rng([seed, 1]), []
        channel = gains(rng, antennas)
        channel *= np.sqrt(BEST_W) / np.abs(channel).sum()

        def read(weights, rng=rng, sent=sent, channel=channel):
            sent.append(weights)
            return curve(abs(channel @ weights) ** 2) * (1 + 0.02 * rng.normal()) + floor_w * rng.normal()

        beam = find_beam(read, antennas, readings, seed)
        assert len(sent) <= readings
        assert all(np.allclose(np.abs(weights), 1) or not weights.any() for weights in sent)
        np.testing.assert_allclose(np.abs(beam), np.ones(antennas))
        losses.append(10 * np.log10(BEST_W / abs(channel @ beam) ** 2))
    return np.array(losses)


@pytest.mark.parametrize(
    "curve",
    [TABLE, lambda p: 1e15 * p**2, lambda p: 1e-12 * np.tanh(2 * p / BEST_W)],
    ids=["table", "square law in large units", "saturating in small units"],
)
def test_four_antennas_in_16_readings(curve):
    assert np.sum(losses_db(curve, 4, 16, 10) > 0.25) <= 1


def test_16_antennas_in_96_readings():
    assert losses_db(TABLE, 16, 96, 3).max() < 0.5


def test_a_measured_curve_on_measured_channels(shared_data):
    table = np.loadtxt(shared_data / "rectifier_by_tones.csv", delimiter=",", skiprows=1)
    dbm, microwatts = table[table[:, 0] == 1, 2:].T
    curve = Harvester(1e-3 * 10 ** (dbm / 10), 1e-6 * microwatts)
    packets = np.load(shared_data / "wifi_csi.npy").astype(complex)

    def gains(rng, antennas):
        return rng.choice(rng.choice(packets).ravel(), antennas, replace=False)

    assert np.sum(losses_db(curve, 4, 16, 10, gains) > 0.25) <= 1
    assert losses_db(curve, 16, 96, 2, gains).max() < 0.5


@pytest.mark.parametrize("floor_w", [0, 2e-7])
def test_a_rectenna_that_most_beams_leave_under_its_threshold(floor_w):
    curve = Harvester.threshold(0.5, BEST_W / 2, 1)  # one random beam in five wakes it
    assert losses_db(curve, 4, 40, 5, floor_w=floor_w).max() < 0.25


@pytest.mark.parametrize(
    "floor",
    [lambda rng: 0, lambda rng: rng.normal(), lambda rng: abs(rng.normal()), lambda rng: 50 + rng.normal()],
    ids=["zero", "noise", "rectified noise", "an offset"],
)
def test_a_floor_is_no_answer(floor):
    for seed in range(4):
        rng = np.random.default_rng([seed, 1])
        with pytest.raises(NoResponseError, match="no beam woke the rectenna in 24 readings"):
            find_beam(lambda _, rng=rng: 1e-9 * floor(rng), 4, 24, seed)
    assert issubclass(NoResponseError, OptimizerError)


def test_one_glitch_is_not_the_best_beam():
    channel, calls = rayleigh(np.random.default_rng(0), 4), iter(range(99))
    beam = find_beam(lambda w: 1e4 if next(calls) == 3 else abs(channel @ w) ** 2, 4, 24)
    assert abs(channel @ beam) > 0.99 * np.abs(channel).sum()


def test_one_antenna_and_a_rectenna_that_every_beam_saturates():
    for readings in (1, 2, 8):
        assert losses_db(TABLE, 1, readings, 1) == pytest.approx(0, abs=1e-9)
    assert np.isfinite(losses_db(lambda p: 1e-3 * (p > 0), 4, 16, 2)).all()


def test_the_seed_decides_the_probes():
    first, again, other = (find_beam(lambda w: abs(w.sum()) ** 2, 3, 10, seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("value", [np.nan, np.inf, None, "1.0", 1j, [1.0, 2.0], True, 9.9e37])
def test_a_bad_reading_is_refused(value):
    with pytest.raises(ProblemError, match="what read returned at reading 1 must be one finite real number"):
        find_beam(lambda _: value, 4, 16)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("read", 3),
        ("antennas", 0),
        ("antennas", 4.0),
        ("antennas", 65),
        ("readings", 0),
        ("readings", None),
        ("seed", -1),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ProblemError, match=f"^{name} must be"):
        find_beam(**{"read": lambda _: 1.0, "antennas": 4, "readings": 16, name: value})


def test_the_model_has_the_derivatives_of_finite_differences():
    rng = np.random.default_rng(0)
    parameters = first_guess(rayleigh(rng, 3)[None])
    parameters += 0.05 * rng.normal(size=parameters.shape)
    factors, step = rayleigh(rng, 30).reshape(5, 3, 2) / 2, 1e-7
    at = respond(parameters, factors)
    moved = respond(parameters + step * np.eye(parameters.size), factors).log_dc
    np.testing.assert_allclose((moved - at.log_dc).T / step, at.by_parameter[0], atol=1e-4)
    turned = [respond(parameters, factors * np.exp(1j * step * row)[:, None]).log_dc[0] for row in np.eye(3)]
    np.testing.assert_allclose((turned - at.log_dc).T / step, at.by_phase[0], atol=1e-4)
