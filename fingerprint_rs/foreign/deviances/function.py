"""A foreign deviance function on our data, and the deviance of a batch that is made by calling it for each resample.

The words are lme4's. *Beta* is the fixed effects. A *term* is some random effects of one grouping factor that are
correlated with each other. The *modes* are the spherical random effects at their conditional optimum, and the *pivots*
are the squared diagonal of the Cholesky factor of their information.

A *cluster* is what a resample gives a weight to. A *batch* is some resamples, each of which has its own weights or its
own response. A *point* is the parameters that a search moves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, dense
from ...engine.outcomes import OK, Failed, Status, Warned, all_ok
from ...engine.protocol import Cost
from ...models.lmm.profile import absent_columns
from ...models.mixed.deviance import BatchDeviance, Values
from ...models.mixed.layout import Layout
from ...models.mixed.scaled import Scaled
from ...models.mixed.states import Profiled
from ..basics import ForeignError
from .interface import Evaluation, Evaluator, Matrices, OtherRows, TermMatrix

_NANOSECONDS_A_CALL = 3e5  # A call of the foreign function is taken to cost this much, beyond the work on its rows.


@dataclass
class _Built:
    """A deviance function that has been built in this process."""

    evaluate: Evaluator
    response: Array
    """The response that the function was last given. Each call sets it."""


class ForeignFunction:
    """The foreign deviance function of one data set. It lives in one process, so any other builds it again.

    Attributes
    ----------
    kept
        The mask of the fixed effects that the data determines. The foreign package is given only those.
    terms
        The data of each term, in the foreign order.
    places
        The place in our order of each random effect, listed in the foreign order.
    effect_clusters
        The cluster of each random effect, listed in the foreign order.
    """

    def __init__(self, build: Callable[[Matrices], Evaluator], data: Scaled, layout: Layout) -> None:
        self.build = build
        self.data = data
        self.kept = _independent_columns(data.x)
        foreign_order = _split_into_terms(data, layout)
        self.terms = foreign_order.terms
        self.places = foreign_order.places
        self.effect_clusters = data.effect_clusters()[self.places]

    @cached_property
    def _built(self) -> _Built:
        """The function in this process, which is built when it is first called."""
        data = self.data
        matrices = Matrices(data.x[:, self.kept], data.y, data.weights, data.offset, self.terms)
        return _Built(self.build(matrices), data.y)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle all but the built function, which belongs to this process."""
        return {name: value for name, value in vars(self).items() if name != "_built"}

    def __call__(self, parameters: Array, y: Array, other_rows: OtherRows | None = None) -> Evaluation:
        """Evaluate the deviance of the response `y`. In the result, beta has 0 for each effect that is not `kept`."""
        built = self._built
        # Only the original response is known never to change in place, so any other is sent every time.
        has_response_already = y is self.data.y and built.response is y
        built.response = y
        response_to_send = None if has_response_already else y
        evaluation = built.evaluate(parameters, response_to_send, other_rows)
        beta = np.zeros(len(self.kept))
        beta[self.kept] = evaluation.beta
        return evaluation._replace(beta=beta)

    def pivot_clusters(self, evaluation: Evaluation) -> Indices:
        """Give the cluster of each pivot."""
        if evaluation.pivot_effects is None:
            return self.effect_clusters
        return self.effect_clusters[evaluation.pivot_effects]

    def sum_rows(self, values: Array) -> Array:
        """Sum a value for each row within each cluster."""
        return self._sum_within(self.data.clusters, values)

    def squared_modes(self, evaluation: Evaluation) -> Array:
        """Give each cluster's sum of squared modes."""
        return self._sum_within(self.effect_clusters, evaluation.modes**2)

    def log_determinants(self, evaluation: Evaluation) -> Array:
        """Give each cluster's share of the log-determinant of the modes' information."""
        return self._sum_within(self.pivot_clusters(evaluation), np.log(evaluation.pivots))

    def _sum_within(self, clusters: Indices, values: Array) -> Array:
        """Give each cluster's sum of some values, of which `clusters` tells where each belongs."""
        return dense(np.bincount(clusters, values, self.data.n_clusters))

    def cost(self, nanoseconds_a_row: float) -> Cost:
        """Give the cost of one call."""
        return Cost(_NANOSECONDS_A_CALL + nanoseconds_a_row * len(self.data.y), compiled=False)


