"""Everything that this package takes from Numba beyond its public interface.

Numba may move or change any of these in any release, so no other file uses them.
`tests/unit/test_numba_internals.py` checks that, and checks that each of them still behaves as it is described here.

A *kernel* is a compiled function. A *dispatcher* is what `numba.njit` returns: it compiles its function once for each
*signature*, which is a tuple of argument types. An *intrinsic* is a function whose LLVM instructions we write.

For the cache on disk
    `FunctionCache` (with its `load_overload`, `save_overload`, `flush`, `cache_path`, `_cache_file` and `_impl`),
    `IndexDataCacheFile`, and the attribute `_cache` of a compiled function. The public `cache=True` notices a change
    only in the file that defines a kernel, and so would run stale code after a change in another. It also lets a fault
    of the disk end the run. No public argument takes a cache of our own.

For functions that are called by address
    The constructor of `CFunc`, and its `compile`. The public `numba.cfunc` compiles at once, before our cache can be
    attached.

To compile less
    A dispatcher's `get_call_template` and `get_overload`, the option `no_cpython_wrapper`, `Compiler`, and
    `JITCodeLibrary` (with its `codegen`, `get_pointer_to_function`, and the methods that finalise it). Numba optimises
    a kernel that another one calls, and makes its machine code, only to do both again within the caller.

    `unliteral`. Numba compiles a kernel again for each constant that another kernel passes to it. The public remedy is
    to declare signatures, which compiles every kernel on import.

    The option `no_cfunc_wrapper`. Without it, each kernel also gets an entry point for C, which nothing here calls.

To keep loops vectorised
    The option `forceinline`, which makes LLVM inline a kernel. The public `inline="always"` copies the kernel into each
    caller at an earlier stage, so that Numba has to infer its types again for each.

To make calls cheap
    The option `_nrt`, which turns off the counting of references in one kernel. Numba removes only some of the counts
    that cancel, and each that is left is an atomic instruction.

To explain the wait
    `numba.core.event`, and a dispatcher's `py_func`. Only Numba's manual for its own developers describes these events,
    and nothing public tells that a compilation is starting.

To write intrinsics
    `numba.core.cgutils`; the context's `make_array`, `cast` and `get_dummy_value`; and `prefer_literal`, with the types
    `Literal` and their `literal_value`. The decorator `intrinsic` is public, but how an array, a tuple, a constant or
    None reaches its instructions is not.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from threading import Event
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from ..core import warn
from .stamps import source_stamp

try:
    from numba.core import cgutils, event
    from numba.core.caching import FunctionCache, IndexDataCacheFile
    from numba.core.ccallback import CFunc
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.types.misc import unliteral
except ImportError as error:
    raise ImportError(
        f"Numba {numba.__version__} has moved something that fingerprint-rs needs ({error}). Install an earlier "
        f"Numba, or mend {__file__}."
    ) from error

_CACHE_ADVICE = "Each run compiles them until NUMBA_CACHE_DIR names a folder that can be written."
_warning_was_given = Event()


# The cache on disk.


class KernelCache(FunctionCache):
    """The files that hold one function's machine code. A fault in them costs a warning and a compilation.

    Numba keeps an index (.nbi), and a file of code (.nbc) for each signature. We put the *stamp*, a digest of all the
    source that the function may use, in their names. So not even a write that is cut short can pair an index with
    stale code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._source_file = Path(function.__code__.co_filename)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the cached code for a signature, or None if Numba must compile it."""
        try:
            self._use_stamp(source_stamp(self._source_file))
            return super().load_overload(sig, target_context)
        except Exception as error:  # Damage shows in many ways.
            _warn_once(
                f"Kernels are compiled again, since their cache in {self.cache_path} is unreadable ({error!r}). "
                "If that happens again, let NUMBA_CACHE_DIR name another folder."
            )
            with suppress(OSError):
                self.flush()  # This writes an empty index in place of the damaged one.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Write the code that Numba has compiled for a signature, and delete any that came from other source."""
        try:
            stamp = source_stamp(self._source_file)
            self._use_stamp(stamp)
            super().save_overload(sig, data)
        except Exception as error:
            _warn_once(f"Compiled kernels cannot be cached ({error}). {_CACHE_ADVICE}")
            return
        self._delete_files_without(stamp)

    def _use_stamp(self, stamp: str) -> None:
        """Make Numba read and write the files that have this stamp in their names."""
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._impl.filename_base}.{stamp}", stamp)

    def _delete_files_without(self, stamp: str) -> None:
        """Delete this function's files that have another stamp, but leave those of other versions of Python."""
        # Numba's names start like "numerics.dot-131.py311". The number is a line of the source, and so may have moved.
        function_name, line_and_python = self._impl.filename_base.rsplit("-", maxsplit=1)
        _line, python = line_and_python.split(".", maxsplit=1)
        at_any_line_with_any_stamp = f"{function_name}-*.{python}.*"
        for file in Path(self.cache_path).glob(at_any_line_with_any_stamp + "nb[ic]"):
            if stamp not in file.name:
                with suppress(OSError):
                    file.unlink()


