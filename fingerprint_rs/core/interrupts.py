"""Compiled work that can be stopped, and watched, while it runs.

Python answers Ctrl-C only between its own instructions on the main thread. So a long *kernel*, a compiled function,
runs on another thread. It is given a *pulse*, an array of two integers that both threads see. It stops once
`pulse[STOP]` is set, and keeps adding the work that it has done to `pulse[WORK_DONE]`. A *watcher*, such as a progress
bar, is told of that work.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from .arrays import Indices

Result = TypeVar("Result")

# The entries of a pulse.
STOP = 0
WORK_DONE = 1
_PULSE_LENGTH = 2

# A kernel that is expected to end sooner than this is simply waited for.
_LONG_NANOSECONDS = 2e8
_SECONDS_BETWEEN_REPORTS = 0.1

# On a thread of a pool, this is the pulse that the pool's owner holds.
_pool_pulse: ContextVar[Indices | None] = ContextVar("pulse", default=None)
# The default watcher ignores what it is told.
_watcher: ContextVar[Callable[[float], Any]] = ContextVar("watcher", default=lambda share: None)


def with_pulse(pulse: Indices, work: Callable[..., Result], *arguments: Any) -> Result:
    """Call `work(*arguments)` on a pool's thread, so that the pool's owner can stop and watch it through `pulse`."""
    token = _pool_pulse.set(pulse)
    try:
        return work(*arguments)
    finally:
        _pool_pulse.reset(token)


def stop_if_told() -> None:
    """Raise KeyboardInterrupt on a pool's thread whose owner wants it to stop. A long task calls this between steps."""
    pulse = _pool_pulse.get()
    if pulse is not None and pulse[STOP]:
        raise KeyboardInterrupt


@contextmanager
def watched_by(watcher: Callable[[float], Any]) -> Iterator[None]:
    """Tell `watcher` of each bit of work that this thread's kernels do, as a share of their whole job."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def interruptibly(kernel: Callable[[Indices], Result], nanoseconds: float, whole: float) -> Result:
    """Return `kernel(pulse)`, called in such a way that Ctrl-C is answered soon and any watcher is told of its work.

    The call is expected to take `nanoseconds`. It is part of a job whose work, as the pulse counts it, is about
    `whole`. On a pool's thread, the kernel is given the pulse of the pool's owner, who does the stopping and watching.
    """
    pool_pulse = _pool_pulse.get()
    if pool_pulse is not None:
        result = kernel(pool_pulse)
        stop_if_told()
        return result

    watcher = _watcher.get()
    if nanoseconds < _LONG_NANOSECONDS or threading.current_thread() is not threading.main_thread():
        pulse = _new_pulse()
        result = kernel(pulse)
        watcher(int(pulse[WORK_DONE]) / whole)
        return result
    return _on_another_thread(kernel, lambda work: watcher(work / whole))


def _new_pulse() -> Indices:
    """Make a pulse that does not say to stop, and has no work done."""
    return np.zeros(_PULSE_LENGTH, np.intp)


def _on_another_thread(kernel: Callable[[Indices], Result], report: Callable[[int], Any]) -> Result:
    """Run the kernel on another thread and wait for it. Meanwhile, `report` the work that it adds to its pulse."""
    # This first call stops at once. But if the kernel has to be compiled, that is done here, where Ctrl-C can end it.
    stopped_pulse = _new_pulse()
    stopped_pulse[STOP] = 1
    kernel(stopped_pulse)

    pulse = _new_pulse()
    reported = 0
    with ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(kernel, pulse)
            while wait([running], timeout=_SECONDS_BETWEEN_REPORTS).not_done:
                work_done = int(pulse[WORK_DONE])
                report(work_done - reported)
                reported = work_done
        finally:
            pulse[STOP] = 1  # After Ctrl-C, leaving the pool would otherwise wait for the kernel to finish.
    result = running.result()
    report(int(pulse[WORK_DONE]) - reported)
    return result
