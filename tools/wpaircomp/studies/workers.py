"""Running independent calls in this process, on joblib's workers, or on a dask cluster."""

import itertools
import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from multiprocessing import TimeoutError as JoblibTimeoutError
from typing import Any, TypeVar

from wpaircomp.errors import InputError, RunError
from wpaircomp.packages import path_for_children

_Result = TypeVar("_Result")
_Calls = Sequence[Callable[[], _Result]]

MAX_WORKERS = 256
_MOST_SUBMITTED = 4 * MAX_WORKERS  # keeps every worker of a cluster fed without flooding its scheduler
_CONNECT_TIMEOUT_S = 20.0  # a cluster that was started just before the sweep needs a few seconds
_ORPHAN_POLL_S = 0.25


@dataclass(frozen=True)
class Workers:
    """Where calls run: on `count` local processes (None for one per core), or on a dask `scheduler`.

    The wait for other processes ends with an error once no call has finished for `timeout_s`.
    """

    count: int | None = None
    scheduler: str | None = None
    timeout_s: float = 3600.0

    def __post_init__(self) -> None:
        if self.count is not None and self.scheduler is not None:
            raise InputError("give --workers or --scheduler, not both: a cluster has its own workers")
        if self.count is not None and not 1 <= self.count <= MAX_WORKERS:
            raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {self.count}")
        if not 0 < self.timeout_s < float("inf"):
            raise InputError(f"--timeout-s must be a finite number above zero, not {self.timeout_s}")

    def run(self, calls: _Calls[_Result]) -> Generator[tuple[int, _Result], None, None]:
        """Each call's index and result, as they finish. Closing the generator ends the work."""
        from joblib import cpu_count

        count = min(self.count or cpu_count(), len(calls))
        if calls and self.scheduler is not None:
            yield from _on_cluster(calls, self.scheduler, self.timeout_s)
        elif count > 1:
            yield from _on_processes(calls, count, self.timeout_s)
        else:
            yield from itertools.starmap(_call, enumerate(calls))


def _call(index: int, call: Callable[[], _Result]) -> tuple[int, _Result]:
    from threadpoolctl import threadpool_limits

    # The number of BLAS threads changes the order of sums, and so the last bits of a result.
    with threadpool_limits(1):
        return index, call()


def _on_processes(calls: _Calls[_Result], count: int, timeout_s: float) -> Iterator[tuple[int, _Result]]:
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky import get_reusable_executor

    sys.path[:] = path_for_children()  # a worker copies this once it has started, and needs joblib before
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)
    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=_end_with_parent, initargs=(os.getpid(),)
    ):
        parallel = Parallel(count, return_as="generator_unordered", batch_size=1, timeout=timeout_s)
    results = None
    try:
        with _interrupt_held():
            results = parallel(delayed(_call)(index, call) for index, call in enumerate(calls))
        for result in results:  # noqa: UP028 - `yield from` would close it outside the filter below
            yield result
    except (TimeoutError, JoblibTimeoutError):
        raise RunError(_too_slow("the worker processes", timeout_s)) from None
    except BrokenProcessPool:
        raise RunError("a worker process died, perhaps for lack of memory; try fewer --workers") from None
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib counts the calls that were abandoned
            if results is not None:
                results.close()
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Delay Ctrl-C. Processes started meanwhile inherit the mask, so only the parent reacts to it."""
    if sys.platform == "win32":  # it has no masks
        yield
        return
    from multiprocessing import resource_tracker as standard_tracker

    from joblib.externals.loky.backend import resource_tracker

    # Starting a tracker clears the mask, so both must be running first.
    standard_tracker.ensure_running()
    resource_tracker.ensure_running()
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _end_with_parent(parent: int) -> None:
    """Make this worker end when its parent does, even a parent that was killed outright."""

    def watch() -> None:
        if sys.platform == "win32":  # where an orphan keeps the number of its parent
            import _winapi

            with suppress(OSError):  # the parent has ended already
                handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
                _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(_ORPHAN_POLL_S)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(calls: _Calls[_Result], address: str, timeout_s: float) -> Iterator[tuple[int, _Result]]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs dask; install wpaircomp with its [dask] extra") from None

    connect_s = min(timeout_s, _CONNECT_TIMEOUT_S)
    where = f"the dask scheduler at {address}"
    with _silenced("distributed.client"), _connect(address, connect_s) as client:
        waiting = enumerate(calls)
        running: set[Any] = set()
        try:
            try:
                client.wait_for_workers(1, timeout=connect_s)
            except TimeoutError:
                raise RunError(f"no worker joined {where} within {connect_s:g} s") from None
            ours = version("wpaircomp")
            while True:
                for index, call in itertools.islice(waiting, _MOST_SUBMITTED - len(running)):
                    running.add(client.submit(_call_on_version, ours, index, call, pure=False))
                if not running:
                    return
                finished, running = distributed.wait(running, timeout_s, return_when="FIRST_COMPLETED")
                for future in finished:
                    yield future.result(timeout_s)
        except TimeoutError:
            raise RunError(_too_slow(where, timeout_s)) from None
        except ImportError as error:
            raise RunError(
                f"{where} or its workers lack a package ({error}); install wpaircomp there"
            ) from None
        except (CancelledError, OSError, distributed.KilledWorker) as error:
            raise RunError(f"lost {where} or its workers ({type(error).__name__})") from None


def _connect(address: str, timeout_s: float) -> Any:
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        get_address_host_port(address, strict=True) if "://" in address else get_address_host_port(address)
    except (ValueError, NotImplementedError):
        raise InputError(f"--scheduler must look like tcp://HOST:8786, not {address!r}") from None
    try:
        return Client(address, timeout=timeout_s)
    except (OSError, RuntimeError):
        raise RunError(f"no dask scheduler answered at {address} within {timeout_s:g} s") from None


def _call_on_version(wanted: str, index: int, call: Callable[[], _Result]) -> tuple[int, _Result]:
    if version("wpaircomp") != wanted:
        raise RunError(f"a dask worker has wpaircomp {version('wpaircomp')}; install {wanted} there")
    return _call(index, call)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    """Keep a library from logging the tracebacks of errors that are reported here in one line."""
    logger = logging.getLogger(name)
    was, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was


def _too_slow(what: str, timeout_s: float) -> str:
    return f"no result came from {what} within {timeout_s:g} s; raise --timeout-s if the work is that slow"
