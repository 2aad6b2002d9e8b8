"""What feeds a sleeping sensor's supply: its radio's samples, or the simulated room while time is skipped."""

import threading
from typing import Protocol

import numpy as np
import zmq

from radio import sockets
from radio.devices.medium_messages import FROM_MEDIUM, AskExposures, Exposures, Pause, pack
from radio.errors import DeadlineError, MessageError
from radio.phy import ofdm
from radio.power.charge import Exposure
from radio.power.tones import PERIOD, fourth_moment


class Meter(Protocol):
    """It knows the power at the sensor's first antenna, where the rectifier is."""

    skips: bool
    """Whether it knows only the pauses, and nothing of the air time between them."""

    @property
    def unread_s(self) -> float: ...

    def watch(self, block: np.ndarray, full_scale_w: float) -> None:
        """Each block that the radio receives while the sensor sleeps."""

    def read(self, cycle: int) -> tuple[Exposure, ...]:
        """Since the last reading. Of pauses, only those before that cycle."""


class SampleMeter:
    """Its powers are nominal, since a radio does not know its own gain error.

    With `envelope`, it takes whole periods of a multisine, and measures their fourth moments too.
    """

    skips = False

    def __init__(self, sample_rate_hz: float, envelope: bool = False) -> None:
        self.unread_s = 0.0
        self._sample_rate_hz = sample_rate_hz
        self._envelope, self._window = envelope, PERIOD if envelope else ofdm.SYMBOL
        self._powers_w: list[np.ndarray] = []
        self._moments: list[np.ndarray] = []
        self._rest = np.zeros(0, np.complex64)

    def watch(self, block: np.ndarray, full_scale_w: float) -> None:
        """A window is short beside a beam's turn, and long enough for its variance to leave an offset out."""
        samples = np.concatenate([self._rest, block[0]])
        whole, self._rest = np.split(samples, [len(samples) - len(samples) % self._window])
        windows = whole.reshape(-1, self._window)
        self._powers_w.append(windows.var(axis=1) * full_scale_w)
        if self._envelope:
            self._moments.append(fourth_moment(windows - windows.mean(axis=1, keepdims=True)))
        self.unread_s += block.shape[1] / self._sample_rate_hz

    def read(self, cycle: int) -> tuple[Exposure, ...]:
        if not self._powers_w:
            return ()
        powers_w, duration_s = np.concatenate(self._powers_w, dtype=float), self.unread_s
        moments = np.concatenate(self._moments)[None] if self._envelope else None
        self._powers_w, self._moments, self._rest, self.unread_s = [], [], self._rest[:0], 0.0
        shares = np.full(len(powers_w), 1 / len(powers_w))
        return (Exposure(duration_s=duration_s, received_w=powers_w[None], shares=shares, moments=moments),)


class SimulatedRoom:
    """The medium at `endpoint`, as a meter for one `sensor`, or for the server to pause."""

    skips, unread_s = True, 0.0

    def __init__(
        self, endpoint: str, sensor: int, timeout_s: float, stop: threading.Event, keys: sockets.Keys | None
    ) -> None:
        self._sensor, self._timeout_s, self._stop = sensor, timeout_s, stop
        self._socket = sockets.connect(zmq.DEALER, endpoint, keys)

    def watch(self, block: np.ndarray, full_scale_w: float) -> None:
        """No sample passes in a pause."""

    def read(self, cycle: int) -> tuple[Exposure, ...]:
        return self.ask(AskExposures(sensor=self._sensor, before_cycle=cycle))

    def ask(self, request: AskExposures | Pause) -> tuple[Exposure, ...]:
        sockets.send(self._socket, pack(request))
        if (frames := sockets.receive(self._socket, self._timeout_s, self._stop)) is None:
            raise DeadlineError(
                f"it waited {self._timeout_s:g} s for the medium to answer about the charging"
            )
        if not isinstance(answer := FROM_MEDIUM.decode(frames[0]), Exposures):
            raise MessageError("the medium refused a message about the charging: give it the same scenario")
        return answer.exposures

    def close(self) -> None:
        self._socket.close(linger=0)
