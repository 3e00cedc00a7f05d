"""A model whose log-likelihood is the user's function, and the reading of what the user gives with it.

A *binder* takes a data set to two functions of the parameters: its log-likelihood, and the gradient of that or None.
*Bounds*, once read, are an array of (lower, upper) x parameters that is infinite where there is no bound.

The *sandwich* is the robust covariance, which is used only if the data does not vary as the likelihood says. An *edge*
is an end of the support. A *stand-in* is the finite number that is held for an optimum at infinity.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, Mask, choice, limits, one_blas_thread, quietly, warn
from ...engine.outcomes import Unavailable
from ...engine.protocol import Problem
from ...optimise.objective import unbounded
from ..base import Model
from ..capabilities import Scorer, Unsuited
from ..sample import Sample, as_rows, labelled_rows, row_values
from .fingerprints import UnitTable
from .fitting import fit_original
from .function import Binder, UserLikelihood
from .problem import LikelihoodProblem
from .sandwich import Sandwich

_ON_EDGE = (
    "The maximum is on the edge of the support, which the most extreme rows set. The bootstrap is irregular there: "
    "its intervals may not cover, least of all the case bootstrap's for the parameters that set the edge."
)
_SANDWICH = "The standard errors are robust (sandwich) ones, because the data does not vary as this likelihood says."


def fit_function(bind: Binder, data: Any, start: Any, names: Any, bounds: Any, clusters: Any) -> "LikelihoodModel":
    """Check the arguments of `mle`, and fit the model.

    The function comes as a binder, which is called once for each data set, so that any conversion of the data is not
    repeated.
    """
    data = as_rows(data)
    start_values, names = read_start(start, names)
    bounds = read_bounds(bounds, names, start_values)
    labels = row_values(data, clusters, "clusters")
    with quietly():
        rows = labelled_rows(data, labels) & _usable_rows(bind, data, start_values, labels)
    likelihood = UserLikelihood(Sample.of(data, rows, labels), bind)
    return LikelihoodModel("Maximum likelihood", likelihood, pd.Series(start_values, names), bounds)


class LikelihoodModel(Model):
    """A likelihood that has been maximised from `start`, whose index names the parameters.

    `one_mode` says that the likelihood is known to be concave.
    """

    takes_any_data = True
    problem: LikelihoodProblem

    def __init__(
        self, title: str, likelihood: UserLikelihood, start: pd.Series, bounds: Array, *, one_mode: bool = False
    ) -> None:
        with quietly(), one_blas_thread():
            start_values = np.array(start, np.float64)
            original = fit_original(likelihood, start_values, bounds, list(start.index), one_mode=one_mode)
            self.problem = LikelihoodProblem(original, UnitTable.measure(original), Sandwich(original))
        if original.on_edge:
            warn(_ON_EDGE)
            self.caution = _ON_EDGE
        self.components = original.stand_ins.components
        self.takes_fractions = original.likelihood.additive  # Only a sum over units can give them fractional weights.
        params = pd.Series(self.problem.estimate, start.index, copy=True)
        loglik = -original.optimum.value * original.scale
        super().__init__(title, original.likelihood.sample, params, loglik)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, from the observed information or the sandwich.

        One is NaN if its parameter is on a bound, and all are at a kink or an edge of the support.
        """
        original = self.problem.original
        coords = original.coords
        covariance = self.problem.sandwich.covariance
        if covariance is None:
            # The Hessian is that of the log-likelihood over `scale`, in coordinates x with theta = centre + basis @ x.
            covariance = coords.basis @ np.linalg.inv(original.optimum.hessian) @ coords.basis.T / original.scale
        lower, upper = coords.bounds
        is_off_bounds = (coords.centre != lower) & (coords.centre != upper)
        has_error = is_off_bounds & original.optimum.is_smooth
        errors = np.sqrt(np.diag(covariance))
        return pd.Series(np.where(has_error, errors, np.nan), self.params.index)

    @property
    def bounds(self) -> Array:
        """The user's bounds, and one at 0 for each parameter whose sign was found to mean nothing."""
        return self.problem.original.coords.bounds.copy()

    @property
    def likelihood_spread(self) -> Array | None:
        """The rough standard errors by the curvature, or None if the criterion does not vary as a likelihood does."""
        return None if self.problem.sandwich.is_needed else self.problem.original.coords.spread

    def notes(self) -> list[str]:
        """Give the summary's lines about robust standard errors, and about a bootstrap that will be slow."""
        notes = []
        if self.problem.sandwich.is_needed:
            notes.append(_SANDWICH)
        fingerprinter = self.problem.fingerprinter(order=None)
        if isinstance(fingerprinter, Unavailable):
            notes.append(f"A bootstrap will refit everything, because {fingerprinter.reason}.")
        return notes

    def data_problem(self, data: Function) -> Problem:
        """Make the problem for resamples that the function `data` turns into whole data sets."""
        return self.problem.on_data(data)

    def scorer(self) -> Scorer:
        """Offer each row's negative log-likelihood as a loss, if the function returns a value for each row."""
        original = self.problem.original
        loglik = original.likelihood.loglik_of(self.sample.data)
        values = loglik(self.problem.estimate.copy())
        if np.size(values) != self.n_obs:
            raise Unsuited("its log-likelihood does not return one value for each row")

        def negative_loglik(params: Array, rows: Indices) -> Array:
            """Give a row of losses for the first row of `params`."""
            first_theta = original.stand_ins.points(params)[0]
            return original.likelihood.row_terms(first_theta, rows)[None]

        return Scorer(negative_loglik=negative_loglik)


