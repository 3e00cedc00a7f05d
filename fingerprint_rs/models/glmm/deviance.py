"""The deviance of a generalised mixed model, on our own kernels."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import Array, Indices, Mask, dense
from ...engine.outcomes import OK
from ...families.zero_inflation import ZeroInflated
from ..mixed.deviance import BatchDeviance, Deviance, Values
from ..mixed.fingerprints import ClusterTerms
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from ..mixed.states import COEFFICIENTS, COVARIANCE, FAMILY, FIXED, Profiled, States
from . import rows
from .further import Further
from .infinite import FlaggedBatch
from .limits import PredictorLimits
from .screening import Screening
from .stand_ins import SeparationStandIns
from .thresholds import Categories, ThresholdLimits

_WORTH_MERGING = 0.85
_TWO_MODES = (
    "A level's zeros may come from the zero-inflation or from its random effects, and where both are as likely, "
    "Laplace's approximation breaks down. Try fewer random effects, or no zi."
)


class LaplaceDeviance(Deviance):
    """`n_agq` is lme4's nAGQ. The determinant has the `expected` curvature, or else the observed."""

    is_approximate = True
    n_evaluations = 8

    def __init__(self, data: Scaled, layout: Layout, further: Further, n_agq: int, expected: bool) -> None:
        super().__init__(data, layout)
        self.further, self.family, self.n_agq, self.expected = further, further.family, n_agq, expected
        self.formulas = rows.formulas(self.family, further.varying, expected, further.saturated)
        self.screen = Screening(data, further, layout.coefficients.basis)
        x, offset, self.prior, columns = map(self._ordered, (data.x, data.offset, data.weights, data.others))
        # The trials are one more input, whose coefficient is 1.
        roles = np.append(further.roles, np.full(len(columns) - len(further.roles), len(further.bases)))
        self.constants: tuple[Any, ...] = x, offset, self.prior, columns, roles
        self._own_responses = self._responses(data.y[None])
        if isinstance(self.family, ZeroInflated) and data.factors and not self.family.continuous:
            self.advice = _TWO_MODES
        if self.family.ordered or self.screen.screen.ends.exist:
            self.separation = SeparationStandIns(data, layout, len(further.origin) if self.family.ordered else 0)
        if self.family.ordered:
            self.limits = ThresholdLimits(further.origin, layout)
        elif self.family.limits is not None:
            self.limits = PredictorLimits(further, data, layout)
            self.is_slow_from_opposite_signs = not self.family.has_trials  # So it is for counts and amounts.

    @property
    @abstractmethod
    def order(self) -> Indices:
        """In which the kernel takes the rows."""

    def _ordered(self, part: Array) -> Array:
        return dense(part[self.order].T)

    @property
    def _row_cost(self) -> float:
        """Nanoseconds for a row's formulas, once."""
        family = self.family
        return (4 if family.link in ("logit", "log") else 25) * len(family.parameters)

    @property
    def _is_canonical(self) -> bool:
        return type(self.family.canonical) is type(self.family) and self.family.link in ("logit", "log")

    @property
    def _screens_itself(self) -> bool:
        """The regression that looks for separation is the model itself."""
        return self._is_canonical and not self.data.factors

    @property
    def _loops(self) -> tuple[int, ...]:
        """Addresses are others in each process."""
        n_others = len(self.family.parameters) - 1
        return *rows.addresses(*self.formulas), n_others, n_others + self.family.reads_trials

    def on(self, data: Scaled) -> "LaplaceDeviance":
        return type(self)(data, self.layout, self.further, self.n_agq, self.expected)

    @cached_property
    def _merged(self) -> "LaplaceDeviance":
        """For the data's own response. With factors for predictors, many rows of a cluster are alike."""
        if (data := self.data.merged(_WORTH_MERGING)) is None:
            return self
        twin = self.on(data)
        vars(twin)["_merged"] = twin
        return twin

    def _responses(self, responses: Array) -> tuple[Array, Array]:
        ordered = dense(np.take(responses, self.order, axis=1))
        return ordered, rows.least_terms(self.family, ordered, self.prior)

    def regular(self, weights: Array) -> Mask:
        if self._merged is not self:
            return self._merged.regular(weights)
        faults, absent, categories = self.screen(weights, self.data.y[None])
        return (faults == OK) & ~np.isnan(absent).any(axis=1) & (categories is None or ~categories.lacking)

    @abstractmethod
    def _starts(self, n: int) -> Array:
        """Modes of 0 for n resamples."""

    @abstractmethod
    def _run(self, data: Any, which: Indices, *parameters: Any, terms: Array | None = None) -> tuple[Array, ...]:
        """As `one_factor.evaluate`; and where beta is profiled out, the factors that `Values` has."""

    def _coefficients(self, which: Indices, changes: Array, categories: Categories | None) -> Array:
        """The kernels' `others`."""
        if categories is not None:
            return categories.table(which, changes)
        found = np.ones((len(changes), len(self.constants[-1])))
        found[:, : changes.shape[1]] = self.further.origin + changes
        return found

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        if responses is None and self._merged is not self:
            return self._merged.of(weights)
        given = self._own_responses if responses is None else self._responses(responses)
        responses = self.data.y[None] if responses is None else responses
        faults, ends, categories = self.screen(weights, responses)
        flagged = FlaggedBatch(self, self.screen.screen, faults.copy(), weights, responses, self.further, categories)
        layout = self.layout
        modes = self._starts(len(faults))
        data = *given, dense(weights), modes
        absent = 0 * ends
        to_user = dense(layout.coefficients.basis.T)

        def evaluate(which: Indices, points: Array, slack: float = 0.0) -> Values:
            by_block = layout.as_points(points)
            changes = by_block[FAMILY]
            others = self._coefficients(which, changes, categories)
            values, in_beta, in_others, in_root, *schurs = self._run(
                data, which, dense(by_block[FIXED]), others, layout.roots(points), slack
            )
            in_family = (
                in_others[:, : changes.shape[1]] if categories is None else categories.gradient(which, in_others)
            )
            gradient = layout.joined_points(
                {FIXED: in_beta, FAMILY: in_family, COVARIANCE: layout.covariance.packed(in_root)}
            )
            if layout.fixed.is_profiled:  # The kernel finds them with the modes, and keeps them after those.
                coefficients = modes[which, modes.shape[1] - layout.fixed.size :]
            else:
                coefficients = by_block[COEFFICIENTS]
            profiled = Profiled(combine(coefficients, to_user) + absent[which], np.ones(len(which)))
            return Values(2 * values, profiled, 2 * gradient, *schurs)

        settle = partial(self.limits.settle, weights) if isinstance(self.limits, PredictorLimits) else None
        roughly = partial(evaluate, slack=rows.SLACK) if self.n_agq < 2 else None
        return BatchDeviance(
            evaluate, faults, roughly=roughly, settle=categories.settle if categories else settle,
            nearer=ends if self._screens_itself else None, find_escapes=flagged.escapes,
        )  # fmt: skip

    def _once(self, beta: Array, root: Array) -> tuple[Array, Array]:
        """Each cluster's term, and the modes, on the original data."""
        weights, first, p = np.ones((1, self.data.n_clusters)), np.zeros(1, dtype=np.intp), self.data.x.shape[1]
        modes, terms = self._starts(1), np.empty(self.data.n_clusters)
        others = self._coefficients(first, beta[None, p:], self._own_categories)
        data, parameters = (*self._own_responses, weights, modes), (dense(beta[None, :p]), others, dense(root[None]))
        self._run(data, first, *parameters, 0.0, terms=terms)
        return terms, modes.ravel()

    @cached_property
    def _own_categories(self) -> Categories | None:
        return self.screen(np.ones((1, self.data.n_clusters)), self.data.y[None]).categories

    def cluster_terms(self, state: States) -> ClusterTerms:
        root = self.layout.covariance.root(state.psi[0])
        return lambda beta, sigma: self._merged._once(beta, root)[0]  # noqa: SLF001

    def modes(self, point: Array) -> Array:
        return self._once(point[self.layout.in_point[COEFFICIENTS]], self.layout.roots(point[None])[0])[1]
