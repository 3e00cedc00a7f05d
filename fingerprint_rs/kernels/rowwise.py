"""Traced formulas as compiled loops over rows.

A loop is called by its address. So each structure's kernels are compiled once for all families, and a user compiles
only the families that they use.
"""

import hashlib
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..core import Array, dense
from . import special
from .compiled import c_function, kernel
from .numerics import copy
from .symbolic import SLOW, Node, as_node, node

CHUNK = 256
"""The most rows at a time, so that the working arrays stay in the fastest cache."""

RESPONSE, WEIGHT = node("y[i]"), node("weights[i]")


class RowObjective(NamedTuple):
    """One row's negative log-likelihood.

    It is the key of caches, and `==` on two formulas traces a third. A tuple compares its parts by identity first,
    which a dataclass does not.
    """

    value: Node
    predictors: tuple[Node, ...]
    excess: Any = 0.0
    """How far a predictor is beyond its bound."""


def predictor_inputs(varying: Iterable[bool]) -> tuple[Node, ...]:
    """The first, and those that are `varying` over the rows or not. What depends only on constants is computed once."""
    return node("first[i]"), *(node(f"others[{j * CHUNK}{' + i' * varies}]") for j, varies in enumerate(varying))


def weighted(output: Any) -> Any:
    """A row without weight counts for nothing, even where it is undefined."""
    return np.where(WEIGHT > 0, WEIGHT * output, 0.0)


@cache
def compile_rows(*outputs: Any) -> Any:
    """A function for `apply`, which takes its `address`.

    Each exponential and logarithm gets a loop of its own, since short loops overlap better.
    """
    once, loops, stored = list[str](), list[str](), dict[Node, str]()

    def loop(targets: dict[str, Any], own: Node | None = None) -> None:
        each = list[str]()

        @cache
        def emit(part: Any) -> str:
            if isinstance(part, float):
                return f"({part})".replace("inf", "np.inf").replace("nan", "np.nan")
            if part.varies and part.code in SLOW and part is not own:
                if part not in stored:
                    stored[part] = f"kept[{len(stored) * CHUNK} + i]"
                    loop({stored[part]: part}, part)
                return stored[part]
            line = f"v{part.key} = {part.code.format(*map(emit, part.args))}"
            (each if part.varies else once).append(line)
            return f"v{part.key}"

        stores = [f"{target} = {emit(part)}" for target, part in targets.items()]
        loops.append("\n  ".join([f"for i in range(min(n, {CHUNK})):", *each, *stores]))

    # Constant offsets show the compiler that the rows of `out` do not overlap.
    loop({f"out[{row * CHUNK} + i]": as_node(output) for row, output in enumerate(outputs)})
    body = "\n ".join([f"kept = stack({len(stored) * CHUNK})", *dict.fromkeys(once), *loops])
    name, names = f"rows_{hashlib.sha256(body.encode()).hexdigest()[:16]}", dict[str, Any]()
    source = f"def {name}(n, y, weights, first, others, out):\n {body}"
    exec(compile(source, special.__file__, "exec"), vars(special), names)
    return c_function(names[name], (types.intp, *[types.CPointer(types.float64)] * 5))


@intrinsic
def apply(context: Any, address: Any, n: Any, arrays: Any) -> Any:
    """In a kernel: write a row of `out` for each output, at n rows. `arrays` is (y, weights, first, others, out).

    `first` is the first predictor. `others` and `out` are `CHUNK` wide, and all are contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        parts = zip(arrays, cgutils.unpack_tuple(builder, args[2]), strict=True)
        values = [args[1], *(context.make_array(kind)(context, builder, part).data for kind, part in parts)]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.void(types.intp, types.intp, arrays), generate


def evaluate_rows(outputs: list[Any], y: Array, predictors: Any) -> Array:
    """Outputs x rows, from predictors x rows."""
    out = np.empty((len(outputs), len(y)))
    _evaluate_rows(compile_rows(*outputs).address, dense(y), dense(predictors), out)
    return out


@kernel
def _evaluate_rows(address: int, y: Array, predictors: Array, out: Array) -> None:
    inputs, outputs = np.empty((len(predictors), CHUNK)), np.empty((len(out), CHUNK))
    for first in range(0, len(y), CHUNK):
        n = min(CHUNK, len(y) - first)
        for row in range(len(inputs)):
            copy(predictors[row, first : first + n], inputs[row])
        apply(address, n, (y[first:], y, inputs[0], inputs[1:], outputs))
        for row in range(len(out)):
            copy(outputs[row, :n], out[row, first:])
