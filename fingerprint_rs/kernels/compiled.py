"""How kernels are compiled."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.types.misc import unliteral

from .cache import cache_for

Compiled = TypeVar("Compiled", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Compiled) -> Compiled:
    """Compile `function` on first use and cache it on disk.

    Kernels release the GIL, and the engine threads them over blocks of resamples. Division by zero gives inf or NaN as
    in NumPy, which also lets loops vectorise.
    """
    return _compile(function)


def summing_kernel(function: Compiled) -> Compiled:
    """A kernel whose sums may be reordered so that they vectorise. On any one machine the order is still fixed."""
    return _compile(function, fastmath={"contract", "reassoc"})


def inline_kernel(function: Compiled) -> Compiled:
    """A kernel that is always inlined, so that a loop which calls it still vectorises."""
    return _compile(function, forceinline=True)


def _compile(function: Compiled, **options: Any) -> Compiled:
    compiled = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS | options)
    compiled._cache, typed = cache_for(function), compiled.get_call_template
    # Numba would compile it again for each constant that a caller passes.
    compiled.get_call_template = lambda args, keywords: typed(tuple(map(unliteral, args)), keywords)
    return cast(Compiled, compiled)


def c_function(function: Callable[..., None], argument_types: tuple[Any, ...]) -> Any:
    """A kernel that others call by its address."""
    compiled: Any = CFunc(function, (argument_types, numba.void), {}, dict(_OPTIONS))
    compiled._cache = cache_for(function)
    compiled.compile()
    return compiled


class _CompileNotice(event.Listener):
    """Explains the wait, once in a process, when one of our kernels is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("fingerprint_rs."):
            self.given = True
            print("fingerprint-rs: compiling kernels for this machine; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _CompileNotice())
