"""What every measurement starts from: the open radios, and the gain of each link between them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.errors import LossError
from radio.units import w_to_dbm
from wpaircomp.bench import tones
from wpaircomp.bench.characterisation.sounding import PERIOD
from wpaircomp.bench.rig import Rig
from wpaircomp.errors import RunError

T = TypeVar("T")

HEADROOM_DB = 9.0
"""Of a receiver over one sender's peaks. Where all the senders' peaks are added up, half of it is enough."""

CAPTURE = 16 * PERIOD
"""Samples in a short capture: four segments of the jitter's spectrum."""

_ATTEMPTS = 4  # a host that loses samples in every one of these is too slow to measure with
_PEAK = 0.9  # of full scale, which leaves room for the transmit filter's overshoot


@dataclass(frozen=True)
class SurveyedRig:
    """The rig, and what the survey found. The server's ports come first."""

    rig: Rig
    antennas: int
    peak_dbm: float
    """The transmitters' full scale: the server's in a run."""
    links: tones.Survey

    @property
    def server(self) -> np.ndarray:
        return np.arange(self.antennas)

    @property
    def sensors(self) -> np.ndarray:
        return np.arange(self.antennas, len(self.rig.ports))

    def is_server(self, radio: str) -> bool:
        return self.rig.rows[radio][0] < self.antennas

    def across(self, radio: str) -> np.ndarray:
        """The ports at the other end of that radio's links."""
        return self.sensors if self.is_server(radio) else self.server

    def turn_on(self, *radios: str) -> float:
        """Mute the others, and return the highest amplitude that these may send."""
        self.rig.set_tx_full_scale(self.peak_dbm, radios)
        return _PEAK * min(float(self.rig.tx_full_scale[self.rig.rows[name][0], 0]) for name in radios)

    def silence(self, count: int) -> np.ndarray:
        return np.zeros((len(self.rig.ports), count), np.complex64)

    def exchange(self, sent: np.ndarray) -> np.ndarray:
        return retry_on_loss(lambda: self.rig.exchange(sent))


def retry_on_loss(measure: Callable[[], T]) -> T:
    for _ in range(_ATTEMPTS):
        try:
            return measure()
        except LossError as error:
            last = error
    raise RunError(
        f"samples were lost in each of {_ATTEMPTS} tries at a short capture ({last}): "
        "`wpaircomp doctor --transmit` looks for settings that hold"
    )


def survey_rig(rig: Rig, settings: LinkSettings) -> SurveyedRig:
    """Sound every link, and refuse a bench that cannot be measured."""
    links = retry_on_loss(lambda: tones.survey(rig, settings.antenna_power_w))
    bench = SurveyedRig(rig, settings.server_antennas, w_to_dbm(settings.peak_w), links)
    if links.clipped.any():
        port = rig.ports[int(links.clipped.any(axis=0).argmax())]
        raise RunError(
            f"{port} clips at its lowest gain. Add attenuators or distance at once: a receiver is damaged "
            "above +2.5 dBm"
        )
    needed = np.zeros_like(links.heard)
    needed[bench.server] = needed[:, bench.server] = True
    for sender, listener in np.argwhere(needed & ~links.heard):
        rows = rig.rows[rig.ports[listener].radio]
        if not links.heard[sender, rows].any():
            raise RunError(
                f"{rig.ports[listener].radio} does not hear {rig.ports[sender]}: check the antennas and "
                "link.max_stream_offset_s with `wpaircomp doctor --transmit`"
            )
    return bench