class NoCache:
    """What stands in for a `KernelCache` where Numba finds no folder that it can write to."""

    cache_path = None
    """Numba asks every cache for its folder, and this one has none."""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        """Warn that there is no cache, and return None so that Numba compiles."""
        _warn_once(f"Compiled kernels cannot be cached. {_CACHE_ADVICE}")

    def save_overload(self, sig: Any, data: Any) -> None:
        """Do nothing, since there is nowhere to write."""


def _cache_for(function: Callable[..., Any]) -> KernelCache | NoCache:
    """Return the cache of a function that is to be compiled."""
    try:
        return KernelCache(function)
    except RuntimeError:  # Numba found no folder.
        return NoCache()


def _warn_once(message: str) -> None:
    """Give only the first warning about the cache in this process, since a fault usually affects every kernel."""
    if not _warning_was_given.is_set():
        _warning_was_given.set()
        warn(message)


# Compiling.


def cached_dispatcher(
    function: Callable[..., Any],
    options: dict[str, Any],
    *,
    always_inline: bool = False,
    counts_references: bool = True,
) -> Any:
    """Return what `numba.njit` does with these public `options`, but with our cache and less to compile."""
    if always_inline:
        options = options | {"forceinline": True}
    if not counts_references:
        options = options | {"_nrt": False}
    dispatcher = numba.njit(function, no_cfunc_wrapper=True, **options)
    dispatcher._cache = _cache_for(function)
    callee = _Callee(function, options)
    dispatcher.get_call_template = callee.get_call_template
    dispatcher.get_overload = callee.get_overload
    return dispatcher


class _Callee:
    """A kernel as other kernels call it. It is compiled only as far as LLVM's instructions, and is not cached.

    Numba copies a callee's instructions into its caller, and there optimises them and makes machine code of them. Doing
    that for the callee alone too, and so again at each level of the calls, would nearly double the time to compile.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    @cached_property
    def _dispatcher(self) -> Any:
        """Make the dispatcher that compiles the callee. It makes no machine code, so Python must not call it."""
        return numba.njit(
            self._function,
            pipeline_class=_CalleeCompiler,
            no_cfunc_wrapper=True,
            no_cpython_wrapper=True,
            **self._options,
        )

    def get_call_template(self, argument_types: tuple[Any, ...], keyword_types: dict[str, Any]) -> Any:
        """Compile for the types of one call. Numba asks for this while it infers the caller's types.

        Each constant has a type of its own. `unliteral` turns the type "the integer 1" into "an integer", so that the
        calls f(1) and f(2) share one compilation.
        """
        plain_types = tuple(unliteral(each) for each in argument_types)
        plain_keyword_types = {name: unliteral(each) for name, each in keyword_types.items()}
        return self._dispatcher.get_call_template(plain_types, plain_keyword_types)

    def get_overload(self, argument_types: tuple[Any, ...]) -> Any:
        """Return the key to what was compiled for these types. Numba asks for this when it writes the call."""
        return self._dispatcher.get_overload(argument_types)


class _CalleeCompiler(Compiler):
    """Numba's usual steps of compilation, which write to a `_CalleeLibrary`."""

    def __init__(self, typing_context: Any, context: Any, _library: Any, *others: Any) -> None:
        library = _CalleeLibrary(context.codegen(), "callee")
        super().__init__(typing_context, context, library, *others)


