"""How often peaks come: their share of the rows, and a logistic regression of being a peak on any covariates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core import Array, Indices, Mask, dense, one_blas_thread, tolerances as tol
from ...formula.frame import INTERCEPT
from ..conditioning import Basis, orthogonalise
from ..curves import linear_predictor
from ..design import Predictors
from ..free_directions import infinite_signs, null_space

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


def _covariates(given: Predictors) -> tuple[Array, list[str]]:
    """An intercept, the columns of every formula, and the offset. Some may repeat others."""
    columns = [np.ones(len(given.offset)), *(x for x, _ in given.matrices), given.offset]
    names = [INTERCEPT, *(name for _, own in given.matrices for name in own), "offset"]
    return np.column_stack(columns), names


@dataclass(frozen=True)
class Occurrence:
    """Its parameters are the regression's coefficients, of which a constant rate has none, and then `rate`."""

    names: list[str]
    estimate: Array
    basis: Basis | None = None
    """Of the covariates, if the rate depends on them."""
    x: Array | None = None
    """Then also the original data's `patterns`."""

    @classmethod
    def constant(cls, peaks: Mask) -> "Occurrence":
        return cls(["rate"], np.array([peaks.mean()]))

    @classmethod
    @one_blas_thread()
    def regression(cls, given: Predictors, peaks: Mask) -> "Occurrence":
        columns, names = _covariates(given)
        basis = orthogonalise(columns)
        start = np.zeros(len(basis.kept) + 1)
        start[0] = np.log(peaks.sum() / np.sum(~peaks))
        unfitted = cls([*(f"logit_rate_{names[column]}" for column in basis.kept), "rate"], start, basis)
        tally = unfitted.tally(given, peaks)
        return replace(unfitted, estimate=unfitted.fit(tally)[0], x=tally.x)

    def patterns(self, given: Predictors) -> tuple[Array, Indices]:
        """The distinct rows of the orthogonal columns, and each row's place among them."""
        codes = np.zeros(len(given.offset), dtype=np.intp)
        if self.basis is None:
            return np.empty((1, 0)), codes
        columns = _covariates(given)[0]
        for column in self.basis.kept[1:]:
            own, values = pd.factorize(columns[:, column])
            codes = pd.factorize(codes * len(values) + own)[0]
        first = np.unique(codes, return_index=True)[1]
        return np.asfortranarray(self.basis(columns[first])), codes

    def tally(self, given: Predictors, peaks: Mask) -> Tally:
        """Count one data set."""
        x, codes = self.patterns(given)
        return Tally(x, dense(np.bincount(codes, peaks))[None], dense(np.bincount(codes))[None])

    def rates(self, params: Array, new: Predictors) -> Array:
        """The chance of being a peak, as rows of parameters x new rows. A constant rate has one column for all."""
        if self.basis is None:
            return params[:, -1:]
        return _chances(linear_predictor(params[:, :-1], _covariates(new)[0][:, self.basis.kept]))

    def fit(self, tally: Tally) -> Array:
        """Resamples x parameters. A coefficient that a resample's rows do not determine is NaN."""
        shares = tally.peaks.sum(axis=1) / tally.rows.sum(axis=1)
        if self.basis is None:
            return shares[:, None]
        to_original = self.basis.to_original
        start = dense(np.linalg.solve(to_original, self.estimate[:-1]))
        coefficients = np.empty((len(shares), len(start)))
        for resample, (peaks, rows) in enumerate(zip(tally.peaks, tally.rows, strict=True)):
            coefficients[resample] = to_original @ _maximise(tally.x, dense(peaks), dense(rows), start)
            if not rows.all():
                coefficients[resample, _undetermined(tally.x[rows > 0], to_original)] = np.nan
        return np.column_stack([coefficients, shares])

    def shown(self, params: Array) -> Array:
        """Rows of parameters that end with these. A coefficient that only stands in for its limit is made that."""
        if self.basis is None or self.x is None:
            return params
        own = slice(-len(self.names), -1)
        to_original = self.basis.to_original
        coefficients = np.nan_to_num(params[:, own]) @ np.linalg.inv(to_original).T
        shown = params.copy()
        for row in np.flatnonzero(np.abs(coefficients) @ np.abs(self.x).max(axis=0) > _AT_A_LIMIT):
            logits = self.x @ coefficients[row]
            far = np.abs(logits) > _AT_A_LIMIT
            if far.any():
                free = null_space(self.x[~far])
                outwards = np.sign(logits[far, None]) * self.x[far] @ free
                shown[row, own] += infinite_signs(outwards, _pulls(to_original, free))
        return shown

    def covariances(self, tally: Tally, params: Array) -> Array:
        """Resamples x parameters x parameters."""
        n_rows, rate = tally.rows.sum(axis=1), params[:, -1]
        if self.basis is None:
            return np.asarray((rate * (1 - rate) / n_rows)[:, None, None])
        to_original = self.basis.to_original
        coefficients = np.nan_to_num(params[:, :-1]) @ np.linalg.inv(to_original).T
        covariances = np.empty((len(params), len(self.names), len(self.names)))
        for resample, rows in enumerate(tally.rows):
            chances = _chances(tally.x @ coefficients[resample])
            information = _products(tally.x, rows * chances * (1 - chances))
            # The first column is all ones, so the information's first row is the slope of the expected peaks.
            slopes = np.vstack([to_original, information[0] / n_rows[resample]])
            covariances[resample] = slopes @ _inverse(information) @ slopes.T
        covariances[np.isnan(params).any(axis=1)] = np.nan
        return covariances


def _products(x: Array, weights: Array) -> Array:
    """X'WX."""
    return np.asarray((x.T * weights) @ x)


def _inverse(matrix: Array) -> Array:
    return np.asarray(np.linalg.pinv(matrix, _NO_INFORMATION, hermitian=True))


def _pulls(to_original: Array, free: Array) -> Array:
    """How each of the `free` directions moves each coefficient, as a share of the most that any direction does."""
    return np.asarray(to_original @ free / np.linalg.norm(to_original, axis=1, keepdims=True))


def _undetermined(x: Array, to_original: Array) -> Mask:
    """The coefficients that can change while the chance of no row of `x` does."""
    return np.asarray(np.linalg.norm(_pulls(to_original, null_space(x)), axis=1) > tol.NEGLIGIBLE)


def _maximise(x: Array, peaks: Array, rows: Array, start: Array) -> Array:
    """Newton's method for one resample. The result is NaN if it does not converge."""
    coefficients, reach = start, np.abs(x).max(axis=0)
    for _ in range(_MOST_STEPS):
        chances = _chances(x @ coefficients)
        expected = rows * chances
        score = (peaks - expected) @ x
        step = _inverse(_products(x, expected * (1 - chances))) @ score
        largest_change = np.abs(step) @ reach
        # A step leaves an error of about its length in standard errors, times its largest change in a logit.
        if (step @ score) * min(largest_change, 1) ** 2 < tol.CONVERGED:
            return np.asarray(coefficients + step)
        if largest_change > _SAFE_CHANGE:
            before = _loglik(x @ coefficients, peaks, rows)
            while _loglik(x @ (coefficients + step), peaks, rows) < before - tol.NO_GAIN:
                step /= 2
        coefficients = coefficients + step
    return np.full_like(start, np.nan)


def _chances(logits: Array) -> Array:
    """It is several times quicker than SciPy's `expit`."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-logits)))


def _loglik(logits: Array, peaks: Array, rows: Array) -> float:
    return float(peaks @ logits - rows @ np.logaddexp(0, logits))
