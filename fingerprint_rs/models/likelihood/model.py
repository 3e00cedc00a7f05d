"""A model whose log-likelihood is the user's function."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, choice, limits, one_blas_thread, quietly, warn
from ...engine.outcomes import Unavailable
from ...engine.protocol import Problem
from ..base import Model
from ..capabilities import Scorer, Unsuited
from ..sample import Sample, as_rows, labelled_rows, row_values
from .fingerprints import UnitTable
from .function import UserLikelihood
from .original import fit_original
from .problem import LikelihoodProblem
from .sandwich import Sandwich

Binder = Callable[[Any], tuple[Function, Function | None]]
_ON_EDGE = (
    "The maximum is on the edge of the support, which the most extreme rows set. The bootstrap is irregular there: "
    "its intervals may not cover, least of all the case bootstrap's for the parameters that set the edge."
)
_SANDWICH = "The standard errors are robust (sandwich) ones, because the data does not vary as this likelihood says."


def fit_function(bind: Binder, data: Any, start: Any, names: Any, bounds: Any, clusters: Any) -> "LikelihoodModel":
    """`mle` for a function that is bound to each data set once, so that any conversion of the data is not repeated."""
    data = as_rows(data)
    first, names = read_start(start, names)
    box = read_bounds(bounds, names, first)
    labels = row_values(data, clusters, "clusters")
    with quietly():
        rows = labelled_rows(data, labels) & _usable_rows(bind, data, first, labels)
    likelihood = UserLikelihood(Sample.of(data, rows, labels), bind)
    return LikelihoodModel("Maximum likelihood", likelihood, pd.Series(first, names), box)


class LikelihoodModel(Model):
    """A fitted likelihood."""

    takes_any_data = True
    problem: LikelihoodProblem

    def __init__(
        self, title: str, likelihood: UserLikelihood, start: pd.Series, bounds: Array, one_mode: bool = False
    ) -> None:
        with quietly(), one_blas_thread():
            found = fit_original(likelihood, np.array(start, np.float64), bounds, list(start.index), one_mode)
            self.problem = LikelihoodProblem(found, UnitTable.measure(found), Sandwich(found))
        params = pd.Series(self.problem.estimate, start.index, copy=True)
        if found.on_edge:
            warn(_ON_EDGE)
            self.caution = _ON_EDGE
        self.components = found.stand_ins.components
        self.takes_fractions = found.likelihood.additive
        super().__init__(title, found.likelihood.sample, params, -found.optimum.value * found.scale)

    @property
    def std_errors(self) -> pd.Series:
        """From the observed information or the sandwich. NaN on a bound, and for all at a kink or an edge."""
        found = self.problem.original
        coords = found.coords
        covariance = self.problem.sandwich.covariance
        if covariance is None:
            covariance = coords.basis @ np.linalg.inv(found.optimum.hessian) @ coords.basis.T / found.scale
        regular = (coords.centre != coords.bounds).all(axis=0) & (found.optimum.precision is not None)
        return pd.Series(np.where(regular, np.sqrt(np.diag(covariance)), np.nan), self.params.index)

    @property
    def bounds(self) -> Array:
        return self.problem.original.coords.bounds.copy()

    @property
    def likelihood_spread(self) -> Array | None:
        """None for a criterion that does not vary as a likelihood does."""
        return self.problem.original.coords.spread if self.problem.sandwich.covariance is None else None

    def notes(self) -> list[str]:
        notes = [] if self.problem.sandwich.covariance is None else [_SANDWICH]
        if isinstance(fingerprinter := self.problem.fingerprinter(None), Unavailable):
            notes.append(f"A bootstrap will refit everything, because {fingerprinter.reason}.")
        return notes

    def data_problem(self, data: Function) -> Problem:
        return self.problem.on_data(data)

    def scorer(self) -> Scorer:
        likelihood, stand_ins = self.problem.original.likelihood, self.problem.original.stand_ins
        if np.size(likelihood.bind(self.sample.data)[0](self.problem.estimate.copy())) != self.n_obs:
            raise Unsuited("its log-likelihood does not return one value for each row")
        return Scorer(
            negative_loglik=lambda params, rows: likelihood.row_terms(stand_ins.points(params)[0], rows)[None]
        )


def read_start(start: Any, names: Any) -> tuple[Array, list[str]]:
    if isinstance(start, Mapping | pd.Series):
        given = pd.Series(start)
        if names is None and all(isinstance(name, str) for name in given.index):
            names = given.index
        start = given[list(names)] if names is not None and set(names) == set(given.index) else given
    first = np.atleast_1d(np.array(start, dtype=np.float64))
    if first.ndim != 1 or not len(first) or not np.isfinite(first).all():
        raise ValueError("start must be one finite number for each parameter.")
    limits.require(len(first), limits.PARAMETERS, "The number of parameters", "Fit a smaller model.")
    names = [f"theta{i}" for i in range(len(first))] if names is None else [names] if isinstance(names, str) else names
    if len(names) != len(first):
        raise ValueError(f"start has {len(first)} values, but there are {len(names)} names.")
    return first, [str(name) for name in names]


def read_bounds(bounds: Any, names: list[str], start: Array) -> Array:
    if hasattr(bounds, "lb"):  # SciPy's Bounds.
        bounds = list(zip(*np.broadcast_arrays(bounds.lb, bounds.ub, start)[:2], strict=True))
    if bounds is None or isinstance(bounds, Mapping):
        by_name = {choice("parameter in bounds", name, names): pair for name, pair in (bounds or {}).items()}
        bounds = [by_name.get(name) for name in names]
    pairs: list[Any] = [(None, None) if pair is None else pair for pair in bounds]
    if len(pairs) != len(names) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"bounds must be a (lower, upper) pair for each of the {len(names)} parameters, or a dict.")
    box = np.array(pairs, dtype=np.float64).T
    box = np.where(np.isnan(box), [[-np.inf], [np.inf]], box)
    for name, value, lower, upper in zip(names, start, *box, strict=True):
        if not lower < upper:
            raise ValueError(f"The bounds of {name} leave it no room. To hold it fixed, set it inside loglik.")
        if not lower <= value <= upper:
            raise ValueError(f"The start of {name}, {value:g}, is outside its bounds ({lower:g}, {upper:g}).")
    return box


def _usable_rows(bind: Binder, data: Any, start: Array, labels: pd.Series | None) -> Any:
    """Call the functions once, letting any mistake in them be raised. Leave out rows that are NaN for missing data."""
    loglik, gradient = bind(data.copy())
    returned = loglik(start.copy())
    if np.asarray(returned).dtype.kind not in "iuf":
        raise TypeError(f"loglik must return numbers, not {returned!r:.80}.")
    values = np.ravel(returned)
    if len(values) not in (1, len(data), 0 if labels is None else labels.nunique()) or not len(values):
        raise ValueError(
            f"loglik must return one total, or one value for each of the {len(data):,} rows, but it returned an array "
            f"of shape {np.shape(returned)}."
        )
    slopes = start if gradient is None else np.atleast_1d(gradient(start.copy()))
    if len(start) > 1 and slopes.shape[-1] != len(start):
        raise ValueError(f"gradient must return {len(start)} values, or that many for each row, not {slopes.shape}.")
    incomplete = np.asarray(pd.isna(data)).reshape(len(data), -1).any(axis=1)
    dropped = np.isnan(values) & incomplete if len(values) == len(data) else np.zeros(1, dtype=bool)
    if (bad := ~np.isfinite(values) & ~dropped).any():
        where = f" in {bad.sum():,} row(s), first at position {bad.argmax()}" if len(values) == len(data) else ""
        hint = ", and drop the rows with missing values" if incomplete.any() and not where else ""
        raise ValueError(f"loglik is {values[bad.argmax()]} at start{where}. Choose a start where it is finite{hint}.")
    return ~dropped
