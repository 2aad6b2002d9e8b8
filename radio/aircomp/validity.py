"""The validity check of a sum. It rests on the demodulation pilots alone, so no reading can sway it.

The pilots p_k of senders with the weights w_k arrive as `Σ w_k p_k + e`. The wanted part has the `sum_power`
Σ w_k². A sum is invalid if the power of e exceeds that, or exceeds both `max_nmse` times that and a margin
over what the plan expected.
"""

from radio.aircomp.combining import Combined
from radio.aircomp.settings import LinkSettings
from radio.aircomp.sum_errors import ProbedError

_MARGIN = 4.0  # an error up to this many times the expected one is no fault: 6 dB covers fading and chance
_MOST_MARK_VARIANCE = 0.1  # 0.3 rms, at which rounding would miscount one value in nine
_DISTORTION = 1e-3  # of the power that arrives: -30 dB, which a working radio stays under


def too_wrong(error: float, sum_power: float, expected: float, settings: LinkSettings) -> str | None:
    if error > sum_power:
        return "the error outweighed the sum"
    if error > max(settings.max_nmse * sum_power, _MARGIN * expected):
        return "the probes showed too large an error"
    return None


def is_disturbed(error: ProbedError, sum_power: float, expected: float) -> bool:
    """Whether the readings met far more than the plan and the radios' own distortion would explain."""
    return error.on_readings > _MARGIN * (expected + _DISTORTION * sum_power)


def mark_variance(combined: Combined, settings: LinkSettings) -> float:
    """Of a sum of marks, as the probes among them show it."""
    inspection = combined.on_probes
    return inspection.among_marks * settings.packer.mark_noise_gain + inspection.steady_in_phase


def marks_disturbed(error: ProbedError, combined: Combined, settings: LinkSettings) -> bool:
    """Whether they were hit far harder than the noise and the readings' own error would explain."""
    if not settings.marks:
        return False
    on_a_place = combined.noise + _DISTORTION * len(combined.on_probes.heard) ** 2
    expected = on_a_place * settings.packer.mark_noise_gain + error.total
    return mark_variance(combined, settings) > _MOST_MARK_VARIANCE + _MARGIN * expected
