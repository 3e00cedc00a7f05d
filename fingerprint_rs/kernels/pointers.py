"""Bare pointers into arrays, the vector operations on them, and the way to BLAS and LAPACK.

A slice counts its references, and its indices may count from the end. In a loop over short vectors that costs more than
the arithmetic, and threads that share the array wait for each other.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from .compiled import inline_summing_kernel

Pointer = Any
LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (np.uint8(ord(letter)) for letter in "LLRNT")

for _library, _names in {"blas": ("dgemm", "dsymm", "dsyrk", "dtrmm"), "lapack": ("dpotrf", "dtrtri")}.items():
    for _name in _names:  # By name and not by address, so that their callers can be cached.
        binding.add_symbol(f"fingerprint_{_name}", get_cython_function_address(f"scipy.linalg.cython_{_library}", _name))


@intrinsic
def at(typing: Any, source: Any, offset: Any) -> Any:
    """A pointer to an entry of a contiguous array, or beyond another pointer. It does not keep the array alive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(source, types.Array):
            start = context.make_array(source)(context, builder, start).data
        return builder.gep(start, [context.cast(builder, arguments[1], offset, types.intp)], inbounds=True)

    return types.CPointer(source.dtype)(source, offset), build


@intrinsic(prefer_literal=True)
def fortran(typing: Any, name: Any, arguments: Any) -> Any:
    """Call a routine of SciPy's BLAS or LAPACK with a tuple of letters, integers, floats and pointers."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Integer) and kind.bitwidth > 32:
                value = builder.trunc(value, ir.IntType(32))
            pointer = value if isinstance(kind, types.CPointer) else cgutils.alloca_once_value(builder, value)
            passed.append(builder.bitcast(pointer, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(passed))
        builder.call(cgutils.get_or_insert_function(builder.module, routine, f"fingerprint_{name.literal_value}"), passed)
        return context.get_dummy_value()

    return (types.void(name, arguments), build) if isinstance(name, types.StringLiteral) else None


@inline_summing_kernel
def assign(target: Pointer, factor: float, source: Pointer, n: int) -> None:
    for i in range(n):
        target[i] = factor * source[i]


@inline_summing_kernel
def scale(target: Pointer, factor: float, n: int) -> None:
    for i in range(n):
        target[i] *= factor


@inline_summing_kernel
def add(target: Pointer, factor: float, source: Pointer, n: int) -> None:
    for i in range(n):
        target[i] += factor * source[i]


@inline_summing_kernel
def inner(left: Pointer, right: Pointer, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += left[i] * right[i]
    return total
