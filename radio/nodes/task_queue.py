"""Rounds that overlap, each written as one function that reads from top to bottom."""

import heapq
from collections.abc import Callable, Generator
from itertools import count

Task = Generator[int, None, None]
"""It yields each air time that it must wait for, and meanwhile the other tasks go on."""


class Agenda:
    """Starts `task_of(cycle)` in every cycle from `first`, and takes all steps in order of time."""

    def __init__(self, task_of: Callable[[int], Task], first: int, cycle_samples: int) -> None:
        self._task_of = task_of
        self._next_cycle = first
        self._cycle_samples = cycle_samples
        self._waiting: list[tuple[int, int, int, Task]] = []
        self._tickets = count()  # so that steps of one moment keep the order in which they were asked for
        self._live: list[int] = []  # the cycle of each task that has not ended

    @property
    def oldest_origin(self) -> int:
        """The start of the earliest cycle that a task still belongs to."""
        return min(self._live, default=self._next_cycle) * self._cycle_samples

    def add(self, cycle: int, task: Task) -> None:
        """Another task of that cycle. Its first step is taken next."""
        self._live.append(cycle)
        heapq.heappush(self._waiting, (cycle * self._cycle_samples, next(self._tickets), cycle, task))

    def step(self, wait_until: Callable[[int], None]) -> None:
        if not self._waiting or self._waiting[0][0] > self._next_cycle * self._cycle_samples:
            self.add(self._next_cycle, self._task_of(self._next_cycle))
            self._next_cycle += 1
        time, _, cycle, task = heapq.heappop(self._waiting)
        wait_until(time)
        if (time_next := next(task, None)) is None:
            self._live.remove(cycle)
        else:
            heapq.heappush(self._waiting, (time_next, next(self._tickets), cycle, task))
