"""Fingerprints of new responses. They share the fit's Cholesky factor, so the scores of many are a single solve.

The guess is the minimum of the levels' approximation. Where that is singular, the step that the bounds forbid is added
to Psi. The guess then changes smoothly as a resample crosses the bound, and tells how far beyond it lies.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core import Array, interrupts
from ...engine.protocol import Cost, Fingerprints
from ..mixed.layout import Layout
from . import expansion
from .expansion import Resamples, System
from .levels import LENGTH
from .scoring import Expansion


@dataclass(frozen=True)
class SharedFactor:
    system: System
    layout: Layout
    psi: Array
    original: Expansion
    values: Array

    @classmethod
    def at(cls, system: System, layout: Layout, psi: Array, original: Expansion, cost: Cost) -> "SharedFactor":
        values, root = np.empty_like(system.products), expansion.ridged_root(system, psi.copy())[0]
        scratch = np.empty(system.nodes.room)
        interrupts.interruptibly(partial(expansion.factor_at, system, root, values, scratch), cost.nanoseconds)
        return cls(system, layout, psi, original, values)

    def fingerprints(self, resamples: Resamples) -> Fingerprints:
        """The features are the guess's state, which ends with its deviance."""
        system, layout, original, n = self.system, self.layout, self.original, len(resamples.zy)
        (m, p), k, (root, inverse) = system.fixed.shape, len(self.psi), expansion.ridged_root(system, self.psi.copy())
        results, factors = np.empty((n, p + 2)), np.empty((n, p + 1, p + 1))
        scores, information = np.empty((p + n, m)), np.empty((n, k, k))
        solved = expansion.project(system, resamples, np.arange(n), self.values, root, results, factors)
        expansion.score(system, self.values, inverse, solved, factors, scores, information)
        shared, own = (original.weights, original.blocks, original.loadings), (scores[p:], information, factors)
        found = Expansion(*shared, *own, np.repeat(original.psi, n, axis=0), results)
        states, told, beyond = found.minima(system, np.tile(self.psi, (n, 1)), np.zeros(n))
        states[:, layout.psi] += beyond
        return Fingerprints(states, layout.params(states), told[:, LENGTH], np.ones(n, np.intp))
