"""Running blocks in other processes. Each is sent the model once, and then only the numbers of resamples to draw."""

import pickle
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from ..core import one_blas_thread, warn
from .protocol import Draws

Block = tuple[np.ndarray, ...]
"""The numbers of some resamples, and then their rows of each further argument."""
Finished = Generator[tuple[int, Any], None, None]
"""Each block's position and record, in any order."""

_KEPT = 4  # Messages that a process holds on to.
_RECOUNT = 0.5  # Seconds.
_UNKNOWN_SIZE = 64  # Workers presumed of an executor that does not tell.

_received: dict[str, tuple[Callable[..., Any], Draws]] = {}
_receiving = threading.Lock()


def compute(work: Callable[..., Any], draws: Draws, block: Block) -> Any:
    return work(draws.take(block[0]), *block[1:])


def _compute_there(token: str, payload: bytes | None, block: Block) -> Any:
    """None if this process has not been sent the work yet."""
    with _receiving:
        if token not in _received:
            if payload is None:
                return None
            _received[token] = pickle.loads(payload)
            for stale in list(_received)[:-_KEPT]:
                del _received[stale]
        work, draws = _received[token]
    with one_blas_thread():
        return compute(work, draws, block)


@dataclass
class _Message:
    work: Callable[..., Any]
    draws: Draws
    token: str
    payload: bytes | Exception
    sent: bool = False


class Dispatcher:
    def __init__(self) -> None:
        self._messages: deque[_Message] = deque(maxlen=_KEPT)
        self._warned = False

    def _message(self, work: Callable[..., Any], draws: Draws) -> _Message:
        for message in self._messages:
            if message.draws is draws and _identity(message.work) == _identity(work):
                return message
        try:
            payload = cloudpickle.dumps((work, draws))
        except Exception as error:  # The user's function may hold anything.
            payload = error
        self._messages.append(_Message(work, draws, secrets.token_hex(16), payload))
        return self._messages[-1]

    def can_send(self, work: Callable[..., Any], draws: Draws) -> bool:
        payload = self._message(work, draws).payload
        if isinstance(payload, Exception) and not self._warned:
            self._warned = True
            warn(f"n_jobs is ignored, because the model cannot be sent to other processes: {payload}")
        return isinstance(payload, bytes)

    def run(self, executor: Any, work: Callable[..., Any], draws: Draws, blocks: list[Block]) -> Finished:
        message = self._message(work, draws)
        if isinstance(message.payload, Exception):
            raise TypeError(f"The model cannot be sent to the executor's workers: {message.payload}")
        client = executor if hasattr(executor, "get_executor") else None
        processes, slots = _size(executor)
        executor, counted = executor.get_executor(pure=False) if client else executor, time.monotonic()
        # The first block for each process carries the model. So does any that a process without it hands back.
        waiting = deque((number, number < processes and not message.sent) for number in range(len(blocks)))
        running: dict[Future[Any], int] = {}
        message.sent = True
        try:
            while waiting or running:
                if client and time.monotonic() > counted + _RECOUNT:  # A cluster's workers come and go.
                    slots, counted = _size(client)[1], time.monotonic()
                while waiting and len(running) < 2 * max(slots, 1):
                    number, loaded = waiting.popleft()
                    payload = message.payload if loaded else None
                    running[executor.submit(_compute_there, message.token, payload, blocks[number])] = number
                for future in wait(running, _RECOUNT, return_when=FIRST_COMPLETED).done:
                    number, record = running.pop(future), future.result()
                    if record is None:
                        waiting.appendleft((number, True))
                    else:
                        yield number, record
        finally:
            for future in running:
                future.cancel()


def _size(executor: Any) -> tuple[int, int]:
    """Its processes, and the blocks that it can run at once."""
    if hasattr(executor, "get_executor"):
        threads = executor.nthreads()
        return len(threads), sum(threads.values())
    processes = getattr(executor, "_max_workers", 0)
    return processes, processes or _UNKNOWN_SIZE


def _identity(work: Callable[..., Any]) -> tuple[int, int]:
    """A method is a new object each time it is looked up."""
    return id(getattr(work, "__self__", None)), id(getattr(work, "__func__", work))