class _CalleeLibrary(JITCodeLibrary):
    """The holder of a callee's instructions, which leaves out every step that serves only to run them."""

    def _optimize_final_module(self) -> None:
        """Leave the optimising to the caller."""

    def _finalize_final_module(self) -> None:
        """Mark the instructions as complete, without making machine code."""
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Complete the instructions, and return the null address."""
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Stand in for the maker of machine code, which Numba asks only to store an address in that code."""
        return SimpleNamespace(set_env=lambda name, environment: None)


def cached_c_function(function: Callable[..., None], argument_types: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return what `numba.cfunc` does for a function without a result, but with our cache."""
    compiled: Any = CFunc(function, (argument_types, numba.void), locals={}, options=dict(options))
    compiled._cache = _cache_for(function)
    compiled.compile()
    return compiled


class _CompileListener(event.Listener):
    """An observer of Numba's compilations, which passes the name of each compiled function's module to a callback."""

    def __init__(self, callback: Callable[[str], None]) -> None:
        self._callback = callback

    def on_start(self, compilation: Any) -> None:
        """Pass on the module's name, unless the function was made without one."""
        module = compilation.data["dispatcher"].py_func.__module__
        if module is not None:
            self._callback(module)

    def on_end(self, compilation: Any) -> None:
        """Do nothing. Numba requires every listener to have this method."""


def before_each_compilation(callback: Callable[[str], None]) -> None:
    """Have `callback` called with a function's module name whenever a dispatcher compiles, and not when it loads."""
    event.register("numba:compile", _CompileListener(callback))


# Writing intrinsics. These run during compilation. Numba gives an intrinsic a `context`, which knows how its types are
# laid out, and a `builder`, which appends instructions. An `ir.Value` stands for what is computed at run time.


def intrinsic_with_constants(definition: Callable[..., Any]) -> Any:
    """Make an intrinsic that can read its constant arguments during compilation, with `constant_value`."""
    return intrinsic(prefer_literal=True)(definition)


def constant_value(argument_type: Any) -> Any:
    """Return the constant that an argument of this type holds, or None if the argument is a variable."""
    if isinstance(argument_type, numba.types.Literal):
        return argument_type.literal_value
    return None


def first_entry_pointer(context: Any, builder: ir.IRBuilder, array_type: Any, array: ir.Value) -> ir.Value:
    """Return a pointer to the first entry of an array."""
    array_struct = context.make_array(array_type)
    return array_struct(context, builder, array).data


def as_index(context: Any, builder: ir.IRBuilder, integer_type: Any, integer: ir.Value) -> ir.Value:
    """Return an integer of any type as a signed one that is as wide as a pointer."""
    return context.cast(builder, integer, integer_type, numba.types.intp)


def no_result(context: Any) -> ir.Value:
    """Return the value that stands for None, which is the result of an intrinsic that has none."""
    return context.get_dummy_value()


def tuple_items(builder: ir.IRBuilder, packed: ir.Value) -> list[ir.Value]:
    """Return the items of a tuple, in order."""
    return cgutils.unpack_tuple(builder, packed)


def local_variable(builder: ir.IRBuilder, initial: ir.Value) -> ir.Value:
    """Return a pointer to a variable on the stack, and set it to `initial`. Within a loop, its room is reused."""
    return cgutils.alloca_once_value(builder, initial)


def external_function(builder: ir.IRBuilder, name: str, function_type: ir.FunctionType) -> ir.Function:
    """Return a function that the linker will find by its name. It is declared only once, however often it is used."""
    return cgutils.get_or_insert_function(builder.module, function_type, name)


@contextmanager
def counting_loop(builder: ir.IRBuilder, stop: ir.Value, step: int) -> Iterator[ir.Value]:
    """Put the instructions of the `with` block in a loop over `range(0, stop, step)`, and yield its index."""
    with cgutils.for_range_slice(builder, stop.type(0), stop, stop.type(step)) as (index, _):
        yield index
