"""The test of some fixed effects in a planned study, as a problem for the engine.

Each resample is a simulated response. The problem's one parameter is the test's statistic, on the scale of `rooted`.
The engine then learns that number alone. It need not know on which side of a bound each variance lies.

The statistic's *kind* is "lrt", for twice the gain in log-likelihood from the tested effects; or "wald", for b'V^-1 b,
with the estimated effects b and their covariance V. `places` are the positions of those effects among the model's
parameters.

A *batch* has a row for each response. A *fingerprint* is a cheap summary of one, with a *guess* at its parameters. A
*mode* is a local optimum of the likelihood, and *evaluations* count the calls of the likelihood.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core import Array, Indices, one_blas_thread, quietly
from ..engine.outcomes import OK, SINGULAR, Failed, Unavailable, are_failed
from ..engine.protocol import Draws, Fingerprinter, Fingerprints, Fits, Problem
from ..engine.workers import block_size
from ..engine.wrappers import Extended, GuessedColumns, Wrapper
from ..formula.frame import INTERCEPT
from ..models.design import Design, Predictors, in_lme4_order
from ..models.planning_capabilities import LikelihoodOfResponses, PlansStudies
from .pairs import STATISTIC, statistic_cost, with_ratio

_MOST_TRIES = 30
"""At most this many simulated responses are tried for a first fit."""
_MOST_WITH_MODES = 3
"""If this many first fits have all had several modes, the last is taken."""
_N_CENTRAL = 12
"""A problem is centred on the mean fit of this many simulated responses."""
_N_TYPICAL = 200
"""The fits of this many of a user's responses tell what parameters they were made from."""
_ADDED_UNDER_ROOT = 4
"""What is added to a statistic before its root is taken. Near 0 a bare root is steep, and would magnify errors."""


def rooted(statistics: Array) -> Array:
    """Give sqrt(4 + s) for each statistic s. A negative one counts as 0.

    On this scale a prediction's error is about the same for small and large statistics.
    """
    return np.sqrt(_ADDED_UNDER_ROOT + np.maximum(statistics, 0))


def decision_problem(model: PlansStudies, design: Design, tested: list[str], kind: str, draws: Draws) -> Problem:
    """Make the problem of finding each response's rooted statistic, for the test of the `tested` coefficients.

    `model` tells the kind of fit, and `draws` are responses for `design`. A planned study has no data of its own, so
    the statistic of the problem's original data is put at 0.
    """
    fixed_names = model.fixed_names
    central = _first_responses(draws, _N_CENTRAL)
    fit = model.by_maximum_likelihood if kind == "lrt" else model.fitted_to
    large = _first_fit(fit, design, fixed_names, draws)
    for name in [*fixed_names, *model.family_names]:
        if name not in large.params.index:
            raise ValueError(f"These clusters do not identify {name}. Ask for enough to have every condition.")
    large_problem = large.problem_amid(central)

    if kind == "lrt":
        untested = [name for name in fixed_names if name not in tested]
        small = _first_fit(model.by_maximum_likelihood, design, untested, draws)
        small_problem = small.problem_amid(central)
        return _RootedStatistic(with_ratio(large_problem, small_problem, observed=0.0))

    places = large.params.index.get_indexer(tested)
    approximate = None
    if large.has_dear_covariances:  # Each costs about as much as a refit, which is too much for a guess.
        typical_covariance = _typical_covariance(large_problem, central, places)
        approximate = partial(_approximate_wald, typical_covariance, places)
    with_wald = Extended(
        large_problem,
        extra=partial(_exact_wald, large_problem, places),
        at_estimate=np.zeros(1),
        extra_cost=statistic_cost(large_problem),
        approximate=approximate,
    )
    return _RootedStatistic(with_wald)


def typical_params(model: PlansStudies, responses: Draws) -> Array:
    """Give the mean of the fits to the first few of some responses, which are for the model's own design."""
    most_in_memory = block_size(responses.width)
    first = _first_responses(responses, min(_N_TYPICAL, most_in_memory))
    with one_blas_thread():
        return model.problem_amid(first).estimate.copy()


def _first_responses(draws: Draws, count: int) -> Array:
    """Give the first `count` responses, or all of them if there are fewer."""
    numbers = np.arange(min(count, draws.n_resamples))
    return draws.take(numbers)


def _first_fit(fit: Callable[[Design], PlansStudies], design: Design, names: list[str], draws: Draws) -> PlansStudies:
    """Fit the design with only the named fixed effects, to the first of `_responses_to_try` that can be fitted.

    If that fit has several modes, every refit would be searched for them. So a few more responses are tried first.
    """
    predictors = _with_fixed_effects(design, names)
    reason = None
    fitted = None
    n_fitted = 0
    for values in _responses_to_try(design, draws):
        if _lacks_a_category(design, values):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                response = replace(design.response, values=values)
                fitted = fit(Design(design.data, response, predictors))
        except ValueError as error:
            reason = str(error)
            continue
        n_fitted += 1
        if n_fitted == _MOST_WITH_MODES or not fitted.has_second_modes:
            break
    if fitted is not None:
        return fitted
    if reason is None:  # No fit was tried, since every response lacked a category.
        reason = "Some category never occurs. Ask for a larger study, or merge the rare categories."
    raise ValueError(f"The design cannot be fitted. {reason}")


