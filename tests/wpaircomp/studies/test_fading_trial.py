import numpy as np
import pytest

from wpaircomp.errors import InputError
from wpaircomp.studies.fading_trial import FadingSettings, FadingTrial, draw_problem


def draw(count=400, first=0, seed=0, **settings):
    return draw_problem(FadingSettings(**settings), seed, range(first, first + count))


def test_the_defaults_are_the_papers_channels():
    problem = draw()
    assert problem.uplink.shape == (400, 5, 20, 1)
    for link in (problem.uplink, problem.downlink):
        assert link.mean() == pytest.approx(1, abs=0.02)
        assert (link.real.var(), link.imag.var()) == pytest.approx((0.5, 0.5), abs=0.02)
    assert abs(np.mean((problem.uplink - 1) * (problem.downlink - 1).conj())) < 0.02
    quartiles = np.quantile(problem.efficiency, [0.25, 0.5, 0.75])
    assert quartiles == pytest.approx([0.25, 0.5, 0.75], abs=0.04)


def test_correlation_loss_and_reciprocity():
    problem = draw(fading_mean=0, fading_variance=2, correlation=0.6, path_loss_db=30, downlink="reciprocal")
    rows = problem.uplink.reshape(-1, 20)
    expected = 2e-3 * 0.6 ** abs(np.subtract.outer(range(20), range(20)))
    np.testing.assert_allclose(rows.T @ rows.conj() / len(rows), expected, atol=2e-4)
    np.testing.assert_array_equal(problem.downlink, problem.uplink.conj())


def test_shadowing_is_log_normal():
    gains_db = 20 * np.log10(abs(draw(fading_variance=0, shadowing_db=8).uplink[:, :, 0]))
    assert (gains_db.mean(), gains_db.std()) == pytest.approx((0, 8), abs=0.5)


def test_a_draw_is_the_same_in_any_block_and_any_larger_array():
    small, large = draw(2, first=3, sensors=2, antennas=4), draw(6, sensors=7, antennas=9)
    np.testing.assert_array_equal(small.uplink, large.uplink[3:5, :2, :4])
    np.testing.assert_array_equal(small.efficiency, large.efficiency[3:5, :2])
    assert not np.isin(draw(6, seed=1, sensors=7, antennas=9).uplink, large.uplink).any()


def test_only_the_draws_that_cannot_be_powered_fail():
    """A sensor's own beam must bring it `circuit / (efficiency |g|²)`, and the server has 1 W in all."""
    settings = {"sensors": 2, "antennas": 2, "circuit_power_w": 0.5}
    problem = draw(20, **settings)
    needed = (0.5 / (problem.efficiency * np.sum(abs(problem.downlink) ** 2, axis=(2, 3)))).sum(-1)
    outcomes = FadingTrial().run(settings, 0, range(20))
    assert 0 < sum(needed >= 1) < 20
    assert [bool(outcome.failure) for outcome in outcomes] == list(needed >= 1)
    assert [bool(outcome.metrics) for outcome in outcomes] == list(needed < 1)


@pytest.mark.parametrize(("draws", "where"), [(range(40, 43), ", on draw 40,"), (range(40, 41), "")])
def test_a_faulty_scheme_is_given_the_sweeps_number_for_its_draw(tmp_path, draws, where):
    (tmp_path / "mine.py").write_text("def faulty(problem):\n    return 1\n")
    trial = FadingTrial()
    point = trial.check({"scheme": f"{tmp_path / 'mine.py'}:faulty"})
    with pytest.raises(InputError, match=f"^the scheme '[^']*faulty'{where} returned int, not a Design"):
        trial.run(point, 0, draws)


def test_a_draw_without_a_design_is_not_called_draw_0():
    trial = FadingTrial()
    point = trial.check({"scheme": "direct", "sensors": 2, "antennas": 2, "circuit_power_w": 1e3})
    for outcome in trial.run(point, 0, range(40, 42)):
        assert "sensor" in outcome.failure and "draw" not in outcome.failure
