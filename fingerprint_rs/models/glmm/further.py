"""A family's parameters beyond the mean: dispersions and zero-inflations with their designs, or ordered thresholds.

Each such parameter but a threshold has a *further predictor*, which is its own design times some coefficients. A
predictor's *role* is its number among the further ones. The coefficients and thresholds are the layout's block of
`FamilyParameters`.

The *user's* coefficients are those that are reported, for the designs' original columns. The *kernels'* are for
orthogonal columns. As for the fixed effects, the search moves changes from those of the *baseline*, which is the fit
without random effects.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...families.base import Family
from ...formula.frame import INTERCEPT
from ..conditioning import Basis, block_diagonal, full_rank_basis
from ..curves import linear_predictor
from ..design import Design, NamedMatrix, Predictors
from ..mixed.coefficients import FamilyParameters
from ..mixed.scaling import Baseline, Scaling
from ..parameter_names import coefficient_name, constant_name, is_logarithm, threshold_name

ALL_ROWS = slice(None)
_FURTHER_PARAMETERS = slice(1, None)  # The places of the further ones among a family's parameters, after the mean.


class _Predictor(NamedTuple):
    """One further predictor. Each field is its part of the field of `Further` that has the like name."""

    names: list[str]
    is_logged: bool
    origin: Array
    basis: Basis
    gain: float
    varies: bool


@dataclass(frozen=True)
class Further:
    """The further parameters of one model. Thresholds have no predictors, so for them the fields of those are empty."""

    family: Family
    names: tuple[str, ...]
    """The name of each coefficient, or of each threshold."""
    is_logged: tuple[bool, ...]
    """For each coefficient, whether users see its exponential."""
    origin: Array
    """The baseline's coefficients, on the kernels' scale."""
    roles: Indices
    """The predictor that each coefficient feeds."""
    bases: tuple[Basis, ...] = ()
    """For each predictor, what takes its design to the kernels' columns."""
    gains: tuple[float, ...] = ()
    """For each predictor, the factor that takes the family's own version of it to the one that is reported. It is 1
    but for a dispersion that varies between rows, whose coefficients are reported on glmmTMB's scale."""
    varying: tuple[bool, ...] = ()
    """For each predictor, whether its design is anything but an intercept."""
    trials: Array | None = None
    """Each row's number of trials, if the family's density reads that."""
    saturated: bool = False
    """Whether some factor has at least as many random effects as there are rows."""

    @classmethod
    def of(cls, family: Family, design: Design, baseline: Baseline) -> "Further":
        """Describe the further parameters that a family has in this design."""
        response = design.response
        if family.ordered:
            thresholds = tuple(threshold_name(lower, upper) for lower, upper in pairwise(response.levels))
            return cls(
                family=family,
                names=thresholds,
                is_logged=tuple(False for _ in thresholds),
                origin=baseline.further,
                roles=np.empty(0, np.intp),
            )

        n_predictors = len(family.parameters[_FURTHER_PARAMETERS])
        predictors = [_predictor(family, design, baseline, role) for role in range(n_predictors)]
        names: list[str] = []
        is_logged: list[bool] = []
        origin = np.empty(0)
        for predictor in predictors:
            names.extend(predictor.names)
            is_logged.extend(predictor.is_logged for _ in predictor.names)
            origin = np.append(origin, predictor.origin)
        n_coefficients = [len(each.origin) for each in predictors]
        n_effects = [len(each.labels) * len(each.effect_names) for each in design.predictors.groupings]
        return cls(
            family=family,
            names=tuple(names),
            is_logged=tuple(is_logged),
            origin=origin,
            roles=np.repeat(np.arange(len(predictors)), n_coefficients),
            bases=tuple(each.basis for each in predictors),
            gains=tuple(each.gain for each in predictors),
            varying=tuple(each.varies for each in predictors),
            trials=np.maximum(response.counted_trials, 1) if family.reads_trials else None,
            saturated=bool(max(n_effects, default=0) >= np.count_nonzero(response.weights)),
        )

    @property
    def inputs_vary(self) -> tuple[bool, ...]:
        """For each further predictor of the family's formula, whether it differs between rows, as thresholds do."""
        if self.family.ordered:
            return tuple(True for _ in self.family.parameters[_FURTHER_PARAMETERS])
        return self.varying

    def extend(self, scaling: Scaling, shift: Array) -> Scaling:
        """Give the scaling that also has these parameters' columns, and their block if there are any.

        The kernels' columns of the fixed effects are centred. With no intercept to absorb that, every threshold moves
        with those effects: the user's is the kernels' plus `shift` times them. For any other family `shift` is 0.
        """
        if not self.names:
            return replace(scaling, others=self.columns)
        if self.family.ordered:
            to_user = np.eye(len(self.names))
        else:
            predictors = zip(self.gains, self.bases, strict=True)
            to_user = block_diagonal([gain * basis.to_original for gain, basis in predictors])
        fixed = scaling.layout.fixed
        from_fixed = np.broadcast_to(shift, (len(self.names), fixed.size))
        block = FamilyParameters(
            names=self.names,
            fixed=fixed,
            origin=to_user @ self.origin + shift @ scaling.baseline.beta,
            basis=np.hstack([from_fixed, to_user]),
            is_logged=np.array(self.is_logged),
            are_thresholds=self.family.ordered,
        )
        return scaling.with_block(block, self.columns)

    def designs(self, predictors: Predictors) -> dict[str, Array]:
        """Return each further predictor's design by its name, without the columns that follow from others."""
        matrices = _matrices(self.family, predictors)
        designs = {}
        for role, basis in enumerate(self.bases):
            designs[name_of(self.family, role)] = matrices[role].matrix[:, basis.kept]
        return designs

    def from_glmmtmb(self, coefficients: Array, predictors: Predictors) -> Array:
        """Convert rows of glmmTMB's further coefficients to the user's, before any exponential is taken.

        glmmTMB has a coefficient for every column of each design, and its own scale for the dispersion.
        """
        if not self.bases:
            return coefficients
        matrices = _matrices(self.family, predictors)
        converted = []
        first_column = 0
        for role, basis in enumerate(self.bases):
            is_dispersion = name_of(self.family, role) == "log_dispersion"
            glmmtmb_gain = self.family.dispersion_gain if is_dispersion else 1.0
            kept = first_column + np.array(basis.kept)
            converted.append(coefficients[:, kept] * self.gains[role] / glmmtmb_gain)
            first_column += matrices[role].matrix.shape[1]
        return np.hstack(converted)

    def columns(self, predictors: Predictors) -> Array:
        """Return the kernels' columns as rows x coefficients, followed by a column of any trials."""
        matrices = _matrices(self.family, predictors)
        columns = []
        for role, basis in enumerate(self.bases):
            columns.append(basis(matrices[role].matrix))
        if self.trials is not None:
            columns.append(self.trials)
        if not columns:
            return np.empty((len(predictors.fixed), 0))
        return np.column_stack(columns)

    def values(self, coefficients: Array, predictors: Predictors, rows: Indices | slice = ALL_ROWS) -> list[Array]:
        """Compute each further predictor, or each threshold, for several sets of the user's coefficients.

        Those are sets x coefficients. Each result is sets x the `rows` of data if it varies, and otherwise sets x 1.
        """
        if self.family.ordered:
            return [coefficients[:, [j]] for j in range(len(self.names))]
        values = []
        for role, x in enumerate(self.designs(predictors).values()):
            role_coefficients = coefficients[:, self.roles == role] / self.gains[role]
            if self.varying[role]:
                values.append(linear_predictor(role_coefficients, x[rows]))
            else:
                values.append(role_coefficients)
        return values


