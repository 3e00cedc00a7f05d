"""Cores, and holding BLAS to one of them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


_limiting, _limiters = threading.Lock(), list[Any]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """We thread over resamples, so BLAS must not. This also makes its rounding independent of the core count.

    The limit is the process's, so the last thread to leave lifts it.
    """
    with _limiting:
        _limiters.append(_limiters[0] if _limiters else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _limiting:
            limiter = _limiters.pop()
            if not _limiters:
                limiter.restore_original_limits()
