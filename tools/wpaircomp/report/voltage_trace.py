"""A capacitor's voltage over a run of any length, in bounded memory."""

import math
from typing import Any

import numpy as np

from wpaircomp.report.binning import MOST_BINS
from wpaircomp.report.nan_math import numbers

MOST_POINTS = 5 * MOST_BINS
_ROUNDING = 1 + 1e-9


class VoltageTrace:
    """When it has too many points, only the lowest and the highest of each bin of time are kept."""

    def __init__(self, turn_on_v: float, turn_off_v: float) -> None:
        if not 0 <= turn_off_v < turn_on_v:
            raise ValueError("impossible thresholds")
        self.turn_on_v, self.turn_off_v = turn_on_v, turn_off_v
        self.points = np.zeros((0, 2))
        """Seconds and volts, in the order of time."""
        self.brown_outs_s = np.zeros(0)
        self.thinned = False

    def add(self, voltages: Any, browned_out: bool) -> None:
        """One round's."""
        new = numbers(voltages).reshape(len(voltages), 2)
        new = new[(new >= 0).all(axis=1)]
        if not len(new):
            return
        if browned_out:
            self.brown_outs_s = np.append(self.brown_outs_s, self._fall_s(new))
        points = np.concatenate([self.points, new])
        self.points = points[np.argsort(points[:, 0], kind="stable")]
        if len(points) > MOST_POINTS:
            self._thin()

    def _fall_s(self, new: np.ndarray) -> float:
        """It may recharge between two points, so the fall need not reach `turn_off_v` in them."""
        times_s, volts = np.concatenate([self.points[-1:], new]).T
        falls = np.flatnonzero(np.diff(volts) < 0) + 1
        if not falls.size:
            return float(times_s[-1])
        return float(times_s[falls[np.argmin(np.maximum(volts[falls], _ROUNDING * self.turn_off_v))]])

    @property
    def end_s(self) -> float:
        return float(self.points[:, 0].max(initial=0.0))

    def _bins(self, times_s: np.ndarray) -> np.ndarray:
        """Their width is a power of two, so that a bin is always made of whole earlier ones."""
        return times_s // 2.0 ** math.ceil(math.log2(max(self.end_s, 1e-9) / MOST_BINS))

    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the lowest and the highest point in each bin that has any."""
        bins = self._bins(self.points[:, 0])
        order = np.lexsort((self.points[:, 1], bins))
        _, first, count = np.unique(bins, return_index=True, return_counts=True)
        return order[first], order[first + count - 1]

    def _thin(self) -> None:
        self.points = self.points[np.unique(np.r_[0, *self._extremes(), len(self.points) - 1])]
        _, first = np.unique(self._bins(self.brown_outs_s), return_index=True)
        self.brown_outs_s, self.thinned = self.brown_outs_s[first], True

    def band(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each bin with points: a time within it, and its lowest and highest voltage."""
        low, high = (self.points[indices] for indices in self._extremes())
        return (low[:, 0] + high[:, 0]) / 2, low[:, 1], high[:, 1]

    def lowest_v(self, edges_s: np.ndarray) -> np.ndarray:
        """Between each edge and the next, with a gap after its last point."""
        if not len(self.points):
            return np.full(len(edges_s) - 1, np.nan)
        times_s, volts = self.points.T
        at_edges = np.interp(edges_s, times_s, volts, right=np.nan)
        lowest = np.fmin(at_edges[:-1], at_edges[1:])
        np.fmin.at(lowest, np.searchsorted(edges_s[1:-1], times_s), volts)
        return lowest
