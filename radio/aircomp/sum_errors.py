"""How wrong a payload's sums are, from what the server can observe.

With sensor k's steady error of gain e_k, and its scaled reading x_k = m + d_k about the sensors' mean m, a
sum errs by `m (sum of e_k) + sum of e_k d_k + n`. The probes are independent and of unit power, so they show
the error of such readings. Real ones are mostly alike: d_k is small, and the e_k nearly cancel in their sum.
So the three terms are estimated apart. All powers here are those of the error of one sum.
"""

from dataclasses import dataclass

import numpy as np

from radio.aircomp.combining import Combined, Pass, mix
from radio.aircomp.probe_inspection import FEWEST_SYMBOLS
from radio.aircomp.settings import LinkSettings
from radio.phy import ofdm, probes
from radio.wire import Record

_CAUSES = ("noise", "distortion", "phase", "gain")
_ROUNDING = 1e-10  # of a received power, the most that arithmetic leaves when all of it is taken away


class Diagnosis(Record):
    """What the probes showed. The four powers add up to the mean of the round's `sum_variances`."""

    noise: float
    """Expected from the noise in the silent slot."""
    distortion: float
    """The rest of what varies from place to place: interference, jitter, clipping, images and timing."""
    phase: float
    gain: float
    """From each sensor's own steady errors of phase and of gain, and from those that all share."""
    common_phase_rad: float
    phases_rad: tuple[float, ...] | None
    """Each heard sensor's own, if there are few enough to tell apart."""

    def __add__(self, other: "Diagnosis") -> "Diagnosis":
        """Of two groups together, with the first one's common phase."""
        powers = {name: getattr(self, name) + getattr(other, name) for name in _CAUSES}
        phases_rad = self.phases_rad + other.phases_rad if self.phases_rad and other.phases_rad else None
        return self.model_copy(update={**powers, "phases_rad": phases_rad})


@dataclass(frozen=True)
class ProbedError:
    """The error that independent readings of unit power would have had."""

    varying: float
    """What differs from place to place, so that repeating a reading has reduced it."""
    steady: float
    in_phase: float
    """The part of `steady` that comes from errors of gain, not of phase."""
    misaligned_in_phase: float
    """The part of `in_phase` that a regularised design or the MMSE combiner chose to leave."""
    pilot_distortion: float
    """On the common pilot, over its power: all that the probes' noise does not explain."""
    on_readings: float
    """`total` without the changes of phase that `real` packing is spared."""

    @property
    def total(self) -> float:
        return self.varying + self.steady


def probed_error(combined: Combined, settings: LinkSettings) -> ProbedError:
    on_probes = combined.on_probes
    weights = settings.weights_of(on_probes.heard)
    gain_errors = combined.effective - weights[:, None, None] * np.eye(settings.streams)
    misaligned, misaligned_in_phase = _powers(gain_errors)
    in_phase = on_probes.steady_in_phase + misaligned_in_phase
    on_pilot = _mean_power(combined.pilot_error) - on_probes.among_readings / weights.sum() ** 2
    steady, noise_gain = on_probes.steady + misaligned, settings.packer.sum_noise_gain
    # A sensor that scales its readings down passes less of its error on to them than to its probes.
    scales = settings.reading_scales(on_probes.heard)
    known, known_in_phase = _powers(gain_errors * scales[:, None, None])
    share = float(np.sum((scales * weights) ** 2) / np.sum(weights**2))
    steady_on_readings = share * on_probes.steady + known
    if settings.packing == "real":
        steady, steady_on_readings = in_phase, share * combined.on_readings.steady_in_phase + known_in_phase
    return ProbedError(
        varying=on_probes.among_readings * noise_gain,
        steady=steady,
        in_phase=in_phase,
        misaligned_in_phase=misaligned_in_phase,
        pilot_distortion=max(on_pilot, 0.0),
        on_readings=combined.on_readings.among_readings * noise_gain + steady_on_readings,
    )


def full_power_variances(sums: np.ndarray, error: ProbedError, settings: LinkSettings) -> np.ndarray:
    """Of each of `sums`, with no credit for readings that are alike. Decisions rest on this cautious one."""
    return error.total + error.pilot_distortion * _unaveraged(settings) * sums**2


def estimate(
    sums: np.ndarray, error: ProbedError, combined: Combined, disagreement: float, settings: LinkSettings
) -> tuple[np.ndarray, Diagnosis]:
    """The variance of each of `sums` if the d_k have the power `disagreement`, and its mean by cause."""
    on_readings, paired = combined.on_readings, settings.packing == "iq"
    varying = on_readings.among_readings * settings.packer.sum_noise_gain
    steady = error.on_readings - varying - on_readings.by_chance * (1.0 if paired else 0.5)
    bias = _known_bias(combined, settings)
    weights = settings.weights_of(on_readings.heard) * settings.reading_scales(on_readings.heard)
    by_differences = max(steady - bias * float(weights @ weights), 0.0) * disagreement
    by_power, mean_square = bias + _common_error(combined, settings), _mean_power(sums)
    # Half of a complex error of gain is phase, which brings in the other sums, not the same one.
    own = 0.5 if paired else 1.0
    variances = own * by_power * sums**2 + (varying + by_differences + (1 - own) * by_power * mean_square)

    noise = min(combined.noise * settings.packer.sum_noise_gain, varying)
    by_gains = by_differences + by_power * mean_square
    in_phase = error.in_phase / error.steady if error.steady else 1.0
    return variances, Diagnosis(
        noise=noise,
        distortion=varying - noise,
        phase=by_gains * (1 - in_phase),
        gain=by_gains * in_phase,
        common_phase_rad=combined.common_phase_rad,
        phases_rad=combined.on_probes.phases_rad,
    )


