"""Running blocks of resamples in parallel, with results that do not depend on how they are run."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..arrays import Array, Indices
from ..checks import whole_number
from .protocol import Cost, Draws

Record = TypeVar("Record")

_BLOCK_CELLS = 2**20  # 8 MB of weights: big enough for a fast matrix product, and it stays in the cache.
_FEWEST_BLOCKS = 16  # Enough to keep the cores level when few resamples are asked for.
_SMALLEST_TASK = 2e5  # Nanoseconds. Below this, handing a block to a thread costs more than it saves.
_PROGRESS_DELAY = 2.0  # Seconds before a progress bar is worth showing.


def block_size(width: int) -> int:
    """The most resamples of this width that a batch holds."""
    return max(_BLOCK_CELLS // width, 4)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def job_count(n_jobs: Any) -> int:
    """The number of workers for a value of `n_jobs=`."""
    return available_cores() if n_jobs in (None, -1) else whole_number("n_jobs", n_jobs, 1)


def progress_bar(wanted: bool | None, total: int, label: str, unit: str, **options: Any) -> Any:
    """A bar on standard error. If `wanted` is None, it appears only on a terminal and after a delay."""
    from tqdm import tqdm

    options |= (
        {"disable": None, "delay": _PROGRESS_DELAY, "leave": False} if wanted is None else {"disable": not wanted}
    )
    return tqdm(total=total, desc=label, unit=unit, **options)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """We thread over resamples, so BLAS must not. This also makes its rounding independent of the core count."""
    return _blas().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Workers:
    """Where blocks run. Compiled work uses `n_jobs` threads (None: every core)."""

    n_jobs: int | None = None
    progress: bool | None = None

    def map(
        self, work: Callable[..., Record], cost: Cost, draws: Draws, indices: Indices, *per_resample: Array, label: str
    ) -> Record:
        """Call `work(batch, *rows of per_resample)` on blocks of `indices`, and join the records that it returns."""
        worthwhile = int(max(_SMALLEST_TASK, 10 * cost.overhead) / cost.nanoseconds)
        even_share = max(-(-len(indices) // _FEWEST_BLOCKS), worthwhile)
        size = max(1, min(even_share, block_size(draws.width)))
        blocks = [slice(first, first + size) for first in range(0, len(indices), size)]

        def run(block: slice) -> Record:
            return work(draws.take(indices[block]), *(values[block] for values in per_resample))

        threads = min(self.n_jobs or available_cores(), len(blocks)) if cost.compiled else 1
        with ExitStack() as stack:
            finished: Iterator[Record] = map(run, blocks)
            if threads > 1:
                pool = ThreadPoolExecutor(threads)
                stack.callback(pool.shutdown, cancel_futures=True)
                finished = pool.map(run, blocks)
            records: list[Any] = list(self._with_progress(finished, len(indices), size, label))
        joined = (np.concatenate([getattr(record, part.name) for record in records]) for part in fields(records[0]))
        return type(records[0])(*joined)

    def _with_progress(self, finished: Iterator[Record], total: int, size: int, label: str) -> Iterator[Record]:
        if self.progress is False:
            yield from finished
            return
        with progress_bar(self.progress, total, label, " resamples") as bar:
            for done, record in enumerate(finished):
                bar.update(min(size, total - done * size))
                yield record
