"""The terms of a model's main formula, and the hypothesis that an analysis of variance makes of each.

A *term*, such as `a` or `a:b`, makes some columns of the design matrix x. One term *contains* another if it has all
that term's variables and more. A column of x is *kept* if it does not depend on earlier ones, and so has a coefficient.

A hypothesis compares two models, whose columns need not be those of x. They are given as *combinations*: a matrix C of
kept columns x new columns, which stands for `x[:, kept] @ C`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, tolerances as tol
from .capabilities import Unsuited
from .conditioning import Basis, least_squares, orthogonalise


@dataclass(frozen=True)
class Term:
    """One term of a formula."""

    label: str
    variables: frozenset[object]
    columns: list[int]
    """The positions of the term's columns in x."""


@dataclass(frozen=True)
class Hypothesis:
    """The columns of the two models by which one term is tested. Each field holds combinations."""

    null: Array
    """The columns of the smaller model."""
    tested: Array
    """The columns that the larger model adds. There are none if the term follows from the others."""
    above: Array
    """The columns of the terms that contain this one, if those are in neither model, less their regression on the
    larger model's columns."""


class _Affixes(NamedTuple):
    """The text before and after a column's name in the name of its coefficient, such as "loc_" and "" in loc_x."""

    prefix: str
    suffix: str

    def around(self, column_name: str) -> str:
        """Return the name of the coefficient of the column with this name."""
        return self.prefix + column_name + self.suffix

    @property
    def are_of_an_outcome(self) -> bool:
        """Tell whether the affixes are of the form "outcome:x" or "x|outcome", as in a multinomial model.

        Such names come from another package's fit, which tells nothing else about its coefficients.
        """
        return self.prefix.endswith(":") or self.suffix.startswith("|")


_NO_AFFIXES = _Affixes("", "")


