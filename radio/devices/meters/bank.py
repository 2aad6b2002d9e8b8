"""Reading the meters of all rectennas at once."""

import logging
import math
from collections.abc import Iterable
from functools import partial
from typing import Self

import numpy as np

from radio.devices.meters.calls import POLL_S, Call
from radio.devices.meters.dc_meter import DcMeter
from radio.devices.meters.errors import MeterError, MeterFault

log = logging.getLogger(__name__)


class MeterBank:
    """It owns its meters. If a generator opens them and one fails, it closes the earlier ones."""

    def __init__(self, meters: Iterable[DcMeter]) -> None:
        self.meters: list[DcMeter] = []
        try:
            for meter in meters:
                self.meters.append(meter)
        except BaseException:
            self.close()
            raise

    def read_w(self) -> np.ndarray:
        """(K,). Each meter keeps its own deadline, and the first to fail twice ends the wait."""
        waiting = calls = [Call(partial(_read_w, meter)) for meter in self.meters]
        while waiting:
            waiting[0].wait(POLL_S)
            waiting = [call for call in waiting if not call.wait(0)]
            if error := next((call.error for call in calls if call.error), None):
                raise error
        return np.array([call.result() for call in calls], float)

    def close(self) -> None:
        """All at once, so that a silent one does not delay turning off another's output."""
        for call in [Call(meter.close) for meter in self.meters]:
            call.wait(math.inf)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _read_w(meter: DcMeter) -> float:
    try:
        return meter.read_w()
    except MeterError as error:
        if error.kind is MeterFault.CLOSED:
            raise
        log.warning("Trying once more, since %s.", error.cause)
    return meter.read_w()
