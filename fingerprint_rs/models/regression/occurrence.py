"""How often peaks come: their share of the rows, and a logistic regression of being a peak on any covariates.

A *peak* is a row whose value is over a threshold, and the *rate* is the share of all rows that are peaks. A *pattern*
is one distinct row of the covariates. Rows with the same pattern are alike, so a resample is known by its *tally*: how
many rows and how many peaks it has of each.

A coefficient's optimum is infinite if some patterns have no peaks, or nothing else. The search then stops at a large
number, which *stands in* for infinity. Searches use *orthogonal* columns, and the *user's* coefficients are those of
the original ones.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ...core import Array, Indices, Mask, dense, one_blas_thread, tolerances as tol
from ...formula.frame import INTERCEPT
from ..conditioning import Basis, orthogonalise
from ..curves import linear_predictor
from ..design import Predictors
from ..free_directions import infinite_signs, null_space

RATE = -1
"""The place of the rate, both among the parameters of the occurrence and among all those of a threshold model."""
_COEFFICIENTS = slice(None, RATE)
_INTERCEPT_PLACE = 0  # Among the coefficients, on either kind of columns.

_MOST_STEPS = 200
_SAFE_CHANGE = 1.0  # In a logit. A Newton step that changes none by more always raises the likelihood.
_NO_INFORMATION = 1e-13  # As a share of the greatest: what rounding leaves in a direction that no row informs.
_AT_A_LIMIT = 18.0  # Newton's method takes a logit past this where its optimum is infinite, as in a season of no peaks.


class Tally(NamedTuple):
    """The peaks and the rows of some resamples, counted for each pattern of covariates."""

    x: Array
    """Patterns x orthogonal columns."""
    peaks: Array
    """Resamples x patterns."""
    rows: Array
    """Resamples x patterns."""

    @property
    def rates(self) -> Array:
        """Each resample's share of rows that are peaks."""
        return np.asarray(self.peaks.sum(axis=1) / self.rows.sum(axis=1))


@dataclass(frozen=True)
class Occurrence(ABC):
    """A fitted model of how often peaks come. Its parameters are any coefficients, and then the rate."""

    names: list[str]
    estimate: Array
    is_constant: ClassVar[bool] = False
    """Whether every row has the same chance of being a peak, whatever its covariates."""

    @abstractmethod
    def patterns(self, predictors: Predictors) -> tuple[Array, Indices]:
        """Return some data's patterns x orthogonal columns, and the number of each row's pattern."""

    def tally(self, predictors: Predictors, peaks: Mask) -> Tally:
        """Count one data set, as a batch of one resample."""
        x, pattern_of_row = self.patterns(predictors)
        n_peaks = dense(np.bincount(pattern_of_row, weights=peaks))
        n_rows = dense(np.bincount(pattern_of_row))
        return Tally(x, n_peaks[None], n_rows[None])

    @abstractmethod
    def chances(self, params: Array, new: Predictors) -> Array:
        """Return the chance of being a peak, as rows of parameters x new rows, or with one column for all."""

    @abstractmethod
    def fit(self, tally: Tally) -> Array:
        """Return resamples x parameters. A coefficient that a resample's rows do not determine is NaN."""

    def shown(self, params: Array) -> Array:
        """Replace each stand-in by what it stands for, in rows of parameters that end with ours."""
        return params

    @abstractmethod
    def covariances(self, tally: Tally, params: Array) -> Array:
        """Return resamples x parameters x parameters."""


class ConstantRate(Occurrence):
    """Every row has the same chance of being a peak. So there is one pattern, and the rate is the only parameter."""

    is_constant = True

    @classmethod
    def of(cls, peaks: Mask) -> "ConstantRate":
        return cls(["rate"], np.array([peaks.mean()]))

    def patterns(self, predictors: Predictors) -> tuple[Array, Indices]:
        return np.empty((1, 0)), np.zeros(len(predictors.offset), dtype=np.intp)

    def chances(self, params: Array, new: Predictors) -> Array:
        return params[:, RATE, None]

    def fit(self, tally: Tally) -> Array:
        return tally.rates[:, None]

    def covariances(self, tally: Tally, params: Array) -> Array:
        """Return the binomial variance of each resample's rate, as a 1 x 1 matrix."""
        rate = params[:, RATE]
        variances = rate * (1 - rate) / tally.rows.sum(axis=1)
        return np.asarray(variances[:, None, None])


