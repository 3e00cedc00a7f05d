"""Fingerprints of new responses of a linear mixed model, which all share the fit's Cholesky factor.

Psi is the random effects' covariance over sigma^2, with k free entries. Up to a constant the deviance is log det V +
dof log Q. Here sigma^2 V is the response's covariance, Q is the residual sum of squares, and dof is its degrees of
freedom. The *centre* is the fit's Psi, at which the factor was made. A *fingerprint* is a cheap summary of a resample,
with a *guess* at its optimum. A *table* holds the information G and the score s of each level of the grouping factors.

The scores s of many resamples are one solve with that factor, and the minimum of the levels' `approximation` is a first
guess at each one's optimum. The guess is then improved by the same steps as a refit takes, but with no new factor:
`moved_scores` finds s and so Q at the guess, and `shared_log_det` stands in for log det V.

Where a guess is singular, the step that the bounds forbid is added to its Psi. It then changes smoothly as a resample
crosses the bound, and tells how far beyond it lies.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core import Array, Indices
from ...engine.protocol import Fingerprints
from ..mixed.layout import Layout
from ..mixed.states import as_features
from . import blocked_kernels, levels
from .approximation import Approximation, Minima, minima
from .blocked_kernels import Factorisation, System
from .expansion import Expansion, residual_scales
from .levels import LevelSums
from .moved_scores import ScoreMover
from .profile import Profiles, no_profiles
from .resamples import Resamples
from .shared_log_det import learn_log_det
from .spans import factor_spans

_MOST_ROUNDS = 3
"""The most times that a guess is improved. One that is still moving by then reports the length of its last step."""
_SHORT_STEP = 0.05**2
"""A guess stands after a step this short, in squared standard errors. Another would be about a twentieth of it."""


@dataclass(frozen=True)
class _AtCentre:
    """What is known exactly of each resample at the centre."""

    profiles: Profiles
    scores: Array
    approximation: Approximation


@dataclass(frozen=True)
class _Guesses:
    """Each resample's guess at its optimum. The arrays are updated in place."""

    minima: Minima
    """The minimum of each resample's latest approximation."""
    deviance: Array
    log_det_rise: Array
    """The rise in the levels' own part of log det V, over all the steps from the centre."""


