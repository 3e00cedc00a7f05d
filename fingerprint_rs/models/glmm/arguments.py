"""What the kernels of a generalised mixed model are given, and what they return.

There are three such kernels, each called `evaluate`: in `no_factor`, `one_factor` and `blocked`. They compute F, which
is half the deviance, for some resamples of a batch at one *point* each, which is a value for every parameter.

A row's *first predictor* is offset + x'beta + z'Lambda u. Here u has the *spherical* random effects, which are standard
normal, and Lambda is the lower triangular *root* of the covariance of a row's q effects. The *modes* are the likeliest
u. A family may have *further predictors*, such as a dispersion. Its *further inputs* are those, and then the number of
trials if its density reads that.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...kernels.batches import row_number
from ...kernels.compiled import kernel


class RowData(NamedTuple):
    """What all resamples share. The rows are in the order in which the kernel takes them."""

    x: Array
    """The design of the fixed effects, as columns x rows."""
    offset: Array
    prior: Array
    """Each row's prior weight."""
    further_columns: Array
    """The designs of the further inputs, as columns x rows."""
    roles: Indices
    """The further input that each of those columns feeds. They are in increasing order."""
    has_thresholds: bool
    """Whether the response is ordered. There are then no further columns, and the coefficients are thresholds."""


class Responses(NamedTuple):
    """The responses of a batch. Each array is resamples x rows, or has one row that serves all resamples."""

    y: Array
    least: Array
    """What the deviance leaves out of each row's negative log-likelihood."""


class Batch(NamedTuple):
    """The resamples whose deviances may be asked for."""

    responses: Responses
    weights: Array
    """The weights, as resamples x clusters, or as one row that serves all resamples."""
    modes: Array
    """Where each resample's search for its modes starts. A kernel overwrites that with what it finds."""


class Request(NamedTuple):
    """The points at which to evaluate. Each array has one entry, along its first axis, for each point."""

    resamples: Indices
    """The number in the batch of the resample that each point is for."""
    betas: Array
    further: Array
    """A coefficient for each further column; or the thresholds, between two that stand for infinity."""
    roots: Array
    """The root Lambda at each point, as points x q x q."""
    slack: float
    """The search for the modes may stop once Newton's step expects to gain only this share of what an earlier step
    expected. At 0 it goes on to its usual tolerance."""
    wants_terms: bool
    """Whether each cluster's term of F is wanted too. There must then be only one point."""


class Evaluation(NamedTuple):
    """F and its gradient at each point of a `Request`.

    The fields `in_beta`, `in_further` and `in_root` are the parts of the gradient, each shaped like its parameters.
    """

    values: Array
    """F at each point, which is NaN where the modes were not found."""
    in_beta: Array
    in_further: Array
    in_root: Array
    terms: Array
    """Each cluster's term of F, before it is weighted. It is meaningful only if it was asked for."""


class Resample(NamedTuple):
    """One resample of a batch, with the coefficients of its point. Each field is one row of its namesake above."""

    y: Array
    least: Array
    weights: Array
    beta: Array
    further: Array


@kernel
def resample_at(batch: Batch, request: Request, point: int) -> Resample:
    """Pick out what belongs to the point with this number."""
    number = request.resamples[point]
    y = batch.responses.y
    least = batch.responses.least
    weights = batch.weights
    return Resample(
        y=y[row_number(len(y), number)],
        least=least[row_number(len(least), number)],
        weights=weights[row_number(len(weights), number)],
        beta=request.betas[point],
        further=request.further[point],
    )


@kernel
def zero_evaluation(request: Request, n_terms: int) -> Evaluation:
    """Make an evaluation of zeros, for a kernel to add to."""
    return Evaluation(
        values=np.zeros(len(request.resamples)),
        in_beta=np.zeros_like(request.betas),
        in_further=np.zeros_like(request.further),
        in_root=np.zeros_like(request.roots),
        terms=np.zeros(n_terms),
    )
