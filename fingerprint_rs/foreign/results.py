"""What a bridge needs to run our bootstrap and tools on a model, and to answer later questions about a result.

A `Report` is what lies behind a `BootstrapResult`. It has the *replicates*, which are the optima of the resamples. Some
of those may have been predicted and not refitted. They are `RefittableReplicates` as long as they have their model,
which those that were restored from bytes do not. An optimum at infinity is held as a large *stand-in*. A
*unit* is what the case bootstrap draws, and its *influence* is the change in an estimate for each further copy of it.
"""

import io
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ..api import predicting, saving
from ..api.refitting import RefittableReplicates
from ..api.result import BootstrapResult, report_of
from ..api.settings import Settings
from ..core import Array, Mask, one_blas_thread
from ..engine.outcomes import status_as_text
from ..inference.bands import band
from ..inference.pvalues import read_null
from ..inference.report import Report
from ..models.capabilities import CodesResponses, RefitsResponses
from ..models.curves import Curve, linear_predictor
from ..models.mixed.model import MixedModel
from ..tools.anova import table_of_terms
from ..tools.power import account as power_account

__all__ = [
    "CodesResponses",
    "CountsIndividuals",
    "RefitsResponses",
    "RefittableReplicates",
    "Report",
    "Settings",
    "exact_replicates",
    "finite_optima",
    "from_bytes",
    "influence_on",
    "power_account",
    "predicting",
    "read_null",
    "report_of",
    "statuses",
    "table_of_terms",
    "to_bytes",
    "width_of_sum",
]


@runtime_checkable
class CountsIndividuals(Protocol):
    """A model whose units are not its rows, but the individuals that the rows' weights count."""

    def counts_by_row(self, counts: Array) -> Array:
        """Convert counts with a column for each row to counts with a column for each individual."""


def to_bytes(report: Report) -> bytes:
    """Pack a report as it would be saved in a file, but without the array of what was predicted."""
    arrays = saving.packed(report)
    arrays.pop("predicted", None)
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def from_bytes(packed: bytes) -> Report:
    """Restore a report from what `to_bytes` gave. It has no model."""
    return saving.read_from(io.BytesIO(packed), "This result")


def statuses(report: Report) -> np.ndarray:
    """Give the text of each resample's outcome, such as "ok"."""
    return status_as_text(report.replicates.state.status)


def width_of_sum(report: Report, weights: pd.Series) -> float:
    """Give the width of the default interval for a weighted sum of parameters. `weights` is indexed by their names."""
    replicates = report.replicates
    every_weight = weights.reindex(replicates.param_names, fill_value=0.0)
    one_row_design = every_weight.to_numpy()[np.newaxis]
    estimate = pd.Series(replicates.held().estimate, replicates.param_names)  # An infinity is a stand-in here.

    def weighted_sum(params: Array) -> Array:
        return linear_predictor(params, one_row_design)

    # The sum is taken as a curve with one point, so that the band around that curve is its interval.
    curve = Curve(pd.DataFrame(index=["sum"]), weighted_sum, estimate)
    table = band(replicates, curve, report.level, report.interval, simultaneous=False)
    (width,) = table["upper"] - table["lower"]
    return float(width)


def influence_on(replicates: RefittableReplicates, name: str) -> Array | None:
    """Give each unit's influence on one parameter, or None if the resamples are not weights over the units."""
    if replicates.plan.weights is None:
        return None
    place = replicates.names("variance").index(name)
    return replicates.influence("variance")[:, place]


def exact_replicates(replicates: RefittableReplicates) -> Array:
    """Refit every replicate that was predicted, and give them all, on the scale of variances.

    A replicate that is at infinity has its stand-ins in place of the parameters that are not finite, so that a linear
    function of it can still be computed.
    """
    run = replicates.run
    if len(run.pending):
        with one_blas_thread():
            run.refit(run.pending)
    values = replicates.values("variance")
    with_stand_ins = replicates.state.params
    _, n_params = with_stand_ins.shape
    of_params = slice(0, n_params)  # Any later columns are derived quantities.
    params = values[:, of_params]
    is_at_infinity = np.isinf(params).any(axis=1, keepdims=True)
    needs_stand_in = is_at_infinity & ~np.isfinite(params)
    values[:, of_params] = np.where(needs_stand_in, with_stand_ins, params)
    return values


class FiniteOptima(NamedTuple):
    """The optima of some resamples, with a row for each."""

    params: Array
    """Each resample's optimum. One that has `failed` has the original estimate, so that every row can be converted."""
    failed: Mask
    """Whether each resample lacks a finite optimum, or has none that was found."""


def finite_optima(model: MixedModel, result: BootstrapResult) -> FiniteOptima:
    """Give the replicates in the `result` of a mixed model's bootstrap, counting those at infinity as failures."""
    state = report_of(result).replicates.state
    failed = state.failed | ~np.isfinite(state.params).all(axis=1)
    looks_finite = ~failed
    has_stand_in = model.problem.have_escaped(state.params[looks_finite])
    failed[looks_finite] = has_stand_in
    params = np.where(failed[:, None], model.estimate, state.params)
    return FiniteOptima(params, failed)
