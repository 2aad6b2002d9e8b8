"""The paper's designs in closed form: two baselines of Section VII-A, and the contrast of VI-A."""

from dataclasses import replace

import numpy as np

from optimizer.arrays import Array, pick, squared
from optimizer.design import OWN_BEAM, Design
from optimizer.own_beam import design_around, energy_links
from optimizer.precoding import mean_squared_error
from optimizer.problem import Problem


def solve_antenna_selection(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Listen on the L antennas where the sum of the channels is strongest."""
    gains = squared(problem.uplink.sum(1)).sum(-1)
    chosen = np.argsort(-gains, axis=-1, kind="stable")[:, : problem.streams]
    return _baseline(problem, np.eye(gains.shape[-1], dtype=complex)[chosen].mT)


def solve_eigenmode(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Listen on the L dominant left singular vectors of the sum of the channels."""
    return _baseline(
        problem, np.linalg.svd(problem.uplink.sum(1), full_matrices=False)[0][..., : problem.streams]
    )


def solve_max_snr(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Maximise the received SNR instead of minimising the error.

    The SNR is linear in the powers, so all power goes to the sensor with the best round trip, which
    sends one stream on its strongest mode. The aggregator's scale is the one of least error.
    """
    links = energy_links(problem)
    draws, sensors, antennas, sensor_antennas = problem.uplink.shape
    left, singular, right = np.linalg.svd(problem.uplink, full_matrices=False)
    best = (links.gains * singular[..., 0] ** 2).argmax(-1)
    powers = problem.power_w * (np.arange(sensors) == best[:, None])
    budget, gain = problem.power_w * pick(links.gains, best), pick(singular, best)[:, 0]

    precoders = np.zeros((draws, sensors, sensor_antennas, problem.streams), complex)
    precoders[..., 0] = np.sqrt(links.gains * powers)[..., None] * right[..., 0, :].conj()
    total = budget * (gain**2 + pick(problem.estimation_variance, best)) + problem.noise_w
    aggregator = np.zeros((draws, antennas, problem.streams), complex)
    aggregator[..., 0] = (np.sqrt(budget) * gain / total)[:, None] * pick(left, best)[..., 0]
    mse = mean_squared_error(problem, aggregator, precoders)
    reasons = np.full(draws, "closed-form")
    return Design(
        aggregator, precoders, links.beams, powers, links.combiners, mse, None, "max-snr", OWN_BEAM, reasons
    )


def _baseline(problem: Problem, columns: Array) -> Design:
    direction = columns / np.sqrt(problem.streams)
    design = design_around(problem, energy_links(problem), direction)
    # A failed draw keeps its direction, which shows who lies in a null.
    aggregator = np.where(np.isfinite(design.mse)[:, None, None], design.aggregator, direction)
    return replace(design, aggregator=aggregator, stop_reason=np.full(len(direction), "closed-form"))