def _independent_columns(x: Array) -> Mask:
    """Tell which columns of a matrix do not follow from the earlier ones."""
    # `absent_columns` takes a batch of [X y]'[X y], and a typical sum of squares for each. Here y is 0.
    _, p = x.shape
    products = np.zeros((p + 1, p + 1))
    products[:p, :p] = x.T @ x
    typical_squares = np.sum(x**2) / max(p, 1)
    (is_absent,) = absent_columns(products[np.newaxis], np.full(1, typical_squares))
    return np.asarray(~is_absent)


class _ForeignOrder(NamedTuple):
    """The random effects as the foreign package lists them."""

    terms: list[TermMatrix]
    places: Indices
    """The place of each random effect in our order."""


def _split_into_terms(data: Scaled, layout: Layout) -> _ForeignOrder:
    """Return the data of each term, and the place in our order of each random effect in the foreign order.

    We list the random effects by factor, then by level, and then by the effects of all that factor's terms.
    """
    term_sizes = layout.covariance.term_sizes  # These run through the terms of all the factors.
    terms: list[TermMatrix] = []
    places = []
    n_earlier = 0
    for factor in data.factors:
        n_effects = factor.z.shape[1]
        our_places = n_earlier + np.arange(factor.n_levels * n_effects).reshape(factor.n_levels, n_effects)
        first = 0
        while first < n_effects:
            term_number = len(terms)
            end = first + term_sizes[term_number]
            terms.append(TermMatrix(factor.codes, factor.z[:, first:end]))
            places.append(our_places[:, first:end].ravel())
            first = end
        n_earlier += our_places.size
    return _ForeignOrder(terms, np.concatenate(places))


class EachResample(NamedTuple):
    """A batch in which every resample has its own weights and its own response."""

    weights: Array
    """The weights, as resamples x clusters."""
    responses: list[Array]


def for_each_resample(data: Scaled, weights: Array, responses: Array | None) -> EachResample:
    """Spell out a batch as a row of weights and a response for every resample.

    Without `responses`, every resample has the original one. With them, `weights` is one row that they all share.
    """
    if responses is None:
        return EachResample(weights, [data.y for _ in weights])
    return EachResample(np.repeat(weights, len(responses), axis=0), list(responses))


class Evaluated(NamedTuple):
    """One resample's deviance at one point."""

    values: Values
    """The deviance and what goes with it, as a batch of one."""
    warning: str | None
    """The text of the evaluation's warning, or None if it gave none."""


def one_at_a_time(evaluate_one: Callable[[int, Array], Evaluated], faults: Status, n_fixed: int) -> BatchDeviance:
    """Make a batch's deviance from a function of one resample's number and a point.

    `faults` has the status of each resample so far, and any failure is written into it. `n_fixed` is the number of
    fixed effects.
    """
    warnings = all_ok(len(faults))

    def evaluate(resamples: Indices, points: Array) -> Values:
        """Evaluate each resample in turn. One at which the foreign package fails gets a fault, and NaN for values."""
        n_points = len(resamples)
        deviances = np.full(n_points, np.nan)
        profiled = Profiled.unknown(n_points, n_fixed)
        # Where beta is profiled out, each of these is the Cholesky factor of its information.
        information_roots = np.full((n_points, n_fixed, n_fixed), np.nan)
        for place, (resample, point) in enumerate(zip(resamples, points, strict=True)):
            try:
                values, warning = evaluate_one(resample, point)
            except ForeignError as error:
                faults[resample] = Failed.by(error)
                continue
            warnings[resample] = OK if warning is None else Warned(warning)
            batch_of_one = np.array([place])
            deviances[batch_of_one] = values.deviance
            profiled.put(batch_of_one, values.profiled)
            if values.factor is not None:
                information_roots[batch_of_one] = values.factor
        return Values(deviances, profiled, gradient=None, factor=information_roots)

    return BatchDeviance(evaluate, faults, warnings=warnings)
