"""The paper's method and baselines against its equations, typed out afresh."""

import cvxpy as cp
import numpy as np
import pytest

from optimizer import Problem, solve

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def link_gains(problem):
    return problem.efficiency * np.linalg.norm(problem.downlink, 2, axis=(1, 2)) ** 2


def inversion_powers(problem, aggregator):
    seen = aggregator.conj().T @ problem.uplink / np.linalg.norm(aggregator)
    return np.trace(np.linalg.inv(seen @ seen.conj().mT), axis1=1, axis2=2).real


def plain_relaxation(problem, combine):
    """P10 or P19 at full size: its value and the eigenvalues of its solution, descending."""
    streams = problem.streams
    relaxed = cp.Variable((problem.uplink.shape[1],) * 2, hermitian=True)
    terms = []
    for channel, gain in zip(problem.uplink, link_gains(problem), strict=True):
        channel = channel @ np.linalg.svd(channel)[2][:streams].conj().T
        seen = channel.conj().T @ relaxed @ channel
        terms.append(
            streams / gain * cp.inv_pos(cp.real(cp.trace(seen)) if streams == 1 else cp.lambda_min(seen))
        )
    program = cp.Problem(
        cp.Minimize(combine(cp.hstack(terms))), [relaxed >> 0, cp.real(cp.trace(relaxed)) == 1]
    )
    return program.solve(cp.CLARABEL), np.linalg.eigvalsh(relaxed.value)[::-1]


@pytest.mark.parametrize("scheme", ["sdr", "direct", "antenna-selection", "eigenmode"])
@pytest.mark.parametrize(("size", "streams"), [((4, 5, 1), 1), ((3, 5, 3), 2)])
def test_beams_and_powers_follow_propositions_1_to_4(draw, scheme, size, streams):
    problem = draw(0, size, streams=streams, power_w=3, noise_w=0.2)
    design = solve(problem, scheme)
    delivered = np.einsum(
        "kn,knm,km->k", design.energy_beams.conj(), problem.downlink, design.energy_combiners
    )
    np.testing.assert_allclose(abs(delivered), np.linalg.norm(problem.downlink, 2, axis=(1, 2)))
    shares = inversion_powers(problem, design.aggregator) / link_gains(problem)
    np.testing.assert_allclose(design.powers_w, 3 * shares / shares.sum())
    assert design.mse == pytest.approx(0.2 * shares.sum() / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "streams"), [((3, 6, 1), 1), ((25, 4, 1), 1), ((3, 7, 2), 2), ((3, 4, 3), 2)]
)
def test_sdr_solves_the_papers_relaxation(draw, size, streams):
    problem = draw(1, size, mean=0, streams=streams)
    value, eigenvalues = plain_relaxation(problem, cp.sum)
    design = solve(problem, "sdr")
    np.testing.assert_allclose(design.relaxation_eigenvalues, eigenvalues, atol=3e-3)
    if size[2] == 1:
        assert design.lower_bound == pytest.approx(value, rel=1e-4)
    else:
        # Algorithm 2 returns orthonormal columns over √L.
        direction = design.aggregator / np.linalg.norm(design.aggregator)
        np.testing.assert_allclose(direction.conj().T @ direction, np.eye(streams) / streams, atol=1e-9)
        assert design.lower_bound is None


@pytest.mark.slow
def test_sdr_is_optimal_exactly_when_its_relaxation_has_rank_one(draw):
    design = solve(draw(2, (12, 4, 1), mean=0, draws=30), "sdr")
    second = design.relaxation_eigenvalues[:, 1]
    assert (second < 1e-5).any()
    assert (second > 0.1).any()
    assert np.all(design.stop_reason[second < 1e-5] == "optimal")
    assert np.all(design.stop_reason[second > 0.1] == "converged")


def test_only_sdr_reports_eigenvalues(draw):
    assert solve(draw(0, (3, 4, 1)), "equal-power").relaxation_eigenvalues is None


def test_equal_power_solves_the_worst_sensor_problem(draw):
    problem = draw(3, (3, 5, 1))
    value, eigenvalues = plain_relaxation(problem, cp.max)
    assert eigenvalues[1] < 1e-5
    design = solve(problem, "equal-power")
    np.testing.assert_allclose(design.powers_w, 1 / 3)
    assert design.mse == pytest.approx(3 * value, rel=1e-4)


def test_antenna_selection_goes_by_the_sum_channel(draw):
    uplink = draw(4, (2, 4, 2), mean=0).uplink.copy()
    # Antenna 0 is the loudest for each sensor, but their channels cancel there.
    uplink[:, 0], uplink[:, [1, 3]] = [[99, 99], [-99, -99]], uplink[:, [1, 3]] + 9
    aggregator = solve(Problem(uplink, streams=2), "antenna-selection").aggregator
    assert sorted(np.nonzero(aggregator)[0]) == [1, 3]


def test_eigenmode_spans_the_sum_channels_strongest_modes(draw):
    problem = draw(5, (4, 6, 3), streams=2)
    total, aggregator = problem.uplink.sum(0), solve(problem, "eigenmode").aggregator
    strongest = np.linalg.eigh(total @ total.conj().T)[1][:, -2:]
    direction = aggregator / np.linalg.norm(aggregator)
    np.testing.assert_allclose(2 * direction @ direction.conj().T, strongest @ strongest.conj().T, atol=1e-9)


@pytest.mark.parametrize("size", [(5, 6, 1), (3, 4, 2)])
def test_max_snr_has_the_highest_snr_and_a_useless_sum(draw, size):
    problem = draw(6, size, noise_w=0.01)

    def snr(design):
        signal = design.aggregator.conj().T @ problem.uplink @ design.precoders
        return np.linalg.norm(signal) ** 2 / (0.01 * np.linalg.norm(design.aggregator) ** 2)

    design = solve(problem, "max-snr")
    best = (link_gains(problem) * np.linalg.norm(problem.uplink, 2, axis=(1, 2)) ** 2).max() / 0.01
    assert snr(design) == pytest.approx(best)
    assert snr(design) > snr(solve(problem, "direct"))
    assert design.mse == pytest.approx(size[0] * size[2] - 1 + 1 / (1 + best))
