"""How the medium's loops over samples are compiled. They check no index, so their callers must."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

log = logging.getLogger(__name__)

Kernel = Callable[..., Any]

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


@cache
def _announce() -> None:
    log.info("compiling the simulated medium, which takes some seconds at its first use")


def compiled(signature: str) -> Callable[[Kernel], Kernel]:
    """On import, so that no stream waits for the compiler. Later runs load the code, if it could be saved."""

    def compile_function(function: Kernel) -> Kernel:
        try:
            kernel: Any = numba.njit(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # no folder can be written to, or the disk is full
            kernel = numba.njit(signature, **_OPTIONS)(function)
        if kernel.stats.cache_misses:
            _announce()
        return kernel

    return compile_function
