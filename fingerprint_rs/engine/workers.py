"""Running blocks of resamples in parallel, with results that do not depend on how they are run.

A *batch* is an array with a row for each of some resamples, and a *block* is one batch's share of all the resamples.
The *work* is a function that takes a batch and returns a *record*: a dataclass of arrays, each with a row for each
resample. Blocks are sized by the work's declared cost, and never by the number of workers. The *journal* holds the
blocks that are finished, so that a run can be taken up again.
"""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, Record, available_cores, joined, rows_of, whole_number
from ..core.interrupts import STOP, with_pulse
from ..core.progress import progress_bar
from .journal import Journal
from .protocol import Cost, Draws
from .remote import Block, DaskClient, Dispatcher, Finished, Work, compute

_BLOCK_CELLS = 2**20  # A batch of 8 MB is big enough for a fast matrix product, and stays in the cache.
_FEWEST_IN_FULL_BLOCK = 4  # A full block holds at least this many resamples, however wide they are.
_FEWEST_BLOCKS = 16  # This many blocks keep the cores level when few resamples are asked for.
_SMALLEST_TASK = 2e5  # Handing a block of fewer nanoseconds than this to a thread costs more than it saves.
_LARGEST_TASK = 1e8  # An interruption would lose too much if a block took more nanoseconds than this.
_WORK_OVER_OVERHEAD = 10  # A block's work should also take this many times the overhead of its batch.
_WORTH_EVENING = 10  # Blocks of more resamples than this are made even. Smaller ones would grow much by rounding.
_EVERY_CORE = -1  # The value of `n_jobs=` that asks for every core, as in scikit-learn.
_IDLE_SECONDS = 60  # A process that was started for `n_jobs` ends once it has been idle for this many seconds.

# A pulse is a few integers by which a running kernel is stopped: see `core/interrupts.py`.
_PULSE_LENGTH = 8  # A pulse of this many integers fills a line of the processor's cache.


