"""One bootstrap run under every variant of the paper's method, recorded as cost and estimate along the way.

The aim is each parameter's 2.5th percentile, and the *cost* is the number of evaluations of the objective. The
*baseline*, "original", searches for every resample's optimum from the original one. The *variant* F<g>P<p> starts from
an optimum that is predicted from fingerprints of order g. For each search it accepts p more predictions as they are,
and p is its *bypass ratio*.

A *curve* is an array with a row for each point on the way: the cost so far, and then each parameter's percentile.

A *fingerprint* is a resample's derivatives at the original optimum. `run.order` lists the resamples as they were
searched. `wanted` has the positions of the table's parameters among the model's.
"""

from typing import cast

import numpy as np

from ..api.refitting import RefittableReplicates
from ..api.resampling import bootstrap
from ..api.result import report_of
from ..core import Array, Indices, one_blas_thread
from ..engine.published.runs import LearningRun, SimplexRun
from ._black_box import as_black_box
from ._studies import Study

ORDERS = (1, 2)
"""The orders of fingerprint that the paper tries."""
RATIOS = (0, 2, 4, 8, 16, 32, 64, 1000)
"""The bypass ratios that the paper tries."""
VARIANTS = [f"F{order}P{ratio}" for order in ORDERS for ratio in RATIOS]
"""The name of every variant."""

# These are the columns of a record's "searches_F<g>", which has a row for each search.
VARIANT_SEARCH_COST = 0
BASELINE_SEARCH_COST = 1

RESAMPLES_PER_RANK = 40
"""One resample in so many lies below the 2.5th percentile. With fewer, there is no such percentile."""

# Each checkpoint has about this share more searches than the one before.
_CHECKPOINT_GROWTH = 0.015
# The method "auto" is run on all resamples, and on their number halved so many times.
_AUTO_HALVINGS = np.array([0, 0.5, 1, 2, 3])


def percentile(values: Array) -> Array:
    """Return the floor(0.025 b)-th smallest of b rows in each column, as the paper does. It is NaN below 40 rows."""
    rank = len(values) // RESAMPLES_PER_RANK
    if rank == 0:
        return np.full(values.shape[1], np.nan)
    place = rank - 1
    return np.partition(values, place, axis=0)[place]


def checkpoints(n_resamples: int) -> Indices:
    """Return the numbers of searches at which a run is recorded: each one at first, and then every 1.5%."""
    n_gaps = int(np.log(n_resamples) / _CHECKPOINT_GROWTH) + 1
    n_points = n_gaps + 1
    evenly_on_log_scale = np.geomspace(1, n_resamples, n_points)
    return np.unique(evenly_on_log_scale.round()).astype(np.intp)


def trial(study: Study, n_resamples: int, seed: int) -> dict[str, Array]:
    """Do one run under the baseline and every variant, on the same resamples, and return its record.

    The record has a curve under "original" and under each variant's name, with a row for each checkpoint. "exact" has
    the baseline's optima, as resamples x parameters. "searches_F<g>" has a row for each search in the order in which
    F<g> does them, with its cost there and its cost in the baseline.
    """
    model, wanted = study.fitted()
    result = bootstrap(model, n_resamples, method="original", interval="percentile", rng=seed, n_jobs=1, progress=False)
    baseline = cast(RefittableReplicates, report_of(result).replicates).run
    assert isinstance(baseline, SimplexRun)
    exact = baseline.params[:, wanted]
    record = {"exact": exact, "original": _baseline_curve(exact, baseline.search_evaluations)}
    for order in ORDERS:
        with one_blas_thread():
            run = LearningRun(baseline.job, baseline.surface, order)
            curves = _variant_curves(run, wanted)
        for ratio, curve in curves.items():
            record[f"F{order}P{ratio}"] = curve
        search_costs = np.empty((len(run.order), 2))
        search_costs[:, VARIANT_SEARCH_COST] = run.search_evaluations[run.order]
        search_costs[:, BASELINE_SEARCH_COST] = baseline.search_evaluations[run.order]
        record[f"searches_F{order}"] = search_costs
    return record


