"""A test of some fixed effects as a problem for the engine, whose one parameter is the root of the test's statistic.

The engine then learns that number alone. It need not know on which side of a bound each variance lies.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Indices
from ..engine.protocol import FAILED, OK, SINGULAR, Draws, Fingerprinter, Fingerprints, Fits, Problem
from ..engine.wrappers import Extended, Wrapper
from ..formula.frame import INTERCEPT
from ..models.design import Design, in_lme4_order
from ..models.mixed.model import MixedModel
from ..models.mixed.problem import ResponseProblem
from .pairs import with_ratio

_TRIES, _PILOT = 30, 12  # Simulated responses: of which one must have a fit; and whose mean fit is the centre.


def decision_problem(model: MixedModel, design: Design, tested: list[str], test: str, draws: Draws) -> Problem:
    """`model` tells the kind of fit, and `draws` are responses for `design`."""
    kept = list(model.params.index[: len(model.scaling.fixed.kept)])
    pilot = draws.take(np.arange(min(_PILOT, draws.n_resamples)))
    large = _fitted(model.by_maximum_likelihood if test == "lrt" else model.fitted_to, design, kept, draws)
    if lost := [name for name in model.params.index if name not in large.params.index]:
        raise ValueError(
            f"These clusters do not identify {lost[0]}. The design's first clusters are used, so order its rows to "
            "mix the conditions."
        )
    problem = _centred(large, pilot)
    if test == "lrt":
        others = [name for name in kept if name not in tested]
        small = _centred(_fitted(model.by_maximum_likelihood, design, others, draws), pilot)
        return _Root(with_ratio(problem, small, 0.0))
    columns = large.params.index.get_indexer(tested)
    cost = replace(problem.cost, nanoseconds=problem.cost.nanoseconds / 4)
    rough = None
    if large.layout.beta_searched:  # Its covariance then costs as much as a refit.
        at_pilot = problem.covariances(pilot, problem.refit(pilot, np.tile(problem.estimate, (len(pilot), 1))).params)[
            0
        ]
        rough = partial(_rough_wald, np.nanmedian(at_pilot[:, columns][:, :, columns], axis=0), columns)
    return _Root(Extended(problem, partial(_wald, problem, columns), np.zeros(1), cost, rough))


def _fitted(fit: Any, design: Design, names: list[str], draws: Draws) -> MixedModel:
    """With only these fixed effects, to the first response that has a fit."""
    old, response, reason = design.predictors, design.response, "Some category never occurs."
    names = [INTERCEPT] * bool(response.levels) + names
    fixed = old.fixed[:, [old.fixed_names.index(name) for name in names]]
    predictors = replace(old, fixed=fixed, fixed_names=names, groupings=in_lme4_order(old.groupings))
    for number in range(tries := min(_TRIES, draws.n_resamples)):
        (values,) = draws.take(np.array([number]))
        try:
            with warnings.catch_warnings(action="ignore"):
                if len(np.unique(values)) >= len(response.levels):
                    return fit(Design(design.data, replace(response, values=values), predictors))  # type: ignore[no-any-return]
        except ValueError as error:
            reason = str(error)
    raise ValueError(f"None of the first {tries} simulated responses could be fitted. {reason}")


def _centred(model: MixedModel, pilot: Array) -> ResponseProblem:
    """Fingerprints are taken, and refits start, amid the simulations' optima and not at one of them."""
    problem, layout = model.response_problem(), model.layout
    assert isinstance(problem, ResponseProblem)
    states = layout.states(problem.refit(pilot, np.tile(problem.estimate, (len(pilot), 1))).params)
    if not len(states := states[np.isfinite(states[:, :-1]).all(axis=1)]):
        return problem
    centre = np.append(states[:, :-1].mean(axis=0), problem.search.centre[-1])
    centre[: layout.n_fixed] = np.median(states[:, : layout.n_fixed], axis=0)  # Some may stand for infinity.
    return replace(problem, search=replace(problem.search, centre=centre))


def _wald(problem: ResponseProblem, columns: Indices, batch: Array, params: Array) -> tuple[Array, Indices]:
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
        return np.zeros(1)

    def margins(self, params: Array) -> Array:
        return params[:, :0]

    def refit(self, batch: Array, starts: Array) -> Fits:
        fits = self.inner.refit(batch, np.tile(self.inner.estimate, (len(batch), 1)))
        roots, status = _roots(fits.params), np.where(fits.status == SINGULAR, OK, fits.status)
        undefined = np.isnan(roots[:, 0]) & [not each.startswith(FAILED) for each in status]
        return replace(fits, params=roots, status=np.where(undefined, f"{FAILED}the test has no statistic", status))

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        if isinstance(found := self.inner.fingerprinter(order), str):
            return found

        def of(batch: Array) -> Fingerprints:
            own = found(batch)
            return replace(own, guess=_roots(own.guess))

        return Fingerprinter(of, found.cost)


def _roots(params: Array) -> Array:
    return np.sqrt(np.maximum(params[:, -1:], 0))
