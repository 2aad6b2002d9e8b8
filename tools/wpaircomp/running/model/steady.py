"""The model's short cut through a still channel: one round's plan and receiver serve the next few.

Behind a fixed aggregator A (N, L), the server has `A^H y = sum of (A^H H_k B_k) s_k + A^H n`. Those L streams
are drawn directly and unpacked. They have no probes, so what the first round's showed of the gains stands.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from radio.compute.scaling import Quantity, component_columns
from radio.nodes.server.aggregation import Outcome
from radio.nodes.server.combining import refit_to_probes
from radio.nodes.server.precoding import Expectation, Plan
from radio.nodes.server.sensor_sounding import Estimate
from radio.nodes.settings import LinkSettings
from wpaircomp.running.model.air import Payloads, SymbolAir

STEADY_ROUNDS = 32
"""That share a plan. Planning is then a tenth of the work, and a long run still meets many estimates."""

_MOST_DOUBT = 0.15  # of the noise's error, from the estimates: perfect ones would gain no more than 0.6 dB


def may_stand(settings: LinkSettings, plan: Plan, estimates: dict[int, Estimate]) -> bool:
    """Whether new soundings could hardly change the plan, or its error.

    A store changes the budgets from round to round. And where readings are repeated, the estimates' error
    outweighs the noise, so it matters how the server averages its soundings.
    """
    still = settings.timetable.overlapping and settings.sounding_interval == 1
    if not still or settings.storage_j or not settings.phase_correction:
        return False
    variances = np.array([estimates[sensor].shape_variance for sensor in plan.expectation.sensors])
    doubt = variances @ np.sum(np.abs(plan.design.precoders) ** 2, axis=(1, 2))
    doubt *= 1.0 if settings.packing == "iq" else 0.5
    return bool(doubt < _MOST_DOUBT * plan.expectation.noise_w * settings.packer.sum_noise_gain)


class SteadyReceiver:
    """For sensors that all send as planned. Marks, a trimmed payload or a silence need the probes."""

    def __init__(
        self,
        settings: LinkSettings,
        quantities: Sequence[Quantity],
        plan: Expectation,
        payload: np.ndarray,
        outcome: Outcome,
    ) -> None:
        """From a good round: its `payload` (N, symbols, subcarriers) as received, and its `outcome`."""
        self._packer = settings.packer
        self._quantities = list(zip(quantities, component_columns(quantities), strict=True))
        self._aggregator = _fitted_aggregator(settings, plan, payload)
        self._colouring = np.linalg.qr(self._aggregator).R.conj().T
        # One round's probes give the noise only to half a decibel, an error that must not stand with them.
        gain = float(np.vdot(self._aggregator, self._aggregator).real) / settings.streams
        noise = plan.noise_w * gain * self._packer.sum_noise_gain
        assert outcome.diagnosis is not None
        diagnosis = outcome.diagnosis.model_copy(update={"noise": noise, "distortion": 0.0})
        variances = np.full(outcome.sums.shape, noise + diagnosis.phase + diagnosis.gain)
        self._first = replace(outcome, sum_variances=variances, diagnosis=diagnosis)

    def receive(self, air: SymbolAir, payloads: Payloads) -> Outcome:
        first = self._first
        sums, _ = self._packer.unpack(air.superpose_behind(self._aggregator, self._colouring, payloads))
        sums = sums.reshape(first.sums.shape)
        values, errors = np.empty((2, *first.values.shape))
        no_doubt = np.zeros(len(sums))
        for q, (quantity, own) in enumerate(self._quantities):
            counts = first.counts[:, q]
            values[:, q] = quantity.decode(sums[:, own], counts)
            errors[:, q] = quantity.uncertainty(sums[:, own], counts, first.sum_variances[:, own], no_doubt)
        values[np.isnan(errors)] = np.nan
        return replace(first, values=values, errors=errors, sums=sums)


def _fitted_aggregator(settings: LinkSettings, plan: Expectation, payload: np.ndarray) -> np.ndarray:
    """The one that the server applied to `payload`, without any drift or tilt, which could only be chance."""
    fitted = refit_to_probes(plan, payload, settings) if settings.refit else None
    return fitted.aggregator.mean(axis=0) if fitted else plan.aggregator
