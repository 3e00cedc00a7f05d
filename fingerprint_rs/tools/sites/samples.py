"""GEV problems for samples of one size, which many sites share without a formula or a design for each."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...core import Array, Indices
from ...engine.protocol import Fits
from ...engine.wrappers import Decoded
from ...families.gev import GEV, from_gumbel
from ...models.conditioning import orthogonalise
from ...models.design import constant_design
from ...models.regression.problem import RegressionProblem, ResponseProblem, fit_rows
from ...models.regression.standardised import Standardised
from ...models.response import Response
from ...models.sample import Sample

FEW_MAXIMA = 30
"""With fewer, every resample is searched from all the starts. At 30, 40 and 50 that changed none of 240,000 simulated
ones, and at 25 one in 10,000."""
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


def standard_maxima(shape: float, gumbels: Array) -> Array:
    return from_gumbel(np.zeros(1), np.zeros(1), np.array(shape), gumbels)


def standard_problem(n: int, shape: float, multistart: bool) -> ResponseProblem:
    """For `standard_maxima`, which have location 0 and scale 1."""
    data, sample, _ = _blank(n)
    return ResponseProblem(
        replace(data, y=standard_maxima(shape, -np.log(-np.log((np.arange(n) + 0.5) / n)))),
        sample, np.array([0, 1, shape]), multistart,
    )  # fmt: skip
