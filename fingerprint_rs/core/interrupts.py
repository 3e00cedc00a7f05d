"""Compiled work that can be stopped, and watched, while it runs.

Python answers Ctrl-C only between its own instructions on the main thread. So a long kernel runs on another thread, and
is given a *pulse*: two integers. It stops once the first is set, and adds its work to the second.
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

_LONG = 2e8  # Nanoseconds.
_TICK = 0.1  # Seconds.
_pulse: ContextVar[Indices | None] = ContextVar("pulse", default=None)
_watcher: ContextVar[Callable[[float], Any]] = ContextVar("watcher", default=lambda share: None)


def with_pulse(pulse: Indices, work: Callable[..., Result], *arguments: Any) -> Result:
    """For a pool's thread: the pool's owner holds the `pulse`, and stops the work by it."""
    token = _pulse.set(pulse)
    try:
        return work(*arguments)
    finally:
        _pulse.reset(token)


def stop_if_told() -> None:
    """For a pool's thread, between the parts of a long task."""
    if (pulse := _pulse.get()) is not None and pulse[0]:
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
    """Call `kernel` with a pulse. It is part of a job whose work is about `whole`."""
    if (pulse := _pulse.get()) is not None:
        result = kernel(pulse)
        stop_if_told()
        return result
    pulse, told, watcher = np.zeros(2, np.intp), 0, _watcher.get()
    if nanoseconds < _LONG or threading.current_thread() is not threading.main_thread():
        result = kernel(pulse)
    else:
        kernel(np.ones(2, np.intp))  # It stops at once. But if it has to be compiled, that is done on this thread.
        with ThreadPoolExecutor(1) as pool:
            try:
                running = pool.submit(kernel, pulse)
                while wait([running], _TICK).not_done:
                    earlier, told = told, int(pulse[1])
                    watcher((told - earlier) / whole)
            finally:
                pulse[0] = 1
        result = running.result()
    watcher((int(pulse[1]) - told) / whole)
    return result