@dataclass(frozen=True)
class RateRegression(Occurrence):
    """The logit of a row's chance of being a peak is linear in all the covariates of the model's formulas."""

    basis: Basis
    """It makes the covariates' columns orthogonal. The first is the intercept."""
    x: Array
    """The original data's patterns x orthogonal columns."""

    @classmethod
    @one_blas_thread()
    def of(cls, predictors: Predictors, peaks: Mask) -> "RateRegression":
        """Fit the regression to the original data, starting from a constant rate."""
        columns, column_names = _covariates(predictors)
        basis = orthogonalise(columns)
        names = [f"logit_rate_{column_names[column]}" for column in basis.kept] + ["rate"]
        start = np.zeros(len(names))
        start[_INTERCEPT_PLACE] = np.log(peaks.sum() / np.sum(~peaks))
        unfitted = cls(names, start, basis, x=np.empty((0, len(basis.kept))))
        tally = unfitted.tally(predictors, peaks)
        (estimate,) = unfitted.fit(tally)
        return replace(unfitted, estimate=estimate, x=tally.x)

    def patterns(self, predictors: Predictors) -> tuple[Array, Indices]:
        """Number the distinct rows of the covariates, by splitting the rows on one column after another."""
        columns, _ = _covariates(predictors)
        pattern_of_row = np.zeros(len(columns), dtype=np.intp)
        _, *after_intercept = self.basis.kept
        for column in after_intercept:
            codes, distinct = pd.factorize(columns[:, column])
            pattern_of_row, _ = pd.factorize(pattern_of_row * len(distinct) + codes)
        _, first_rows = np.unique(pattern_of_row, return_index=True)
        return np.asfortranarray(self.basis(columns[first_rows])), pattern_of_row

    def chances(self, params: Array, new: Predictors) -> Array:
        columns, _ = _covariates(new)
        return _inverse_logit(linear_predictor(params[:, _COEFFICIENTS], columns[:, self.basis.kept]))

    def fit(self, tally: Tally) -> Array:
        """Maximise each resample's likelihood, from our estimate. A coefficient that it does not determine is NaN."""
        to_original = self.basis.to_original
        start = dense(np.linalg.solve(to_original, self.estimate[_COEFFICIENTS]))
        coefficients = np.empty((len(tally.peaks), len(start)))
        for resample, (peaks, rows) in enumerate(zip(tally.peaks, tally.rows, strict=True)):
            coefficients[resample] = to_original @ _maximise(tally.x, dense(peaks), dense(rows), start)
            is_present = rows > 0
            if not is_present.all():
                is_undetermined = _undetermined(tally.x[is_present], to_original)
                coefficients[resample, is_undetermined] = np.nan
        return np.column_stack([coefficients, tally.rates])

    def shown(self, params: Array) -> Array:
        """Replace each stand-in by plus or minus infinity, or by NaN if it could be any number at the limit."""
        places = slice(-len(self.names), RATE)  # Those of our coefficients, counted from the end.
        coefficients = self._on_orthogonal_columns(params[:, places])
        logit_bounds = np.abs(coefficients) @ np.abs(self.x).max(axis=0)  # They are quick, and clear most resamples.
        shown = params.copy()
        for resample in np.flatnonzero(logit_bounds > _AT_A_LIMIT):
            logits = self.x @ coefficients[resample]
            far = np.abs(logits) > _AT_A_LIMIT
            if far.any():
                # The free directions move only the far patterns, and `outwards` tells how much further out.
                free = null_space(self.x[~far])
                outwards = (np.sign(logits[far, None]) * self.x[far]) @ free
                pulls = _pulls(self.basis.to_original, free)
                shown[resample, places] += infinite_signs(outwards, pulls)  # It is 0 for one that stays finite.
        return shown

    def covariances(self, tally: Tally, params: Array) -> Array:
        """Invert each resample's information, and extend it to the rate by the delta method."""
        n_rows = tally.rows.sum(axis=1)
        coefficients = self._on_orthogonal_columns(params[:, _COEFFICIENTS])
        covariances = np.empty((len(params), len(self.names), len(self.names)))
        for resample, rows in enumerate(tally.rows):
            chances = _inverse_logit(tally.x @ coefficients[resample])
            information = _weighted_products(tally.x, rows * chances * (1 - chances))
            # The intercept's column is all ones, so its row of the information is the slope of the expected peaks.
            slope_of_rate = information[_INTERCEPT_PLACE] / n_rows[resample]
            jacobian = np.vstack([self.basis.to_original, slope_of_rate])
            covariances[resample] = jacobian @ _pseudo_inverse(information) @ jacobian.T
        covariances[np.isnan(params).any(axis=1)] = np.nan
        return covariances

    def _on_orthogonal_columns(self, coefficients: Array) -> Array:
        """Convert rows of the user's coefficients, with 0 for any that is NaN."""
        return np.asarray(np.nan_to_num(coefficients) @ np.linalg.inv(self.basis.to_original).T)


