"""A family's parameters beyond the mean: dispersions and zero-inflations with their designs, or ordered thresholds.

They follow the fixed effects in beta. There too the kernels' coefficients are changes from the pilot's.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import Array, Indices
from ...families.base import Family
from ...formula.frame import INTERCEPT
from ..conditioning import Basis, block_diagonal, full_rank_basis
from ..curves import linear_predictor
from ..design import Design, Predictors
from ..mixed.scaled import Scaling

_PREFIXES = {"log_dispersion": "disp"}  # As glmmTMB has it.


@dataclass(frozen=True)
class Further:
    family: Family
    names: tuple[str, ...]
    origin: Array
    """The pilot's coefficients, on the kernels' scale."""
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
    def of(cls, family: Family, design: Design, starts: Array, reach: Array) -> "Further":
        """From the pilot's value and reach for each predictor or threshold."""
        response = design.response
        if family.ordered:
            names = [f"{low}|{high}" for low, high in zip(response.levels, response.levels[1:], strict=False)]
            return cls(family, tuple(names), starts, np.empty(0, np.intp))
        names, origin, parts = [], [np.empty(0)], list[Any]()
        given = zip(family.parameters[1:], _matrices(family, design.predictors), starts, reach, strict=True)
        for name, (x, labels), start, scale in given:
            basis, labels = full_rank_basis(
                x[response.weights > 0], [f"{_PREFIXES.get(name, name)}_{label}" for label in labels]
            )
            varies = labels != [f"{_PREFIXES.get(name, name)}_{INTERCEPT}"]
            names += labels if varies or (name == "zi" and family.limits) else [name]
            origin.append(basis(x).mean(axis=0) * start / scale)
            gain = family.dispersion_gain if varies and name == "log_dispersion" else 1.0
            parts.append((basis.times(scale), gain, varies))
        roles = np.repeat(np.arange(len(parts)), [len(each) for each in origin[1:]])
        trials = np.maximum(response.counted_trials, 1) if family.reads_trials else None
        bases, gains, varying = zip(*parts, strict=True) if parts else ((), (), ())
        effects = [len(each.labels) * len(each.effect_names) for each in design.predictors.groupings]
        saturated = bool(max(effects, default=0) >= np.count_nonzero(response.weights))
        return cls(family, tuple(names), np.concatenate(origin), roles, bases, gains, varying, trials, saturated)

    def extend(self, scaling: Scaling, shift: Array) -> Scaling:
        """`shift` takes the kernels' fixed effects to what centring their columns takes from each threshold."""
        layout, p, ordered = scaling.layout, scaling.layout.n_fixed, self.family.ordered
        blocks = [gain * basis.to_original for gain, basis in zip(self.gains, self.bases, strict=True)]
        own = np.eye(len(self.names)) if ordered else block_diagonal(blocks)
        basis = block_diagonal([layout.beta_basis, own])
        basis[p:, :p] = shift
        logs = [p + j for j, name in enumerate(self.names) if not ordered and name in self.family.parameters]
        logs = [j for j in logs if self.names[j - p].startswith("log_")]
        names = tuple(name.removeprefix("log_") if p + j in logs else name for j, name in enumerate(self.names))
        origin = np.append(layout.beta_origin, own @ self.origin + shift @ scaling.pilot.coefficients[:p])
        layout = replace(layout, beta_origin=origin, beta_basis=basis, others=names, logged=np.array(logs, np.intp))
        return replace(scaling, layout=layout, others=self.columns)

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


def _matrices(family: Family, predictors: Predictors) -> tuple[tuple[Array, list[str]], ...]:
    """Without any, all are constant."""
    return predictors.others or ((np.ones((len(predictors.offset), 1)), [INTERCEPT]),) * (len(family.parameters) - 1)
