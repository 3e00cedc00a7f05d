"""Profile likelihood intervals, as a yardstick for `coverage`."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize, stats

from fingerprint_rs.api.fits import read_model
from fingerprint_rs.models.lmm.model import LinearMixedModel

from .studies import Study

_RISE = stats.chi2.ppf(0.95, 1)
_STEP = 1e-4


def _with_slopes(function: Callable[[np.ndarray], np.ndarray]) -> tuple[Callable, Callable]:
    """From a function of rows of points: its value at one point, and its gradient."""

    def slopes(point: np.ndarray) -> np.ndarray:
        values = function(point + _STEP * np.vstack([0 * point, np.eye(len(point))]))
        return (values[1:] - values[0]) / _STEP

    return lambda point: function(point[None])[0], slopes


def profile_reach(study: Study, name: str, spread: np.ndarray) -> np.ndarray:
    """How far below and above its estimate the likelihood lets a statistic be. `spread` is about the parameters' SD.

    It is NaN for a linear mixed model whose study has no deviance of its own.
    """
    model = read_model(study.model)
    if study.deviances is None and isinstance(model, LinearMixedModel):
        return np.full(2, np.nan)
    deviances, names = study.deviances or model.deviances, list(model.params.index)
    least = deviances(model.estimate[None])[0]

    def room(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(_RISE + least - deviances(model.estimate + spread * points), nan=-1e3, neginf=-1e3)

    def statistic(points: np.ndarray) -> np.ndarray:
        params = pd.DataFrame(model.estimate + spread * points, columns=names)
        return np.asarray(params[name] if name in names else study.derived(params)[name])

    origin, reach = np.zeros(len(names)), []
    centre, unit = statistic(origin[None])[0], np.linalg.norm(_with_slopes(statistic)[1](origin))
    bounds = optimize.Bounds(*(model.bounds - model.estimate) / spread)
    constraint = dict(zip(("type", "fun", "jac"), ("ineq", *_with_slopes(room)), strict=True))
    for sign in (-1, 1):
        value, slopes = _with_slopes(lambda points, sign=sign: sign * (centre - statistic(points)) / unit)
        within = [0.0]

        def note(point: np.ndarray, value: Callable = value, within: list[float] = within) -> None:
            if room(point[None])[0] > -0.05:
                within.append(-value(point) * unit)

        options = {"jac": slopes, "bounds": bounds, "constraints": constraint, "callback": note, "tol": 1e-3}
        note(optimize.minimize(value, origin, method="SLSQP", **options).x)
        for length in np.geomspace(0.1, 10, 20):  # The search may have been lost beyond the support.
            note(np.clip(-length * slopes(origin), bounds.lb, bounds.ub))
        reach.append(max(within))
    return np.array(reach)
