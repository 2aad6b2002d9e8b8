"""Finding the sensors that no design can serve, and saying why."""

import numpy as np

from optimizer.arrays import Array, energy
from optimizer.design import Design
from optimizer.errors import OptimizerError, ProblemError
from optimizer.own_beam import energy_links
from optimizer.precoding import effective_channels, mode_gains
from optimizer.problem import Problem, first_fault

# A mode this far below the strongest in amplitude is lost in single-precision rounding.
_RANK_TOLERANCE = 1e-6


def defects(problem: Problem) -> list[tuple[Array, str]]:
    """Masks over the sensors, each with a description of what is wrong with those it marks."""
    uplink, downlink = energy(problem.uplink), energy(problem.downlink)
    checks = [(uplink == 0, "its uplink channel is dead (all zeros)")]
    most_w, ratio = problem.sensor_power_w, "SNR"
    if most_w is None:
        most_w, ratio = problem.efficiency * problem.power_w * downlink, "round-trip SNR"
        checks += [
            (downlink == 0, "its downlink channel is dead (all zeros), so it cannot be powered"),
            (problem.efficiency == 0, "its efficiency is zero, so it cannot be powered"),
        ]
    snr = most_w * (uplink / problem.noise_w)
    checks.append(
        (~((snr > 1e-40) & (snr < 1e40)), f"its {ratio} is outside the range of ±400 dB (check the units)")
    )
    if problem.streams > 1:
        singular = np.linalg.svd(problem.uplink, compute_uv=False)
        deficient = singular[..., problem.streams - 1] <= _RANK_TOLERANCE * singular[..., 0]
        checks.append(
            (deficient, f"its uplink channel is rank-deficient and cannot carry {problem.streams} streams")
        )
    return checks


def refuse_defects(problem: Problem) -> None:
    """Raise for the first sensor that no design can serve."""
    for faulty, description in defects(problem):
        if faulty.any():
            raise first_fault(faulty, "{who}: " + description, "remove it, or have it scheduled out")


def unfed_circuits_error(problem: Problem, starved: Array, remedy: str) -> ProblemError:
    """The error for a batch in which the draws marked `starved`, (B,), cannot feed every circuit."""
    upkeep = energy_links(problem).upkeep_w
    return first_fault(
        starved[:, None] & (upkeep == upkeep.max(-1, keepdims=True)),
        "the server's power does not cover every sensor's circuit_power_w, and {who} needs the most",
        f"{remedy}, or schedule fewer sensors",
    )


def under_threshold_error(sensor: int) -> ProblemError:
    """The error for a problem in which no beams were found that start every harvester."""
    return first_fault(
        np.arange(sensor + 1) == sensor, "the beams cannot lift {who} over its harvester's threshold"
    )


def no_design_error(problem: Problem, design: Design) -> OptimizerError:
    """The error for a batch of designs of which some have no finite `mse`."""
    failed = ~np.isfinite(design.mse)
    if problem.harvester is not None:
        return under_threshold_error(int(np.argmin(energy_links(problem).gains[0])))
    if design.scheme == "joint" and problem.circuit_power_w[failed].any():
        return unfed_circuits_error(problem, failed, "raise the power")
    if design.scheme in ("antenna-selection", "eigenmode"):
        heard = mode_gains(effective_channels(problem, design.aggregator))[..., -1] / energy(problem.uplink)
        return first_fault(
            failed[:, None] & ~(heard > heard.min(-1, keepdims=True)),
            f"{{who}} lies in a null of the aggregator that {design.scheme!r} prescribes, so its channel "
            "cannot be inverted",
            "the scheme 'direct' steers around nulls",
        )
    return OptimizerError(
        f"the scheme {design.scheme!r} found no finite design; check that gains and powers are in range"
    )