def _known_bias(combined: Combined, settings: LinkSettings) -> float:
    """The power of the mean e_k as far as it is known, such as the shortfall that MMSE precoding intends."""
    gain = combined.on_readings.gain / combined.on_probes.gain
    heard = combined.on_probes.heard
    scales = settings.reading_scales(heard)
    mean = np.tensordot(scales, combined.effective, 1)[None] * (gain / (scales @ settings.weights_of(heard)))
    in_all, in_phase = _powers(mean - np.eye(settings.streams))
    return in_all if settings.packing == "iq" else in_phase


def _common_error(combined: Combined, settings: LinkSettings) -> float:
    """The rest of the error that is in proportion to a sum, over that sum's power."""
    on_readings, paired = combined.on_readings, settings.packing == "iq"
    # The common gain was measured on the probes, so what disturbed them stays in the mean e_k.
    probes_sent = settings.sum_power(on_readings.heard) * settings.payload_symbols * settings.probes
    of_gain = (on_readings.among_readings + on_readings.steady) / probes_sent * (1.0 if paired else 0.5)
    # On the common pilot, what its two symbols share is no noise. Repetition averages all but its mean.
    pilot = combined.pilot_error if paired else combined.pilot_error.real
    flat = abs(pilot.sum() / pilot.size) ** 2
    ripple = max(np.vdot(pilot[:, 0], pilot[:, -1]).real / pilot[:, 0].size - flat, 0.0)
    removed = 1 / settings.payload_symbols  # its mean over the payload went with the common gain
    return of_gain + flat * (_unaveraged(settings) - removed) + ripple * settings.packer.sum_noise_gain


def measure_disagreement(first: Pass, combined: Combined, settings: LinkSettings) -> float:
    """The mean power of the d_k, from the `first` pass on the antennas, which corrects nothing.

    Whatever the sensors all send alike arrives along the sum of their channels, so the array's other
    directions hold only their differences. The probes, whose differences have unit power, set the scale.
    Noise draws the result towards one, and it is one if the array has no direction to spare.
    """
    plan, grid, on_probes = first.plan, first.payload, combined.on_probes
    if len(grid) <= settings.streams or on_probes.phases_rad is None:  # then `steady` includes the noise
        return 1.0
    senders = first.arrivals.sensors if first.arrivals else on_probes.heard
    arriving, scales = plan.terms[np.isin(plan.sensors, senders), 0], settings.reading_scales(senders)
    together = np.tensordot(scales, arriving, 1)
    grid = grid[:, : max(settings.packer.reading_symbols, FEWEST_SYMBOLS)]
    basis = np.linalg.qr(together)[0] if settings.streams > 1 else together / np.linalg.norm(together)
    alike = basis.conj().T
    probed = probes.pick(grid, settings.probes)

    def energy_apart(part: np.ndarray) -> float:
        along = mix(alike[None], part)
        return float(np.vdot(part, part).real * (1 + _ROUNDING) - np.vdot(along, along).real)

    at_probes = energy_apart(probed)
    at_readings = max(energy_apart(grid) - at_probes, 0.0)
    apart = np.sum(np.abs(arriving - basis @ (alike @ arriving)) ** 2, axis=(1, 2))
    independent = float(scales**2 @ apart / apart.sum()) if scales.min() < 1 and apart.any() else 1.0
    measured = at_readings / at_probes * settings.probes / (ofdm.SUBCARRIERS - settings.probes)
    return min(measured / independent, max(measured, 1.0))  # or noise would count for much with small scales


def _unaveraged(settings: LinkSettings) -> float:
    """What repetition leaves of a distortion that may be the same throughout an OFDM symbol."""
    return max(settings.packer.sum_noise_gain, 1 / settings.packer.reading_symbols)


def _mean_power(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real) / values.size


def _powers(errors: np.ndarray) -> tuple[float, float]:
    """Of errors of gain (sensors, L, L), on one stream: in all, and on a reading's own axis."""
    streams = errors.shape[-1]
    own = np.diagonal(errors, axis1=1, axis2=2)
    power = float(np.vdot(errors, errors).real)
    between_streams = power - float(np.vdot(own, own).real)
    return power / streams, (float(np.vdot(own.real, own.real)) + between_streams / 2) / streams
