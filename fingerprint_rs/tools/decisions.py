"""A test of some fixed effects as a problem for the engine, whose one parameter is the test's `rooted` statistic.

The engine then learns that number alone. It need not know on which side of a bound each variance lies.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from ..core import Array, Indices, one_blas_thread, quietly
from ..engine.outcomes import OK, SINGULAR, Failed, Unavailable, are_failed
from ..engine.protocol import Draws, Fingerprinter, Fingerprints, Fits, Problem
from ..engine.workers import block_size
from ..engine.wrappers import Extended, Wrapper
from ..formula.frame import INTERCEPT
from ..models.design import Design, in_lme4_order
from ..models.planning_capabilities import LikelihoodOfResponses, PlansStudies
from .pairs import with_ratio

_TRIES = 30  # Simulated responses that are tried for a first fit.
_CENTRAL = 12  # Simulated responses whose mean fit is the centre.
_WITH_MODES = 3
_TYPICAL = 200  # Given responses, whose fits tell what they were made from.


def decision_problem(model: PlansStudies, design: Design, tested: list[str], test: str, draws: Draws) -> Problem:
    """`model` tells the kind of fit, and `draws` are responses for `design`."""
    kept = model.fixed_names
    central = draws.take(np.arange(min(_CENTRAL, draws.n_resamples)))
    large = _fitted(model.by_maximum_likelihood if test == "lrt" else model.fitted_to, design, kept, draws)
    if lost := [name for name in (*kept, *model.family_names) if name not in large.params.index]:
        raise ValueError(f"These clusters do not identify {lost[0]}. Ask for enough to have every condition.")
    problem = large.problem_amid(central)
    if test == "lrt":
        others = [name for name in kept if name not in tested]
        small = _fitted(model.by_maximum_likelihood, design, others, draws).problem_amid(central)
        return _Root(with_ratio(problem, small, 0.0))
    columns = large.params.index.get_indexer(tested)
    cost = replace(problem.cost, nanoseconds=problem.cost.nanoseconds / 4)
    rough = None
    if large.has_dear_covariances:
        optima = problem.refit(central, np.tile(problem.estimate, (len(central), 1))).params
        with quietly():
            typical = np.nanmedian(problem.covariances(central, optima)[0], axis=0)
        rough = partial(_rough_wald, typical[columns][:, columns], columns)
    return _Root(Extended(problem, partial(_wald, problem, columns), np.zeros(1), cost, rough))


def typical_params(model: PlansStudies, responses: Draws) -> Array:
    """The mean of the fits to the first of some responses, which are for the model's own design."""
    first = responses.take(np.arange(min(_TYPICAL, responses.n_resamples, block_size(responses.width))))
    with one_blas_thread():
        return model.problem_amid(first).estimate.copy()


def _fitted(fit: Callable[[Design], PlansStudies], design: Design, names: list[str], draws: Draws) -> PlansStudies:
    """With only these fixed effects, to the first simulated response that has a fit, or else to the design's own.

    If that has several modes, every refit would be searched for them. So a few more are tried first.
    """
    old, response, reason, found = design.predictors, design.response, "Some category never occurs.", []
    names = [INTERCEPT] * bool(response.levels) + names
    fixed = old.fixed[:, [old.fixed_names.index(name) for name in names]]
    predictors = replace(old, fixed=fixed, fixed_names=names, groupings=in_lme4_order(old.groupings))
    simulated = (draws.take(np.array([number]))[0] for number in range(min(_TRIES, draws.n_resamples)))
    for values in chain(simulated, [response.values]):
        try:
            with warnings.catch_warnings(action="ignore"):
                if len(np.unique(values)) >= len(response.levels):
                    found.append(fit(Design(design.data, replace(response, values=values), predictors)))
        except ValueError as error:
            reason = str(error)
        if found and (len(found) == _WITH_MODES or not found[-1].has_second_modes):
            break
    if not found:
        raise ValueError(f"The design cannot be fitted. {reason}")
    return found[-1]


def _wald(problem: LikelihoodOfResponses, columns: Indices, batch: Array, params: Array) -> tuple[Array, Indices]:
    covariances, evaluations = problem.covariances(batch, params)
    return _squares(params[:, columns], covariances[:, columns][:, :, columns]), evaluations


def _rough_wald(covariance: Array, columns: Indices, batch: Array, params: Array) -> tuple[Array, int]:
    found = _squares(params[:, columns], np.tile(covariance, (len(params), 1, 1)))
    return np.hstack([found, 0 * found]), 0


def _squares(effects: Array, covariances: Array) -> Array:
    """A column of b'V^-1 b, which is NaN unless V is positive definite."""
    errors = np.sqrt(np.abs(np.einsum("nii->ni", covariances)))
    with np.errstate(invalid="ignore", divide="ignore"):
        values, vectors = np.linalg.eigh(np.nan_to_num(covariances / errors[:, :, None] / errors[:, None]))
        parts = np.einsum("ni,nij->nj", effects / errors, vectors) ** 2 / np.where(values > 0, values, np.nan)
    return np.asarray(parts.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class _Root(Wrapper):
    """The last parameter of `inner` is the statistic."""

    @property
    def estimate(self) -> Array:
        return rooted(self.inner.estimate[None])[0]

    def margins(self, params: Array) -> Array:
        return params[:, :0]

    def with_multistart(self) -> None:
        return None

    def refit(self, batch: Array, starts: Array) -> Fits:
        fits = self.inner.refit(batch, np.tile(self.inner.estimate, (len(batch), 1)))
        fits.second_mode[:] = False  # One is no reason to search them all again, as their analyst would not.
        roots = rooted(fits.params)
        status = fits.status.copy()
        status[status == SINGULAR] = OK
        status[np.isnan(roots[:, 0]) & ~are_failed(status)] = Failed("the test has no statistic")
        return replace(fits, params=roots, status=status)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        if isinstance(found := self.inner.fingerprinter(order), Unavailable):
            return found

        def of(batch: Array) -> Fingerprints:
            own = found(batch)
            return replace(own, guess=rooted(own.guess))

        return Fingerprinter(of, found.cost)


def rooted(statistics: Array) -> Array:
    """Of the last column. On this scale a prediction's error is about the same for small and large statistics."""
    return np.sqrt(4 + np.maximum(statistics[:, -1:], 0))
