"""Noticing that a receive stream has overflowed, from the times at which its blocks arrive.

The radio has a status bit for this, but the kernel clears it whenever a block is read
(`axiadc_hw_submit_block`), so a host that goes on reading rarely sees it.
"""

from collections.abc import Callable

_DRIFT = 1e-3  # more than a radio's crystal and a host's clock can differ by, even while that is corrected
_MARGIN = 0.5  # of a block, for transfers that take less time than the quickest so far


class OverflowWatch:
    """The block that came soonest shows when each later one is complete, and so how many wait behind it.

    The host holds one of the kernel's `blocks`. The rest were full if all but one still wait after a read.
    Samples that went missing in any other way, such as to a second client, add to the same count.

    The time of a simulated radio may fall behind the clock. For one of those, `ask` gives the number of
    blocks that really wait.
    """

    def __init__(self, blocks: int, block_s: float, opened_s: float, ask: Callable[[], int] | None) -> None:
        self._full = blocks - 2
        self._block_s = block_s
        self._ask = ask
        self._complete_s = opened_s  # by when the last block that was read had been captured

    def overflowed(self, now_s: float) -> bool:
        """Call it as each block arrives. It is true before any block from after the gap has come."""
        self._complete_s = min(self._complete_s + self._block_s * (1 + _DRIFT), now_s)
        waiting = (now_s - self._complete_s) / self._block_s
        if self._ask and waiting >= self._full / 2:
            waiting = self._ask()
            self._complete_s = now_s - (waiting + 1) * self._block_s
        if waiting < self._full - _MARGIN:
            return False
        self._complete_s = now_s  # so that one gap is reported once
        return True
