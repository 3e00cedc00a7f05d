"""When a mixed model's search is repeated, and from where. A small sample's likelihood can have several modes.

A *state* is a row of all the parameters, on the scale at which the compiled kernels work. The *centre* is the state of
the best fit to the original data so far, and the *baseline* is the fit without random effects. The *coefficients* are
the fixed effects together with the family's further parameters, such as a dispersion. A state holds their changes from
the baseline's. Psi is the random effects' covariance, in units of an average level's noise. A *limit* is an optimum at
which a further parameter is infinite. A *block* is some parameters that belong together. Blocks and deviances supply
only facts, and their own candidate starts.

The original data is searched (by `original_fit`):

1. From every block's first start, and from the `usual_starts` about that.
2. Unless the deviance has a Newton search, from the `opposite_sides` of the best of those.
3. With the same exception, from any start that the caller gave, and from the `scattered_starts`.

A resample is searched from its guess, and then again (by `engine.convergence.best_optima`, with `for_resamples`):

4. If its search failed, ended on or near a bound or on a plateau, or ended far from the centre. It then gets either
   one start `from_above`, or the `usual_starts` and the `opposite_sides`.
5. Whatever its search did, from the `usual_starts` and the `opposite_sides`, if the search is a *multistart*. It is
   one if the original data had several modes, if `second_modes_are_likely`, or once the engine has met second modes
   in more of the resamples than `stray_modes` allows.

One short cut is taken, until a second mode has been seen:

6. Where factorising is dear, a linear model `tries_approximation_first`.
"""

import numpy as np

from ...core import Array, Mask, tolerances as tol
from ...engine.convergence import Restarts
from .curvature import Curvature
from .deviance import Deviance
from .shoulders import has_shoulder
from .states import States

_LARGE_PSI = 100.0
"""The large variance in Psi from which another optimum is looked for, if the likelihood is exact."""
_LARGE_APPROXIMATE_PSI = 4.0
"""The large variance in Psi from which another optimum is looked for, if the likelihood is approximate. Far beyond it,
the Laplace approximation to small binary clusters has optima that the likelihood does not."""
_LEAST_FROM_ABOVE = 2.0
"""The least variance in a start from above. It is twice an average level's noise, and so is well clear of 0."""

_FEW_LEVELS = 16
"""The number of levels below which local optima arise inside the bounds, and not only on them."""
_LARGE_VARIANCE = 8.0
"""The variance of the linear predictor beyond which many clusters have one outcome only, so that the Laplace
approximation has modes of its own."""
_STRAY_SHARE = 1 / 1000
"""The share of resamples that may meet a second mode before all are searched for one. So few move no endpoint by much,
and searching all resamples from every start takes up to ten times as long."""

_DEAR_FOR_A_RESAMPLE = 2e5
"""The nanoseconds from which one factorisation counts as dear in the search of a resample."""
_DEAR_FOR_THE_ORIGINAL = 2e6
"""The nanoseconds from which one factorisation counts as dear in the original fit, which is made only once."""


# From where.


def usual_starts(deviance: Deviance, centre: States, *, has_modes: bool) -> States:
    """Give starts with every variance nearly 0, with all of them large, and with each large alone if there are several.

    Any coefficients that are searched begin at the baseline's. The blocks' own starts follow. `has_modes` says whether
    the original data is known to have several.
    """
    layout = deviance.layout
    n_effects = layout.covariance.n_effects
    base = centre.copy()
    if not layout.fixed.is_profiled:
        base.coefficients[:] = 0

    def with_large(is_large: Mask) -> States:
        """Make the start in which the marked effects have large variances, and the others nearly 0."""
        variances = tol.NEGLIGIBLE + np.where(is_large, _large_psi(deviance), 0.0)
        start = base.copy()
        start.psi[:] = layout.covariance.diagonal(variances)
        return start

    none_large = with_large(np.zeros(n_effects, dtype=bool))
    all_large = with_large(np.ones(n_effects, dtype=bool))
    if deviance.limits is not None:
        suited = deviance.limits.with_large_variances(np.zeros(layout.coefficients.size), has_modes=has_modes)
        all_large.coefficients[:] = layout.coefficients.basis @ suited
    one_large = []
    if n_effects > 1:
        for effect in range(n_effects):
            one_large.append(with_large(np.arange(n_effects) == effect))
    return none_large.followed_by(all_large, *one_large, *_blocks_own_starts(deviance, centre))


def _blocks_own_starts(deviance: Deviance, centre: States) -> list[States]:
    """Give each block's own candidates, with the other blocks at the centre."""
    starts = []
    for block in deviance.layout.searched_blocks:
        candidates = block.own_starts()
        states = centre.repeated(len(candidates))
        states[block.key][:] = candidates
        starts.append(states)
    return starts


def opposite_sides(deviance: Deviance, centre: States) -> States:
    """Give starts with the centre's variances, and with the baseline's coefficients or the centre's negated.

    Beside a large variance, the Laplace approximation can have an optimum on each side of the fixed effects' 0. So
    there are none unless a variance is large, and the coefficients are searched.
    """
    layout = deviance.layout
    searches_coefficients = not layout.fixed.is_profiled and layout.coefficients.size > 0
    if not searches_coefficients or centre.psi.max(initial=0) < _large_psi(deviance):
        return centre.repeated(0)
    at_baseline = centre.copy()
    at_baseline.coefficients[:] = 0
    if deviance.is_slow_from_opposite_signs:
        return at_baseline
    negated = centre.copy()
    # The user's coefficients are origin + change. Minus those is origin + (-2 origin - change).
    negated.coefficients[:] = -2 * layout.coefficients.origin - centre.coefficients
    return at_baseline.followed_by(negated)


