"""Running blocks in other processes. Each is sent the model once, and then only the numbers of resamples to draw.

A *block* is one batch's share of the resamples. The *work* is a function that takes a batch and returns a *record* of
arrays. A *message* holds the work and the draws, and so the model. Pickled, it is the *payload*. A process keeps the
messages that it has received, and knows each by a random *token*.
"""

import pickle
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import cloudpickle

from ..core import Array, Indices, one_blas_thread, warn
from .protocol import Draws

Work = Callable[..., Any]
Finished = Generator[tuple[int, Any], None, None]
"""It yields each block's position in the list of blocks, and its record, in any order."""

_MESSAGES_KEPT = 4  # By each process, and by the dispatcher.
_RECOUNT_SECONDS = 0.5  # How often a cluster's workers are counted, since they come and go.
_PRESUMED_SLOTS = 64  # Of an executor that does not tell its size.
_TOKEN_BYTES = 16  # With so many, no two messages ever share a token.
_BLOCKS_PER_SLOT = 2  # That are handed to an executor at one time: one to run, and one to wait.


class Block(NamedTuple):
    """One batch's share of the resamples."""

    indices: Indices
    """Their numbers."""
    arguments: tuple[Array, ...]
    """Their rows of each further argument of the work."""


@runtime_checkable
class DaskClient(Protocol):
    """What is used of a client of Dask, which is not imported."""

    status: str

    def get_executor(self, *, pure: bool) -> Executor:
        """Return an executor that submits to the cluster."""

    def nthreads(self) -> dict[str, int]:
        """Return the number of threads of each worker."""


def compute(work: Work, draws: Draws, block: Block) -> Any:
    """Draw a block's resamples, do the work on them, and return its record."""
    return work(draws.take(block.indices), *block.arguments)


# In the other processes.

_received: dict[str, tuple[Work, Draws]] = {}
_receiving = threading.Lock()


def _compute_remotely(token: str, payload: bytes | None, block: Block) -> Any:
    """Return a block's record, or None if this process does not have the message and no payload came with the block."""
    with _receiving:
        if token not in _received:
            if payload is None:
                return None
            _received[token] = pickle.loads(payload)
            oldest_first = list(_received)
            for stale_token in oldest_first[:-_MESSAGES_KEPT]:
                del _received[stale_token]
        work, draws = _received[token]
    with one_blas_thread():
        return compute(work, draws, block)


# In this process.


@dataclass
class _Message:
    """Some work and its draws, ready to be sent."""

    work: Work
    draws: Draws
    token: str
    payload: bytes | Exception
    """The two of them pickled, or the error that pickling raised."""
    was_sent: bool = False


class _Waiting(NamedTuple):
    """A block that has yet to be submitted."""

    position: int
    """In the list of blocks."""
    carries_payload: bool


class _Capacity(NamedTuple):
    """The size of an executor."""

    n_processes: int
    """The processes that it is known to have, which are none if it does not tell."""
    n_slots: int
    """The blocks that it can run at once."""


class Dispatcher:
    """It sends blocks to other processes, and remembers the last few messages so that none is pickled twice."""

    def __init__(self) -> None:
        self._messages: deque[_Message] = deque(maxlen=_MESSAGES_KEPT)
        self._has_warned = False

    def can_send(self, work: Work, draws: Draws) -> bool:
        """Tell whether the work and its draws can be pickled. The first time that they cannot, warn the user."""
        payload = self._message(work, draws).payload
        if isinstance(payload, Exception) and not self._has_warned:
            self._has_warned = True
            warn(f"n_jobs is ignored, because the model cannot be sent to other processes: {payload}")
        return isinstance(payload, bytes)

    def run(self, executor: Executor | DaskClient, work: Work, draws: Draws, blocks: list[Block]) -> Finished:
        """Do the work on each block, in the executor's processes. Closing the generator cancels what has not begun."""
        message = self._message(work, draws)
        if isinstance(message.payload, Exception):
            raise TypeError(f"The model cannot be sent to the executor's workers: {message.payload}")
        capacity = _capacity(executor)
        counted_at = time.monotonic()
        pool = executor.get_executor(pure=False) if isinstance(executor, DaskClient) else executor

        # The first block for each process carries the model. So does any that a process without it hands back.
        n_carrying = 0 if message.was_sent else capacity.n_processes
        message.was_sent = True
        waiting = deque(_Waiting(position, carries_payload=position < n_carrying) for position in range(len(blocks)))
        running: dict[Future[Any], int] = {}
        try:
            while waiting or running:
                if time.monotonic() > counted_at + _RECOUNT_SECONDS:
                    capacity = _capacity(executor)
                    counted_at = time.monotonic()
                while waiting and len(running) < _BLOCKS_PER_SLOT * max(capacity.n_slots, 1):
                    position, carries_payload = waiting.popleft()
                    payload = message.payload if carries_payload else None
                    future = pool.submit(_compute_remotely, message.token, payload, blocks[position])
                    running[future] = position
                done, _ = wait(running, _RECOUNT_SECONDS, return_when=FIRST_COMPLETED)
                for future in done:
                    position = running.pop(future)
                    record = future.result()
                    if record is None:
                        waiting.appendleft(_Waiting(position, carries_payload=True))
                    else:
                        yield position, record
        finally:
            for future in running:
                future.cancel()

    def _message(self, work: Work, draws: Draws) -> _Message:
        """Return the message for this work and these draws. It is made if it is not among those that are kept."""
        for message in self._messages:
            if message.draws is draws and _identity(message.work) == _identity(work):
                return message
        try:
            payload = cloudpickle.dumps((work, draws))
        except Exception as error:  # The user's function may hold anything.
            payload = error
        message = _Message(work, draws, secrets.token_hex(_TOKEN_BYTES), payload)
        self._messages.append(message)
        return message


def _capacity(executor: Executor | DaskClient) -> _Capacity:
    """Find the size of an executor. The standard ones have no public way to tell it."""
    if isinstance(executor, DaskClient):
        threads_by_worker = executor.nthreads()
        return _Capacity(n_processes=len(threads_by_worker), n_slots=sum(threads_by_worker.values()))
    n_processes = getattr(executor, "_max_workers", None)
    if not n_processes:
        return _Capacity(n_processes=0, n_slots=_PRESUMED_SLOTS)
    return _Capacity(n_processes=n_processes, n_slots=n_processes)


def _identity(work: Work) -> tuple[int, int]:
    """Identify a method by its object and its function, since the method itself is new each time it is looked up."""
    owner = getattr(work, "__self__", None)
    function = getattr(work, "__func__", work)
    return id(owner), id(function)
