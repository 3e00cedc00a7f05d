"""An approximation to log det V as a function of Psi, which all new responses of a linear mixed model share.

Psi is the random effects' covariance over sigma^2, with k free entries. With Z for their design, V = I + Z Psi Z' is
the response's. log det V does not involve the response, and so is learnt once, from *expansions*: the deviance at one
Psi, with each level's information G there. `approximation` treats each level of a grouping factor, with its G and its
weight, as independent of the others. A change E in Psi then turns G into (I + G E)^-1 G. Two corrections are made:

- Each factor's G is multiplied, and its levels' weights are divided, by the number that gives them about the exact
  Fisher information. That leaves the gradient as it was.
- What is still wrong after a change E in Psi is taken to be a quadratic in phi = E (I + G E)^-1, with the factor's mean
  G. If all of a factor's levels were alike, that would be exact to second order in the information between levels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core import Array, tolerances as tol
from ..conditioning import block_diagonal
from ..mixed.covariance import Covariance
from . import levels
from .blocked_kernels import System
from .expansion import Expansion
from .roots import ROW
from .spans import Span, factor_spans


@dataclass(frozen=True)
class SharedLogDet:
    """The corrected levels. `weights`, `table` and `fisher` have a first axis of length 1."""

    weights: Array
    """The levels' corrected weights, once for each of their effects."""
    table: Array
    """Every level's corrected information G and original score s, laid out as `levels` describes."""
    fisher: Array
    """The k x k Fisher information of these levels."""
    remainder: Array
    """The Hessian of the quadratic in phi, which is `fisher` less the exact Fisher information."""
    mean_information: Array
    """A block diagonal matrix like Psi, with each factor's mean G before the correction."""


def learn_log_det(
    system: System,
    covariance: Covariance,
    psi: Array,
    root: Array,
    original: Expansion,
    expand: Callable[[Array], Expansion],
) -> SharedLogDet:
    """Learn log det V about the free entries `psi`, whose Cholesky factor is `root`.

    `expand` expands the original data's deviance about one row of free entries, and gave `original` at `psi`.
    """
    spans = factor_spans(system.shapes)
    mean_information = block_diagonal([_level_informations(span, original).mean(axis=0) for span in spans])
    exact_fisher = _exact_fisher(system, covariance, psi, mean_information, original, expand)

    weights = original.weights.copy()
    table = original.tables.copy()
    for span in spans:
        ratio = _information_ratio(span, system, root, original, exact_fisher)
        span.information(table)[:] *= ratio
        weights[0, span.effects] /= ratio
    fisher = levels.sums(system.shapes, system.entries, weights, table).fisher
    return SharedLogDet(weights, table, fisher, fisher[0] - exact_fisher, mean_information)


def _level_informations(span: Span, expansion: Expansion) -> Array:
    """Give a view of one factor's symmetric G, as levels x effects x effects, in an expansion that has one row."""
    (information,) = span.information(expansion.tables)
    return information.T


def _information_ratio(span: Span, system: System, root: Array, original: Expansion, exact_fisher: Array) -> float:
    """Give the number by which one factor's G is multiplied, which is at least 1.

    The levels' Fisher information F grows in proportion to it. So it is the mean eigenvalue of F^-1 times the exact
    information, in that factor's entries of Psi, unless that is too large to be possible.
    """
    entry_rows = system.entries[:, ROW]
    is_in_factor = (span.slots.start <= entry_rows) & (entry_rows < span.slots.stop)
    block = np.ix_(is_in_factor, is_in_factor)
    (levels_fisher,) = original.fisher
    ratios, _, _, _ = np.linalg.lstsq(levels_fisher[block], exact_fisher[block], rcond=tol.RANK)
    mean_ratio = np.diag(ratios).mean()

    # No level may know its effects better than Psi allows, so the eigenvalues of root' G root must stay below 1.
    factor_root = root[span.slots, span.slots]
    by_level = _level_informations(span, original)
    largest_eigenvalue = np.linalg.eigvalsh(factor_root.T @ by_level @ factor_root).max()
    largest_ratio = 1 / max(largest_eigenvalue, tol.TINY) - tol.RANK  # The margin keeps them strictly below.
    return float(max(min(mean_ratio, largest_ratio), 1))


def _exact_fisher(
    system: System,
    covariance: Covariance,
    psi: Array,
    mean_information: Array,
    original: Expansion,
    expand: Callable[[Array], Expansion],
) -> Array:
    """Give the k x k Fisher information on the deviance's scale, with the part that links the levels.

    It is minus the Hessian of log det V.

    That part is found by forward differences of what the levels alone get wrong of the gradient. After a step, that
    error is the gradient from the exact G, less the one from the G that independent levels would have.
    """
    spans = factor_spans(system.shapes)
    steps = _positive_steps(covariance, mean_information)
    errors = np.empty_like(steps)
    for number, step in enumerate(steps):
        moved = expand((psi + step)[None])
        change = covariance.matrices(moved.psi - original.psi)[0]
        if_independent = np.zeros_like(original.tables)
        for span in spans:
            g = _level_informations(span, original)
            moved_g = np.linalg.solve(np.eye(span.q) + g @ change[span.slots, span.slots], g)
            span.information(if_independent)[0] = moved_g.T
        sums = levels.sums(system.shapes, system.entries, original.weights, moved.tables - if_independent)
        errors[number] = sums.traces[0]  # The traces are the gradient of log det V, which is linear in G.
    links = np.linalg.solve(steps, errors)  # This is the part of the Hessian that links the levels.
    return original.fisher[0] - (links + links.T) / 2


def _positive_steps(covariance: Covariance, mean_information: Array) -> Array:
    """Give k independent small steps in Psi's free entries. Each is some v v', and so keeps Psi positive.

    For the entry (a, b), v is the mean of the axes of the effects a and b, each as long as 1 / sqrt(G) for it.
    """
    scales = np.sqrt(np.maximum(np.diag(mean_information), tol.CANCELLED))
    axes = np.eye(len(scales)) / scales
    rows, columns = covariance.entries.T
    directions = (axes[rows] + axes[columns]) / 2
    outer_products = np.einsum("ki,kj->kij", directions, directions)
    return tol.COARSE_STEP * covariance.packed(outer_products)
