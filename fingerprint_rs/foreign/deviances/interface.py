"""What a bridge supplies so that a foreign package can compute a mixed model's deviance.

The words are lme4's. *Theta* has the entries of the Cholesky factor of the random effects' covariance, and *beta* is
the fixed effects. The *modes*, u, are the spherical random effects at their conditional optimum, and *L* is the
Cholesky factor of their information. A *term* is some effects of one grouping factor that are correlated with each
other. The foreign package lists the random effects by term, then by level and then by effect.
"""

from typing import NamedTuple, Protocol

from ...core import Array, Indices, Mask
from ...families.base import Family


class TermMatrix(NamedTuple):
    """The data of one term."""

    codes: Indices
    """Each row's level, counted from 0."""
    z: Array
    """The values that the random effects multiply, as rows x effects."""


class Matrices(NamedTuple):
    """The data that a foreign deviance function is built on."""

    x: Array
    """The matrix of the fixed effects, as rows x effects. Its columns are independent."""
    y: Array
    weights: Array
    offset: Array
    terms: list[TermMatrix]


class OtherRows(NamedTuple):
    """What takes the place of a generalised model's own values for one evaluation. Each has a value for each row."""

    offset: Array
    weights: Array
    start: Array
    """The linear predictor from which the modes are searched."""


class Evaluation(NamedTuple):
    """What one call of a foreign deviance function gives."""

    deviance: float
    beta: Array
    modes: Array
    pivots: Array
    """The squares of the diagonal of L, which are called the *pivots*."""
    pivot_effects: Indices | None
    """The random effect to which each pivot belongs. It is None if they are in order."""
    residuals: Array
    """Each row's weighted residual in a linear model, and otherwise each row's share of the residual deviance."""
    squares: Array | None
    """Each row's squared weighted residual. Only a family with a dispersion needs them."""
    rzx: Array | None
    """The block of the joint Cholesky factor that is pivots x fixed effects. Only a linear model needs it."""
    warning: str | None
    """The first warning of the call, or None if it gave none."""


class Evaluator(Protocol):
    """A foreign deviance function for one data set. It raises a `ForeignError` if it fails."""

    def __call__(self, parameters: Array, y: Array | None, other_rows: OtherRows | None) -> Evaluation:
        """Evaluate it at `parameters`, which are theta and then beta, unless that is profiled out.

        If the response `y` is None, that of the last call is kept.
        """


class Builder(Protocol):
    """The builder of one family's foreign deviance functions. Other processes can use it only if it can be pickled."""

    def linear(self, matrices: Matrices, *, reml: bool) -> Evaluator:
        """Build a linear model's profiled deviance, or its REML criterion."""

    def generalised(self, matrices: Matrices, *, n_agq: int, start: Mask) -> Evaluator:
        """Build a generalised model's deviance with `n_agq` quadrature points.

        Theta starts at 1 in each entry for which `start` is true, and at 0 in the others.
        """


class PlainFit(NamedTuple):
    """A generalised linear model's fit, which has no random effects."""

    coefficients: Array
    information: float
    """The mean of the working weights."""
    natural_change: float
    """A typical change in the linear predictor that would change a mean by its own size."""


class FamilyFunctions(Protocol):
    """What else a generalised model needs to know of a foreign family."""

    def plain_fit(self, x: Array, y: Array, weights: Array, offset: Array) -> PlainFit:
        """Fit the model without its random effects."""

    def saturated_loglik(self, y: Array, weights: Array, trials: Array) -> float:
        """Give the log-likelihood where each row's mean is its response. It is asked only if there is no dispersion."""

    def built_in(self) -> Family | None:
        """Give our own family that is the same, if there is one."""
