"""Several radios as one device."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from radio.devices.device import Device, Loss, channel_rows


class DeviceArray:
    """Stacks its members' channels in order. It does not align them: the server does, over the air."""

    def __init__(self, members: Sequence[Device]) -> None:
        self._members = members
        self.radios = tuple(channels for member in members for channels in member.radios)
        self.slack_s = min(member.slack_s for member in members)
        self._rows = channel_rows(sum(member.radios) for member in members)

    def start(self, block_samples: int) -> None:
        for member in self._members:
            member.start(block_samples)

    def set_tx_full_scale(self, level_dbm: float) -> float:
        return max([member.set_tx_full_scale(level_dbm) for member in self._members])

    def set_rx_full_scale(self, level_dbm: float) -> float:
        return max([member.set_rx_full_scale(level_dbm) for member in self._members])

    def retune(self, offset_hz: float) -> None:
        for member in self._members:
            member.retune(offset_hz)

    def take_faults(self) -> list[Loss]:
        return [fault for member in self._members for fault in member.take_faults()]

    def write(self, block: np.ndarray | None) -> None:
        for member, rows in zip(self._members, self._rows, strict=True):
            member.write(None if block is None else block[rows])

    def read(self) -> np.ndarray:
        return np.concatenate([member.read() for member in self._members])

    def close(self) -> None:
        with ExitStack() as stack:  # every member is closed, in reverse, even if one fails
            for member in self._members:
                stack.callback(member.close)
