"""Progress on standard error: a bar on a terminal, a line at every tenth elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(total: int, done: int) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of trials that have just finished."""
    if done:
        print(f"Resuming with {done:,} of {total:,} trials done", file=sys.stderr, flush=True)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Trials", total=total, completed=done)
            yield lambda count: bar.advance(task, count)
        return

    began = time.monotonic()

    def advance(count: int) -> None:
        nonlocal done
        before, done = done, done + count
        if 10 * done // total > 10 * before // total:
            elapsed_s = time.monotonic() - began
            print(f"{done:,} of {total:,} trials after {elapsed_s:.0f} s", file=sys.stderr, flush=True)

    yield advance
