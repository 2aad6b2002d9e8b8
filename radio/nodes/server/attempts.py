"""Which round to attempt next, while earlier ones are still in the air."""

import heapq
import threading
from collections import defaultdict

from radio.nodes.server.demand import Demand


class Attempts:
    """A bad round is tried `repeats` times more, and waits up to `patience` cycles for the link each time.

    With a `demand`, only as many of the `rounds` are attempted as it has asked for.
    """

    def __init__(self, rounds: int, repeats: int, patience: int, demand: Demand | None = None) -> None:
        self._rounds = rounds
        self._demand = demand
        self._repeats = repeats
        self._patience = patience
        self._fresh = self._finished = self._idle = 0
        self._again: list[int] = []
        self._in_the_air: set[int] = set()
        self._failures: dict[int, list[str]] = defaultdict(list)

    @property
    def finished(self) -> bool:
        return self._finished == self._rounds

    @property
    def waiting(self) -> bool:
        """Whether any round is yet to be attempted."""
        return bool(self._again) or self._fresh < (self._demand.rounds if self._demand else self._rounds)

    @property
    def more_to_come(self) -> bool:
        """Whether any round is waiting, or may yet be asked for."""
        return bool(self._again) or self._fresh < self._rounds

    def await_demand(self, timeout_s: float, stop: threading.Event) -> None:
        """If every round that was asked for has finished, wait that long for another."""
        if self._demand:
            self._demand.wait_beyond(self._finished, timeout_s, stop)

    @property
    def is_resuming(self) -> bool:
        """Whether the link has been down since the last attempt, and the next can wait some more."""
        return 0 < self._idle < self._patience - 1

    def take(self) -> int:
        """The earliest round that is waiting."""
        if not self._again:
            self._again.append(self._fresh)
            self._fresh += 1
        number = heapq.heappop(self._again)
        self._in_the_air.add(number)
        self._idle = 0
        return number

    def is_out_of_patience(self) -> bool:
        """Count a cycle in which nothing could be attempted."""
        self._idle += 1
        return self._idle > self._patience

    def put_back(self, *numbers: int) -> None:
        """Those rounds, or all that are in the air, were cut short through no fault of theirs."""
        for number in numbers or tuple(self._in_the_air):
            self._in_the_air.remove(number)
            heapq.heappush(self._again, number)

    def settle(self, number: int, failure: str | None, final: bool = False) -> tuple[str, ...] | None:
        """None if the round is to be tried again. Otherwise, why each of its earlier attempts was bad."""
        if failure and not final and len(self._failures[number]) < self._repeats:
            self._failures[number].append(failure)
            self.put_back(number)
            return None
        self._in_the_air.remove(number)
        self._finished += 1
        return tuple(self._failures.pop(number, ()))