def block_size(width: int) -> int:
    """Return the most resamples that a batch holds, if its rows have this width."""
    return max(_BLOCK_CELLS // width, _FEWEST_IN_FULL_BLOCK)


def even_blocks(n_resamples: int, width: int) -> list[Indices]:
    """Split the numbers up to `n_resamples` evenly, into as few blocks as hold them."""
    n_blocks = math.ceil(n_resamples / block_size(width))
    return np.array_split(np.arange(n_resamples), n_blocks)


def job_count(n_jobs: object) -> int:
    """Return the number of workers for a value of `n_jobs=`."""
    if n_jobs in (None, _EVERY_CORE):
        return available_cores()
    return whole_number("n_jobs", n_jobs, 1)


@dataclass(frozen=True)
class Workers:
    """The place where blocks run: the `executor`, or else `n_jobs` threads (compiled work) or processes (other work).

    By default compiled work uses every core, and other work stays on the calling thread.
    """

    n_jobs: int | None = None
    progress: bool | None = None
    """Whether to show a progress bar. None leaves that to `progress_bar`."""
    executor: Executor | DaskClient | None = None
    journal: Journal | None = None
    """The journal in which each finished block is entered, if any. Work that it recalls is not done again."""
    dispatcher: Dispatcher = field(default_factory=Dispatcher)
    prefix: str = ""
    """The text that is put before the label of all the work."""

    @classmethod
    def of(cls, n_jobs: object, executor: object, progress: bool | None) -> "Workers":
        """Check the options that a user gave, and make the workers for them."""
        if executor is not None and not isinstance(executor, Executor | DaskClient):
            raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
        n_workers = None if n_jobs is None else job_count(n_jobs)
        return cls(n_jobs=n_workers, progress=progress, executor=executor)

    def map(
        self, work: Callable[..., Record], cost: Cost, draws: Draws, indices: Indices, *per_resample: Array, label: str
    ) -> Record:
        """Do the work on the resamples with these `indices`, a block at a time, and return one record for them all.

        The work is called with a block's batch, and then its rows of each array in `per_resample`. Those arrays and the
        record have a row for each of the `indices`. The `label` names the work in the progress bar and the journal.
        """
        label = self.prefix + label

        def block_at(places: Indices) -> Block:
            """Make the block of the resamples at these places in `indices`."""
            return Block(indices[places], tuple(values[places] for values in per_resample))

        recalled = None
        if self.journal is not None:
            recalled = self.journal.recall(label, indices, redo=lambda places: compute(work, draws, block_at(places)))
        known = np.zeros(len(indices), dtype=bool) if recalled is None else recalled.known
        size = _resamples_per_block(cost, len(indices), draws.width)
        blocks = [block_at(places) for places in _places_to_do(known, size)]
        finished = self._run(work, cost, draws, blocks)
        records = self._collect(finished, blocks, label, known)
        if recalled is None:
            return joined(records)
        recalled_first = joined([recalled.record, *records])
        places_of_rows = np.concatenate([np.flatnonzero(known), np.flatnonzero(~known)])
        return rows_of(recalled_first, np.argsort(places_of_rows))

    def _collect(self, finished: Finished, blocks: list[Block], label: str, known: Mask) -> list[Any]:
        """Wait for the blocks' records, and return them in order. The journal and the progress bar follow each one.

        `known` tells which of all the resamples that were asked for needed no work.
        """
        records_by_position: dict[int, Any] = {}
        with ExitStack() as stack:
            bar = None
            if self.progress is not False:
                new_bar = progress_bar(self.progress, len(known), label, " resamples", initial=int(known.sum()))
                bar = stack.enter_context(new_bar)
            stack.enter_context(closing(finished))
            for position, record in finished:
                records_by_position[position] = record
                if self.journal is not None:
                    self.journal.add(label, blocks[position].indices, record)
                if bar is not None:
                    bar.update(len(blocks[position].indices))
        return [records_by_position[position] for position in range(len(blocks))]

    def _run(self, work: Work, cost: Cost, draws: Draws, blocks: list[Block]) -> Finished:
        """Do the work on each block, in the place that suits it."""
        if self.executor is not None and _is_open(self.executor):
            yield from self._on_executor(self.executor, work, draws, blocks)
            return
        n_workers = self._n_workers(cost)
        is_parallel = n_workers > 1 and len(blocks) > 1
        if is_parallel and cost.compiled:
            with ThreadPoolExecutor(min(n_workers, len(blocks))) as pool:
                yield from _on_threads(pool, work, draws, blocks)
        elif is_parallel and self.dispatcher.can_send(work, draws):
            from loky import get_reusable_executor

            processes = get_reusable_executor(n_workers, timeout=_IDLE_SECONDS)
            yield from self.dispatcher.run(processes, work, draws, blocks)
        else:
            for position, block in enumerate(blocks):
                yield position, compute(work, draws, block)

    def _n_workers(self, cost: Cost) -> int:
        """Tell how many threads or processes may share work of this kind, where there is no executor."""
        if self.n_jobs is not None:
            return self.n_jobs
        return available_cores() if cost.compiled else 1

    def _on_executor(self, executor: Executor | DaskClient, work: Work, draws: Draws, blocks: list[Block]) -> Finished:
        """Do the work on each block, on the user's executor."""
        if isinstance(executor, ThreadPoolExecutor):
            with warnings.catch_warnings():  # Each thread changes the warning filters, and may restore another's.
                yield from _on_threads(executor, work, draws, blocks)
        else:
            yield from self.dispatcher.run(executor, work, draws, blocks)


def _resamples_per_block(cost: Cost, n_resamples: int, width: int) -> int:
    """Choose a size of block that is small enough to share out, yet large enough to be worth handing over."""
    for_sharing = min(math.ceil(n_resamples / _FEWEST_BLOCKS), _LARGEST_TASK / cost.nanoseconds)
    worthwhile = max(_SMALLEST_TASK, _WORK_OVER_OVERHEAD * cost.overhead) / cost.nanoseconds
    if worthwhile > _WORTH_EVENING:  # Make the blocks even, so that no small one is left.
        n_blocks = max(round(n_resamples / worthwhile), 1)
        worthwhile = math.ceil(n_resamples / n_blocks)
    return int(np.clip(max(for_sharing, worthwhile), 1, block_size(width)))


def _places_to_do(known: Mask, size: int) -> list[Indices]:
    """Cut a list of resamples into stretches of this size, and return the places in each that are not yet `known`."""
    stretches = []
    for first in range(0, len(known), size):
        places = first + np.flatnonzero(~known[first : first + size])
        if len(places):
            stretches.append(places)
    return stretches


def _is_open(executor: Executor | DaskClient) -> bool:
    """Tell whether an executor still takes work. A result may verify another interval long after it was shut down.

    Only Dask has a public way to tell.
    """
    if isinstance(executor, DaskClient):
        return executor.status == "running"
    if getattr(executor, "_shutdown", False):  # A ThreadPoolExecutor sets this.
        return False
    if getattr(executor, "_shutdown_thread", False):  # A ProcessPoolExecutor sets this.
        return False
    loky_flags = getattr(executor, "_flags", None)
    if loky_flags is None:
        return True
    return not getattr(loky_flags, "shutdown", False)


def _on_threads(pool: Executor, work: Work, draws: Draws, blocks: list[Block]) -> Finished:
    """Do the work on each block, on a pool of threads. Closing the generator stops even running kernels."""
    pulses = np.zeros((len(blocks), _PULSE_LENGTH), np.intp)
    positions: dict[Future[Any], int] = {}
    try:
        for position, block in enumerate(blocks):
            future = pool.submit(with_pulse, pulses[position], compute, work, draws, block)
            positions[future] = position
        for future in as_completed(positions):
            yield positions[future], future.result()
    finally:
        pulses[:, STOP] = 1
        for future in positions:
            future.cancel()
