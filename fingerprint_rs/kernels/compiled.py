"""The decorators that make kernels, which are functions that Numba compiles to machine code.

A kernel is compiled on first use and cached on disk, until its file or one that it imports from this package changes.
It releases the GIL, so that the engine can run it in threads, each on a block of resamples.
"""

import sys
from collections.abc import Callable
from threading import Event
from typing import Any, TypeVar, cast

from .numba_internals import before_each_compilation, cached_c_function, cached_dispatcher

Compiled = TypeVar("Compiled", bound=Callable[..., Any])

_ARITHMETIC: dict[str, Any] = {
    # Division by zero gives inf or NaN, as in NumPy. With no exception to raise, loops can vectorise.
    "error_model": "numpy",
    # a * b + c may be fused into one instruction, which rounds only once.
    "fastmath": {"contract"},
}
_KERNEL_OPTIONS = _ARITHMETIC | {"nogil": True}
"""Numba's options for an ordinary kernel."""
_SUMMING_OPTIONS = _KERNEL_OPTIONS | {"fastmath": {"contract", "reassoc"}}
"""Numba's options for a kernel whose sums may be reordered."""

_notice_was_printed = Event()


def kernel(function: Compiled) -> Compiled:
    """Make `function` a kernel, which can be called from Python and from other kernels."""
    return cast(Compiled, cached_dispatcher(function, _KERNEL_OPTIONS))


def summing_kernel(function: Compiled) -> Compiled:
    """Make a kernel whose sums may be reordered so that they vectorise. On any one machine the order is still fixed."""
    return cast(Compiled, cached_dispatcher(function, _SUMMING_OPTIONS))


def borrowing_kernel(function: Compiled) -> Compiled:
    """Make a kernel that only borrows its arrays: it makes none and returns none, and calls no kernel that returns one.

    An ordinary kernel counts a reference to every array in each record that it takes. With large records and a few
    dozen rows of work to a call, that is a tenth of the time. This kind counts none.
    """
    return cast(Compiled, cached_dispatcher(function, _KERNEL_OPTIONS, counts_references=False))


def borrowing_summing_kernel(function: Compiled) -> Compiled:
    """Make a kernel that is both a `borrowing_kernel` and a `summing_kernel`."""
    return cast(Compiled, cached_dispatcher(function, _SUMMING_OPTIONS, counts_references=False))


def inline_kernel(function: Compiled) -> Compiled:
    """Make a kernel that is always inlined, so that a loop which calls it still vectorises."""
    return cast(Compiled, cached_dispatcher(function, _KERNEL_OPTIONS, always_inline=True))


def c_function(function: Callable[..., None], argument_types: tuple[Any, ...]) -> Any:
    """Compile `function` now, or load it from the cache, so that kernels can call it by the result's `address`."""
    return cached_c_function(function, argument_types, _ARITHMETIC)


def _explain_the_wait(module: str) -> None:
    """Tell the user that kernels are being compiled, if the module of the function at hand is one of ours."""
    if module.startswith("fingerprint_rs."):
        _print_notice_once()


def _print_notice_once() -> None:
    """Say that kernels are being compiled, unless this process has said so."""
    if _notice_was_printed.is_set():
        return
    _notice_was_printed.set()
    print("fingerprint-rs: compiling kernels for this machine; later runs reuse them.", file=sys.stderr)


before_each_compilation(_explain_the_wait)