def read_start(start: Any, names: Any) -> tuple[Array, list[str]]:
    """Check a user's `start` and `names`, and give the starting values and the parameters' names.

    A dict or a series brings its own names. If `names` lists the same ones, it sets their order.
    """
    if isinstance(start, Mapping | pd.Series):
        start = pd.Series(start)
        if names is None and all(isinstance(label, str) for label in start.index):
            names = start.index
        if names is not None and set(names) == set(start.index):
            start = start[list(names)]
    values = np.atleast_1d(np.array(start, dtype=np.float64))
    if values.ndim != 1 or len(values) == 0 or not np.isfinite(values).all():
        raise ValueError("start must be one finite number for each parameter.")
    limits.require(len(values), limits.PARAMETERS, "The number of parameters", "Fit a smaller model.")
    if names is None:
        names = [f"theta{i}" for i in range(len(values))]
    elif isinstance(names, str):
        names = [names]
    if len(names) != len(values):
        raise ValueError(f"start has {len(values)} values, but there are {len(names)} names. Give one name for each.")
    return values, [str(name) for name in names]


def read_bounds(bounds: Any, names: list[str], start: Array) -> Array:
    """Check a user's `bounds`, and that `start` is within them, and give them as an array.

    They may be None, SciPy's `Bounds`, a dict of pairs by name, or a pair for each parameter. None in place of a pair,
    or of one of its ends, means that there is no bound.
    """
    by_position = _bounds_by_position(bounds, names, start)
    pairs: list[Any] = [(None, None) if pair is None else pair for pair in by_position]
    if len(pairs) != len(names) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"bounds must be a (lower, upper) pair for each of the {len(names)} parameters, or a dict.")
    ends = np.array(pairs, dtype=np.float64).T  # Each None becomes NaN.
    ends = np.where(np.isnan(ends), unbounded(len(names)), ends)
    for name, value, lower, upper in zip(names, start, *ends, strict=True):
        if lower >= upper:
            raise ValueError(f"The bounds of {name} leave it no room. To hold it fixed, set it inside loglik.")
        if not lower <= value <= upper:
            raise ValueError(
                f"The start of {name}, {value:g}, is outside its bounds ({lower:g}, {upper:g}). Choose one within them."
            )
    return ends


def _bounds_by_position(bounds: Any, names: list[str], start: Array) -> list[Any]:
    """Turn any form of a user's bounds into a list, which should have a pair or None for each parameter."""
    if bounds is None:
        return [None for _ in names]
    if hasattr(bounds, "lb"):  # SciPy's Bounds, in which one number may serve for all the parameters.
        shape = np.broadcast_shapes(np.shape(bounds.lb), np.shape(bounds.ub), np.shape(start))
        lower = np.broadcast_to(bounds.lb, shape)
        upper = np.broadcast_to(bounds.ub, shape)
        return list(zip(lower, upper, strict=True))
    if isinstance(bounds, Mapping):
        by_name = {choice("parameter in bounds", name, names): pair for name, pair in bounds.items()}
        return [by_name.get(name) for name in names]
    return list(bounds)


def _usable_rows(bind: Binder, data: Any, start: Array, labels: pd.Series | None) -> Mask:
    """Call the user's functions once at `start`, and tell which rows to keep: all but those NaN for missing data.

    Any mistake in the functions is raised here, where the user can see it. `labels` are the rows' clusters, if any.
    """
    loglik, gradient = bind(data.copy())
    values = _checked_values(loglik(start.copy()), len(data), labels)
    if gradient is not None:
        slopes = np.atleast_1d(gradient(start.copy()))
        k = len(start)
        n_slopes_per_row = slopes.shape[-1]
        if k > 1 and n_slopes_per_row != k:
            raise ValueError(f"gradient must return {k} values, or that many for each row, not {slopes.shape}.")

    incomplete = np.asarray(pd.isna(data)).reshape(len(data), -1).any(axis=1)
    if len(values) != len(data):  # No row can then be told apart as the cause of a NaN.
        not_finite = ~np.isfinite(values)
        if not_finite.any():
            hint = ", and drop the rows with missing values" if incomplete.any() else ""
            example = values[not_finite][0]
            raise ValueError(f"loglik is {example} at start. Choose a start where it is finite{hint}.")
        return np.ones(len(data), dtype=bool)

    dropped = np.isnan(values) & incomplete
    bad_rows = np.flatnonzero(~np.isfinite(values) & ~dropped)
    if len(bad_rows) > 0:
        first = bad_rows[0]
        raise ValueError(
            f"loglik is {values[first]} at start in {len(bad_rows):,} row(s), first at position {first}. "
            "Choose a start where it is finite."
        )
    return ~dropped


def _checked_values(returned: Any, n_rows: int, labels: pd.Series | None) -> Array:
    """Flatten what a log-likelihood returned. It must be numbers: one total, or one for each row or cluster."""
    are_numbers = np.asarray(returned).dtype.kind in "iuf"  # These are NumPy's letters for integers and floats.
    if not are_numbers:
        raise TypeError(f"loglik must return numbers, not {returned!r:.80}.")
    values = np.ravel(returned)
    allowed_lengths = [1, n_rows]
    if labels is not None:
        allowed_lengths.append(labels.nunique())
    if len(values) == 0 or len(values) not in allowed_lengths:
        raise ValueError(
            f"loglik must return one total, or one value for each of the {n_rows:,} rows, but it returned an array "
            f"of shape {np.shape(returned)}. Sum the values that belong to one row."
        )
    return values
