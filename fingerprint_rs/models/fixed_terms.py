"""The terms of a model's main formula, and the hypothesis that an analysis of variance makes of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, tolerances as tol
from .capabilities import Unsuited
from .conditioning import Basis, least_squares, orthogonalise


@dataclass(frozen=True)
class Term:
    label: str
    variables: frozenset[object]
    columns: list[int]


@dataclass(frozen=True)
class Hypothesis:
    """Its columns are given as combinations of those of the model's that have a coefficient."""

    null: Array
    """Those of the smaller model."""
    tested: Array
    """Those that the larger adds. There are none if the term follows from the others."""
    above: Array
    """What the terms that contain this one add to those, if they are in neither."""


@dataclass(frozen=True)
class FixedTerms:
    x: Array
    names: list[str]
    terms: list[Term]
    centred: Array | None
    """The same columns with contrasts that sum to 0 over each factor's levels, if those are known."""
    weights: Array
    """Each row's. A type 2 main effect is an average over the rows, which are counted by these."""

    @classmethod
    def of(cls, x: Array, names: list[str], terms: list[Term], centred: Array | None, weights: Array) -> "FixedTerms":
        """Without the rows that have no weight, which determine no coefficient."""
        used = weights > 0
        return cls(x[used], names, terms, None if centred is None else centred[used], weights[used])

    @cached_property
    def _basis(self) -> Basis:
        return orthogonalise(self.x)

    @property
    def kept_names(self) -> list[str]:
        """Of the columns that have a coefficient."""
        return [self.names[column] for column in self._basis.kept]

    def equations(self, param_names: list[str]) -> list[list[str]]:
        """The parameters that are the kept columns' coefficients. A multinomial model has a list for each outcome.

        Their names may have something before or after a column's, as in loc_x. Thresholds or a baseline may stand for
        the intercept, whose name is then no parameter's.
        """
        in_terms = {column for term in self.terms for column in term.columns}
        needed = [self.names[column] for column in self._basis.kept if column in in_terms]
        affixes = [name.partition(needed[0])[::2] for name in param_names if needed[0] in name] if needed else []
        affixes = [each for each in affixes if all(name.join(each) in param_names for name in needed)]
        if ("", "") in affixes or not needed:
            affixes = [("", "")]
        if not affixes:
            raise Unsuited("its coefficients cannot be matched to the terms of its formula")
        by_outcome = [(before, after) for before, after in affixes if before.endswith(":") or after.startswith("|")]
        return [[name.join(each) for name in self.kept_names] for each in by_outcome or affixes[:1]]

    def _as_combinations(self, columns: Array) -> Array:
        """Of the kept columns. One that is unchanged is exactly itself."""
        basis = self._basis
        orthogonal, combinations = basis(self.x), np.eye(self.x.shape[1])[basis.kept]
        for j, column in enumerate(columns.T):
            if j not in basis.kept or not np.array_equal(column, self.x[:, j]):
                combinations[:, j] = basis.to_original @ least_squares(orthogonal, column)[0]
        return combinations

    def hypotheses(self, kind: int) -> dict[str, Hypothesis]:
        """Type 2 leaves the terms that contain a term out of both its models. Type 3 keeps them, with sum contrasts."""
        columns = self.x if kind == 2 else self.centred
        if columns is None:
            raise Unsuited("type 3 needs contrasts that sum to 0. Write each factor as C(name, Sum)")
        combinations, hypotheses = self._as_combinations(columns), {}
        for term in self.terms:
            containing = [each for each in self.terms if kind == 2 and each.variables > term.variables]
            above = [j for each in containing for j in each.columns]
            others = [j for j in range(len(self.names)) if j not in term.columns + above]
            order = np.array(others + term.columns + above, dtype=np.intp)
            kept = order[orthogonalise(columns[:, order]).kept]
            parts = [combinations[:, kept[np.isin(kept, part)]] for part in (others, term.columns, above)]
            null, tested, further = parts
            hypotheses[term.label] = Hypothesis(null, tested, self._apart_from(np.hstack([null, tested]), further))
        return hypotheses

    def _apart_from(self, first: Array, second: Array) -> Array:
        """The `second` combinations, less their weighted regression on the `first`."""
        if not (first.size and second.size):
            return second
        x, roots = self.x[:, self._basis.kept], np.sqrt(self.weights)[:, None]
        basis = orthogonalise(x @ first)
        slopes = np.linalg.lstsq(roots * basis(x @ first), roots * (x @ second), rcond=None)[0]
        return np.asarray(second - first[:, basis.kept] @ basis.to_original @ slopes)

    def contrasts(self, hypothesis: Hypothesis) -> Array:
        """Tested columns x kept columns: the sums of coefficients that are 0 under the hypothesis."""
        x = self.x[:, self._basis.kept]
        tested = x @ self._apart_from(hypothesis.null, hypothesis.tested)
        contrasts = orthogonalise(tested)(tested).T * self.weights @ x
        contrasts[np.abs(contrasts) < tol.CANCELLED * (self.weights @ np.abs(x))] = 0
        return np.asarray(contrasts / self.weights.sum())