def _lacks_a_category(design: Design, values: Array) -> bool:
    """Tell whether the design's response is ordered, and some category of it never occurs among these values."""
    categories = design.response.levels
    if not categories:
        return False
    return len(np.unique(values)) < len(categories)


def _with_fixed_effects(design: Design, names: list[str]) -> Predictors:
    """Give the design's predictors with only the named fixed effects, and with its factors in lme4's order."""
    predictors = design.predictors
    if design.response.levels:
        # An ordered response has thresholds in place of the intercept's coefficient, but its design has that column.
        names = [INTERCEPT, *names]
    columns = [predictors.fixed_names.index(name) for name in names]
    groupings = in_lme4_order(predictors.groupings)
    return replace(predictors, fixed=predictors.fixed[:, columns], fixed_names=list(names), groupings=groupings)


def _responses_to_try(design: Design, draws: Draws) -> Iterator[Array]:
    """Yield the first simulated responses one at a time, and then the design's own."""
    for number in range(min(_MOST_TRIES, draws.n_resamples)):
        (values,) = draws.take(np.array([number]))
        yield values
    yield design.response.values


def _typical_covariance(problem: LikelihoodOfResponses, responses: Array, places: Indices) -> Array:
    """Refit some responses, and give the median of their covariances for the parameters at these `places`."""
    starts = np.tile(problem.estimate, (len(responses), 1))
    optima = problem.refit(responses, starts).params
    with quietly():
        covariances, _ = problem.covariances(responses, optima)
        median = np.nanmedian(covariances, axis=0)
    return median[np.ix_(places, places)]


def _exact_wald(problem: LikelihoodOfResponses, places: Indices, batch: Array, params: Array) -> tuple[Array, Indices]:
    """Give a column of Wald statistics, each by its response's own covariance, and the evaluations that they took."""
    covariances, evaluations = problem.covariances(batch, params)
    tested_covariances = covariances[:, places][:, :, places]
    return _wald_statistics(params[:, places], tested_covariances), evaluations


def _approximate_wald(covariance: Array, places: Indices, batch: Array, params: Array) -> GuessedColumns:
    """Guess the Wald statistics by one covariance for all responses, which takes no evaluations.

    A guess's correction would hint at its error. Nothing here does, so that is 0 for any finite guess. The guess needs
    only `params`, and `batch` is ignored.
    """
    covariances = np.tile(covariance, (len(params), 1, 1))
    statistics = _wald_statistics(params[:, places], covariances)
    corrections = np.where(np.isfinite(statistics.ravel()), 0.0, np.nan)
    return GuessedColumns(statistics, corrections, evaluations=0)


def _wald_statistics(effects: Array, covariances: Array) -> Array:
    """Give a column of b'V^-1 b, for each row b of `effects` and its V. It is NaN unless V is positive definite.

    With b divided by its standard errors, V becomes a matrix of correlations. The statistic is then the sum, over that
    matrix's eigenvectors, of the squared part of b along each, divided by its eigenvalue.
    """
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    errors = np.sqrt(np.abs(variances))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.nan_to_num(covariances / errors[:, :, None] / errors[:, None])
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        along_eigenvectors = np.einsum("ni,nij->nj", effects / errors, eigenvectors)
        positive_or_nan = np.where(eigenvalues > 0, eigenvalues, np.nan)
        terms = along_eigenvectors**2 / positive_or_nan
    statistics: Array = terms.sum(axis=1, keepdims=True)
    return statistics


def _rooted_column(inner_params: Array) -> Array:
    """Pick the statistic from rows of parameters that end with one, and give it as a rooted column."""
    return rooted(inner_params[:, STATISTIC, None])


@dataclass(frozen=True)
class _RootedStatistic(Wrapper):
    """A problem whose only parameter is the statistic with which the `inner` one's parameters end, rooted."""

    @property
    def estimate(self) -> Array:
        return _rooted_column(self.inner.estimate[None]).ravel()

    def margins(self, params: Array) -> Array:
        """Give no columns, since the statistic has no bounds."""
        return np.empty((len(params), 0))

    def with_multistart(self) -> None:
        """Offer no wider search."""
        return None

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Refit from the inner problem's estimate, since `starts` holds only statistics. A singular fit is OK."""
        inner_starts = np.tile(self.inner.estimate, (len(batch), 1))
        fits = self.inner.refit(batch, inner_starts)
        statistics = _rooted_column(fits.params)
        status = fits.status.copy()
        status[status == SINGULAR] = OK
        lacks_statistic = np.isnan(statistics).ravel() & ~are_failed(status)
        status[lacks_statistic] = Failed("the test has no statistic")
        # A second mode would make the engine search every response again, which a real study's analyst would not do.
        no_second_modes = np.zeros(len(batch), dtype=bool)
        return replace(fits, params=statistics, status=status, second_mode=no_second_modes)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer the inner problem's fingerprints, with guesses of the rooted statistic alone."""
        inner = self.inner.fingerprinter(order)
        if isinstance(inner, Unavailable):
            return inner

        def fingerprint(batch: Array) -> Fingerprints:
            fingerprints = inner(batch)
            return replace(fingerprints, guess=_rooted_column(fingerprints.guess))

        return Fingerprinter(fingerprint, inner.cost)
