"""How far the minimum of an interpolant may be from that of the objective which it stands for.

Leaving a point out changes an interpolant by its held-out error there, times the interpolant of a 1 at that point and
a 0 at the others. A *probe* is the sum of those changes for one example resample, each with a random sign. Its slopes
have the jackknife's variance. Added to any resample's interpolant, it would move the minimum by the inverse Hessian
times its gradient. The root mean square of those moves is that resample's *doubt*.

u stands for the coordinates of the interpolants, which `axes.py` defines, and k for the number of parameters.
"""

import numpy as np

from ...core import Array, tolerances as tol
from .interpolation import Interpolation, less_first

MOST_DOUBT = 1
"""The greatest doubt of a minimum, in standard errors. A resample that has no prediction is budgeted for at this."""

_N_PROBES = 16  # At most this many of the example resamples are made into probes.


class Probes:
    """The probes of one interpolation. `examples` are the objectives of a few resamples at its points."""

    def __init__(self, interpolation: Interpolation, examples: Array) -> None:
        self.interpolation = interpolation
        weights, _ = interpolation.solve(examples[:_N_PROBES])
        # Rippa's formula gives the error at each point of the interpolant that leaves it out.
        held_out_errors = weights / np.maximum(np.diag(interpolation.inverse()), tol.TINY)
        signs = np.random.default_rng(0).choice([-1, 1], held_out_errors.shape)
        self.interpolants = interpolation.through(less_first(held_out_errors * signs))

    def _gradients(self, u: Array) -> Array:
        """Return each probe's gradient at each row of `u`, as rows x probes x k."""
        return self.interpolation.all_gradients(self.interpolants, u)

    def doubts(self, inverse_hessians: Array, u: Array) -> Array:
        """Return the doubt of the minimum at each row of `u`, in standard errors of the parameter that has the most."""
        axes = self.interpolation.axes
        moves = self._gradients(u) @ inverse_hessians
        errors_in_u = np.sqrt(np.mean(moves**2, axis=1))
        errors_in_parameters = errors_in_u / axes.slopes(u)
        errors = errors_in_parameters / axes.spread  # The spread is each parameter's standard error.
        largest_errors = errors.max(axis=1)
        return np.where(np.isnan(largest_errors), MOST_DOUBT, np.minimum(largest_errors, MOST_DOUBT))

    def hessian_errors(self, inverse_hessians: Array, u: Array) -> Array:
        """Estimate the error of the Hessian at each row of `u`, as a share of it.

        That is how much the probes' pull on the minimum changes over a short step, as a share of that step.
        """
        whitening = self.interpolation.axes.whitening  # It takes a row of u to standard errors.
        k = len(whitening)
        whitened_step = np.full(k, tol.COARSE_STEP / np.sqrt(k))
        step = np.linalg.solve(whitening.T, whitened_step)
        gradient_changes = self._gradients(u + step) - self._gradients(u)
        changes = gradient_changes @ inverse_hessians @ whitening
        squared_lengths = np.sum(changes**2, axis=2)
        return np.sqrt(np.mean(squared_lengths, axis=1)) / tol.COARSE_STEP
