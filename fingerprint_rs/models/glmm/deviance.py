"""The deviance of a generalised mixed model, as our own kernels compute it.

`LaplaceDeviance` does what is the same for any grouping factors. It *screens* each batch of resamples for those that
may have no finite optimum, hands the kernel its arguments, and turns the kernel's half deviance into the `Values` that
the search needs. Its subclasses in `structures` each call one kernel. `arguments` describes what those take.

The *further* parameters are the family's beyond the mean, such as a dispersion or thresholds. The *modes* are the
likeliest random effects, on the scale where they are standard normal. The *baseline* is the fit without random effects.
A *point* is what a search moves: the *coefficients*, which are the fixed effects and the further parameters, and then
the root of the effects' covariance. The *kernels'* coefficients are for orthogonal columns, and the *user's* are those
that are reported.

An optimum may be at infinity in two ways. The fixed effects run off if a resample is *separated*, so that they can fit
some rows perfectly. A further parameter may have a *limit*, as when a negative binomial is Poisson. In both cases a
large number *stands in* for infinity.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, dense
from ...engine.outcomes import OK
from ..mixed.deviance import BatchDeviance, Deviance, Values
from ..mixed.fingerprints import ClusterTerms
from ..mixed.infinities import Settle
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from ..mixed.states import COEFFICIENTS, COVARIANCE, FAMILY, FIXED, Profiled, States
from . import rows
from .arguments import Batch, Evaluation, Request, Responses, RowData
from .further import Further
from .infinite import FlaggedBatch
from .limits import PredictorLimits
from .screening import Screening
from .stand_ins import SeparationStandIns
from .thresholds import Categories, ThresholdLimits

_WORTH_MERGING = 0.85
"""Rows that are alike are merged if that leaves at most this share of them."""
_CANONICAL_LINKS = ("logit", "log")  # The links of logistic and Poisson regression.
# About how long a row's formulas take for each of the family's parameters, with one of those links and with any other.
_CANONICAL_NANOSECONDS = 4
_OTHER_NANOSECONDS = 25
_TWO_MODES = (
    "A level's zeros may come from the zero-inflation or from its random effects, and where both are as likely, "
    "Laplace's approximation breaks down. Try fewer random effects, or no zi."
)


class KernelOutput(NamedTuple):
    """What one call of a kernel gives."""

    evaluation: Evaluation
    schurs: Array | None = None
    """For each point, the Cholesky factor of the curvature in the profiled fixed effects, if the kernel can profile."""


class _AtPoint(NamedTuple):
    """What the kernel finds for the original data at one point."""

    terms: Array
    """Each cluster's term of half the deviance."""
    modes: Array
    """The modes, in the kernel's order."""


@dataclass(frozen=True)
class _PreparedBatch:
    """What every evaluation of one batch needs."""

    batch: Batch
    categories: Categories | None
    """The categories that each resample has, or None if the response is not ordered."""
    is_determined: Mask
    """Whether a resample determines each of the user's coefficients, as resamples x coefficients."""
    to_user: Array
    """A row of the kernels' coefficients times this matrix is the user's."""


