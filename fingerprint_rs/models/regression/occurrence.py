"""How often peaks come: their share of the rows, and a logistic regression of being a peak on any covariates.

A *peak* is a row whose value is over a threshold, and the *rate* is the share of all rows that are peaks. A *pattern*
is one distinct row of the covariates. Rows with the same pattern are alike, so a resample is known by its *tally*: how
many rows and how many peaks it has of each.

A coefficient's optimum is infinite if some patterns have no peaks, or nothing else. The search then stops at a large
number, which *stands in* for infinity. Searches use *orthogonal* columns, and the *user's* coefficients are those of
the original ones.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ...core import Array, Indices, Mask, dense, one_blas_thread, tolerances as tol
from ...formula.frame import INTERCEPT
from ..conditioning import Basis, orthogonalise
from ..curves import linear_predictor
from ..design import NamedMatrix, Predictors
from ..free_directions import infinite_signs, null_space

RATE = -1
"""The place of the rate, both among the parameters of the occurrence and among all those of a threshold model."""
_COEFFICIENTS = slice(None, RATE)
_INTERCEPT_PLACE = 0  # The intercept is the first coefficient, on either kind of columns.
_AFTER_INTERCEPT = slice(1, None)

_MOST_STEPS = 200  # Newton's method gives up after so many steps, which is far more than reaching a limit takes.
_SAFE_CHANGE = 1.0  # A Newton step that changes no logit by more than this always raises the likelihood.
_NO_INFORMATION = 1e-13  # Rounding leaves this share of the greatest information in a direction that no row informs.
_AT_A_LIMIT = 18.0  # Newton's method takes a logit past this where its optimum is infinite, as in a season of no peaks.


class Patterns(NamedTuple):
    """The distinct rows of some data's covariates."""

    x: Array
    """The design, as patterns x orthogonal columns."""
    of_row: Indices
    """The number of each row's pattern."""

    def tally(self, peaks: Mask) -> "Tally":
        """Count the peaks and the rows of each pattern, as a batch of one resample."""
        n_peaks = dense(np.bincount(self.of_row, weights=peaks))
        n_rows = dense(np.bincount(self.of_row))
        return Tally(self.x, n_peaks[None], n_rows[None])


class Tally(NamedTuple):
    """The peaks and the rows of some resamples, counted for each pattern of covariates."""

    x: Array
    """The design, as patterns x orthogonal columns."""
    peaks: Array
    """The numbers of peaks, as resamples x patterns."""
    rows: Array
    """The numbers of rows, as resamples x patterns."""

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
    def patterns(self, predictors: Predictors) -> Patterns:
        """Find the patterns of some data."""

    @abstractmethod
    def chances(self, params: Array, new: Predictors) -> Array:
        """Return the chance of being a peak, as rows of parameters x new rows, or with one column for all."""

    @abstractmethod
    def fit(self, tally: Tally) -> Array:
        """Return the fits, as resamples x parameters. A coefficient that a resample's rows do not determine is NaN."""

    def shown(self, params: Array) -> Array:
        """Replace each stand-in by what it stands for, in rows of parameters that end with ours."""
        return params

    @abstractmethod
    def covariances(self, tally: Tally, params: Array) -> Array:
        """Return the covariances of the estimates, as resamples x parameters x parameters."""


