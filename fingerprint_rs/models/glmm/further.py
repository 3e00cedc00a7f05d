"""A family's parameters beyond the mean: dispersions and zero-inflations with their designs, or ordered thresholds.

They are the layout's `FamilyParameters`. As for the fixed effects, the kernels' coefficients are changes from the
baseline's, which is the fit without random effects.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Indices
from ...families.base import Family
from ...formula.frame import INTERCEPT
from ..conditioning import Basis, block_diagonal, full_rank_basis
from ..curves import linear_predictor
from ..design import Design, Predictors
from ..mixed.coefficients import FamilyParameters
from ..mixed.scaling import Baseline, Scaling
from ..parameter_names import coefficient_name, constant_name, is_logarithm, threshold_name


class _Predictor(NamedTuple):
    """One further predictor. The fields are its parts of those of `Further`."""

    names: list[str]
    is_logged: bool
    origin: Array
    basis: Basis
    gain: float
    varies: bool


@dataclass(frozen=True)
class Further:
    family: Family
    names: tuple[str, ...]
    is_logged: tuple[bool, ...]
    """For each coefficient, whether users see its exponential."""
    origin: Array
    """The baseline's coefficients, on the kernels' scale."""
    roles: Indices
    """The predictor that each coefficient feeds. Thresholds have none."""
    bases: tuple[Basis, ...] = ()
    gains: tuple[float, ...] = ()
    """For each predictor, the user's over the family's."""
    varying: tuple[bool, ...] = ()
    trials: Array | None = None
    saturated: bool = False
    """Some factor has an effect for every row."""

    @classmethod
    def of(cls, family: Family, design: Design, baseline: Baseline) -> "Further":
        """Describe the further parameters that a family has in this design."""
        response = design.response
        if family.ordered:
            thresholds = tuple(threshold_name(lower, upper) for lower, upper in pairwise(response.levels))
            return cls(family, thresholds, (False,) * len(thresholds), baseline.further, np.empty(0, np.intp))
        predictors = [_predictor(family, design, baseline, role) for role in range(len(family.parameters) - 1)]
        n_effects = [len(each.labels) * len(each.effect_names) for each in design.predictors.groupings]
        return cls(
            family=family,
            names=tuple(name for each in predictors for name in each.names),
            is_logged=tuple(each.is_logged for each in predictors for _ in each.names),
            origin=np.concatenate([np.empty(0), *(each.origin for each in predictors)]),
            roles=np.repeat(np.arange(len(predictors)), [len(each.origin) for each in predictors]),
            bases=tuple(each.basis for each in predictors),
            gains=tuple(each.gain for each in predictors),
            varying=tuple(each.varies for each in predictors),
            trials=np.maximum(response.counted_trials, 1) if family.reads_trials else None,
            saturated=bool(max(n_effects, default=0) >= np.count_nonzero(response.weights)),
        )

    def extend(self, scaling: Scaling, shift: Array) -> Scaling:
        """Give the scaling that also has these parameters' columns, and their block if there are any.

        `shift` takes the kernels' fixed effects to what centring their columns takes from each threshold.
        """
        if not self.names:
            return replace(scaling, others=self.columns)
        if self.family.ordered:
            to_user = np.eye(len(self.names))
        else:
            predictors = zip(self.gains, self.bases, strict=True)
            to_user = block_diagonal([gain * basis.to_original for gain, basis in predictors])
        fixed = scaling.layout.fixed
        block = FamilyParameters(
            names=self.names,
            fixed=fixed,
            origin=to_user @ self.origin + shift @ scaling.baseline.beta,
            basis=np.hstack([np.broadcast_to(shift, (len(self.names), fixed.size)), to_user]),
            is_logged=np.array(self.is_logged),
            are_thresholds=self.family.ordered,
        )
        return scaling.with_block(block, self.columns)

    def designs(self, predictors: Predictors) -> dict[str, Array]:
        """The user's, by the name of their predictor."""
        given = zip(self.family.parameters[1:], _matrices(self.family, predictors), self.bases, strict=False)
        return {name: x[:, basis.kept] for name, (x, _), basis in given}

    def from_glmmtmb(self, coefficients: Array, predictors: Predictors) -> Array:
        """Rows of the user's linear coefficients, from those of every column of each design on glmmTMB's scale."""
        found, first = [], 0
        given = zip(
            self.family.parameters[1:], _matrices(self.family, predictors), self.bases, self.gains, strict=False
        )
        for name, (x, _), basis, gain in given:
            theirs = self.family.dispersion_gain if name == "log_dispersion" else 1.0
            found.append(coefficients[:, first + np.array(basis.kept)] * gain / theirs)
            first += x.shape[1]
        return np.hstack(found) if found else coefficients

    def columns(self, predictors: Predictors) -> Array:
        """Rows x coefficients, on the kernels' scale; and then any trials."""
        designs = [basis(x) for basis, (x, _) in zip(self.bases, _matrices(self.family, predictors), strict=False)]
        return np.column_stack([predictors.fixed[:, :0], *designs, *(() if self.trials is None else [self.trials])])

    def values(self, coefficients: Array, predictors: Predictors, rows: Any = slice(None)) -> list[Array]:
        """From rows of the user's coefficients to each predictor or threshold, for some rows of data or for all."""
        if self.family.ordered:
            return [coefficients[:, [j]] for j in range(len(self.names))]
        found = []
        for role, x in enumerate(self.designs(predictors).values()):
            own = coefficients[:, self.roles == role] / self.gains[role]
            found.append(linear_predictor(own, x[rows]) if self.varying[role] else own)
        return found


def _predictor(family: Family, design: Design, baseline: Baseline, role: int) -> _Predictor:
    """Describe one further predictor. `role` is its number among those."""
    name = family.parameters[1 + role]
    x, columns = _matrices(family, design.predictors)[role]
    labels = [coefficient_name(name, column) for column in columns]
    basis, names = full_rank_basis(x[design.response.weights > 0], labels)
    varies = [columns[column] for column in basis.kept] != [INTERCEPT]
    shows_coefficients = varies or (name == "zi" and bool(family.limits))
    reach = baseline.further_reach[role]
    return _Predictor(
        names=names if shows_coefficients else [constant_name(name)],
        is_logged=is_logarithm(name) and not shows_coefficients,
        origin=basis(x).mean(axis=0) * baseline.further[role] / reach,
        basis=basis.times(reach),
        gain=family.dispersion_gain if varies and name == "log_dispersion" else 1.0,
        varies=varies,
    )


def _matrices(family: Family, predictors: Predictors) -> tuple[tuple[Array, list[str]], ...]:
    """Without any, all are constant."""
    return predictors.others or ((np.ones((len(predictors.offset), 1)), [INTERCEPT]),) * (len(family.parameters) - 1)