@dataclass(frozen=True)
class FixedTerms:
    """A design matrix, with the terms that made its columns."""

    x: Array
    names: list[str]
    """The names of the columns of x."""
    terms: list[Term]
    """The formula's terms, other than the intercept."""
    centred: Array | None
    """The matrix x as it would be with contrasts that sum to 0 over each factor's levels, if that is known."""
    weights: Array
    """Each row's weight. A type 2 main effect is an average over the rows, which are counted by these."""

    @classmethod
    def of(cls, x: Array, names: list[str], terms: list[Term], centred: Array | None, weights: Array) -> "FixedTerms":
        """Make the record without the rows that have no weight, since those determine no coefficient."""
        has_weight = weights > 0
        if centred is not None:
            centred = centred[has_weight]
        return cls(x[has_weight], names, terms, centred, weights[has_weight])

    @cached_property
    def _basis(self) -> Basis:
        """Find which columns of x are kept, and the way to orthogonal columns that span them."""
        return orthogonalise(self.x)

    @property
    def kept_names(self) -> list[str]:
        """List the names of the columns that have a coefficient."""
        return [self.names[column] for column in self._basis.kept]

    def equations(self, param_names: list[str]) -> list[list[str]]:
        """Return the names of the kept columns' coefficients, as they are spelt among a model's parameters.

        There is one list of them, or for a multinomial model one for each outcome. Thresholds or a baseline may stand
        for the intercept, and the name that is listed for it is then no parameter's.
        """
        equations = []
        for affixes in self._affixes_of_equations(param_names):
            equations.append([affixes.around(name) for name in self.kept_names])
        return equations

    def _affixes_of_equations(self, param_names: list[str]) -> list[_Affixes]:
        """Find the affixes that turn the name of every kept column of a term into the name of a parameter.

        If the bare names do, those are taken. Otherwise it is all the affixes that name an outcome, or else the first.
        """
        columns_of_terms = {column for term in self.terms for column in term.columns}
        needed_names = [self.names[column] for column in self._basis.kept if column in columns_of_terms]
        if not needed_names:
            return [_NO_AFFIXES]

        matching = []
        first_name = needed_names[0]
        for param_name in param_names:
            if first_name not in param_name:
                continue
            prefix, _, suffix = param_name.partition(first_name)
            affixes = _Affixes(prefix, suffix)
            if all(affixes.around(name) in param_names for name in needed_names):
                matching.append(affixes)

        if not matching:
            raise Unsuited("its coefficients cannot be matched to the terms of its formula")
        if _NO_AFFIXES in matching:
            return [_NO_AFFIXES]
        of_outcomes = [affixes for affixes in matching if affixes.are_of_an_outcome]
        if of_outcomes:
            return of_outcomes
        first_matching = matching[0]
        return [first_matching]

    def hypotheses(self, kind: int) -> dict[str, Hypothesis]:
        """Return each term's hypothesis by its label, for an analysis of type 2 or 3, as `kind` says.

        Type 2 leaves the terms that contain a term out of both its models. Type 3 keeps them in both, and codes every
        factor by contrasts that sum to 0.
        """
        is_type_2 = kind == 2
        matrix = self.x if is_type_2 else self.centred
        if matrix is None:
            raise Unsuited("type 3 needs contrasts that sum to 0. Write each factor as C(name, Sum)")
        combinations = self._as_combinations(matrix)
        hypotheses = {}
        for term in self.terms:
            left_out = self._columns_containing(term) if is_type_2 else []
            hypotheses[term.label] = self._hypothesis(matrix, combinations, term.columns, left_out)
        return hypotheses

    def _columns_containing(self, term: Term) -> list[int]:
        """Return the columns of all the terms that contain this one."""
        columns = []
        for other in self.terms:
            if other.variables > term.variables:  # For sets, this means that it has them all and more.
                columns += other.columns
        return columns

    def _hypothesis(self, matrix: Array, combinations: Array, to_test: list[int], left_out: list[int]) -> Hypothesis:
        """Make the hypothesis for some columns of `matrix`. Its null model has all the others, but for those left out.

        `combinations` expresses each column of `matrix`. A column is passed over if it depends on those before it, in
        the order: null model, tested, left out.
        """
        not_in_null = to_test + left_out
        in_null = [column for column in range(len(self.names)) if column not in not_in_null]
        order = np.array(in_null + to_test + left_out, dtype=np.intp)
        basis_in_order = orthogonalise(matrix[:, order])
        independent = order[basis_in_order.kept]

        def combinations_of(columns: list[int]) -> Array:
            """Return the combinations of those of these columns that were not passed over."""
            chosen = independent[np.isin(independent, columns)]
            return combinations[:, chosen]

        null = combinations_of(in_null)
        tested = combinations_of(to_test)
        larger_model = np.hstack([null, tested])
        above = self._residual_combinations(combinations_of(left_out), regressors=larger_model)
        return Hypothesis(null, tested, above)

    def _as_combinations(self, matrix: Array) -> Array:
        """Express each column of a matrix like x as a combination. A kept column that x shares is exactly itself."""
        basis = self._basis
        orthogonal_columns = basis(self.x)
        combinations = np.eye(self.x.shape[1])[basis.kept]
        for position, column in enumerate(matrix.T):
            is_itself = position in basis.kept and np.array_equal(column, self.x[:, position])
            if not is_itself:
                coefficients, _ = least_squares(orthogonal_columns, column)
                combinations[:, position] = basis.to_original @ coefficients
        return combinations

    def _residual_combinations(self, targets: Array, regressors: Array) -> Array:
        """Return what a weighted regression on the `regressors` leaves of the `targets`. All three are combinations."""
        if regressors.size == 0 or targets.size == 0:
            return targets
        kept_x = self.x[:, self._basis.kept]
        regressor_columns = kept_x @ regressors
        target_columns = kept_x @ targets
        basis = orthogonalise(regressor_columns)
        root_weights = np.sqrt(self.weights)[:, None]
        weighted_regressors = root_weights * basis(regressor_columns)
        weighted_targets = root_weights * target_columns
        slopes, _squares, _rank, _singular_values = np.linalg.lstsq(weighted_regressors, weighted_targets, rcond=None)
        fitted = regressors[:, basis.kept] @ basis.to_original @ slopes
        return np.asarray(targets - fitted)

    def contrasts(self, hypothesis: Hypothesis) -> Array:
        """Return the matrix L, as tested columns x kept columns, for which the hypothesis is L @ coefficients = 0.

        It is Q'WX / sum(W). Here X is the kept columns, W the weights, and Q an orthogonal basis of what the null model
        leaves of the tested columns. An entry that is only rounding error is set to 0.
        """
        kept_x = self.x[:, self._basis.kept]
        tested_columns = kept_x @ self._residual_combinations(hypothesis.tested, regressors=hypothesis.null)
        basis = orthogonalise(tested_columns)
        weighted_directions = basis(tested_columns).T * self.weights
        contrasts = weighted_directions @ kept_x
        column_sizes = self.weights @ np.abs(kept_x)
        contrasts[np.abs(contrasts) < tol.CANCELLED * column_sizes] = 0
        return np.asarray(contrasts / self.weights.sum())