class LaplaceDeviance(Deviance):
    """The deviance with the random effects integrated out by Laplace's approximation, or by adaptive quadrature.

    `n_agq` is lme4's nAGQ. The determinant has the `expected` curvature, or else the observed.
    """

    is_approximate = True
    n_evaluations = 8  # A refit takes about this many evaluations.

    def __init__(self, data: Scaled, layout: Layout, further: Further, n_agq: int, *, expected: bool) -> None:
        super().__init__(data, layout)
        family = further.family
        self.further = further
        self.family = family
        self.n_agq = n_agq
        self.expected = expected
        self.formulas = rows.formulas(family, further.inputs_vary, expected=expected, saturated=further.saturated)
        self.screening = Screening(data, further, layout.coefficients.basis)
        self.row_data = self._make_row_data()
        self._original_responses = self._for_kernel(data.y[None])
        self._predictor_limits: PredictorLimits | None = None

        if family.zero_inflated and data.factors and not family.continuous:
            self.advice = _TWO_MODES
        if family.ordered:
            n_thresholds = len(further.origin)
            self.separation = SeparationStandIns(data, layout, n_thresholds)
            self.limits = ThresholdLimits(further.origin, layout)
            return
        can_be_separated = self.screening.screen.ends.exist
        if can_be_separated:
            self.separation = SeparationStandIns(data, layout)
        if family.limits is not None:
            self._predictor_limits = PredictorLimits(further, data, layout)
            self.limits = self._predictor_limits
            # For counts and amounts, a search from fixed effects of the wrong sign takes very long to come back.
            self.is_slow_from_opposite_signs = not family.has_trials

    @property
    @abstractmethod
    def order(self) -> Indices:
        """The order in which the kernel takes the rows."""

    @abstractmethod
    def _zero_modes(self, n_resamples: int) -> Array:
        """Make the `modes` of a new `Batch`, which are all 0."""

    @abstractmethod
    def _run(self, batch: Batch, request: Request) -> KernelOutput:
        """Call the kernel. Return its evaluation, and Cholesky factors of the curvature in any profiled effects.

        The fixed effects are *profiled* if they are found together with the modes, as for `n_agq` 0.
        """

    def _ordered(self, by_row: Array) -> Array:
        """Put an array's rows in the kernel's order, and make them its last axis."""
        return dense(by_row[self.order].T)

    def _make_row_data(self) -> RowData:
        """Arrange for the kernel what all resamples share."""
        data = self.data
        further_columns = self._ordered(data.others)
        # Any numbers of trials are the last column. They are one more input, whose coefficient is 1.
        n_trial_columns = len(further_columns) - len(self.further.roles)
        n_further_predictors = len(self.further.bases)
        trial_roles = np.full(n_trial_columns, n_further_predictors)  # A role is the number of an input.
        return RowData(
            x=self._ordered(data.x),
            offset=self._ordered(data.offset),
            prior=self._ordered(data.weights),
            further_columns=further_columns,
            roles=np.append(self.further.roles, trial_roles),
            has_thresholds=self.family.ordered,
        )

    def _for_kernel(self, responses: Array) -> Responses:
        """Arrange resamples x rows of responses for the kernel."""
        ordered = dense(np.take(responses, self.order, axis=1))
        return Responses(ordered, rows.least_terms(self.family, ordered, self.row_data.prior))

    @property
    def _row_functions(self) -> rows.RowFunctions:
        """The compiled formulas of a row. They are not kept, since their addresses differ from process to process."""
        return rows.compiled(self.formulas, reads_trials=self.family.reads_trials)

    @property
    def _row_nanoseconds(self) -> float:
        """About how long it takes to compute one row's formulas once."""
        per_parameter = _CANONICAL_NANOSECONDS if self.family.link in _CANONICAL_LINKS else _OTHER_NANOSECONDS
        return per_parameter * len(self.family.parameters)

    @property
    def _is_canonical(self) -> bool:
        """Whether this is a logistic or a Poisson model, in which the observed curvature is the expected one."""
        family = self.family
        is_own_canonical = family.canonical is not None and family.canonical.name == family.name
        return is_own_canonical and family.link in _CANONICAL_LINKS

    @property
    def _screens_itself(self) -> bool:
        """Whether the regression that looks for separation is the model itself."""
        return self._is_canonical and not self.data.factors

    def on(self, data: Scaled) -> "LaplaceDeviance":
        """Make the same kind of deviance for other data."""
        return type(self)(data, self.layout, self.further, self.n_agq, expected=self.expected)

    @cached_property
    def _merged(self) -> "LaplaceDeviance | None":
        """The same deviance with rows that are alike merged, or None if too few are.

        With factors for predictors, many rows of a cluster are alike. It serves only for the data's own response.
        """
        merged_data = self.data.merged(_WORTH_MERGING)
        if merged_data is None:
            return None
        merged = self.on(merged_data)
        merged._merged = None  # noqa: SLF001  (It has nothing more to merge.)
        return merged

    def regular(self, weights: Array) -> Mask:
        """Tell which resamples pass the screen, determine every coefficient, and have every category if ordered."""
        if self._merged is not None:
            return self._merged.regular(weights)
        screened = self.screening(weights, self.data.y[None])
        lacks_a_coefficient = np.isnan(screened.coefficients).any(axis=1)
        are_regular: Mask = (screened.faults == OK) & ~lacks_a_coefficient
        if screened.categories is not None:
            are_regular &= ~screened.categories.lacking
        return are_regular

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Screen a batch, and make its deviance. Each evaluation starts from the modes that the last one found."""
        if responses is None and self._merged is not None:
            return self._merged.of(weights)
        if responses is None:
            kernel_responses = self._original_responses
            responses = self.data.y[None]
        else:
            kernel_responses = self._for_kernel(responses)

        screened = self.screening(weights, responses)
        faults = screened.faults
        categories = screened.categories
        flagged = FlaggedBatch(self, self.screening.screen, faults.copy(), weights, responses, self.further, categories)
        prepared = _PreparedBatch(
            batch=Batch(kernel_responses, dense(weights), self._zero_modes(len(faults))),
            categories=categories,
            is_determined=np.isfinite(screened.coefficients),
            to_user=dense(self.layout.coefficients.basis.T),
        )
        evaluate = partial(self._evaluate, prepared)
        is_laplace = self.n_agq <= 1
        return BatchDeviance(
            evaluate,
            faults,
            roughly=partial(evaluate, slack=rows.SLACK) if is_laplace else None,
            settle=self._settle(weights, categories),
            nearer=screened.coefficients if self._screens_itself else None,  # They are then good starts.
            find_escapes=flagged.escapes,
        )

    def _settle(self, weights: Array, categories: Categories | None) -> Settle | None:
        """Return what moves a batch's stopped searches on to the limits of the further parameters, if there are any."""
        if categories is not None:
            return categories.settle
        if self._predictor_limits is None:
            return None
        return partial(self._predictor_limits.settle, weights)

    def _evaluate(
        self, prepared: _PreparedBatch, resamples: Indices, points: Array, slack: float = rows.NO_SLACK
    ) -> Values:
        """Evaluate the deviance of some resamples of a batch, at a point for each. `slack` allows rough modes."""
        layout = self.layout
        categories = prepared.categories
        by_block = layout.as_points(points)
        further_changes = by_block[FAMILY]
        request = Request(
            resamples=resamples,
            betas=dense(by_block[FIXED]),
            further=self._further_coefficients(resamples, further_changes, categories),
            roots=layout.roots(points),
            slack=slack,
            wants_terms=False,
        )
        output = self._run(prepared.batch, request)
        evaluation = output.evaluation

        # A name such as `in_family` is that of the gradient in those parameters.
        if categories is None:
            n_further = further_changes.shape[1]
            in_family = evaluation.in_further[:, :n_further]  # This leaves out any trials' column.
        else:
            in_family = categories.gradient(resamples, evaluation.in_further)
        in_covariance = layout.covariance.packed(evaluation.in_root)
        gradient = layout.joined_points({FIXED: evaluation.in_beta, FAMILY: in_family, COVARIANCE: in_covariance})

        if layout.fixed.is_profiled:  # The kernel finds the fixed effects with the modes, and keeps them after those.
            modes = prepared.batch.modes
            n_effects = modes.shape[1] - layout.fixed.size
            coefficients = modes[resamples, n_effects:]
        else:
            coefficients = by_block[COEFFICIENTS]
        converted = combine(coefficients, prepared.to_user)
        users_coefficients = np.where(prepared.is_determined[resamples], converted, np.nan)
        sigmas = np.ones(len(resamples))  # These families have no residual scale to multiply the covariance by.
        return Values(2 * evaluation.values, Profiled(users_coefficients, sigmas), 2 * gradient, output.schurs)

    def _further_coefficients(self, resamples: Indices, changes: Array, categories: Categories | None) -> Array:
        """Make the `further` of a `Request`, from each point's changes to the baseline's further coefficients."""
        if categories is not None:
            return categories.table(resamples, changes)
        coefficients = np.ones((len(changes), len(self.row_data.roles)))  # Any trials' column keeps its 1.
        n_further = changes.shape[1]
        coefficients[:, :n_further] = self.further.origin + changes
        return coefficients

    def _at_point(self, coefficients: Array, root: Array) -> _AtPoint:
        """Return each cluster's term of half the deviance, and the modes, for the original data at one point."""
        n_fixed = self.data.x.shape[1]
        only_resample = np.zeros(1, dtype=np.intp)
        each_cluster_once = np.ones((1, self.data.n_clusters))
        batch = Batch(self._original_responses, each_cluster_once, self._zero_modes(n_resamples=1))
        betas = coefficients[None, :n_fixed]
        further_changes = coefficients[None, n_fixed:]
        request = Request(
            resamples=only_resample,
            betas=dense(betas),
            further=self._further_coefficients(only_resample, further_changes, self._original_categories),
            roots=dense(root[None]),
            slack=rows.NO_SLACK,
            wants_terms=True,
        )
        evaluation = self._run(batch, request).evaluation
        return _AtPoint(evaluation.terms, batch.modes.ravel())

    @cached_property
    def _original_categories(self) -> Categories | None:
        """Which categories the original data has, if its response is ordered."""
        each_cluster_once = np.ones((1, self.data.n_clusters))
        return self.screening(each_cluster_once, self.data.y[None]).categories

    def cluster_terms(self, state: States) -> ClusterTerms:
        """Make the function that gives each cluster's term at the state's covariance. There is no sigma to use."""
        (covariance_entries,) = state.psi  # There is just one state.
        root = self.layout.covariance.root(covariance_entries)

        def terms_at(coefficients: Array, sigma: float) -> Array:
            deviance = self if self._merged is None else self._merged
            return deviance._at_point(coefficients, root).terms  # noqa: SLF001

        return terms_at

    def modes(self, point: Array) -> Array:
        """Give the modes for the original data at a point, in the kernel's order."""
        coefficients = point[self.layout.in_point[COEFFICIENTS]]
        (root,) = self.layout.roots(point[None])
        return self._at_point(coefficients, root).modes
