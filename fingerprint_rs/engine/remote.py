"""Running blocks in other processes, which keep the model so that most blocks can be sent without it.

A *block* is one batch's share of the resamples. The *work* is a function that takes a batch and returns a *record* of
arrays. A *message* holds the work and the draws, and so the model. Pickled, it is the *payload*. A process keeps the
last few messages that it has received, and knows each by a random *token*. A process that lacks the message for a block
says so, and the block is sent again with the payload.
"""

import pickle
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from types import MethodType
from typing import Any, NamedTuple, Protocol, runtime_checkable

import cloudpickle

from ..core import Array, Indices, one_blas_thread, warn
from .protocol import Draws

Work = Callable[..., Any]
Finished = Generator[tuple[int, Any], None, None]
"""A generator of each block's position in the list of blocks, and its record, in any order."""

_MESSAGES_KEPT = 4  # The number of messages that each process keeps, and that the dispatcher keeps.
_RECOUNT_SECONDS = 0.5  # How often a cluster's workers are counted, since they come and go.
_PRESUMED_SLOTS = 64  # The number of blocks that an executor is taken to run at once, if it does not tell.
_TOKEN_BYTES = 16  # Tokens of this length are long enough that no two messages ever share one.
_BLOCKS_PER_SLOT = 2  # For each block that an executor can run at once, it is handed one to run and one to wait.

_PICKLING_ADVICE = "Keep what cannot be pickled, such as a lock or an open file, out of the model and its function."


class Block(NamedTuple):
    """One batch's share of the resamples."""

    indices: Indices
    """The numbers of the block's resamples."""
    arguments: tuple[Array, ...]
    """The block's rows of each further argument of the work."""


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


# The code below runs in the other processes.


@dataclass(frozen=True)
class _MessageMissing:
    """The reply of a process that cannot do a block, because it lacks the message and no payload came with it."""


_received: dict[str, tuple[Work, Draws]] = {}
_receiving = threading.Lock()


def _compute_remotely(token: str, payload: bytes | None, block: Block) -> Any:
    """Return a block's record, or `_MessageMissing` if the block must be sent again with the payload."""
    with _receiving:
        if token not in _received:
            if payload is None:
                return _MessageMissing()
            _received[token] = pickle.loads(payload)
            if len(_received) > _MESSAGES_KEPT:
                oldest_token = next(iter(_received))
                del _received[oldest_token]
        work, draws = _received[token]
    with one_blas_thread():
        return compute(work, draws, block)


# The code below runs in this process.


@dataclass
class _Message:
    """Some work and its draws, ready to be sent."""

    work: Work
    draws: Draws
    token: str
    payload: bytes | Exception
    """The work and the draws as pickled, or the error that pickling raised."""
    was_sent: bool = False
    """Whether blocks have been run with this message before. It is the one field that changes."""


class _Waiting(NamedTuple):
    """A block that has yet to be submitted."""

    position: int
    """The block's position in the list of blocks."""
    carries_payload: bool


class _Capacity(NamedTuple):
    """The size of an executor."""

    n_processes: int | None
    """The number of the executor's processes, or None if it does not tell."""
    n_slots: int
    """The number of blocks that the executor can run at once."""


class Dispatcher:
    """A sender of blocks to other processes. It keeps the last few messages, so as not to pickle them again."""

    def __init__(self) -> None:
        self._messages: deque[_Message] = deque(maxlen=_MESSAGES_KEPT)
        self._has_warned = False

    def can_send(self, work: Work, draws: Draws) -> bool:
        """Tell whether the work and its draws can be pickled. The first time that they cannot, warn the user."""
        payload = self._message(work, draws).payload
        if isinstance(payload, Exception) and not self._has_warned:
            self._has_warned = True
            warn(
                f"n_jobs is ignored, because the model cannot be sent to other processes: {payload}. {_PICKLING_ADVICE}"
            )
        return isinstance(payload, bytes)

    def run(self, executor: Executor | DaskClient, work: Work, draws: Draws, blocks: list[Block]) -> Finished:
        """Do the work on each block, in the executor's processes. Closing the generator cancels what has not begun."""
        message = self._message(work, draws)
        if isinstance(message.payload, Exception):
            raise TypeError(
                f"The model cannot be sent to the executor's workers: {message.payload}. {_PICKLING_ADVICE}"
            )
        capacity = _capacity(executor)
        counted_at = time.monotonic()
        pool = executor.get_executor(pure=False) if isinstance(executor, DaskClient) else executor

        # A new message goes with as many blocks as there are processes. Any process that misses it will say so.
        if message.was_sent or capacity.n_processes is None:
            n_carrying = 0
        else:
            n_carrying = capacity.n_processes
        message.was_sent = True
        waiting = deque(_Waiting(position, carries_payload=position < n_carrying) for position in range(len(blocks)))
        running: dict[Future[Any], int] = {}
        try:
            while waiting or running:
                if time.monotonic() > counted_at + _RECOUNT_SECONDS:
                    capacity = _capacity(executor)
                    counted_at = time.monotonic()
                n_slots = max(capacity.n_slots, 1)  # A cluster may have no workers yet.
                while waiting and len(running) < _BLOCKS_PER_SLOT * n_slots:
                    position, carries_payload = waiting.popleft()
                    payload = message.payload if carries_payload else None
                    future = pool.submit(_compute_remotely, message.token, payload, blocks[position])
                    running[future] = position
                done, _ = wait(running, timeout=_RECOUNT_SECONDS, return_when=FIRST_COMPLETED)
                for future in done:
                    position = running.pop(future)
                    reply = future.result()
                    if isinstance(reply, _MessageMissing):
                        waiting.appendleft(_Waiting(position, carries_payload=True))
                    else:
                        yield position, reply
        finally:
            for future in running:
                future.cancel()

    def _message(self, work: Work, draws: Draws) -> _Message:
        """Return the message for this work and these draws. It is made if it is not among those that are kept."""
        for message in self._messages:
            if message.draws is draws and _is_same_work(message.work, work):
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
        return _Capacity(n_processes=None, n_slots=_PRESUMED_SLOTS)
    return _Capacity(n_processes=n_processes, n_slots=n_processes)


def _is_same_work(first: Work, second: Work) -> bool:
    """Tell whether two functions are the same one, or the same method of the same object."""
    if isinstance(first, MethodType) and isinstance(second, MethodType):  # A method is new each time it is looked up.
        return first.__self__ is second.__self__ and first.__func__ is second.__func__
    return first is second