class ConstantRate(Occurrence):
    """Every row has the same chance of being a peak. So there is one pattern, and the rate is the only parameter."""

    is_constant = True

    @classmethod
    def of(cls, peaks: Mask) -> "ConstantRate":
        return cls(["rate"], np.array([peaks.mean()]))

    def patterns(self, predictors: Predictors) -> Patterns:
        n_rows = len(predictors.offset)
        return Patterns(x=np.empty((1, 0)), of_row=np.zeros(n_rows, dtype=np.intp))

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
    """The basis that makes the covariates' columns orthogonal. The first column is the intercept."""
    x: Array
    """The original data's patterns x orthogonal columns."""

    @classmethod
    @one_blas_thread()
    def of(cls, predictors: Predictors, peaks: Mask) -> "RateRegression":
        """Fit the regression to the original data, starting from a constant rate."""
        columns, column_names = _covariates(predictors)
        basis = orthogonalise(columns)
        names = [f"logit_rate_{column_names[column]}" for column in basis.kept] + ["rate"]
        start = np.zeros(len(basis.kept))
        start[_INTERCEPT_PLACE] = np.log(peaks.sum() / np.sum(~peaks))
        patterns = _find_patterns(columns, basis)
        (estimate,) = _fit_tally(patterns.tally(peaks), basis.to_original, start)
        return cls(names, estimate, basis, patterns.x)

    def patterns(self, predictors: Predictors) -> Patterns:
        return _find_patterns(_covariates(predictors).matrix, self.basis)

    def chances(self, params: Array, new: Predictors) -> Array:
        columns = _covariates(new).matrix
        return _inverse_logit(linear_predictor(params[:, _COEFFICIENTS], columns[:, self.basis.kept]))

    def fit(self, tally: Tally) -> Array:
        """Maximise each resample's likelihood, from our estimate. A coefficient that it does not determine is NaN."""
        return _fit_tally(tally, self.basis.to_original, self.estimate[_COEFFICIENTS])

    def shown(self, params: Array) -> Array:
        """Replace each stand-in by plus or minus infinity, or by NaN if it could be any number at the limit."""
        places = slice(-len(self.names), RATE)  # The places of our coefficients, counted from the end.
        coefficients = self._on_orthogonal_columns(params[:, places])
        # A bound on the size of each resample's logits is quick to compute, and shows that most have no stand-in.
        logit_bounds = np.abs(coefficients) @ np.abs(self.x).max(axis=0)
        shown = params.copy()
        for resample in np.flatnonzero(logit_bounds > _AT_A_LIMIT):
            logits = self.x @ coefficients[resample]
            far = np.abs(logits) > _AT_A_LIMIT
            if far.any():
                # The free directions move only the far patterns, and `outwards` tells how much further out.
                free = null_space(self.x[~far])
                outwards = (np.sign(logits[far, None]) * self.x[far]) @ free
                pulls = _pulls(self.basis.to_original, free)
                limits = infinite_signs(outwards, pulls)  # The entry is 0 for a coefficient that stays finite.
                fitted = params[resample, places]
                is_stand_in = (limits != 0) & ~np.isnan(fitted)
                shown[resample, places] = np.where(is_stand_in, limits, fitted)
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


def _find_patterns(columns: Array, basis: Basis) -> Patterns:
    """Number the distinct rows of the covariates' `columns`, by splitting the rows on one column after another."""
    pattern_of_row = np.zeros(len(columns), dtype=np.intp)
    for column in basis.kept[_AFTER_INTERCEPT]:
        codes, distinct = pd.factorize(columns[:, column])
        pair_codes = pattern_of_row * len(distinct) + codes  # Each pair of a pattern and a value has its own code.
        pattern_of_row, _ = pd.factorize(pair_codes)
    _, first_rows = np.unique(pattern_of_row, return_index=True)
    return Patterns(np.asfortranarray(basis(columns[first_rows])), pattern_of_row)


def _fit_tally(tally: Tally, to_original: Array, user_start: Array) -> Array:
    """Fit each resample from these user's coefficients, and return its coefficients followed by its rate."""
    start = dense(np.linalg.solve(to_original, user_start))
    coefficients = np.empty((len(tally.peaks), len(start)))
    for resample, (peaks, rows) in enumerate(zip(tally.peaks, tally.rows, strict=True)):
        coefficients[resample] = to_original @ _maximise(tally.x, dense(peaks), dense(rows), start)
        is_present = rows > 0
        if not is_present.all():
            is_undetermined = _undetermined(tally.x[is_present], to_original)
            coefficients[resample, is_undetermined] = np.nan
    return np.column_stack([coefficients, tally.rates])


def _covariates(predictors: Predictors) -> NamedMatrix:
    """Return an intercept, the columns of every formula and the offset, with their names. Some may repeat others."""
    columns = [np.ones(len(predictors.offset))]
    names = [INTERCEPT]
    for x, column_names in predictors.matrices:
        columns.append(x)
        names += column_names
    return NamedMatrix(np.column_stack([*columns, predictors.offset]), [*names, "offset"])


def _weighted_products(x: Array, weights: Array) -> Array:
    """Return X'WX, where W has the weights on its diagonal."""
    return np.asarray((x.T * weights) @ x)


def _pseudo_inverse(information: Array) -> Array:
    """Invert an information matrix, in the directions that some row informs."""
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
