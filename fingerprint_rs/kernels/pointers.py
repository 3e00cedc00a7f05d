"""Bare pointers into arrays, the vector operations on them, and the way to BLAS and LAPACK.

A slice counts its references, and its indices may count from the end. In a loop over short vectors that costs more than
the arithmetic, and threads that share the array wait for each other.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

Pointer = Any
LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (np.uint8(ord(letter)) for letter in "LLRNT")
_FOUR, _FIRST_LANE = ir.VectorType(ir.DoubleType(), 4), ir.Constant(ir.VectorType(ir.IntType(32), 4), None)
_FUSE = ("contract",)

for _library, _names in {"blas": ("dgemm", "dsymm", "dsyrk", "dtrmm"), "lapack": ("dpotrf", "dtrtri")}.items():
    for _name in _names:  # By name and not by address, so that their callers can be cached.
        binding.add_symbol(
            f"fingerprint_{_name}", get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        )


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
        builder.call(
            cgutils.get_or_insert_function(builder.module, routine, f"fingerprint_{name.literal_value}"), passed
        )
        return context.get_dummy_value()

    return (types.void(name, arguments), build) if isinstance(name, types.StringLiteral) else None


def _in_fours(builder: Any, n: Any, factor: Any, step: Callable[[Callable[[Any], Any], Any], None]) -> None:
    """Emit `step` for four entries at a time, and then for each that is left. It is given a way from a pointer to the
    place of those entries, and the `factor` as many times.

    LLVM would take sixteen at a time, behind tests for overlap, which is slow to compile and no use for short vectors.
    """
    empty = ir.Constant(_FOUR, ir.Undefined)
    four = builder.shuffle_vector(builder.insert_element(empty, factor, n.type(0)), empty, _FIRST_LANE)
    n = builder.select(builder.icmp_signed(">", n, n.type(0)), n, n.type(0))
    whole = builder.and_(n, n.type(-4))
    with cgutils.for_range_slice(builder, n.type(0), whole, n.type(4)) as (i, _):
        step(lambda pointer: builder.bitcast(builder.gep(pointer, [i]), _FOUR.as_pointer()), four)
    with ExitStack() as nested:
        for extra in range(3):
            i = builder.add(whole, n.type(extra))
            nested.enter_context(builder.if_then(builder.icmp_signed("<", i, n)))
            step(lambda pointer, i=i: builder.gep(pointer, [i]), factor)  # type: ignore[misc]


def _elementwise(adds: bool) -> Any:
    def typed(typing: Any, target: Any, factor: Any, source: Any, n: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def step(place: Any, factors: Any) -> None:
                out = place(arguments[0])
                value = builder.fmul(factors, builder.load(place(arguments[2]), align=8), flags=_FUSE)
                value = builder.fadd(value, builder.load(out, align=8), flags=_FUSE) if adds else value
                builder.store(value, out, align=8)

            _in_fours(builder, arguments[3], arguments[1], step)
            return context.get_dummy_value()

        return types.void(target, types.float64, source, types.intp), build

    return intrinsic(typed)


assign, add = _elementwise(False), _elementwise(True)
"""(target, factor, source, n): n entries of the target become, or gain, the factor times those of the source."""


@intrinsic
def inner(typing: Any, left: Any, right: Any, n: Any) -> Any:
    """The inner product of n entries."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = ir.Constant(ir.DoubleType(), 0.0)
        sums = {kind: cgutils.alloca_once_value(builder, ir.Constant(kind, None)) for kind in (_FOUR, zero.type)}

        def step(place: Any, zeros: Any) -> None:
            product = builder.fmul(*(builder.load(place(each), align=8) for each in arguments[:2]), flags=_FUSE)
            builder.store(builder.fadd(product, builder.load(sums[zeros.type]), flags=_FUSE), sums[zeros.type])

        _in_fours(builder, arguments[2], zero, step)
        a, b, c, d = (builder.extract_element(builder.load(sums[_FOUR]), arguments[2].type(i)) for i in range(4))
        return builder.fadd(builder.fadd(builder.fadd(a, c), builder.fadd(b, d)), builder.load(sums[zero.type]))

    return types.float64(left, right, types.intp), build
