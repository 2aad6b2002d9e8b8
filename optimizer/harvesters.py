"""Rectifiers that are not linear."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arguments import positive_number
from optimizer.errors import ProblemError


@dataclass(frozen=True)
class Harvester:
    """Harvested power against mean received power, in watts: straight lines between the given points.

    It gives nothing under the first input, and no more above the last. A curve that falls, or that is
    anywhere more than 100 % efficient, is refused.
    """

    input_w: Sequence[float]
    output_w: Sequence[float]

    def __post_init__(self) -> None:
        try:
            inputs, outputs = np.array([self.input_w, self.output_w], float)
        except (TypeError, ValueError):
            raise ProblemError("a harvester needs two lists of numbers of the same length") from None
        if inputs.ndim != 1 or len(inputs) < 2 or not np.isfinite([inputs, outputs]).all():
            raise ProblemError("a harvester needs at least two finite points")
        if inputs[0] < 0 or (np.diff(inputs) <= 0).any():
            raise ProblemError("a harvester's inputs must not be negative, and must rise")
        if outputs[0] < 0 or (np.diff(outputs) < 0).any() or not outputs[-1]:
            raise ProblemError("a harvester's outputs must not be negative or fall, and not all be zero")
        if (outputs > inputs * (1 + 1e-9)).any():
            worst = np.argmax(outputs / np.maximum(inputs, 1e-300))
            raise ProblemError(
                f"this harvester gives {outputs[worst]:.3g} W from {inputs[worst]:.3g} W, which is more than "
                "100 % efficient: check its parameters and their units"
            )
        object.__setattr__(self, "input_w", tuple(inputs.tolist()))
        object.__setattr__(self, "output_w", tuple(outputs.tolist()))

    @classmethod
    def threshold(cls, efficiency: float, sensitivity_w: float, saturation_w: float) -> "Harvester":
        """`efficiency` times the input in excess of `sensitivity_w`, up to an input of `saturation_w`."""
        if positive_number("efficiency", efficiency) > 1:
            raise ProblemError(f"an efficiency of {efficiency:g} is more than 100 %")
        if not 0 <= sensitivity_w < positive_number("saturation_w", saturation_w):
            raise ProblemError("a harvester's sensitivity must be under its saturation")
        return cls((sensitivity_w, saturation_w), (0.0, efficiency * (saturation_w - sensitivity_w)))

    @classmethod
    def logistic(cls, max_output_w: float, steepness_per_w: float, midpoint_w: float) -> "Harvester":
        """`M (s(P) - s(0)) / (1 - s(0))` with `s(P) = 1 / (1 + exp(-a (P - b)))`, sampled at 600 points."""
        for name, value in (("max_output_w", max_output_w), ("steepness_per_w", steepness_per_w)):
            positive_number(name, value)
        last_w = positive_number("midpoint_w", midpoint_w) + 16 / steepness_per_w
        around_w = np.linspace(max(midpoint_w - 16 / steepness_per_w, 0), last_w, 500)
        inputs = np.unique(np.r_[0, around_w, np.geomspace(1e-4 * last_w, 0.99 * last_w, 100)])
        sigmoid = (1 + np.tanh(steepness_per_w * (inputs - midpoint_w) / 2)) / 2
        return cls(inputs.tolist(), (max_output_w * (sigmoid - sigmoid[0]) / (1 - sigmoid[0])).tolist())

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.input_w), np.array(self.output_w)

    def __call__(self, received_w: ArrayLike) -> np.ndarray:
        inputs, outputs = self._points
        return np.interp(np.asarray(received_w, float), inputs, outputs, left=0.0)

    def needs(self, harvested_w: ArrayLike) -> np.ndarray:
        """The least received power that gives `harvested_w`, or what saturates it if none does."""
        inputs, outputs = self.rising_part()
        return np.interp(np.asarray(harvested_w, float), outputs, inputs)

    def rising_part(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and outputs from the threshold to saturation."""
        inputs, outputs = self._points
        rising = slice(max(int(np.argmax(outputs > 0)) - 1, 0), int(np.argmax(outputs == outputs[-1])) + 1)
        return inputs[rising], outputs[rising]


def monotone_minorant(output_w: ArrayLike) -> np.ndarray:
    """For outputs y in the order of rising input, `max(0, min(y[i], y[i + 1], ...))` for each i.

    No greater curve never falls and stays under the points. A design that plans with it gets at least
    the planned harvest, even if more power arrives than was planned.
    """
    return np.maximum(np.minimum.accumulate(np.asarray(output_w, float)[::-1])[::-1], 0.0)
