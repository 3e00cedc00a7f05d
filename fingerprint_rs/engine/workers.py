"""Running blocks of resamples in parallel, with results that do not depend on how they are run."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core import Array, Indices, Record, available_cores, joined, rows_of, whole_number
from ..core.interrupts import with_pulse
from ..core.progress import progress_bar
from .journal import Journal
from .protocol import Cost, Draws
from .remote import Block, Dispatcher, Finished, compute

_BLOCK_CELLS = 2**20  # 8 MB of weights: big enough for a fast matrix product, and it stays in the cache.
_FEWEST_BLOCKS = 16  # Enough to keep the cores level when few resamples are asked for.
_SMALLEST_TASK = 2e5  # Nanoseconds. Below this, handing a block to a thread costs more than it saves.
_LARGEST_TASK = 1e8  # Above this, an interruption would lose too much.
_WORTH_EVENING = 10  # Resamples. A smaller block would grow much by rounding.


def block_size(width: int) -> int:
    """The most resamples of this width that a batch holds."""
    return max(_BLOCK_CELLS // width, 4)


def even_blocks(n_resamples: int, width: int) -> list[Indices]:
    """The numbers up to `n_resamples`, in as few batches as hold them."""
    return np.array_split(np.arange(n_resamples), -(-n_resamples // block_size(width)))


def job_count(n_jobs: Any) -> int:
    """The number of workers for a value of `n_jobs=`."""
    return available_cores() if n_jobs in (None, -1) else whole_number("n_jobs", n_jobs, 1)


@dataclass(frozen=True)
class Workers:
    """Where blocks run: on the `executor`; or else on `n_jobs` threads if compiled, and processes if not.

    By default compiled work uses every core, and other work stays on the calling thread.
    """

    n_jobs: int | None = None
    progress: bool | None = None
    executor: Any = None
    journal: Journal | None = None
    dispatcher: Dispatcher = field(default_factory=Dispatcher)
    prefix: str = ""
    """For the labels of its work."""

    @classmethod
    def of(cls, n_jobs: Any, executor: Any, progress: bool | None) -> "Workers":
        if executor is not None and not (isinstance(executor, Executor) or hasattr(executor, "get_executor")):
            raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
        return cls(None if n_jobs is None else job_count(n_jobs), progress, executor)

    def map(
        self, work: Callable[..., Record], cost: Cost, draws: Draws, indices: Indices, *per_resample: Array, label: str
    ) -> Record:
        """Call `work(batch, *rows of per_resample)` on blocks of `indices`, and join the records that it returns."""
        label = self.prefix + label
        share = min(-(-len(indices) // _FEWEST_BLOCKS), _LARGEST_TASK / cost.nanoseconds)
        worthwhile = max(_SMALLEST_TASK, 10 * cost.overhead) / cost.nanoseconds
        if worthwhile > _WORTH_EVENING:  # So that no small block is left.
            worthwhile = -(-len(indices) // max(round(len(indices) / worthwhile), 1))
        size = int(np.clip(max(share, worthwhile), 1, block_size(draws.width)))

        def block(places: Indices) -> Block:
            return indices[places], *(values[places] for values in per_resample)

        known, recalled = np.zeros(len(indices), dtype=bool), list[Any]()
        if self.journal:
            known, recalled = self.journal.recall(label, indices, lambda places: compute(work, draws, block(places)))
        places = [first + np.flatnonzero(~known[first : first + size]) for first in range(0, len(indices), size)]
        places = [each for each in places if len(each)]
        blocks = list(map(block, places))
        records: list[Any] = [None] * len(blocks)
        with ExitStack() as stack:
            bar = None
            if self.progress is not False:
                shown = progress_bar(self.progress, len(indices), label, " resamples", initial=int(known.sum()))
                bar = stack.enter_context(shown)
            for number, record in stack.enter_context(closing(self._run(work, cost, draws, blocks))):
                records[number] = record
                if self.journal:
                    self.journal.add(label, blocks[number][0], record)
                if bar is not None:
                    bar.update(len(places[number]))
        if not recalled:
            return joined(records)
        return rows_of(joined([*recalled, *records]), np.argsort(np.concatenate([np.flatnonzero(known), *places])))

    def _run(self, work: Callable[..., Any], cost: Cost, draws: Draws, blocks: list[Block]) -> Finished:
        executor, n_jobs = self.executor if _is_open(self.executor) else None, self.n_jobs or 1
        if isinstance(executor, ThreadPoolExecutor):
            with warnings.catch_warnings():  # Each thread changes the warning filters, and may restore another's.
                yield from _on_threads(executor, work, draws, blocks)
        elif executor is not None:
            yield from self.dispatcher.run(executor, work, draws, blocks)
        elif cost.compiled and (threads := min(self.n_jobs or available_cores(), len(blocks))) > 1:
            with ThreadPoolExecutor(threads) as pool:
                yield from _on_threads(pool, work, draws, blocks)
        elif not cost.compiled and min(n_jobs, len(blocks)) > 1 and self.dispatcher.can_send(work, draws):
            from loky import get_reusable_executor

            yield from self.dispatcher.run(get_reusable_executor(n_jobs, timeout=60), work, draws, blocks)
        else:
            yield from enumerate(compute(work, draws, block) for block in blocks)


def _is_open(executor: Any) -> bool:
    """A result may verify another interval long after the executor that made it was shut down."""
    if hasattr(executor, "get_executor"):
        return bool(executor.status == "running")
    closed = getattr(executor, "_shutdown", False) or getattr(executor, "_shutdown_thread", False)
    return not (closed or getattr(getattr(executor, "_flags", None), "shutdown", False))


def _on_threads(pool: Executor, work: Callable[..., Any], draws: Draws, blocks: list[Block]) -> Finished:
    pulses, futures = np.zeros((len(blocks), 8), np.intp), {}  # Each fills a line of the processor's cache.
    try:
        for number, block in enumerate(blocks):
            futures[pool.submit(with_pulse, pulses[number], compute, work, draws, block)] = number
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pulses[:, 0] = 1
        for future in futures:
            future.cancel()
