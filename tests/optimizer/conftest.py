import numpy as np
import pytest

from optimizer import Problem


@pytest.fixture(scope="session")
def draw():
    """Makes a seeded problem in the paper's setting; `size` is (K, N, M), and L = M unless given."""

    def make(seed, size, *, mean=1.0, draws=None, **options):
        rng = np.random.default_rng(seed)
        shape = size if draws is None else (draws, *size)
        uplink, downlink = mean + (rng.normal(size=(2, *shape)) + 1j * rng.normal(size=(2, *shape))) / 2**0.5
        defaults = {"efficiency": rng.uniform(size=shape[:-2]), "streams": size[2]}
        return Problem(uplink, downlink, **(defaults | options))

    return make


@pytest.fixture(scope="session")
def audit():
    """Checks one design against the model's equations, written out sensor by sensor."""

    def check(problem, design):
        slack, norm = 1 + 1e-6, np.linalg.norm
        aggregator, beams, powers = design.aggregator, design.energy_beams, design.powers_w
        covariance = sum(
            power * np.outer(beam, beam.conj()) for power, beam in zip(powers, beams, strict=True)
        )
        assert np.all(powers >= 0)
        assert powers.sum() <= problem.power_w * slack
        np.testing.assert_allclose(norm(beams, axis=1), 1, rtol=1e-9)
        np.testing.assert_allclose(norm(design.energy_combiners, axis=1), 1, rtol=1e-9)
        if problem.antenna_power_w is not None:
            assert np.all(np.diag(covariance).real <= problem.antenna_power_w * slack)

        mse = problem.noise_w * norm(aggregator) ** 2
        for sensor, precoder in enumerate(design.precoders):
            channel = problem.downlink[sensor] @ design.energy_combiners[sensor]
            if design.energy_model == "own-beam":
                received = powers[sensor] * abs(np.vdot(beams[sensor], channel)) ** 2
            else:
                received = np.vdot(channel, covariance @ channel).real
            sent = norm(precoder) ** 2
            assert sent + problem.circuit_power_w[sensor] <= problem.efficiency[sensor] * received * slack
            if problem.peak_power_w is not None:
                assert sent <= problem.peak_power_w[sensor] * slack
            misalignment = norm(
                aggregator.conj().T @ problem.uplink[sensor] @ precoder - np.eye(problem.streams)
            )
            if problem.precoding == "zero-forcing" and design.scheme != "max-snr":
                assert misalignment < 1e-6
            mse += misalignment**2 + problem.estimation_variance[sensor] * sent * norm(aggregator) ** 2
        assert design.mse == pytest.approx(mse, rel=1e-9, abs=0)

    return check