def name_of(family: Family, role: int) -> str:
    """Return the name of a further predictor."""
    return family.parameters[_FURTHER_PARAMETERS][role]


def _predictor(family: Family, design: Design, baseline: Baseline, role: int) -> _Predictor:
    """Describe one further predictor.

    A constant one is reported as a parameter, such as `dispersion`. But a zero-inflation always has coefficients.
    """
    name = name_of(family, role)
    x, columns = _matrices(family, design.predictors)[role]
    labels = [coefficient_name(name, column) for column in columns]
    basis, names = full_rank_basis(x[design.response.weights > 0], labels)
    kept_columns = [columns[column] for column in basis.kept]
    varies = kept_columns != [INTERCEPT]
    shows_coefficients = varies or (family.zero_inflated and name == "zi")
    # The kernels' columns are scaled by a natural change in the predictor, which is called its reach.
    reach = baseline.further_reach[role]
    # The columns are orthogonal with mean square 1, so their means are the coefficients that best give a constant 1.
    origin = basis(x).mean(axis=0) * baseline.further[role] / reach
    return _Predictor(
        names=names if shows_coefficients else [constant_name(name)],
        is_logged=is_logarithm(name) and not shows_coefficients,
        origin=origin,
        basis=basis.times(reach),
        gain=family.dispersion_gain if varies and name == "log_dispersion" else 1.0,
        varies=varies,
    )


def _matrices(family: Family, predictors: Predictors) -> tuple[NamedMatrix, ...]:
    """Return each further predictor's design with its columns' names. If none was given, each is an intercept."""
    if predictors.others:
        return predictors.others
    intercept = NamedMatrix(np.ones((len(predictors.offset), 1)), [INTERCEPT])
    return tuple(intercept for _ in family.parameters[_FURTHER_PARAMETERS])
