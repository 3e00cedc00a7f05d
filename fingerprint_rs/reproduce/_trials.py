"""One bootstrap run under every variant, recorded as cost and percentile at each point on the way."""

from typing import cast

import numpy as np

from ..api.refitting import RefittableReplicates
from ..api.resampling import bootstrap
from ..api.result import report_of
from ..core import Array, Indices, one_blas_thread
from ..engine.published.runs import LearningRun, SimplexRun
from ._studies import Study, black_box

ORDERS, RATIOS = (1, 2), (0, 2, 4, 8, 16, 32, 64, 1000)
VARIANTS = [f"F{order}P{ratio}" for order in ORDERS for ratio in RATIOS]


def percentile(values: Array) -> Array:
    """The floor(0.025 b)-th smallest of b rows. NaN below 40 rows."""
    rank = len(values) // 40
    return np.partition(values, rank - 1, axis=0)[rank - 1] if rank else np.full(values.shape[1], np.nan)


def checkpoints(n_resamples: int) -> Indices:
    """The numbers of optimised resamples at which a run is recorded: each one at first, and then every 1.5%."""
    spaced = np.geomspace(1, n_resamples, int(np.log(n_resamples) / 0.015) + 2)
    return np.unique(spaced.round()).astype(np.intp)


def trial(study: Study, n_resamples: int, seed: int) -> dict[str, Array]:
    """For each variant, checkpoints x (evaluations, *percentiles). Also the exact optima, and each search's cost."""
    model, wanted = study.fitted()
    result = bootstrap(model, n_resamples, method="original", interval="percentile", rng=seed, n_jobs=1, progress=False)
    baseline = cast(RefittableReplicates, report_of(result).replicates).run
    assert isinstance(baseline, SimplexRun)
    exact, spent = baseline.params[:, wanted], np.cumsum(baseline.spent)
    record = {
        "exact": exact,
        "original": np.array([[spent[m - 1], *percentile(exact[:m])] for m in checkpoints(n_resamples)]),
    }
    for order in ORDERS:
        with one_blas_thread():
            run = LearningRun(baseline.job, baseline.surface, order)
            curves = _learning_curves(run, wanted)
        record |= {f"F{order}P{ratio}": curve for ratio, curve in zip(RATIOS, curves, strict=True)}
        record[f"searches_F{order}"] = np.column_stack([run.spent[run.order], baseline.spent[run.order]]).astype(float)
    return record


def _learning_curves(run: LearningRun, wanted: list[int]) -> Array:
    """Optimise everything once, and keep each stage's predictions, which is all that any bypass ratio needs."""
    n = len(run.order)
    stages = {
        done: run.surface.report(run.prediction.points, run.prediction.profiled)[:, wanted]
        for done in run.stages(n)
        if run.prediction is not None
    }
    place = np.argsort(run.order)
    searches, fingerprints = np.cumsum(run.spent[run.order]), np.cumsum(run.slopes.evaluations[run.order])
    curves = np.full((len(RATIOS), len(checkpoints(n)), 1 + len(wanted)), np.nan)
    for i, m in enumerate(checkpoints(n)):
        if not (learned := [done for done in stages if done <= m]):
            continue
        values = np.where((place < m)[:, None], run.params[:, wanted], stages[learned[-1]])
        for curve, ratio in zip(curves, RATIOS, strict=True):
            used = min(m * (ratio + 1), n)
            # An extreme resample that was taken out of turn is paid for at once, but counts only when its turn comes.
            in_turn = n if used == n else int(np.argmax(place >= used))
            curve[i] = searches[m - 1] + fingerprints[used - 1], *percentile(values[:in_turn])
    return curves


def default_trial(study: Study, n_resamples: int, seed: int) -> dict[str, Array]:
    """`"auto"` has no half-way result, so each point of its curve is a bootstrap of its own on the first draws."""
    model, wanted = study.fitted()
    box, derived = black_box(model, wanted)
    points = []
    for size in np.unique(np.ceil(n_resamples * 0.5 ** np.array([0, 0.5, 1, 2, 3]))):
        result = bootstrap(box, int(size), derived=derived, interval="percentile", rng=seed, n_jobs=1, progress=False)
        points.append([result.n_evaluations, *percentile(result.replicates.to_numpy()[:, -len(wanted) :])])
    return {"auto": np.array(points)}
