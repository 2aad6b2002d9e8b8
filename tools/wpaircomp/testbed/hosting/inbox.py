"""What the launcher tells running nodes, on a link that stays open: more rounds, and their readings."""

import threading
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from radio.errors import DeadlineError
from radio.nodes.server.demand import Demand, Request, wait_for
from radio.wire import Array, Decoder, Message


class MoreRounds(Message):
    """For the server."""

    kind: Literal["more-rounds"] = "more-rounds"
    count: int
    request: Request


class RoundReadings(Message):
    """For a host of sensors, with its own sensors' readings alone."""

    kind: Literal["readings"] = "readings"
    round: int
    by_sensor: dict[int, Array]
    finished: int
    """The rounds before this one will not be sent again."""


Update = MoreRounds | RoundReadings
UPDATES = Decoder[Update](Annotated[Update, Field(discriminator="kind")])


class Inbox:
    """One thread puts the updates in, and the nodes' threads use them."""

    def __init__(self) -> None:
        self.demand = Demand()
        self._readings: dict[int, dict[int, np.ndarray]] = {}
        self._changed = threading.Condition()

    def put(self, update: Update) -> None:
        if isinstance(update, MoreRounds):
            self.demand.ask(update.count, update.request)
            return
        with self._changed:
            self._readings = {
                number: kept for number, kept in self._readings.items() if number >= update.finished
            }
            self._readings[update.round] = update.by_sensor
            self._changed.notify_all()

    def readings(self, sensor: int, timeout_s: float, stop: threading.Event, round_number: int) -> np.ndarray:
        """They set out before the server is asked for their round, so there is seldom a wait."""
        with self._changed:
            if not wait_for(lambda: round_number in self._readings, self._changed, timeout_s, stop):
                raise DeadlineError(f"it waited {timeout_s:g} s for the readings of round {round_number + 1}")
            return self._readings[round_number][sensor]