def _covariates(predictors: Predictors) -> tuple[Array, list[str]]:
    """Return an intercept, the columns of every formula and the offset, with their names. Some may repeat others."""
    columns = [np.ones(len(predictors.offset))]
    names = [INTERCEPT]
    for x, column_names in predictors.matrices:
        columns.append(x)
        names += column_names
    return np.column_stack([*columns, predictors.offset]), [*names, "offset"]


def _weighted_products(x: Array, weights: Array) -> Array:
    """Return X'WX, where W has the weights on its diagonal."""
    return np.asarray((x.T * weights) @ x)


def _pseudo_inverse(information: Array) -> Array:
    return np.asarray(np.linalg.pinv(information, _NO_INFORMATION, hermitian=True))


def _pulls(to_original: Array, free: Array) -> Array:
    """Tell how each column of `free` moves each user's coefficient, as a share of the most that any direction does."""
    return np.asarray(to_original @ free / np.linalg.norm(to_original, axis=1, keepdims=True))


def _undetermined(x: Array, to_original: Array) -> Mask:
    """Tell which of the user's coefficients can change while the chance of no row of `x` does."""
    pulls = _pulls(to_original, null_space(x))
    return np.asarray(np.linalg.norm(pulls, axis=1) > tol.NEGLIGIBLE)


def _maximise(x: Array, peaks: Array, rows: Array, start: Array) -> Array:
    """Fit the coefficients of `x` to one resample's counts by Newton's method. They are NaN if it does not converge."""
    coefficients = start
    largest_entries = np.abs(x).max(axis=0)
    for _ in range(_MOST_STEPS):
        chances = _inverse_logit(x @ coefficients)
        expected = rows * chances
        score = (peaks - expected) @ x
        information = _weighted_products(x, expected * (1 - chances))
        step = _pseudo_inverse(information) @ score
        largest_change = np.abs(step) @ largest_entries
        # A step leaves an error of about its length in standard errors, times its largest change in a logit.
        squared_error = (step @ score) * min(largest_change, 1) ** 2
        if squared_error < tol.CONVERGED:
            return np.asarray(coefficients + step)
        if largest_change > _SAFE_CHANGE:
            before = _loglik(x @ coefficients, peaks, rows)
            while _loglik(x @ (coefficients + step), peaks, rows) < before - tol.NO_GAIN:
                step /= 2
        coefficients = coefficients + step
    return np.full_like(start, np.nan)


def _inverse_logit(logits: Array) -> Array:
    """Return 1 / (1 + exp(-logits)). This is several times quicker than SciPy's `expit`."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-logits)))


def _loglik(logits: Array, peaks: Array, rows: Array) -> float:
    """Return the binomial log-likelihood of each pattern's peaks among its rows, summed, and without its constant."""
    return float(peaks @ logits - rows @ np.logaddexp(0, logits))
