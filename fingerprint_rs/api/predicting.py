"""`BootstrapResult.predict`: reading its arguments, and choosing the draws of the parameters that it uses.

A *confidence* interval is for a row's expected response, and a *prediction* interval for a new observation of it.
`inference.prediction` computes either from *draws*, which are rows of parameters. There are two sources of those:

- the *replicates*, which are the optima of the resamples;
- the *solutions* of the calibrated interval. Each is the parameters from which one resample's random numbers would
  simulate data that gives the original estimate. They allow for that estimate's bias and its uncertain standard error.

The user's data is the *table*, and its *complete* rows are those that have every predictor. `Predictors` hold the
complete rows alone, and their `rows` is a mask of those among the table's.
"""

import math
from typing import Any, cast

import numpy as np
import pandas as pd

from ..core import Array, Transform, choice, one_blas_thread, require_rows, warn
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
_MOST_VERIFIED_ROWS = 50
"""Draws that were predicted are verified against refits on the expected responses of at most this many rows."""
_MANY_CLUSTERS = 1000
"""With this many clusters in every grouping factor, the solutions spread as the replicates do."""
_PREDICTION_STREAM = np.uint64(0x70726564)
"""The bits that are flipped in the resamples' key, to give predictions other random numbers than theirs."""

# Replicates are centred if half are below the estimate, give or take this share and this many Monte Carlo errors.
_OFF_CENTRE_SHARE = 0.02
_OFF_CENTRE_ERRORS = 3.5


def predicting_model(replicates: Replicates) -> Predicts:
    """Return the model behind a bootstrap, or raise a ValueError if there is none or it cannot predict."""
    if replicates.is_loaded:
        raise ValueError("A loaded result has no model to predict from. Bootstrap again, with its seed as rng.")
    model = replicates.model
    if not isinstance(model, Predicts):
        raise ValueError(why_lacking(model, Predicts, _NO_PREDICTIONS))
    return model


def predict(replicates: Replicates, data: Any, level: float, interval: str, weights: Any) -> pd.DataFrame:
    """Return the estimate and the interval of each row of `data`, or for None, of each row that was fitted."""
    if data is None:
        return _predict_fitted_rows(replicates, level, interval, weights)

    design = predicting_model(replicates).design
    table = as_frame(data)
    with refusing("predict"):
        factor_names = [grouping.name for grouping in design.predictors.groupings]
        new = design.recode(table, factor_names)
    trials = design.trials_in(table) if interval == "prediction" else None
    if trials is not None:
        trials = trials[new.rows]
    if _is_one_for_each_row(weights):
        weights = prior_weights(table, weights)
    return intervals(replicates, new, level, interval, weights, trials)


def _predict_fitted_rows(replicates: Replicates, level: float, interval: str, weights: Any) -> pd.DataFrame:
    """Return the estimate and the interval of each row that the model was fitted to."""
    model = predicting_model(replicates)
    design = model.design
    was_fitted = design.predictors.rows
    if _is_one_for_each_row(weights):
        # `intervals` wants one for every row of the original table, though it reads only those that were fitted.
        of_fitted_rows = model.row_values(weights, "weights")
        weights = np.full(len(was_fitted), np.nan)
        weights[was_fitted] = prior_weights(design.data, of_fitted_rows.to_numpy())
    every_row = intervals(replicates, design.predictors, level, interval, weights, design.response.weights)
    return every_row[was_fitted]


def _is_one_for_each_row(weights: Any) -> bool:
    """Tell whether the argument `weights=` is a column's name or a sequence, and not one number or None."""
    return isinstance(weights, str) or np.ndim(weights) > 0


@one_blas_thread()
def intervals(
    replicates: Replicates, new: Predictors, level: float, interval: str, weights: Any, implied_weights: Array | None
) -> pd.DataFrame:
    """Return the `estimate`, `lower` and `upper` of each row of a table, with NaN for those that are incomplete.

    The weights or trials of new observations are `weights`, which is one number or one for each row of the table. If
    that is None, they are any `implied_weights`: those that the data itself gives, for its complete rows.
    """
    model = predicting_model(replicates)
    replicates = cast(RefittableReplicates, replicates)  # A loaded result has just been refused.
    new_weights = None
    if choice("interval", interval, ("confidence", "prediction")) == "prediction":
        _require_no_biased_parameter(replicates)
        new_weights = _weights_of_observations(model, new, weights, implied_weights)
    elif weights is not None:
        raise ValueError(
            'weights are those of new observations, so they are for interval="prediction". Ask for that, or leave '
            "them out."
        )

    key = np.bitwise_xor(replicates.settings.key, _PREDICTION_STREAM)
    predictions = Predictions(model, new, new_weights, key)
    lower_ends = []
    upper_ends = []
    with refusing(f"A {interval} interval"):
        estimate = predictions.estimate()
        sets_of_draws = _sets_of_draws(replicates, predictions, level)
        for draws in _without_incomplete_draws(sets_of_draws):
            lower, upper = predictions.ends(draws, level)
            lower_ends.append(lower)
            upper_ends.append(upper)

    # With two sets of draws, each end is the outer of the two.
    lower = np.min(lower_ends, axis=0)
    upper = np.max(upper_ends, axis=0)
    columns = ["estimate", "lower", "upper"]
    values = np.full((len(new.rows), len(columns)), np.nan)
    values[new.rows] = np.column_stack([estimate, lower, upper])
    return pd.DataFrame(values, index=new.index, columns=columns)


