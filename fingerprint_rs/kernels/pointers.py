"""Bare pointers into arrays, operations on the short vectors that they point to, and the way to BLAS and LAPACK.

A slice counts its references, and its indices may count from the end. In a loop over short vectors that costs more than
the arithmetic, and threads that share the array wait for each other. A pointer has neither cost, and knows no bounds.

`at`, `fortran`, `assign`, `add` and `inner` are *intrinsics*, which only kernels can call. Numba runs an intrinsic's
definition while it compiles the caller, and gives it a typing context and then the arguments' *types*. So a kernel
writes `at(source, offset)`. The definition returns the signature, and a function `emit` that writes LLVM instructions
with a `builder`. That is given the arguments as `ir.Value`s, which stand for what they will be at run time.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from . import numba_internals as internals

Pointer = Any
"""The annotation of a kernel's argument that comes from `at`. It is indexed like a vector."""

# BLAS and LAPACK take their options as these letters.
LOWER = np.uint8(ord("L"))
LEFT = np.uint8(ord("L"))
RIGHT = np.uint8(ord("R"))
PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))

_ROUTINES = {
    "scipy.linalg.cython_blas": ("dgemm", "dsymm", "dsyrk", "dtrmm"),
    "scipy.linalg.cython_lapack": ("dpotrf", "dtrtri"),
}
"""The routines that `fortran` can call, by the module of SciPy that has them."""
_SYMBOL_PREFIX = "fingerprint_"
"""The linker knows each routine by its name after this prefix, so that it cannot clash with another library's."""

_INT32 = ir.IntType(32)
_ANY_POINTER = ir.IntType(8).as_pointer()
_ONE_FLOAT = ir.DoubleType()
_LANES = 4
"""So many floats fit in one vector register of a processor with AVX."""
_FOUR_FLOATS = ir.VectorType(_ONE_FLOAT, _LANES)
_FLOAT_ALIGNMENT = 8
"""A float starts at a multiple of this many bytes. Unless told so, LLVM assumes a multiple of 32 for four floats."""
_MAY_FUSE = ("contract",)
"""These flags let a multiplication and an addition become one instruction."""


def _name_the_routines() -> None:
    """Give SciPy's routines names that the linker knows. A kernel that held their addresses could not be cached."""
    for module, routines in _ROUTINES.items():
        for routine in routines:
            binding.add_symbol(_SYMBOL_PREFIX + routine, get_cython_function_address(module, routine))


_name_the_routines()


@intrinsic
def at(typing_context: Any, source_type: Any, offset_type: Any) -> Any:
    """`at(source, offset)` returns a pointer to an entry of a contiguous array, or that far beyond another pointer.

    The pointer does not keep the array alive.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        """Write the instructions that find the start, and move on from it."""
        source, offset = arguments
        if isinstance(source_type, types.Array):
            start = internals.first_entry_pointer(context, builder, source_type, source)
        else:
            start = source
        index = internals.as_index(context, builder, offset_type, offset)
        return builder.gep(start, [index], inbounds=True)  # This is C's &start[index].

    pointer_type = types.CPointer(source_type.dtype)
    return pointer_type(source_type, offset_type), emit


@internals.intrinsic_with_constants
def fortran(typing_context: Any, name_type: Any, tuple_type: Any) -> Any:
    """`fortran(name, arguments)` calls one of the `_ROUTINES` of BLAS or LAPACK, whose name must be a constant.

    The arguments are a tuple of letters, integers, floats and pointers, in the routine's own order.
    """
    name = internals.constant_value(name_type)
    if not isinstance(name, str):
        return None  # Numba then reports that the call has the wrong types.

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        """Write the call."""
        _name, packed = arguments
        references = [_by_reference(builder, item) for item in internals.tuple_items(builder, packed)]
        routine_type = ir.FunctionType(ir.VoidType(), [_ANY_POINTER] * len(references))
        routine = internals.external_function(builder, _SYMBOL_PREFIX + name, routine_type)
        builder.call(routine, references)
        return internals.no_result(context)

    return types.void(name_type, tuple_type), emit


def _by_reference(builder: ir.IRBuilder, argument: ir.Value) -> ir.Value:
    """Return an argument as Fortran takes it: always as a pointer, and with no more than 32 bits in an integer."""
    if isinstance(argument.type, ir.IntType) and argument.type.width > _INT32.width:
        argument = builder.trunc(argument, _INT32)
    if not isinstance(argument.type, ir.PointerType):
        argument = internals.local_variable(builder, argument)
    return builder.bitcast(argument, _ANY_POINTER)


@intrinsic
def assign(typing_context: Any, target_type: Any, factor_type: Any, source_type: Any, n_type: Any) -> Any:
    """`assign(target, factor, source, n)` does `target[:n] = factor * source[:n]`, for pointers to floats."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        _emit_multiples(builder, arguments, add_to_target=False)
        return internals.no_result(context)

    return types.void(target_type, types.float64, source_type, types.intp), emit


