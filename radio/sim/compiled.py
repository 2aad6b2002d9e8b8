"""How the medium's loops over samples are compiled. They check no index, so their callers must."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba

from radio.errors import SettingError

log = logging.getLogger(__name__)

Kernel = Callable[..., Any]

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


@cache
def _announce() -> None:
    log.info("compiling the simulated medium, which takes some seconds at its first use")


def compiled(signature: str) -> Callable[[Kernel], Kernel]:
    """On import, so that no stream waits for the compiler. Later runs load the code, if it could be saved."""

    def compile_function(function: Kernel) -> Kernel:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise SettingError("the simulated medium is too slow uncompiled", "Unset NUMBA_DISABLE_JIT")
        try:
            kernel: Any = numba.njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:  # no folder can be written to, the disk is full, or a saved file is damaged
            with suppress(RuntimeError, OSError):
                numba.njit(cache=True)(function).recompile()  # empties its cache, for the next run to fill
            kernel = numba.njit(signature, **_OPTIONS)(function)
        if kernel.stats.cache_misses:
            _announce()
        return kernel

    return compile_function