def _require_no_biased_parameter(replicates: RefittableReplicates) -> None:
    """Raise a ValueError if the scheme biases any parameter, since a prediction interval needs them all."""
    if replicates.plan.biased:
        raise ValueError(
            f"A prediction interval needs {', '.join(sorted(replicates.plan.biased))}, which this scheme biases. "
            'Bootstrap with scheme="parametric".'
        )


def _weights_of_observations(model: Predicts, new: Predictors, weights: Any, implied_weights: Array | None) -> Array:
    """Return a weight or a number of trials for each complete row.

    They are the user's `weights`, or else the implied ones, or else the one value that all the fit's rows share.
    """
    if weights is None and implied_weights is not None:
        return np.where(implied_weights > 0, implied_weights, 1)  # A row that has no trials is predicted for one.
    if weights is None:
        fitted_weights = model.design.response.counted_trials
        if np.ptp(fitted_weights) > 0:
            raise ValueError(
                "The fit's rows have unequal weights or trials. Give those of the new observations as weights."
            )
        weights = fitted_weights[0]  # They are all equal.
    if np.ndim(weights) > 0 and np.shape(weights) != new.rows.shape:
        raise ValueError(f"weights must be one number, or one for each of the {len(new.rows):,} rows.")

    of_every_row = np.broadcast_to(np.asarray(weights, np.float64), new.rows.shape)
    of_complete_rows = of_every_row[new.rows]
    is_valid = np.isfinite(of_complete_rows) & (of_complete_rows > 0)
    require_rows(is_valid, "weights must be above 0", of_complete_rows, new.index[new.rows])
    return of_complete_rows


def _sets_of_draws(replicates: RefittableReplicates, predictions: Predictions, level: float) -> list[Array]:
    """Return the draws from which the intervals are made, after verifying any that were predicted.

    They are the solutions, unless there are none or the replicates are as good. A confidence interval under the case
    scheme trusts neither alone, and gets both sets.
    """
    model = predictions.model
    assert replicates.calibration is not None
    solutions = None if _are_as_good_as_solutions(replicates, model) else replicates.calibration.solutions
    tails = ((1 - level) / 2, (1 + level) / 2)
    if solutions is None:
        return [_verified_replicates(replicates, predictions, tails)]

    if len(solutions.run.pending) > 0:  # Some are still only predicted.
        means = _means_to_verify(predictions)
        spread = standard_deviations(means(solutions.params))
        solutions.verify(means, np.array(tails), unit=spread)
    sets = [solutions.params]
    if predictions.are_of_means and replicates.plan.draws_cases:
        sets.append(_verified_replicates(replicates, predictions, tails))
    return sets


def _are_as_good_as_solutions(replicates: RefittableReplicates, model: Predicts) -> bool:
    """Tell whether the replicates can serve in place of the solutions. That takes many clusters, and no bias.

    Many clusters alone are not enough, since Laplace's approximation is biased however many small ones there are.
    """
    cluster_counts = [len(grouping.labels) for grouping in model.design.predictors.groupings]
    if not cluster_counts or min(cluster_counts) < _MANY_CLUSTERS:
        return False
    params = replicates.state.params
    share_below, share_tied = shares_below(params, model.estimate, replicates.plan.probabilities)
    # A share of about a half has the Monte Carlo error 0.5 / sqrt(n).
    allowed = _OFF_CENTRE_SHARE + _OFF_CENTRE_ERRORS * 0.5 / np.sqrt(len(params))
    is_centred = (share_below <= 0.5 + allowed) & (share_below + share_tied >= 0.5 - allowed)
    return bool(is_centred.all())


def _means_to_verify(predictions: Predictions) -> Transform:
    """Make the function from draws to the expected responses of a few evenly spaced rows."""
    n_rows = len(predictions.new.offset)
    spacing = math.ceil(n_rows / _MOST_VERIFIED_ROWS)
    few_rows = predictions.new.take(np.arange(0, n_rows, spacing))
    return predictions.model.means(few_rows)


def _verified_replicates(
    replicates: RefittableReplicates, predictions: Predictions, tails: tuple[float, float]
) -> Array:
    """Return the replicates as equally likely draws, after refitting any that could move the quantiles at `tails`."""
    replicates.verify(Goal(_means_to_verify(predictions), probabilities=tails))
    draws = replicates.state.params
    if isinstance(predictions.model, HasRandomEffects):
        # A variance that a resample leaves undetermined gets the fit's value, so that the draw can still be used.
        draws = predictions.model.with_spreads_filled(draws)
    probabilities = replicates.plan.probabilities
    if probabilities is None:
        return draws
    # An exhaustive bootstrap's replicates are not equally likely, so each is repeated as often as it is likely.
    even_grid = (np.arange(DRAWS) + 0.5) / DRAWS
    repeated_rows = np.searchsorted(np.cumsum(probabilities), even_grid)
    return draws[repeated_rows]


def _without_incomplete_draws(sets: list[Array]) -> list[Array]:
    """Leave out of each set the draws in which some parameter is not finite, with one warning for them all."""
    complete_sets = []
    n_left_out = 0
    for draws in sets:
        is_complete = np.isfinite(draws).all(axis=1)
        if not is_complete.any():
            raise Unsuited("no replicate has every parameter")
        complete_sets.append(draws[is_complete])
        n_left_out += int(np.sum(~is_complete))
    if n_left_out > 0:
        warn(f"{n_left_out:,} replicates lack a parameter and are left out. That can bias the intervals.")
    return complete_sets
