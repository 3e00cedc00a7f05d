"""The nested bootstrap, which resamples a resample to find the standard errors of its replicates.

A resample is one row of a *batch*, and has a number. With m nested resamples for each, resample i has those that are
numbered from i m up to (i + 1) m. A *fingerprinter* guesses their optima without refitting, and gives each guess a
*correction* that is large where the guess is likely to be poor. It may work from a *surrogate*, which is a cheap
interpolation of every resample's objective.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, Transform
from ..engine.columns import standard_deviations
from ..engine.protocol import Draws, Fingerprinter, Problem, are_inside
from ..engine.workers import even_blocks
from ..schemes.plan import Plan


class NestedErrors(NamedTuple):
    """What one resample's nested bootstrap gives."""

    standard_errors: Array
    """Each statistic's standard deviation over the nested resamples."""
    n_evaluations: int
    typical_correction: float
    """The root mean square of the usable guesses' corrections, over all the nested resamples."""


@dataclass(frozen=True)
class NestedBootstrap:
    """The way in which each resample's nested resamples are drawn and fitted."""

    problem: Problem
    plan: Plan
    n_inner: int
    """The number of nested resamples of each resample."""
    statistics: Transform
    """The function that turns rows of parameters into rows of statistics."""
    fingerprinter: Fingerprinter | None
    """The way to guess the nested optima. Without one, they are all refitted from their resample's optimum."""
    accepts_guesses: bool
    """Whether a usable guess stands for its optimum. Otherwise it is only where a refit starts."""

    def errors(self, resample: Array, params: Array, number: int) -> NestedErrors:
        """Bootstrap the resample that has this number and these fitted `params`."""
        assert self.plan.nested is not None
        start = np.where(np.isnan(params), self.problem.estimate, params)
        optima_by_block = []
        n_evaluations = 0
        sum_of_squared_corrections = 0.0
        for block in even_blocks(self.n_inner, self.plan.draws.width):
            nested_numbers = number * self.n_inner + block
            batch = self.plan.nested(resample, start, nested_numbers)
            optima = np.tile(start, (len(block), 1))
            needs_refit = np.ones(len(block), dtype=bool)
            if self.fingerprinter is not None:
                fingerprints = self.fingerprinter(batch)
                is_usable = self._are_usable(self.fingerprinter, fingerprints.guess)
                optima[is_usable] = self.fingerprinter.optima(fingerprints.guess[is_usable])
                n_evaluations += int(fingerprints.evaluations.sum())
                sum_of_squared_corrections += np.sum(fingerprints.correction[is_usable] ** 2)
                if self.accepts_guesses:
                    needs_refit = ~is_usable
            if needs_refit.any():
                fits = self.problem.refit(batch[needs_refit], optima[needs_refit])
                optima[needs_refit] = fits.params
                n_evaluations += int(fits.evaluations.sum())
            optima_by_block.append(optima)

        nested_replicates = self.statistics(np.vstack(optima_by_block))
        standard_errors = standard_deviations(nested_replicates)
        typical_correction = math.sqrt(sum_of_squared_corrections / self.n_inner)
        return NestedErrors(standard_errors, n_evaluations, typical_correction)

    def _are_usable(self, fingerprinter: Fingerprinter, guesses: Array) -> Mask:
        """Tell which guesses can be used. Only a surrogate's may lie beyond a bound, and stand for an optimum on it."""
        if fingerprinter.surrogate is not None:
            return fingerprinter.usable(self.problem, guesses)
        return are_inside(self.problem, guesses)


def typical_nested_draws(plan: Plan, estimate: Array, n_inner: int) -> Draws:
    """Make draws that are as many as all the nested resamples, and lie as far out, for a surrogate to be tried on.

    Draw i is the first nested resample of resample i, and the draws repeat once every resample has been used. No
    resample has been fitted yet, so the `estimate` stands in for its parameters.
    """
    n_resamples = plan.draws.n_resamples

    def take(numbers: Indices) -> Array:
        """Give the batch of the draws that have these numbers."""
        assert plan.nested is not None
        outer_numbers = numbers % n_resamples
        rows = []
        for resample, number in zip(plan.draws.take(outer_numbers), outer_numbers, strict=True):
            first_nested_number = np.array([number * n_inner])
            rows.append(plan.nested(resample, estimate, first_nested_number))
        return np.vstack(rows)

    return Draws(n_resamples * n_inner, plan.draws.width, take)
