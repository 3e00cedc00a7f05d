"""Writing traced formulas as the Python source of loops over rows of data.

A formula (see `tracing`) is a float, or a node with a template of source and some arguments. Each node becomes one
assignment to a variable, which is named by the node's key. A node that is the same in all rows is assigned once, before
the loops. Each *slow* node, such as an exponential or a logarithm, gets a loop of its own, since the processor overlaps
the rounds of a short loop better, and its results wait in the scratch space `kept`. With short names for the variables,
y exp(first) becomes

    kept = stack(256)
    for i in range(min(n, 256)):
        a = first[i]
        b = vector_exp(a)
        kept[0 + i] = b
    for i in range(min(n, 256)):
        c = y[i]
        d = kept[0 + i] * c
        out[0 + i] = d
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from . import operations
from .tracing import Node, Traced

INDENT = "    "
"""One level of indentation in the source that is written."""


def loop_lines(outputs: Sequence[Traced], chunk: int) -> list[str]:
    """Return the lines of a function's body that writes each output at up to `chunk` rows.

    Output j of row i goes to `out[j * chunk + i]`. Since those offsets are constants, the compiler can see that the
    outputs do not overlap.
    """
    writer = _Writer(chunk)
    targets = {f"out[{j * chunk} + i]": output for j, output in enumerate(outputs)}
    writer.write_loop(targets)
    scratch = f"kept = stack({len(writer.kept) * chunk})"
    return [scratch, *writer.setup, *writer.loops]


@dataclass
class _Loop:
    """A loop that is being written."""

    slow_node: Node | None
    """The slow node that this loop is for. The last loop, which writes the outputs, has none."""
    lines: list[str] = field(default_factory=list)
    """The assignments in the loop's body so far, without their indentation."""
    variables: dict[Node, str] = field(default_factory=dict)
    """The variable that holds each node that this loop has dealt with so far."""


@dataclass
class _Writer:
    """The source of one function, as far as it has been written."""

    chunk: int
    """The most rows that the function is given."""
    setup: list[str] = field(default_factory=list)
    """The assignments that come before all the loops."""
    loops: list[str] = field(default_factory=list)
    """The lines of the finished loops."""
    kept: dict[Node, str] = field(default_factory=dict)
    """For each node that has a loop of its own, the source that reads its result at row i."""

    def write_loop(self, targets: dict[str, Traced], slow_node: Node | None = None) -> None:
        """Add a loop that assigns a formula to each target. Any loops that it needs are added before it.

        The `slow_node` is the one that this loop computes. Any other is read from the scratch space.
        """
        loop = _Loop(slow_node)
        stores = []
        for target, formula in targets.items():
            stores.append(f"{target} = {self._source_of(formula, loop)}")
        self.loops.append(f"for i in range(min(n, {self.chunk})):")
        self.loops += [INDENT + line for line in loop.lines + stores]

    def _source_of(self, formula: Traced, loop: _Loop) -> str:
        """Return the source that reads a formula's value in this loop, and write any lines that must compute it."""
        if isinstance(formula, float):
            return _number_source(formula)
        if formula in loop.variables:
            return loop.variables[formula]
        has_a_loop_of_its_own = formula.varies and formula.code in operations.SLOW
        if has_a_loop_of_its_own and formula is not loop.slow_node:
            return self._kept_source(formula)

        arguments = [self._source_of(arg, loop) for arg in formula.args]
        variable = f"v{formula.key}"
        line = f"{variable} = {formula.code.format(*arguments)}"
        if formula.varies:
            loop.lines.append(line)
        elif line not in self.setup:  # An earlier loop may have asked for the same line.
            self.setup.append(line)
        loop.variables[formula] = variable
        return variable

    def _kept_source(self, slow_node: Node) -> str:
        """Return the source that reads a node from the scratch space. On first use, write the loop that fills it."""
        if slow_node not in self.kept:
            place = f"kept[{len(self.kept) * self.chunk} + i]"
            self.kept[slow_node] = place
            self.write_loop({place: slow_node}, slow_node)
        return self.kept[slow_node]


def _number_source(number: float) -> str:
    """Return a float as source, in brackets in case it is negative."""
    if math.isnan(number):
        return "(np.nan)"
    if math.isinf(number):
        return "(np.inf)" if number > 0 else "(-np.inf)"
    return f"({number})"
