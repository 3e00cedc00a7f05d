"""Fingerprints from each resample's own gradient at the original optimum, and from what is profiled out there."""

from dataclasses import replace
from typing import cast

import numpy as np

from ...core import Array, tolerances as tol
from ...engine.protocol import Fingerprints
from .deviance import BatchDeviance
from .layout import combine
from .search import Search

_LEAST_GAIN, _MOST_GAIN = 0.4, 2.5  # The original curvature over a resample's, as far as one step can tell it.


def scores(search: Search, deviances: BatchDeviance) -> Fingerprints:
    """Slopes and steps are along `Search.basis`, where the original curvature is 1.

    A generalised model's curvature depends on the response: a level whose rows all have one outcome tells little. The
    slopes do not show that. So if gradients are analytic it takes a second step, whose length tells where the guess is
    in doubt.
    """
    layout, precision, n, p = search.layout, search.deviance.precision, len(deviances.faults), search.layout.n_searched
    rows, points = np.arange(n), np.tile(search.clear_of_zero(search.centre[None]), (n, 1))
    evaluate = deviances.roughly or deviances.evaluate
    found = evaluate(rows, points)
    values, varying = found.deviance / 2, found.profiled[:, p : layout.n_fixed + layout.has_sigma]
    if precision is None:
        slopes, spent = combine(cast(Array, found.gradient) / 2, search.basis), 0
    else:
        slopes, spent = search.slopes(deviances, rows, points, values, replace(precision, central=False))
    last, correction = slopes, np.zeros(n)
    if precision is None and not layout.has_sigma:
        points = points - combine(np.nan_to_num(slopes), search.basis.T)
        found, spent = evaluate(rows, points), 1
        last = combine(cast(Array, found.gradient) / 2, search.basis) + 0 * found.deviance[:, None]  # Keeps any NaN.
        gains = np.sum(slopes**2, axis=1) / np.maximum(np.sum(slopes * (slopes - last), axis=1), tol.NO_SPREAD)
        last *= np.clip(gains, _LEAST_GAIN, _MOST_GAIN)[:, None]
        correction = np.linalg.norm(last, axis=1)
    steps = -combine(last, search.basis.T)
    beta = found.profiled[:, :-1] + steps[:, :p] @ layout.beta_basis.T[:p]
    if precision is None and not (layout.beta_searched or layout.has_sigma):
        beta -= combine(last, search.drift)
    psi = layout.packed(layout.squares(points + steps))
    guess = layout.params(np.column_stack([beta, psi, found.profiled[:, -1], values]))
    return Fingerprints(np.hstack([slopes, varying]), guess, correction, np.full(n, 1 + spent, dtype=np.intp))
