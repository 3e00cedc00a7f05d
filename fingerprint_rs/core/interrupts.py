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

# These are the positions of the two entries of a pulse.
STOP = 0
WORK_DONE = 1
_PULSE_LENGTH = 2

# A kernel that is expected to end sooner than this is simply waited for.
_LONG_NANOSECONDS = 2e8
# A watcher is told of a long kernel's work this often, which keeps a progress bar moving.
_SECONDS_BETWEEN_REPORTS = 0.1

# On a thread of a pool, this is the pulse that the pool's owner holds.
_pool_pulse: ContextVar[Indices | None] = ContextVar("pulse", default=None)
# This is the watcher of the present thread's kernels, if they have one.
_watcher: ContextVar[Callable[[float], Any] | None] = ContextVar("watcher", default=None)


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


def interruptibly(kernel: Callable[[Indices], Result], nanoseconds: float, job_size: float) -> Result:
    """Return `kernel(pulse)`, called in such a way that Ctrl-C is answered soon and any watcher is told of its work.

    The call is expected to take `nanoseconds`. It is part of a job whose work, as the pulse counts it, is about
    `job_size`. On a pool's thread, the kernel is given the pulse of the pool's owner, who stops and watches it.
    """
    pool_pulse = _pool_pulse.get()
    if pool_pulse is not None:
        result = kernel(pool_pulse)
        stop_if_told()
        return result

    watcher = _watcher.get()

    def report(work_done: int) -> None:
        """Tell any watcher of some more work, as a share of the job."""
        if watcher is not None:
            watcher(work_done / job_size)

    is_on_main_thread = threading.current_thread() is threading.main_thread()
    if nanoseconds < _LONG_NANOSECONDS or not is_on_main_thread:
        pulse = _new_pulse()
        result = kernel(pulse)
        report(int(pulse[WORK_DONE]))
        return result
    return _on_another_thread(kernel, report)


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