def _baseline_curve(optima: Array, search_costs: Indices) -> Array:
    """Return the curve of searching for each resample's optimum in the order of the draws."""
    cost_so_far = np.cumsum(search_costs)
    rows = []
    for n_searches in checkpoints(len(optima)):
        cost = cost_so_far[n_searches - 1]
        rows.append([cost, *percentile(optima[:n_searches])])
    return np.array(rows)


def _variant_curves(run: LearningRun, wanted: list[int]) -> dict[int, Array]:
    """Carry out the run, and return the curve of each bypass ratio. A row is NaN until there is a prediction.

    One pass serves all ratios. It searches every resample, and keeps the predictions at each stage of learning. Each
    ratio then takes from those what it would have had.
    """
    n_resamples = len(run.order)
    predictions = _predictions_by_stage(run, wanted)
    exact = run.params[:, wanted]
    turn = np.argsort(run.order)  # This is each resample's position in the order of the searches.
    cost_of_searches = np.cumsum(run.search_evaluations[run.order])
    cost_of_fingerprints = np.cumsum(run.fingerprinted.evaluations[run.order])

    searches_at_checkpoints = checkpoints(n_resamples)
    curve_shape = (len(searches_at_checkpoints), 1 + len(wanted))
    curves = {ratio: np.full(curve_shape, np.nan) for ratio in RATIOS}
    for row, n_searches in enumerate(searches_at_checkpoints):
        stages_passed = [stage for stage in predictions if stage <= n_searches]
        if not stages_passed:
            continue
        is_searched = turn < n_searches
        latest_predictions = predictions[max(stages_passed)]
        values = np.where(is_searched[:, None], exact, latest_predictions)
        for ratio, curve in curves.items():
            n_used = min(n_searches * (ratio + 1), n_resamples)  # These are searched, or accepted as predicted.
            cost = cost_of_searches[n_searches - 1] + cost_of_fingerprints[n_used - 1]
            n_counted = _count_used_in_a_row(turn, n_used)
            curve[row] = [cost, *percentile(values[:n_counted])]
    return curves


def _predictions_by_stage(run: LearningRun, wanted: list[int]) -> dict[int, Array]:
    """Search every resample. Return the predicted parameters after each stage, by the number of searches so far."""
    predictions = {}
    for n_searches in run.stages(len(run.order)):
        if run.prediction is not None:
            params = run.surface.report(run.prediction.points, run.prediction.profiled)
            predictions[n_searches] = params[:, wanted]
    return predictions


def _count_used_in_a_row(turn: Indices, n_used: int) -> int:
    """Return how many draws come before the first one whose turn is not among the first `n_used`.

    Extreme resamples are searched first, and would bias an early percentile. So one that was taken out of the order
    of the draws is paid for at once, but counts only when all draws before it do.
    """
    if n_used == len(turn):
        return n_used
    unused_draws = np.flatnonzero(turn >= n_used)
    return int(unused_draws.min())


def auto_trial(study: Study, n_resamples: int, seed: int) -> dict[str, Array]:
    """Do one run under this package's default method, and return a record with its curve under "auto".

    That method has no half-way result, so each point of its curve is a bootstrap of its own on the first draws.
    """
    model, wanted = study.fitted()
    black_box, derived = as_black_box(model, wanted)
    wanted_names = model.params.index[wanted]
    sizes = np.unique(np.ceil(n_resamples * 0.5**_AUTO_HALVINGS))
    rows = []
    for size in sizes:
        result = bootstrap(
            black_box, int(size), derived=derived, interval="percentile", rng=seed, n_jobs=1, progress=False
        )
        replicates = result.replicates[wanted_names].to_numpy()
        rows.append([result.n_evaluations, *percentile(replicates)])
    return {"auto": np.array(rows)}