@intrinsic
def add(typing_context: Any, target_type: Any, factor_type: Any, source_type: Any, n_type: Any) -> Any:
    """`add(target, factor, source, n)` does `target[:n] += factor * source[:n]`, for pointers to floats."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        _emit_multiples(builder, arguments, add_to_target=True)
        return internals.no_result(context)

    return types.void(target_type, types.float64, source_type, types.intp), emit


def _emit_multiples(builder: ir.IRBuilder, arguments: Any, *, add_to_target: bool) -> None:
    """Write the instructions of `assign` or of `add`."""
    target, factor, source, n = arguments
    factors = {_ONE_FLOAT: factor, _FOUR_FLOATS: _four_copies(builder, factor)}

    def emit_step(index: ir.Value, width: ir.Type) -> None:
        """Write the instructions for the one or four entries at `index`."""
        destination = _entries_at(builder, target, index, width)
        entries = _load(builder, source, index, width)
        result = builder.fmul(factors[width], entries, flags=_MAY_FUSE)
        if add_to_target:
            result = builder.fadd(result, _load(builder, target, index, width), flags=_MAY_FUSE)
        builder.store(result, destination, align=_FLOAT_ALIGNMENT)

    _emit_in_fours(builder, n, emit_step)


@intrinsic
def inner(typing_context: Any, left_type: Any, right_type: Any, n_type: Any) -> Any:
    """`inner(left, right, n)` returns `left[:n] @ right[:n]`, for pointers to floats."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        """Write a loop that keeps four running sums, and a fifth for the entries left over, and then add them up."""
        left, right, n = arguments
        sums = {
            _FOUR_FLOATS: internals.local_variable(builder, _zeros(_FOUR_FLOATS)),
            _ONE_FLOAT: internals.local_variable(builder, _zeros(_ONE_FLOAT)),
        }

        def emit_step(index: ir.Value, width: ir.Type) -> None:
            """Write the instructions for the one or four entries at `index`."""
            left_entries = _load(builder, left, index, width)
            right_entries = _load(builder, right, index, width)
            product = builder.fmul(left_entries, right_entries, flags=_MAY_FUSE)
            total = builder.fadd(product, builder.load(sums[width]), flags=_MAY_FUSE)
            builder.store(total, sums[width])

        _emit_in_fours(builder, n, emit_step)
        total_of_fours = _sum_of_four(builder, builder.load(sums[_FOUR_FLOATS]))
        return builder.fadd(total_of_fours, builder.load(sums[_ONE_FLOAT]))

    return types.float64(left_type, right_type, types.intp), emit


def _emit_in_fours(builder: ir.IRBuilder, n: ir.Value, emit_step: Callable[[ir.Value, ir.Type], None]) -> None:
    """Write a loop over n entries that takes four at a time, and then the last few singly. A negative n counts as 0.

    `emit_step(index, width)` writes the instructions for one step, whose width is `_FOUR_FLOATS` or `_ONE_FLOAT`.

    Left to itself, LLVM would take sixteen at a time, behind tests for overlap. That is slow to compile, and of no use
    for short vectors.
    """
    integer = n.type
    is_positive = builder.icmp_signed(">", n, integer(0))
    n = builder.select(is_positive, n, integer(0))
    n_left_over = builder.urem(n, integer(_LANES))  # This is n % 4.
    n_in_fours = builder.sub(n, n_left_over)
    with internals.counting_loop(builder, n_in_fours, step=_LANES) as index:
        emit_step(index, _FOUR_FLOATS)

    # At most three entries are left. Each gets an `if index < n`, which is nested in that of the one before, so that
    # the first to fail skips the rest.
    with ExitStack() as open_ifs:
        for extra in range(_LANES - 1):
            index = builder.add(n_in_fours, integer(extra))
            is_within = builder.icmp_signed("<", index, n)
            open_ifs.enter_context(builder.if_then(is_within))
            emit_step(index, _ONE_FLOAT)


def _entries_at(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, width: ir.Type) -> ir.Value:
    """Return a pointer to the one or four floats that start at `pointer[index]`."""
    first = builder.gep(pointer, [index])
    if width == _ONE_FLOAT:
        return first
    return builder.bitcast(first, _FOUR_FLOATS.as_pointer())


def _load(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, width: ir.Type) -> ir.Value:
    """Return the one or four floats that start at `pointer[index]`."""
    return builder.load(_entries_at(builder, pointer, index, width), align=_FLOAT_ALIGNMENT)


def _zeros(kind: ir.Type) -> ir.Constant:
    """Return the number or the vector of this type that is all zeros."""
    return ir.Constant(kind, None)


def _four_copies(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Return the vector (value, value, value, value)."""
    blank = ir.Constant(_FOUR_FLOATS, ir.Undefined)
    value_first = builder.insert_element(blank, value, _INT32(0))
    always_the_first = _zeros(ir.VectorType(_INT32, _LANES))
    return builder.shuffle_vector(value_first, blank, always_the_first)


def _sum_of_four(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Return the sum of a vector (a, b, c, d), as (a + c) + (b + d)."""
    a, b, c, d = (builder.extract_element(vector, _INT32(i)) for i in range(_LANES))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))