class SharedFactor:
    """The maker of fingerprints for new responses of one fit."""

    def __init__(
        self,
        system: System,
        layout: Layout,
        psi: Array,
        factorisation: Factorisation,
        expand: Callable[[Array], Expansion],
    ) -> None:
        """The `factorisation` is at the fit's `psi`. `expand` gives the original data's derivatives at any Psi."""
        self.system = system
        self.layout = layout
        self.psi = psi
        self.factorisation = factorisation
        self.spans = factor_spans(system.shapes)
        original = expand(psi[None])
        self.centre = original.psi[0]
        """The fit's Psi, with the tiny ridge that the factorisation has on its diagonal."""
        self.loadings = original.loadings
        """The loadings, as 1 x fixed effects x random effects. They tell how beta moves with Psi, for any response."""
        self.mover = ScoreMover(system, self.spans, factorisation, original.loadings[0])
        self.log_det = learn_log_det(system, layout.covariance, psi, factorisation.root, original, expand)

    @np.errstate(all="ignore")
    def fingerprints(self, resamples: Resamples) -> Fingerprints:
        """Guess each response's optimum. The features are that and its deviance, and have a NaN if the steps fail."""
        at_centre = self._at_centre(resamples)
        starts = np.tile(self.psi, (len(at_centre.scores), 1))
        first = self._minima(at_centre.approximation, starts)
        guesses = _Guesses(first, at_centre.profiles.deviance - first.fall, first.log_det_rise.copy())
        rows = np.flatnonzero(np.isfinite(guesses.deviance))
        for _ in range(_MOST_ROUNDS):
            if not len(rows):
                break
            self._improve(guesses, at_centre, rows)
            rows = rows[guesses.minima.squared_length[rows] > _SHORT_STEP]
        return self._as_fingerprints(guesses, at_centre)

    def _at_centre(self, resamples: Resamples) -> _AtCentre:
        """Profile every response at the centre, and approximate its deviance about there.

        The approximation's `links` are the part of the Hessian that independent levels would miss. That of log det V is
        its `remainder`. That of dof log Q is 2 / sigma^2 times the exact average information, less the levels' own.
        """
        system = self.system
        n = len(resamples.zy)
        k = len(self.psi)
        m, p = system.zx.shape
        profiles = no_profiles(n, p)
        loadings = np.empty((p, m))
        scores = np.empty((n, m))
        information = np.empty((n, k, k))
        solved = blocked_kernels.project(system, resamples, np.arange(n), self.factorisation, profiles, first_place=0)
        blocked_kernels.write_scores(system, self.factorisation, solved, profiles.c_roots, loadings, scores)
        blocked_kernels.write_information(system, self.factorisation, loadings, scores, information)

        tables = np.repeat(self.log_det.table, n, axis=0)
        self._put_scores(tables, scores)
        residuals = residual_scales(profiles)
        between_levels = information - self._sums(tables).average
        approximation = Approximation(
            weights=self.log_det.weights,
            fisher=self.log_det.fisher,
            tables=tables,
            centres=np.tile(self.centre, (n, 1)),
            residual_squares=residuals.squares,
            dof=residuals.dof,
            tilts=np.zeros((n, k)),
            links=self.log_det.remainder + 2 * residuals.precision[:, None, None] * between_levels,
        )
        return _AtCentre(profiles, scores, approximation)

    def _improve(self, guesses: _Guesses, at_centre: _AtCentre, rows: Indices) -> None:
        """Approximate the deviance of these `rows` afresh about their guesses, and move the guesses to the minima.

        After a change E from the centre, where the scores were s_0, Q has fallen by exactly s_0'E s. What independent
        levels miss of log det V is phi' remainder phi / 2. Its gradient in Psi gives the `tilts`, and phi's Jacobian
        carries the `links` over from the centre.
        """
        psi = guesses.minima.psi[rows]
        tables = guesses.minima.tables[rows]
        changes = self.layout.covariance.matrices(psi - self.centre)
        first_scores = at_centre.scores[rows]
        first_squares = at_centre.approximation.residual_squares[rows]
        dof = at_centre.approximation.dof[rows]

        scores = self.mover.scores_after(first_scores, changes, tables)
        self._put_scores(tables, scores)
        changed_scores = self.mover.times(changes, scores)
        residual_squares = first_squares - np.einsum("ni,ni->n", first_scores, changed_scores)
        phi, jacobians = self._phi(changes)
        phi_gradient = phi @ self.log_det.remainder
        approximation = Approximation(
            weights=self.log_det.weights,
            fisher=self._sums(tables).fisher,
            tables=tables,
            centres=psi,
            residual_squares=residual_squares,
            dof=dof,
            tilts=np.einsum("nef,nf->ne", jacobians, phi_gradient),
            links=jacobians @ at_centre.approximation.links[rows] @ jacobians.transpose(0, 2, 1),
        )
        improved = self._minima(approximation, psi)

        log_det_rise = guesses.log_det_rise[rows] + np.sum(phi * phi_gradient, axis=1) / 2
        rise_to_guess = log_det_rise + dof * np.log(residual_squares / first_squares)
        guesses.deviance[rows] = at_centre.profiles.deviance[rows] + rise_to_guess - improved.fall
        guesses.log_det_rise[rows] += improved.log_det_rise
        guesses.minima.put(rows, improved)

    def _phi(self, changes: Array) -> tuple[Array, Array]:
        """Give the free entries of phi = (I + E G)^-1 E for each change E, with G the factors' mean information.

        Also give the k x k Jacobians, whose row e is the derivative of phi in entry e of Psi.
        """
        covariance = self.layout.covariance
        mean_information = self.log_det.mean_information
        shrinkage = np.linalg.inv(np.eye(len(mean_information)) + changes @ mean_information)
        unit_changes = covariance.matrices(np.eye(covariance.size))
        derivatives = shrinkage[:, None] @ unit_changes @ shrinkage.transpose(0, 2, 1)[:, None]
        entry_rows, entry_columns = covariance.entries.T
        return covariance.packed(shrinkage @ changes), derivatives[:, :, entry_rows, entry_columns]

    def _as_fingerprints(self, guesses: _Guesses, at_centre: _AtCentre) -> Fingerprints:
        """Complete each guess with its beta and sigma, and report it with the length of its last step."""
        system = self.system
        ends = guesses.minima
        n = len(ends.psi)
        c_roots = at_centre.profiles.c_roots
        steps = ends.psi - self.centre
        states = self.layout.as_states(np.empty((n, self.layout.n_params)))
        states.coefficients[:] = levels.fixed_effects_at(
            system.shapes, system.entries, system.criterion.basis, self.loadings, c_roots, steps, ends.tables
        )
        states.psi[:] = ends.psi + ends.beyond
        states.sigma[:] = np.sqrt(ends.residual_squares / at_centre.approximation.dof)
        return Fingerprints(
            features=as_features(states, guesses.deviance),
            guess=self.layout.params(states),
            correction=np.sqrt(ends.squared_length),
            evaluations=np.ones(n, np.intp),
        )

    def _put_scores(self, tables: Array, scores: Array) -> None:
        """Overwrite the scores in each table with a row of `scores`."""
        for span in self.spans:
            span.scores(tables)[:] = scores[:, span.effects].reshape(len(scores), span.q, span.n_levels)

    def _sums(self, tables: Array) -> LevelSums:
        """Give each table's sums over the levels, such as their Fisher and their average information."""
        return levels.sums(self.system.shapes, self.system.entries, self.log_det.weights, tables)

    def _minima(self, approximation: Approximation, starts: Array) -> Minima:
        """Minimise each approximation from its row of `starts`, with no damping."""
        return minima(self.system.shapes, self.system.entries, approximation, starts, damping=np.zeros(len(starts)))
