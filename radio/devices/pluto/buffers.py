"""A stream's libiio buffer, read and written in place.

Each call through the binding gives up the interpreter's lock, and may wait milliseconds to get it back.
pyadi-iio makes dozens for a block. Here only the transfer itself gives the lock up.
"""

import ctypes
from typing import Any

from radio.devices.pluto import library
from radio.devices.pluto.connection import BusyError
from radio.errors import SettingError


def check_format(name: str, core: Any) -> None:
    """Samples are not converted, so they must be little-endian int16 whose every bit is defined."""
    for channel in core.channels:
        if channel.scan_element:
            layout = channel.data_format
            if layout.length != 16 or layout.shift or layout.is_be or not layout.is_fully_defined:
                raise SettingError(f"{name} has samples of an unknown format on {core.name}")


class Buffer:
    """Its bytes are int16 (samples, I and Q of each channel). It must be let go before its context is."""

    def __init__(self, name: str, buffer: Any, sample_bytes: int) -> None:
        iio = library.load()[1]
        self._name = name
        self._buffer = buffer
        self._sample_bytes = sample_bytes
        self._refill = iio._buffer_refill
        # Functions of this type keep the lock.
        self._start, self._step = (
            ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_void_p)((symbol, iio._lib))
            for symbol in ("iio_buffer_start", "iio_buffer_step")
        )

    def read(self) -> bytes:
        """The next block, which may be short."""
        handle = self._buffer._buffer
        size = self._refill(handle)
        # iiod's `rw_thd` sends every client the channels of all.
        if self._step(handle) != self._sample_bytes:
            raise BusyError(f"{self._name}: another program is using the radio, and has changed its channels")
        return ctypes.string_at(self._start(handle), size)

    def write(self, block: bytes) -> None:
        """A whole block. On the radio itself the buffer moves with each transfer."""
        memory = (ctypes.c_char * len(self._buffer)).from_address(self._start(self._buffer._buffer))
        memory.raw = block
        self._buffer.push()

    def cancel(self) -> None:
        """End a transfer that another thread is waiting for."""
        self._buffer.cancel()

    def release(self) -> None:
        """So that no traceback keeps it open."""
        self._buffer = None
