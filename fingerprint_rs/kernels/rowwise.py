"""Traced formulas (see `tracing`) as compiled functions that loop over rows of data.

Such a *row function* is called by its address. So the kernels that use one are compiled once for all families, and a
user compiles only the families that they use. Every row function has the arguments

    n          the number of rows, which is at most `CHUNK`
    y          the response of each row
    weights    the weight of each row
    first      the first linear predictor of each row
    others     the further inputs, as inputs x `CHUNK`
    out        where it writes its formulas' values, as outputs x `CHUNK`

All but n are pointers to contiguous floats.
"""

import hashlib
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..core import Array, dense
from . import numba_internals as internals, special
from .compiled import c_function, kernel
from .loop_source import INDENT, loop_lines
from .numerics import copy, fill
from .tracing import Node, Traced, as_traced, constant_input, varying_input

CHUNK = 256
"""The most rows that a row function takes at a time, so that the working arrays stay in the fastest cache."""

RESPONSE = varying_input("y[i]")
"""The symbol for a row's response."""
WEIGHT = varying_input("weights[i]")
"""The symbol for a row's weight."""

_ARGUMENT_TYPES = {
    "n": types.intp,
    "y": types.CPointer(types.float64),
    "weights": types.CPointer(types.float64),
    "first": types.CPointer(types.float64),
    "others": types.CPointer(types.float64),
    "out": types.CPointer(types.float64),
}
"""The arguments of every row function, in order, with their types."""
_DIGEST_LENGTH = 16
"""A row function's name has this many hexadecimal digits. With 64 bits, two will not share a name by chance."""
_FIRST_PREDICTOR = 0
"""In an array of predictors x rows, the first predictor has this index, and the further inputs follow it."""


class RowObjective(NamedTuple):
    """One row's negative log-likelihood, as a formula.

    Caches use it as a key, and so compare it with `==`. On two formulas, that would build a third and give no answer.
    So this must be a tuple, which finds its items equal by identity before it tries `==`, as a dataclass does not.
    """

    value: Node
    """The formula of the negative log-likelihood."""
    predictors: tuple[Node, ...]
    """The inputs that stand for the linear predictors."""
    excess: Traced = 0.0
    """The formula of the total distance by which the predictors are beyond their bounds. It is 0 within them."""


def predictor_inputs(varying: Iterable[bool]) -> tuple[Node, ...]:
    """Return the symbol for the first predictor, followed by one for each further input.

    `varying` tells for each further input whether it differs between rows. If it does not, only its first row is read,
    and whatever depends only on such inputs is computed once.
    """
    inputs = [varying_input("first[i]")]
    for j, varies in enumerate(varying):
        if varies:
            inputs.append(varying_input(f"others[{j * CHUNK} + i]"))
        else:
            inputs.append(constant_input(f"others[{j * CHUNK}]"))
    return tuple(inputs)


def weighted(output: Traced) -> Traced:
    """Return a formula times the row's weight. A row without weight gives 0, even where the formula is undefined."""
    return np.where(WEIGHT > 0, WEIGHT * output, 0.0)


@cache
def compile_rows(*outputs: Traced) -> Any:
    """Return the compiled row function that writes these formulas. A kernel passes its `address` to `apply`."""
    lines = loop_lines([as_traced(output) for output in outputs], CHUNK)
    body = "\n".join(INDENT + line for line in lines)
    # The cache on disk knows a function by its name, which must therefore differ between formulas.
    digest = hashlib.sha256(body.encode()).hexdigest()[:_DIGEST_LENGTH]
    name = f"rows_{digest}"
    source = f"def {name}({', '.join(_ARGUMENT_TYPES)}):\n{body}"

    # The function is defined as if in special.py. So it has that file's global names, and is compiled again whenever
    # that file, or one that it imports, changes.
    definitions: dict[str, Any] = {}
    code = compile(source, special.__file__, "exec")
    exec(code, vars(special), definitions)
    return c_function(definitions[name], tuple(_ARGUMENT_TYPES.values()))


@intrinsic
def apply(typing_context: Any, address_type: Any, n_type: Any, array_types: Any) -> Any:
    """In a kernel, `apply(address, n, (y, weights, first, others, out))` calls the row function at that address.

    The arrays must be contiguous. This is an intrinsic: Numba calls it with the arguments' types, and it returns the
    signature and a function that writes the instructions.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        """Write the call, with a pointer in place of each array."""
        address, n, arrays = arguments
        passed = [n]
        for array_type, array in zip(array_types, internals.tuple_items(builder, arrays), strict=True):
            passed.append(internals.first_entry_pointer(context, builder, array_type, array))
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        row_function = builder.inttoptr(address, function_type.as_pointer())
        builder.call(row_function, passed)
        return internals.no_result(context)

    return types.void(types.intp, types.intp, array_types), emit


def evaluate_rows(outputs: list[Traced], y: Array, predictors: Any) -> Array:
    """Return the values of some formulas as outputs x rows, given the responses and predictors x rows.

    Every row has a weight of 1.
    """
    values = np.empty((len(outputs), len(y)))
    row_function = compile_rows(*outputs)
    _evaluate_in_chunks(row_function.address, dense(y), dense(predictors), values)
    return values


@kernel
def _evaluate_in_chunks(address: int, y: Array, predictors: Array, values: Array) -> None:
    """Write a row function's outputs to `values`, which is outputs x rows. `predictors` is predictors x rows."""
    inputs = np.empty((len(predictors), CHUNK))
    first = inputs[_FIRST_PREDICTOR]
    others = inputs[_FIRST_PREDICTOR + 1 :]
    outputs = np.empty((len(values), CHUNK))
    weights = np.empty(CHUNK)
    fill(weights, 1.0)
    for start in range(0, len(y), CHUNK):
        n = min(CHUNK, len(y) - start)
        stop = start + n
        for j in range(len(inputs)):
            copy(predictors[j, start:stop], inputs[j, :n])
        apply(address, n, (y[start:stop], weights, first, others, outputs))
        for j in range(len(values)):
            copy(outputs[j, :n], values[j, start:stop])
