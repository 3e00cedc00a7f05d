"""Where peaks occur among the rows, which the model's one rate does not tell."""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Mask, one_blas_thread, quietly, warn
from ..conditioning import Basis, orthogonalise
from ..design import Predictors

_WEAK_PENALTY = 100.0  # It only keeps the fit finite where a covariate tells the peaks from the rest.
_CLEAR, _NOTABLE = 0.01, 1.5  # A p-value, and a ratio of rates.


def _columns(given: Predictors) -> Array:
    return np.column_stack([np.ones(len(given.offset)), *(x for x, _ in given.matrices), given.offset])


@dataclass(frozen=True)
class Occurrence:
    """A logistic regression of being a peak on all the model's covariates."""

    basis: Basis
    coefficients: Array
    rate: float
    pvalue: float
    """Of the score test that the rate is constant."""

    @classmethod
    @one_blas_thread()
    def of(cls, given: Predictors, peaks: Mask) -> "Occurrence":
        from scipy.special import chdtrc
        from sklearn.linear_model import LogisticRegression

        x, rate = (basis := orthogonalise(columns := _columns(given)))(columns)[:, 1:], float(peaks.mean())
        with quietly():
            fit = LogisticRegression(C=_WEAK_PENALTY, solver="newton-cholesky").fit(x, peaks)
        score = np.sum(((peaks - rate) @ x) ** 2) / (len(x) * rate * (1 - rate))
        return cls(basis, np.append(fit.intercept_, fit.coef_), rate, float(chdtrc(x.shape[1], score)))

    def ratios(self, new: Predictors) -> Array:
        """Each row's chance of being a peak, over the rate."""
        from scipy.special import expit

        return np.asarray(expit(self.basis(_columns(new)) @ self.coefficients) / self.rate)

    def warn_if_unlike(self, new: Predictors) -> None:
        ratios = self.ratios(new)
        if self.pvalue < _CLEAR and len(far := ratios[(ratios > _NOTABLE) | (ratios < 1 / _NOTABLE)]):
            warn(
                f"At these covariates, peaks come about {far[0]:.2g} times as often as in the whole series. The model "
                f"has one rate for all rows, so the return level is too {'low' if far[0] > 1 else 'high'}. Fit such "
                "rows on their own, or fit a GEV with these covariates to the maxima."
            )
