"""A generalised mixed model's deviance, from a foreign package's deviance function.

The words are lme4's. *Theta* has the Cholesky factor of the random effects' covariance, and *beta* is the fixed
effects. The *modes* are the spherical random effects at their conditional optimum, and the *pivots* are the squared
diagonal of the Cholesky factor of their information. `n_agq` is the number of quadrature points. A *point* is what a
search moves: theta and, unless `n_agq` is 0, beta.

By Laplace's approximation, a cluster's *share* of the deviance is the sum of its rows' residual deviances, its squared
modes and the logarithms of its pivots. A resample gives each cluster a weight. Its deviance is the weighted sum of the
shares, if the deviance is *additive*.

A resample is *separated* if its predictors fit some responses perfectly, so that its best beta is infinite. That needs
responses at an *end* of their range, such as counts of 0. The *screen* is a plain regression that flags such resamples.
The search holds a large *stand-in* for such a beta, and the direction in which that lies is the resample's *escape*.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core import Array, Mask, dense
from ...engine.outcomes import OK
from ...engine.protocol import Cost
from ...models.glmm.infinite import FlaggedBatch
from ...models.glmm.quadrature import Quadrature
from ...models.glmm.separation import Screen
from ...models.glmm.stand_ins import STAND_IN, SeparationStandIns
from ...models.mixed.deviance import BatchDeviance, Deviance, Values
from ...models.mixed.fingerprints import ClusterTerms
from ...models.mixed.layout import Layout
from ...models.mixed.scaled import Scaled
from ...models.mixed.states import COVARIANCE, FIXED, Profiled, States
from ...models.mixed.sums import ClusterSums
from ...optimise.differences import NOISY, Precision
from .function import Evaluated, ForeignFunction, for_each_resample, one_at_a_time
from .interface import Builder, Evaluation, OtherRows

# With these links lme4 finds the modes by Newton's method, so its deviance is smooth enough for one-sided differences.
_CANONICAL_LINKS = {("binomial", "logit"), ("poisson", "log")}
# A search with a canonical link has this precision. The step is in standard errors, and is long enough to outweigh
# lme4's rounding. A search stops when the squared length of its next move, in standard errors, is below the tolerance.
_ONE_SIDED = Precision(step=4e-3, central=False, tolerance=2e-5)
# With any other link the deviance is rougher, so a search takes central differences.
_CENTRAL = replace(NOISY, tolerance=1e-5)
# At a stand-in for infinity, the absolute values of the standardised beta sum to far more than this.
_ORDINARY_BETA = 100.0
# The weight of a row that is left out. With none at all, lme4 could not factor the fixed effects' information.
_NEXT_TO_NO_WEIGHT = 1e-10
_NANOSECONDS_A_ROW = 1000  # Each row is taken to add at least this much to the cost of a call.
_MOST_POINTS_AT_LEAST_COST = 4  # Beyond this many quadrature points, a row's cost grows in proportion to their number.


class Shares(NamedTuple):
    """One call of the foreign function, and each cluster's share of the Laplace deviance that follows from it."""

    evaluation: Evaluation
    of_clusters: Array
    """Each cluster's share of the deviance."""


class DevianceAndSigma(NamedTuple):
    """One resample's deviance at one point, and the sigma that goes with it."""

    deviance: float
    sigma: float
    """The square root of the dispersion. A family without a free dispersion has it fixed at 1."""