def scattered_starts(deviance: Deviance, centre: States) -> States:
    """Give starts from which the family's parameters may reach other limits. Resamples cannot afford these."""
    if deviance.limits is None:
        return centre.repeated(0)
    changes = deviance.limits.scattered() @ deviance.layout.coefficients.basis.T
    starts = centre.repeated(len(changes))
    starts.coefficients[:] = changes
    return starts


def from_above(deviance: Deviance, centre: States) -> States:
    """Give one start with uncorrelated effects and no small variance.

    With many levels, an optimum beyond one at the boundary is reached from above.
    """
    covariance = deviance.layout.covariance
    start = centre.copy()
    start.psi[:] = covariance.diagonal(np.maximum(covariance.variances(centre.psi), _LEAST_FROM_ABOVE))
    return start


def _large_psi(deviance: Deviance) -> float:
    return _LARGE_APPROXIMATE_PSI if deviance.is_approximate else _LARGE_PSI


# When.


def for_resamples(curvature: Curvature, *, multistart: bool, has_modes: bool) -> Restarts:
    """Tell the engine when to search a resample again, and from where."""
    deviance = curvature.deviance
    centre = curvature.centre
    if not multistart and _one_start_is_enough(deviance):
        starts = from_above(deviance, centre)
    else:
        starts = usual_starts(deviance, centre, has_modes=has_modes).followed_by(opposite_sides(deviance, centre))
    return _restarts(curvature, starts, multistart=multistart)


def for_original_fit(curvature: Curvature) -> Restarts:
    """Tell the engine to search the original data from the starts that depend on where its fit so far is."""
    sides = opposite_sides(curvature.deviance, curvature.centre)
    return _restarts(curvature, sides, multistart=True)


def _restarts(curvature: Curvature, starts: States, *, multistart: bool) -> Restarts:
    """Put some starts, and the centre, into the plain arrays that the engine holds."""
    (centre,) = curvature.centre.table
    is_free = _free_entries(curvature.deviance)
    return Restarts(centre, _spread(curvature), starts.table, multistart=multistart, is_free=is_free)


def _one_start_is_enough(deviance: Deviance) -> bool:
    """Tell whether a doubtful resample gets only the start from above.

    It gets all the starts if a Newton search makes them cheap, or if effects are correlated; but never if each
    evaluation factorises a matrix over all the levels.
    """
    if deviance.factorises_all_levels:
        return True
    return not (deviance.has_newton or deviance.layout.covariance.has_correlations)


def _free_entries(deviance: Deviance) -> Mask:
    """Tell which entries of a state may go anywhere: those that are profiled out, or can be at a known limit."""
    layout = deviance.layout
    is_free = layout.as_states(np.ones((1, layout.n_params), dtype=bool))
    for block in layout.searched_blocks:
        is_free[block.key][:] = False
    if deviance.limits is not None:
        is_free.coefficients[:, deviance.limits.coordinates] = True
    return is_free.table.ravel().astype(bool)


def _spread(curvature: Curvature) -> Array:
    """Give the unit in which each entry of a state counts as far from the centre. What is profiled out has NaN."""
    layout = curvature.deviance.layout
    spread = layout.as_states(np.full((1, layout.n_params), np.nan))
    for block in layout.searched_blocks:
        usual = block.usual_spread(curvature.centre[block.key])
        if usual is None:
            moves = block.tangents(layout.as_points(curvature.point[None]), layout.as_points(curvature.basis.T))
            usual = np.linalg.norm(moves, axis=0)
        spread[block.key][:] = usual
    return spread.table.ravel()


def second_modes_are_likely(deviance: Deviance, optimum: States, least_value: float) -> bool:
    """Tell whether resamples may have second modes, though the original data had none.

    `least_value` is the negative log-likelihood at the `optimum`.
    """
    has_few_levels = any(factor.n_levels < _FEW_LEVELS for factor in deviance.data.factors)
    if has_few_levels and not deviance.is_balanced:
        return True
    if deviance.limits is not None and deviance.limits.vies_with_a_variance:
        return True
    if not deviance.layout.has_sigma and _variance_of_predictor(deviance, optimum) > _LARGE_VARIANCE:
        return True
    # A shoulder is a place where the likelihood nearly has another mode.
    return has_shoulder(deviance, optimum, least_value)


def _variance_of_predictor(deviance: Deviance, optimum: States) -> float:
    """Give about the variance that the random effects add to an average row's linear predictor."""
    mean_squares = []
    for factor in deviance.data.factors:
        mean_squares += [np.mean(column**2) for column in factor.z.T]
    (psi,) = optimum.psi
    variances = deviance.layout.covariance.variances(psi)
    return float(variances @ mean_squares)


def stray_modes(deviance: Deviance) -> float:
    """Give the share of resamples that may meet a second mode, before all are searched for one."""
    return _STRAY_SHARE if deviance.is_approximate and deviance.is_built_in else 0.0


def tries_approximation_first(nanoseconds: float, *, is_original_fit: bool) -> bool:
    """Tell whether further starts are first tried on an approximation, where one factorisation takes so long.

    Only a start that does not lead back to the known optimum there is then searched in earnest.
    """
    dear = _DEAR_FOR_THE_ORIGINAL if is_original_fit else _DEAR_FOR_A_RESAMPLE
    return nanoseconds >= dear
