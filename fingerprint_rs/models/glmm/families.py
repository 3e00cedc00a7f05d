"""The distributions and links of generalised mixed models, and how their responses are written."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from ...core.arrays import Array, dense
from ...formula.frame import ModelFrame
from ...formula.syntax import Call, Expression, deparse
from ...formula.variables import is_logical
from ..mixed.deviance import Deviance
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from .deviance import QuadratureDeviance
from .rows import LOG, LOGIT, PROBIT, saturated_terms

LINKS = {"binomial": {"logit": LOGIT, "probit": PROBIT}, "poisson": {"log": LOG}}
"""The compiled families. The first link is the default."""


@dataclass(frozen=True)
class Pilot:
    """A fit without random effects."""

    coefficients: Array
    information: float
    """The mean working weight."""
    reach: float = 1.0
    """A change in the linear predictor that changes the mean by about its own size."""


class Family(Protocol):
    """A distribution and link, with the means of computing the deviance. Equal families have comparable deviances."""

    @property
    def name(self) -> str: ...

    @property
    def link(self) -> str: ...

    @property
    def n_agq(self) -> int: ...

    @property
    def has_sigma(self) -> bool: ...

    def mean(self, eta: Array) -> Array: ...

    def pilot(self, x: Array, y: Array, weights: Array, offset: Array) -> Pilot: ...

    def saturated_loglik(self, y: Array, weights: Array, trials: Array) -> float:
        """What the deviance leaves out."""

    def deviance(self, data: Scaled, layout: Layout) -> Deviance: ...


@dataclass(frozen=True)
class Compiled:
    name: str
    link: str
    n_agq: int

    has_sigma = False

    def mean(self, eta: Array) -> Array:
        from scipy.special import expit, ndtr

        return dense({"logit": expit, "probit": ndtr, "log": np.exp}[self.link](eta))

    def pilot(self, x: Array, y: Array, weights: Array, offset: Array) -> Pilot:
        """A few steps of weighted least squares. It is only an origin, and need not converge."""
        binomial, stretch = self.name == "binomial", 1.7 if self.link == "probit" else 1.0
        mean = (y + np.average(y, weights=weights)) / 2
        eta = np.log(mean / (1 - mean) if binomial else mean)
        for _ in range(5):
            variance = np.maximum(mean * (1 - mean) if binomial else mean, 1e-8)
            working = eta - stretch * offset + np.clip((y - mean) / variance, -50, 50)
            left = x.T * (weights * variance)
            coefficients = np.linalg.lstsq(left @ x, left @ working, rcond=None)[0]
            eta = np.clip(x @ coefficients + stretch * offset, -30, 30)
            mean = 1 / (1 + np.exp(-eta)) if binomial else np.exp(eta)
        return Pilot(coefficients / stretch, float(np.mean(weights * variance)) * stretch**2)

    def saturated_loglik(self, y: Array, weights: Array, trials: Array) -> float:
        from scipy.special import gammaln

        least = saturated_terms(LINKS[self.name][self.link], y, weights).sum()
        if self.name == "poisson":
            return float(-least - weights @ gammaln(y + 1))
        # As in R: without counts of trials, the weights are those counts.
        n = trials if (trials > 1).any() else weights
        whole, successes = np.round(n), np.round(n * y)
        choices = gammaln(whole + 1) - gammaln(successes + 1) - gammaln(whole - successes + 1)
        return float(-least + np.sum(weights / np.where(n > 0, n, 1) * choices))

    def deviance(self, data: Scaled, layout: Layout) -> Deviance:
        return QuadratureDeviance(data, layout, LINKS[self.name][self.link], self.n_agq)


def binomial_response(frame: ModelFrame, response: Expression) -> tuple[Array, Array | None]:
    """Proportions, and the trials if they are given by cbind(successes, failures)."""
    if isinstance(response, Call) and response.function == "cbind":
        if len(response.args) != 2:
            raise ValueError(f"{deparse(response)} must have two columns: cbind(successes, failures).")
        successes, failures = (frame.numeric(part, "response") for part in response.args)
        for part, counts in zip(response.args, (successes, failures), strict=True):
            check_counts(counts, deparse(part), frame.index)
        return successes / np.maximum(successes + failures, 1), successes + failures
    value = frame.evaluate(response)
    if not isinstance(value, pd.Categorical) or is_logical(value):
        return frame.numeric(response, "response"), None
    factor = value[frame.rows].remove_unused_categories()
    if len(factor.categories) != 2:
        shown = ", ".join(map(repr, factor.categories[:5]))
        raise ValueError(f"The response {deparse(response)} must have two levels, but it has: {shown}.")
    return factor.codes.astype(np.float64), None


def check_counts(values: Array, name: str, index: pd.Index) -> None:
    if (bad := (values < 0) | (np.abs(values - np.round(values)) > 1e-6)).any():
        raise ValueError(f"{name} must hold counts, but row {index[bad.argmax()]} has {values[bad.argmax()]:g}.")
