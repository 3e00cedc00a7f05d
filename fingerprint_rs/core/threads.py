"""Counting cores, and holding BLAS, the library behind NumPy's matrix products, to one of them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    """Return the number of cores that this process may use, or all the machine's if the system does not tell."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    n_cores = os.cpu_count()
    return 1 if n_cores is None else n_cores


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the handle on the loaded libraries' thread pools. They are searched for only once."""
    return ThreadpoolController()


class _BlasLimit:
    """The limit of one BLAS thread. It holds for the whole process, so its first user sets it and its last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limiter: Any = None

    def acquire(self) -> None:
        """Count one more user, and set the limit if there was none."""
        with self._lock:
            if self._n_users == 0:
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._n_users += 1

    def release(self) -> None:
        """Count one user fewer, and lift the limit if none is left."""
        with self._lock:
            self._n_users -= 1
            if self._n_users == 0:
                self._limiter.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()
"""The one limit that all threads of this process share."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread within a block or a decorated function. Blocks may nest, and may be on several threads.

    We thread over resamples, so BLAS must not. This also makes its rounding independent of the number of cores.
    """
    _BLAS_LIMIT.acquire()
    try:
        yield
    finally:
        _BLAS_LIMIT.release()
