"""A built-in model disguised as a user's black-box likelihood, of which nothing is known but its values.

The default method then pays for every evaluation, as the paper's methods do, and their costs can be compared.

A model's *surface* is its objective in the k coordinates that the paper's methods search. For the GEV that is minus the
log-likelihood. For the mixed model it is the deviance, with the fixed effects and sigma profiled out. A black box
cannot return the profiled sigma, so there sigma becomes one more coordinate, which only adds to the cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array
from ..engine.protocol import Evaluate, Surface
from ..models.base import Model
from ..models.likelihood.model import fit_function

# A surface is bound to a batch of resamples. Here each batch has just one, and this array holds the number of its row.
_ONLY_RESAMPLE = np.zeros(1, dtype=np.intp)

_OBJECTIVE = 0  # The objective is the first of the numbers that a surface gives at a point.
_SIGMA = -1  # Sigma is the last of the profiled parameters, which follow the objective.


class BlackBox(NamedTuple):
    """A model whose parameters theta are the surface's coordinates, followed by sigma if that is profiled out."""

    model: Model
    """The fitted black box."""
    derived: Callable[[pd.DataFrame], dict[str, Array]]
    """The function from rows of theta to the original model's wanted parameters, for `bootstrap`'s `derived`."""


class _Evaluation(NamedTuple):
    """What a surface gives at one point."""

    objective: float
    """Minus the log-likelihood, or the deviance if sigma is profiled out."""
    sigma: float | None
    """The profiled sigma, if the model has one."""


def as_black_box(model: Model, wanted: list[int]) -> BlackBox:
    """Return the model as a black box, whose data are the numbers of its units. `wanted` indexes `model.params`."""
    surface = model.case_problem().surface()
    assert isinstance(surface, Surface)
    k = len(surface.optimum)
    n_units = len(model.units)
    has_sigma = surface.n_profiled > 0
    unit_sizes = model.sample.unit_sums(np.ones(model.n_obs))

    def bind(drawn_units: Array) -> tuple[Callable[[Array], float], None]:
        """Return the log-likelihood of one resample as a function of theta, and None for its gradient."""
        counts = np.bincount(drawn_units.astype(np.intp), minlength=n_units).astype(np.float64)
        evaluate = surface.bind(counts[None])
        n_rows = counts @ unit_sizes

        def loglik(theta: Array) -> float:
            """Return the log-likelihood, with the deviance moved from the profiled sigma to that in theta.

            With n rows, the deviance depends on sigma through n (log sigma^2 + r), where r = (best sigma / sigma)^2.
            So it is above its least by n (r - log r - 1).
            """
            objective, best_sigma = _evaluate_at(evaluate, theta[:k])
            if best_sigma is None:
                return float(-objective)
            sigma = theta[k]
            ratio = (best_sigma / sigma) ** 2
            deviance = objective + n_rows * (ratio - np.log(ratio) - 1)
            return float(-deviance / 2)

        return loglik, None

    def derived(replicates: pd.DataFrame) -> dict[str, Array]:
        """Return the wanted parameters for each row of theta."""
        theta = replicates.to_numpy()
        points = theta[:, :k]
        # The profiled fixed effects are unknown, and are left at 0. No wanted parameter depends on them.
        profiled = np.zeros((len(theta), surface.n_profiled))
        if has_sigma:
            profiled[:, _SIGMA] = theta[:, k]
        params = surface.report(points, profiled)
        return {model.params.index[position]: params[:, position] for position in wanted}

    start, bounds = _start_and_bounds(surface, n_units)
    black_box = fit_function(bind, np.arange(n_units), start, names=None, bounds=bounds, clusters=None)
    return BlackBox(black_box, derived)


def _start_and_bounds(surface: Surface, n_units: int) -> tuple[Array, list[Any]]:
    """Return theta at the original optimum, and a (lower, upper) pair of bounds for each of its entries."""
    start = surface.optimum
    bounds = list(surface.bounds.T)
    if surface.n_profiled > 0:
        evaluate_original = surface.bind(np.ones((1, n_units)))
        original_sigma = _evaluate_at(evaluate_original, start).sigma
        start = np.append(start, [original_sigma])
        bounds.append((0, None))  # Sigma has no upper bound.
    return start, bounds


def _evaluate_at(evaluate: Evaluate, point: Array) -> _Evaluation:
    """Evaluate a surface at one point. It gives the objective and then any profiled parameters, with sigma last."""
    (row,) = evaluate(_ONLY_RESAMPLE, point[None])
    has_profiled = len(row) > 1
    if not has_profiled:
        return _Evaluation(row[_OBJECTIVE], sigma=None)
    return _Evaluation(row[_OBJECTIVE], sigma=row[_SIGMA])