class ForeignGeneralised(Deviance):
    """The deviance of a generalised mixed model, whose random effects a foreign package integrates out."""

    is_built_in = False
    is_approximate = True

    def __init__(self, builder: Builder, quadrature: Quadrature, data: Scaled, layout: Layout) -> None:
        super().__init__(data, layout)
        family = quadrature.family
        self.builder = builder
        self.quadrature = quadrature
        self.screen = Screen(data, family.canonical, layout.fixed.basis)
        build = partial(builder.generalised, n_agq=quadrature.n_agq, start=layout.covariance.is_variance)
        self.function = ForeignFunction(build, data, layout)
        self.precision = _ONE_SIDED if (family.name, family.link) in _CANONICAL_LINKS else _CENTRAL
        # A dispersion, or a beta that is profiled out, ties the clusters together. Quadrature leaves no shares to read.
        self.additive = quadrature.n_agq == 1 and not quadrature.has_sigma
        if self.screen.ends.exist:
            self.separation = SeparationStandIns(data, layout)

    @property
    def cost(self) -> Cost:
        """The cost of one evaluation, which grows with the number of quadrature points."""
        multiple = max(self.quadrature.n_agq / _MOST_POINTS_AT_LEAST_COST, 1)
        return self.function.cost(_NANOSECONDS_A_ROW * multiple)

    def on(self, data: Scaled) -> Deviance:
        """Make the same deviance for another data set."""
        return type(self)(self.builder, self.quadrature, data, self.layout)

    def shares(self, point: Array, y: Array, cluster_weights: Array | None = None) -> Shares:
        """Call the foreign function at a point, for the response `y`.

        If `cluster_weights` are given, the share of a cluster whose weight is 0 may be wrong.
        """
        function = self.function
        theta = point[self.layout.in_point[COVARIANCE]]
        if self.quadrature.n_agq == 0:  # The foreign function finds beta together with the modes.
            evaluation = function(theta, y)
        else:
            beta = point[self.layout.in_point[FIXED]]
            evaluation = self._evaluate_with_beta(theta, beta, y, cluster_weights)
        penalised = function.sum_rows(evaluation.residuals) + function.squared_modes(evaluation)
        return Shares(evaluation, penalised + function.log_determinants(evaluation))

    def _evaluate_with_beta(self, theta: Array, beta: Array, y: Array, cluster_weights: Array | None) -> Evaluation:
        """Call the foreign function at theta and beta. Any effect that the data does not determine is taken as 0."""
        is_kept = self.function.kept
        beta = np.where(is_kept, beta, 0.0)
        other_rows = self._rows_at_a_limit(beta, y, cluster_weights)
        foreign_beta = beta[is_kept]
        if other_rows is not None:
            foreign_beta = np.zeros_like(foreign_beta)  # The offset of those rows has its effect.
        evaluation = self.function(np.concatenate([theta, foreign_beta]), y, other_rows)
        return evaluation._replace(beta=beta)

    def _rows_at_a_limit(self, beta: Array, y: Array, cluster_weights: Array | None) -> OtherRows | None:
        """Give offsets and weights that take the place of a `beta` that stands in for infinity, or None for any other.

        The foreign function cannot go on at such a beta. But the rows that it fits perfectly add nothing to the
        deviance, so they keep their own offset and get next to no weight. So do the rows of any cluster whose weight
        is 0. Every other row has beta's effect added to its offset.
        """
        if np.abs(beta).sum() < _ORDINARY_BETA:
            return None
        data = self.data
        moves = data.x @ beta
        sides = self.screen.ends.sides(y)  # It is 1 for a response at the upper end, -1 at the lower, and otherwise 0.
        moves_towards_response = moves * sides
        (typical_x,) = self.screen.sums.scales  # This is the root mean square of the entries of x.
        half_way_to_stand_in = STAND_IN * typical_x / 2
        is_left_out = moves_towards_response > half_way_to_stand_in
        if not is_left_out.any():
            return None
        if cluster_weights is not None:
            is_left_out |= cluster_weights[data.clusters] == 0
        return OtherRows(
            offset=np.where(is_left_out, data.offset, data.offset + moves),
            weights=np.where(is_left_out, _NEXT_TO_NO_WEIGHT, data.weights),
            start=np.zeros(len(y)),
        )

    def deviance_and_sigma(self, shares: Shares, weights: Array, y: Array) -> DevianceAndSigma:
        """Give one resample's deviance and sigma, from the `shares` of its response. Without a dispersion, sigma is 1.

        The clusters' `weights` are used only if the deviance is `additive`. Otherwise each resample has its own data.
        """
        evaluation = shares.evaluation
        if self.quadrature.has_sigma:
            assert evaluation.squares is not None
            penalised_squares = evaluation.squares.sum() + evaluation.modes @ evaluation.modes
            return DevianceAndSigma(evaluation.deviance, sigma=np.sqrt(penalised_squares / len(y)))
        if self.quadrature.n_agq > 1:
            return DevianceAndSigma(evaluation.deviance, sigma=1.0)
        return DevianceAndSigma(float(weights @ shares.of_clusters), sigma=1.0)

    def regular(self, weights: Array) -> Mask:
        """Tell which resamples are not separated, and determine every coefficient."""
        screened = self.screen(weights, self.data.y[None])
        # The screen's regression `stops` at some coefficients, with NaN for any that a resample does not determine.
        lacks_a_coefficient = np.isnan(screened.stops).any(axis=1)
        return (screened.faults == OK) & ~lacks_a_coefficient

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch of weights over the clusters, or of new responses."""
        resamples = for_each_resample(self.data, weights, responses)
        weights = resamples.weights
        basis = self.layout.fixed.basis  # It takes beta to the coefficients of the user's own columns.
        table_of_responses = np.array(resamples.responses)
        screened = self.screen(weights, table_of_responses)
        is_determined = np.isfinite(screened.stops)
        flagged = FlaggedBatch(self, self.screen, screened.faults.copy(), weights, table_of_responses)

        def evaluate_one(resample: int, point: Array) -> Evaluated:
            """Evaluate one resample at one point."""
            y = resamples.responses[resample]
            shares = self.shares(point, y, weights[resample])
            deviance, sigma = self.deviance_and_sigma(shares, weights[resample], y)
            coefficients = np.where(is_determined[resample], basis @ shares.evaluation.beta, np.nan)
            profiled = Profiled(coefficients[None], np.array([sigma]))
            values = Values(np.array([deviance]), profiled)
            return Evaluated(values, shares.evaluation.warning)

        batch = one_at_a_time(evaluate_one, screened.faults, len(basis))
        return replace(batch, find_escapes=flagged.escapes)

    def cluster_terms(self, state: States) -> ClusterTerms:
        """Make the function from beta and sigma to each cluster's negative log-likelihood, at the state's theta."""
        theta = self.layout.covariance.to_point(state)

        def terms(beta: Array, sigma: float) -> Array:
            """Give each cluster's term. Sigma is not used, since the shares do not depend on it."""
            (point,) = self.layout.joined_points({FIXED: beta[None], COVARIANCE: theta})
            return self._half_shares(point)

        return terms

    def cluster_sums(self) -> ClusterSums | None:
        """Give the negative log-likelihood as a sum over clusters, or None if it is not one."""
        return ClusterSums(self._half_shares) if self.additive else None

    def _half_shares(self, point: Array) -> Array:
        """Give each cluster's negative log-likelihood for the original response, up to a constant."""
        return self.shares(point, self.data.y).of_clusters / 2

    def modes(self, point: Array) -> Array:
        """Give the modes for the original response at a point, in our own order."""
        in_foreign_order = self.shares(point, self.data.y).evaluation.modes
        our_order = np.argsort(self.function.places)  # `places` has our place for each foreign effect.
        return dense(in_foreign_order[our_order])
