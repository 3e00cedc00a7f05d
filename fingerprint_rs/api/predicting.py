"""`BootstrapResult.predict`: its arguments, and which draws of the parameters it uses."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, choice, one_blas_thread, require_rows, warn
from ..engine.columns import shares_below, standard_deviations
from ..engine.run import Goal
from ..formula.frame import as_frame
from ..inference.prediction import DRAWS, Predictions
from ..inference.replicates import Replicates
from ..models.capabilities import Unsuited, refusing, why_lacking
from ..models.design import Predictors
from ..models.prediction_capabilities import HasRandomEffects, Predicts
from ..models.response import prior_weights
from .refitting import RefittableReplicates

_NO_PREDICTIONS = (
    "predict is for the fits of lmer, glmer, gev and extend.regression, and for those from R that have the "
    'engine "compiled". For any other, give a function of the parameters to derived= or band.'
)
_VERIFIED_ROWS = 50
_MANY_LEVELS = 1000  # With so many in every factor, the calibrated interval's solutions spread as the replicates do.
# Replicates are centred if half are below the estimate: give or take this share, and so many Monte Carlo errors.
_OFF_CENTRE, _CHANCE = 0.02, 3.5
_KEY = np.uint64(0x70726564)  # Sets these random numbers apart from the resamples'.


def predicting_model(replicates: Replicates) -> Predicts:
    if not isinstance(replicates, RefittableReplicates):
        raise ValueError("A loaded result has no model to predict from. Bootstrap again, with its seed as rng.")
    model = replicates.model
    if not isinstance(model, Predicts):
        raise ValueError(why_lacking(model, Predicts, _NO_PREDICTIONS))
    return model


def predict(replicates: Replicates, data: Any, level: float, interval: str, weights: Any) -> pd.DataFrame:
    design = (model := predicting_model(replicates)).design
    if data is None:
        if isinstance(weights, str) or np.ndim(weights):
            given, weights = model.row_values(weights, "weights"), np.ones(len(design.predictors.rows))
            weights[design.predictors.rows] = prior_weights(design.data, given.to_numpy())
        every_row = intervals(replicates, design.predictors, level, interval, weights, design.response.weights)
        return every_row[design.predictors.rows]
    with refusing("predict"):
        new = design.recode(table := as_frame(data), [each.name for each in design.predictors.groupings])
    trials = None
    with suppress(ValueError):  # The data need not have the response's columns.
        trials = design.trials_in(table)[new.rows] if interval == "prediction" else None
    weights = prior_weights(table, weights) if isinstance(weights, str) or np.ndim(weights) else weights
    return intervals(replicates, new, level, interval, weights, trials)


@one_blas_thread()
def intervals(
    replicates: Replicates, new: Predictors, level: float, interval: str, weights: Any, implied: Array | None
) -> pd.DataFrame:
    """`weights` is a number, or one for each of the table's rows. The `implied` ones are for the complete rows."""
    model = predicting_model(replicates)
    observed = choice("interval", interval, ("confidence", "prediction")) == "prediction"
    assert isinstance(replicates, RefittableReplicates)
    if weights is not None and not observed:
        raise ValueError('weights are those of new observations, so they are for interval="prediction".')
    if observed and replicates.plan.biased:
        raise ValueError(
            f"A prediction interval needs {', '.join(sorted(replicates.plan.biased))}, which this scheme biases. "
            'Bootstrap with scheme="parametric".'
        )
    own = _weights(model, new, weights, implied) if observed else None
    predictions = Predictions(model, new, own, replicates.settings.key ^ _KEY)
    with refusing(f"A {interval} interval"):
        estimate = predictions.estimate()
        ends = np.array([predictions.ends(each, level) for each in _draws(replicates, predictions, level)])
    found = np.full((len(new.rows), 3), np.nan)
    found[new.rows] = np.column_stack([estimate, ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
    return pd.DataFrame(found, new.index, ["estimate", "lower", "upper"])


def _weights(model: Predicts, new: Predictors, given: Any, implied: Array | None) -> Array:
    fitted = model.design.response.counted_trials
    if given is None and implied is None and np.ptp(fitted) > 0:
        raise ValueError(
            "The fit's rows have unequal weights or trials. Give those of the new observations as weights."
        )
    if given is not None and np.shape(given) not in ((), new.rows.shape):
        raise ValueError(f"weights must be one number, or one for each of the {len(new.rows):,} rows.")
    if given is None and implied is not None:
        return np.where(implied > 0, implied, 1)
    found = np.broadcast_to(np.asarray(fitted[0] if given is None else given, np.float64), new.rows.shape)[new.rows]
    require_rows(np.isfinite(found) & (found > 0), "weights must be above 0", found, new.index[new.rows])
    return found


def _are_as_good_as_solutions(replicates: RefittableReplicates, model: Predicts) -> bool:
    """That takes many levels, and no bias. Laplace's approximation has one however many small clusters there are."""
    sizes = [len(each.labels) for each in model.design.predictors.groupings]
    if min(sizes, default=0) < _MANY_LEVELS:
        return False
    params = replicates.state.params
    below, tied = shares_below(params, model.estimate, replicates.weights)
    allowed = _OFF_CENTRE + _CHANCE * 0.5 / np.sqrt(len(params))
    return bool(np.all((below <= 0.5 + allowed) & (below + tied >= 0.5 - allowed)))


def _with_spreads_filled(model: Predicts, params: Array) -> Array:
    """Where separation leaves a variance or a dispersion undetermined any value will do, so it gets the fit's."""
    return model.with_spreads_filled(params) if isinstance(model, HasRandomEffects) else params


def _draws(replicates: RefittableReplicates, predictions: Predictions, level: float) -> list[Array]:
    """The calibrated interval's solutions, the replicates, or both if a confidence interval should trust neither."""
    assert replicates.calibration is not None
    solutions = None if _are_as_good_as_solutions(replicates, predictions.model) else replicates.calibration.solutions
    n, tails, found = len(predictions.new.offset), ((1 - level) / 2, (1 + level) / 2), []
    verified = predictions.new.take(np.arange(0, n, -(-n // _VERIFIED_ROWS)))
    if solutions is not None:
        if len(solutions.run.pending):
            means = predictions.model.means(verified)
            solutions.verify(means, np.array(tails), standard_deviations(means(solutions.params)))
        found.append(solutions.params)
    if solutions is None or (replicates.plan.draws_cases and predictions.weights is None):
        replicates.verify(Goal(predictions.model.means(verified), probabilities=tails))
        found.append(_with_spreads_filled(predictions.model, replicates.state.params))
        if replicates.weights is not None:
            found[-1] = found[-1][np.searchsorted(np.cumsum(replicates.weights), (np.arange(DRAWS) + 0.5) / DRAWS)]
    whole = [each[np.isfinite(each).all(axis=1)] for each in found]
    if not all(map(len, whole)):
        raise Unsuited("no replicate has every parameter")
    if lost := sum(map(len, found)) - sum(map(len, whole)):
        warn(f"{lost:,} replicates lack a parameter and are left out. That can bias the intervals.")
    return whole
