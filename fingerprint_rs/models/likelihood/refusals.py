"""The checks by which a user's likelihood is refused: a gradient that does not match, or no single finite maximum.

The *objective* is the negative log-likelihood, divided by its `scale`. Points x are in coordinates whose unit is about
one standard error. `names` are those of the parameters. A *pole* is a point towards which the objective falls without
limit.
"""

import numpy as np

from ...core import Array, Mask, tolerances as tol
from ...optimise import differences
from ...optimise.careful import Optimum
from ...optimise.coordinates import Coordinates
from ...optimise.flatness import has_run_away, is_strict_minimum, probing_directions, rises_around
from ...optimise.objective import Objective
from ...optimise.ridges import along_a_curved_ridge

# Coordinates that are stretched this far along some combination of parameters have found no curvature there.
_UNIDENTIFIED = 1e7
# A flat direction is blamed on the parameters that it moves by this share of the most, in their standard errors.
_BLAMED_SHARE = 0.3
# A user's gradient may differ from differences by this share of the slope, plus this much for each unit of x.
_GRADIENT_ERROR = 0.02
# Gradients are compared this many standard errors from the start, where no slope is 0 by accident.
_BESIDE_START = 0.5

_FIX_OR_BOUND = "Give bounds, or hold that part of the model fixed."
"""The advice for a likelihood that has no finite maximum."""


def check_gradient(objective: Objective, coords: Coordinates, names: list[str]) -> None:
    """Raise an error if the user gave a gradient, and it differs from differences of the log-likelihood.

    They are compared a little way from the centre of `coords`, whose axes must be the parameters' own.
    """
    if objective.gradient(coords.centre) is None:
        return
    coords = coords.calibrated(objective, objective(coords.centre))
    x = coords.inside(np.full(len(names), _BESIDE_START), room=tol.COARSE_STEP)
    analytic = objective.gradient(coords.theta(x))
    if analytic is None:
        return
    slopes = differences.first(lambda move: coords.value(objective, x + move), np.eye(len(x)), tol.FINE_STEP)
    to_loglik = -objective.scale  # This factor turns the objective's slopes back into the user's.
    for j, slope in enumerate(slopes):
        unit = coords.basis[j, j]  # `slope` is for a unit of x, which changes the parameter by this much.
        allowed_error = _GRADIENT_ERROR * abs(slope) + _GRADIENT_ERROR
        if np.isfinite(slope) and abs(analytic[j] * unit - slope) > allowed_error:
            raise ValueError(
                f"gradient does not match loglik. Near start it gives {to_loglik * analytic[j]:.6g} for {names[j]}, "
                f"but differences of the log-likelihood give {to_loglik * slope / unit:.6g}. "
                "Correct gradient, or leave it out."
            )


def is_sound(objective: Objective, optimum: Optimum) -> bool:
    """Tell whether a search has converged to a strict minimum that determines every parameter."""
    if not (optimum.converged and is_strict_minimum(objective, optimum)):
        return False
    return bool(_stretches(optimum.coords).max() < _UNIDENTIFIED)


def check_optimum(objective: Objective, optimum: Optimum, start: Array, names: list[str]) -> None:
    """Raise an error that says why, if the search from `start` did not end at a single finite maximum."""
    is_growing = has_run_away(objective, optimum)
    if is_growing.any():
        culprits = _listed(names, is_growing)
        raise ValueError(f"The likelihood has no finite maximum: it levels off as {culprits} grows. {_FIX_OR_BOUND}")
    if optimum.is_pole:
        raise ValueError(
            "The likelihood has no finite maximum: it grows without limit towards the edge of the support. Give bounds "
            "that keep the density finite there, or a start nearer to a maximum inside."
        )
    _check_rises_all_around(objective, optimum, names)
    stretches = _stretches(optimum.coords)
    if stretches.max() > _UNIDENTIFIED:
        is_stretched = stretches.max(axis=1) > tol.NEGLIGIBLE * stretches.max()
        culprits = _listed(names, is_stretched)
        raise ValueError(
            f"The data does not determine {culprits} separately: the likelihood is flat along a mix of them. "
            "Hold one of them fixed, or drop it."
        )
    if not optimum.converged:
        raise ValueError(
            "The likelihood could not be maximised: it was still rising when the search gave up. Try another start."
        )
    place_on_ridge = along_a_curved_ridge(objective, optimum, start)
    if place_on_ridge is not None:
        culprit = names[place_on_ridge]
        raise ValueError(f"The likelihood has no finite maximum: it levels off as {culprit} runs away. {_FIX_OR_BOUND}")


def _check_rises_all_around(objective: Objective, optimum: Optimum, names: list[str]) -> None:
    """Raise an error about the first direction, if there is one, along which the objective does not rise both ways."""
    rises = rises_around(objective, optimum)
    if rises.both_ways.all():
        return
    first_failing = np.flatnonzero(~rises.both_ways)[0]  # It is a place among the `probing_directions`.
    if first_failing < len(names):  # The first directions each change one parameter alone.
        culprits = names[first_failing]
    else:
        coords = optimum.coords
        direction = probing_directions(coords)[first_failing]
        moves = np.abs(coords.basis @ direction) / coords.spread
        culprits = _listed(names, moves > _BLAMED_SHARE * moves.max())
    if rises.one_way[first_failing]:
        raise ValueError(
            f"The likelihood has no finite maximum: it keeps rising, or levels off, along {culprits}. {_FIX_OR_BOUND}"
        )
    raise ValueError(f"The data does not determine {culprits}: the likelihood is flat there. Try another start.")


def _stretches(coords: Coordinates) -> Array:
    """Give how far a unit of each coordinate moves each parameter, as parameters x coordinates.

    It is in the standard errors that the parameter would have if the others were known.
    """
    return np.abs(coords.basis) / coords.conditional_spread[:, None]


def _listed(names: list[str], chosen: Mask) -> str:
    """Join the chosen names with commas."""
    return ", ".join(np.array(names)[chosen])
