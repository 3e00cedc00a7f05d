"""GEV problems for samples of one size, which many sites share without a formula or a design for each."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ...core import Array, Indices
from ...engine.protocol import Fits
from ...engine.wrappers import Decoded
from ...families.gev import GEV
from ...models.conditioning import orthogonalise
from ...models.design import constant_design
from ...models.regression.problem import RegressionProblem, ResponseProblem, fit_rows
from ...models.regression.standardised import Standardised
from ...models.response import Response
from ...models.sample import Sample
from ...models.scales import with_logs
from ...schemes.streams import uniforms

FEW_MAXIMA = 30
"""With fewer, a resample may have several optima, so each is searched from all the starts and none is predicted.
Further starts changed none of 240,000 simulated resamples at 30, 40 and 50, and about one in 10,000 at 25."""
_STANDARD_STARTS = np.array([[0, 0, shape] for shape in (0.0, 0.0, -0.3, 0.3)])


@lru_cache(128)
def _blank(n: int) -> tuple[Standardised, Sample, Response]:
    """Its coefficients are the location, the log scale and the shape."""
    design = constant_design(np.arange(float(n)), "maxima", 3)
    data = Standardised.of(GEV(), design.response, [orthogonalise(np.ones((n, 1)))] * 3, design.predictors)
    data = replace(data, centre=np.zeros(n), unit=1.0, origin=np.zeros(3), basis=np.eye(3), starts=_STANDARD_STARTS)
    return data, design.sample(), design.response


def fit_sample(y: Array) -> RegressionProblem:
    """For maxima whose mean is about 0 and whose spread is about 1. It raises `ValueError` if there is no optimum."""
    data, sample, response = _blank(len(y))
    data = replace(data, y=y, starts=np.array(GEV().start(y)))
    return fit_rows(data, sample, response, FEW_MAXIMA)


def refit_numbered(problem: RegressionProblem, draw: Callable[[Indices], Array], numbers: Indices) -> Fits:
    """`draw` makes the batch of some resamples. That is done in pieces, so that memory is bounded."""
    numbered = Decoded(problem, lambda batch: draw(batch[:, 0].astype(np.intp)), len(problem.data.y))
    return numbered.refit(numbers[:, None].astype(np.float64), np.tile(problem.estimate, (len(numbers), 1)))


def standard_problem(n: int, shape: float) -> RegressionProblem:
    """For a location of 0 and a scale of 1. Evenly spread quantiles stand for its data."""
    data, sample, _ = _blank(n)
    y = GEV().simulate((np.arange(n) + 0.5) / n, np.zeros(1), np.zeros(1), np.array([shape]))
    return RegressionProblem(replace(data, y=y), sample, np.array([0, 1, shape]))


def of_responses(fitted: RegressionProblem) -> ResponseProblem:
    return ResponseProblem(fitted.data, fitted.sample, fitted.estimate, fitted.multistart)


def simulated(key: np.uint64, n: int, params: Array, numbers: Indices) -> Array:
    """The maxima of some of the parametric bootstrap's resamples, from one row of parameters or from one each."""
    return GEV().simulate(uniforms(key, numbers, n), *with_logs(params, np.array([1])).T[:, :, None])


def refit_simulated(fitted: RegressionProblem, key: np.uint64, numbers: Indices) -> Fits:
    """Some of the resamples that the parametric bootstrap draws with this key."""
    draw = partial(simulated, key, len(fitted.data.y), fitted.estimate[None])
    return refit_numbered(of_responses(fitted), draw, numbers)
