"""GEV problems for samples of one size, which many sites share without a formula or a design for each.

The *parameters* are the location, the scale and the shape. The *coefficients*, in which a fit searches, have the
logarithm of the scale in its place. A resample is known by its number and by the `key` of the random stream. A
*problem* holds a fit, and can refit a *batch*, which has a row for each resample. A *mode* is a local optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...engine.protocol import Fits
from ...engine.wrappers import Decoded
from ...families.gev import GEV
from ...models.conditioning import orthogonalise
from ...models.design_builders import constant_design
from ...models.regression.problem import RegressionProblem, ResponseProblem, fit_rows
from ...models.regression.standardised import Standardised
from ...models.response import Response
from ...models.sample import Sample
from ...models.scales import with_logs
from ...schemes.case import random_counts
from ...schemes.streams import uniforms

N_PARAMS = 3
# These are the columns of the three parameters, in a row of parameters or of coefficients.
LOCATION = 0
SCALE = 1
SHAPE = 2

FEW_MAXIMA = 30
"""With fewer maxima than this, a resample may have several optima, so each is searched from all the starts and none is
predicted. Further starts changed none of 240,000 simulated resamples with 30, 40 and 50 maxima, and about one in 10,000
with 25."""

_ORIGINAL_START_SHAPE = 0.0  # A fit that is made up is taken to have started from this shape.
_OTHER_START_SHAPES = (0.0, -0.3, 0.3)  # A refit that is in doubt is repeated from these shapes.
# The coefficients to search from have those shapes, a location of 0 and a scale of 1.
_STANDARD_STARTS = np.array([[0, 0, shape] for shape in (_ORIGINAL_START_SHAPE, *_OTHER_START_SHAPES)])

_TEMPLATES_KEPT = 128  # There is a template for each length of series, and few sets of sites have more lengths.


class _Template(NamedTuple):
    """What the problems of all samples of one size have in common. Its maxima are only placeholders."""

    data: Standardised
    sample: Sample
    response: Response


@lru_cache(_TEMPLATES_KEPT)
def _template(n_maxima: int) -> _Template:
    """Set up a stationary GEV for this many maxima, which neither rescales them nor transforms its coefficients."""
    placeholders = np.arange(float(n_maxima))
    design = constant_design(placeholders, "maxima", N_PARAMS)
    intercept = orthogonalise(np.ones((n_maxima, 1)))  # It is the only predictor of each parameter.
    data = Standardised.of(GEV(), design.response, [intercept] * N_PARAMS, design.predictors)
    unscaled = replace(
        data,
        centre=np.zeros(n_maxima),
        divisor=1.0,
        origin=np.zeros(N_PARAMS),
        basis=np.eye(N_PARAMS),
        starts=_STANDARD_STARTS,
    )
    return _Template(unscaled, design.sample(), design.response)


def with_log_scale(params: Array) -> Array:
    """Take rows of parameters to rows of coefficients."""
    return with_logs(params, np.array([SCALE]))


def fit_sample(maxima: Array) -> RegressionProblem:
    """Fit maxima whose mean is about 0 and whose spread is about 1. It raises `ValueError` if there is no optimum."""
    template = _template(len(maxima))
    starts = np.array(GEV().start(maxima))
    data = replace(template.data, y=maxima, starts=starts)
    return fit_rows(data, template.sample, template.response, FEW_MAXIMA)


def standard_problem(n_maxima: int, shape: float) -> RegressionProblem:
    """Make up a fit with a location of 0, a scale of 1 and this shape. Evenly spread quantiles stand for its data."""
    template = _template(n_maxima)
    probabilities = (np.arange(n_maxima) + 0.5) / n_maxima
    location = np.zeros(1)
    log_scale = np.zeros(1)
    maxima = GEV().simulate(probabilities, location, log_scale, np.array([shape]))
    estimate = np.array([0, 1, shape])
    return RegressionProblem(replace(template.data, y=maxima), template.sample, estimate)


def of_responses(fitted: RegressionProblem) -> ResponseProblem:
    """Return the same fit as a problem whose resamples are new maxima, and not weights over its own."""
    return ResponseProblem(fitted.data, fitted.sample, fitted.estimate, fitted.multistart)


def simulated(key: np.uint64, n_maxima: int, params: Array, numbers: Indices) -> Array:
    """Simulate the maxima of some of the parametric bootstrap's resamples, from one row of parameters or one each."""
    location, log_scale, shape = with_log_scale(params).T[:, :, None]  # Each is a column, to broadcast over the maxima.
    return GEV().simulate(uniforms(key, numbers, n_maxima), location, log_scale, shape)


def refit_simulated(fitted: RegressionProblem, key: np.uint64, numbers: Indices) -> Fits:
    """Refit some of the resamples that the parametric bootstrap simulates from this fit."""
    draw = partial(simulated, key, len(fitted.data.y), fitted.estimate[None])
    return _refit_numbered(of_responses(fitted), draw, numbers)


def refit_cases(fitted: RegressionProblem, key: np.uint64, n_resamples: int) -> Fits:
    """Refit all the resamples of the case bootstrap. If any shows a second mode, search all from several starts."""
    draws = random_counts(key, n_resamples, len(fitted.data.y))
    numbers = np.arange(n_resamples)
    fits = _refit_numbered(fitted, draws.take, numbers)
    multistart = fitted.with_multistart() if fits.second_mode.any() else None
    return fits if multistart is None else _refit_numbered(multistart, draws.take, numbers)


def _refit_numbered(problem: RegressionProblem, draw: Callable[[Indices], Array], numbers: Indices) -> Fits:
    """Refit the resamples with these numbers. `draw` makes their batch a block at a time, which bounds memory."""

    def decode(column_of_numbers: Array) -> Array:
        return draw(column_of_numbers.ravel().astype(np.intp))

    numbered = Decoded(problem, decode, width=len(problem.data.y))
    starts = np.tile(problem.estimate, (len(numbers), 1))
    return numbered.refit(numbers[:, None].astype(np.float64), starts)
