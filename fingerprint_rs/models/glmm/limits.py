"""Further predictors whose optimum is at infinity: a negative binomial that is Poisson, a group with no extra zeros.

A *further* predictor is one of a family's beyond the mean. A search slows down on the way to such a *limit*. So once it
stops, the rows whose predictor is far out are moved on to a *stand-in*, where the likelihood is its limit to every
digit, along a direction that leaves the other rows alone. If that is no worse, it is the optimum. The engine works with
stand-ins, and users see what they stand for.

A *point* is what a search moves, and begins with all the kernels' coefficients. A row's *side* is 1 or -1 if it is far
out, and otherwise 0. `far_rows` has the geometry of one predictor. Its rows are the distinct rows of its design, and
their distances are measured from the ends of its *ordinary range*, about the fit without random effects.

A *log precision* is the predictor of a continuous family's dispersion, signed so that it grows as the variance falls. A
model is *saturated* if some factor has a random effect for every row. A *mode* is a local optimum of the likelihood.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ..curves import linear_predictor
from ..mixed.infinities import Limits
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from .far_rows import AT_LIMIT, FarBlock, LimitedPredictor
from .further import Further, name_of
from .shared_rows import rows_of

# Distances beyond a predictor's ordinary range.
_START = 2.0  # A search that was given a stand-in starts at this distance.
_TRIED = (15.0, 9.0, 5.0, 3.0)  # The rows beyond each of these, in turn, are tried at their limit.
_TIGHT = 6.0  # From this far out, a search fits the variances before it moves a dispersion.

# A precision loses digits as it grows, so its distances are shorter by a factor, which depends on how many run off.
_MAGNIFICATION_FOR_A_FEW_ROWS = 1.75
_MAGNIFICATION_FOR_ALL_ROWS = 2.5

# With fewer non-zero responses than this for each random effect, the effects may take the place of a dispersion. In
# simulations, such a second mode became rare from 2 on.
_FEW_ROWS = 2.5
# If the log-likelihood at a limit is worse by less than this, a search may have stopped for want of slope.
_PLATEAU = 0.01
# Where an objective levels off like exp(-x), Newton's step in x is 1. So a step this long may be aiming at a limit.
_BOLD = 0.75
_MOST_SCATTERED = 16  # The most random starts that are tried.
_SEED = 0  # The random starts are the same in every fit.
_DECIMALS = 12  # Rows of a design count as the same if they agree to this many decimals.

# Places among the predictors that have limits, in a family that has such a predictor.
_DISPERSION = 0
_INFLATION = -1


def _limited_predictor(further: Further, data: Scaled, role: int) -> LimitedPredictor | None:
    """Describe the further predictor with this number, or return None if it can have no limit.

    One that is not among the family's `limits` is a log precision. Random effects can fit some rows exactly, and their
    precision may then be best infinite. That takes a formula which singles out a few, or an effect for every row.
    """
    family = further.family
    among_further = np.flatnonzero(further.roles == role)
    is_precision = family.limits is None or name_of(family, role) not in family.limits
    if is_precision and not further.saturated and len(among_further) == 1:
        return None

    if further.varying[role]:
        from scipy import sparse

        design = data.others[:, among_further].round(_DECIMALS)
        rows, distinct_of_row = np.unique(design, axis=0, return_inverse=True)
        cells = (distinct_of_row.ravel(), data.clusters)
        cluster_weights = sparse.csr_array((data.weights, cells), shape=(len(rows), data.n_clusters))
    else:
        first_row = data.others[0, among_further]  # All the others are the same.
        rows = first_row[None]
        cluster_weights = None

    places = data.x.shape[1] + among_further
    if not is_precision:
        without_random_effects = float(np.mean(rows @ further.origin[among_further]))
        return LimitedPredictor(places, rows, cluster_weights, ordinary=max(without_random_effects, 0))
    magnification = _MAGNIFICATION_FOR_ALL_ROWS if further.saturated else _MAGNIFICATION_FOR_A_FEW_ROWS
    return LimitedPredictor(
        places,
        family.dispersion_gain * magnification * rows,
        cluster_weights,
        ordinary=0,
        is_precision=True,
        magnification=magnification,
        relative=not further.saturated,
    )


def _effects_can_replace_dispersion(further: Further, data: Scaled) -> bool:
    """Tell whether there is a dispersion, and so few rows for each random effect that those could explain it all."""
    if "log_dispersion" not in further.family.parameters:
        return False
    if further.saturated:
        return True
    n_effects = max((factor.n_levels * factor.z.shape[1] for factor in data.factors), default=0)
    n_nonzero = int(np.count_nonzero(data.y * data.weights))
    return not further.family.continuous and n_nonzero < _FEW_ROWS * n_effects


class PredictorLimits(Limits):
    """The limits of a family's further predictors. A dispersion is the first of them, and a zero-inflation the last."""

    def __init__(self, further: Further, data: Scaled, layout: Layout) -> None:
        self.layout = layout
        described = [_limited_predictor(further, data, role) for role in range(len(further.bases))]
        self.predictors = [predictor for predictor in described if predictor is not None]
        places: list[int] = []
        for predictor in self.predictors:
            places.extend(predictor.places)
        self.coordinates = np.array(places, dtype=np.intp)
        self.vies_with_a_variance = _effects_can_replace_dispersion(further, data)
        self._tighter = further.family.tighter  # The sign of a change in the dispersion that lowers the variance.
        self._is_inflated = further.family.zero_inflated
        # Limits are common with extra zeros. They are also expected of a precision, since a search that followed one
        # to its last digits would go on into rounding error.
        self.are_likely = self._is_inflated or any(predictor.is_precision for predictor in self.predictors)
        self._known_infinities: dict[tuple[int, bytes, bytes], Array] = {}

    def reached(self, points: Array) -> Mask:
        """Tell which points have rows at their limit, which are free to move while the other rows stay."""
        reached = np.zeros(len(points), dtype=bool)
        for predictor in self.predictors:
            for far, sides in predictor.far(points[:, predictor.places], AT_LIMIT):
                free_directions = predictor.free(held=sides == 0)  # A matrix for each point, which is 0 with none.
                reached[far] |= free_directions.any(axis=(1, 2))
        return reached

    def pulled_in(self, points: Array) -> Array:
        """Bring the rows that are at their limit back to where a search may start, in place, and return the points."""
        for predictor in self.predictors:
            for far, sides in predictor.far(points[:, predictor.places], AT_LIMIT):
                cells = np.ix_(far, predictor.places)
                points[cells] += predictor.pull_within(points[cells], sides, _START)
        return points

    def in_doubt(self, centre: Array, guesses: Array) -> Mask:
        """Tell which guessed optima move some row so far from the fit's point, `centre`, that a limit may be meant."""
        in_doubt = np.zeros(len(guesses), dtype=bool)
        for predictor in self.predictors:
            steps = (guesses - centre)[:, predictor.places]
            # A step's length counts from 0, and not from the end of the ordinary range.
            distance = _BOLD * predictor.magnification - predictor.ordinary
            for block in predictor.far(steps, distance):
                in_doubt[block.resamples] = True
        return in_doubt

    def are_same(self, points: Array, others: Array) -> Mask:
        """Tell whether each point has the same rows at the same limits as its other."""
        same = np.ones(len(points), dtype=bool)
        for predictor in self.predictors:
            same &= (predictor.limit_sides(points) == predictor.limit_sides(others)).all(axis=1)
        return same

    def with_large_variances(self, coefficients: Array, has_modes: bool) -> Array:
        """Adapt the coefficients of a start whose variances are large, so that it may lead to another mode.

        From few extra zeros, a search finds the modes in which only a group or two has any. From little dispersion, it
        finds those in which the effects of small clusters take its place. `has_modes` tells whether the original data
        has shown several modes, without which the first is not tried.
        """
        if has_modes and self._is_inflated:
            inflation = self.predictors[_INFLATION]
            if len(inflation.places) > 1:
                coefficients = inflation.shifted(coefficients, -_START)
        if self.vies_with_a_variance:
            dispersion = self.predictors[_DISPERSION]
            distance = dispersion.ordinary + _TIGHT * dispersion.magnification
            coefficients = dispersion.shifted(coefficients, self._tighter * distance)
        return coefficients

    def scattered(self) -> Array:
        """Give starts that are random in each predictor which has several coefficients, and is not a precision.

        A group's zeros may be put down to a low mean or to one of these predictors, so there are many modes.
        """
        places: list[int] = []
        for predictor in self.predictors:
            if len(predictor.places) > 1 and not predictor.is_precision:
                places.extend(predictor.places)
        n_starts = min(2 * len(places), _MOST_SCATTERED)
        generator = np.random.RandomState(_SEED)  # Its numbers are the same in every release of NumPy.
        starts = np.zeros((n_starts, self.layout.coefficients.size))
        starts[:, places] = generator.normal(size=(n_starts, len(places)))
        return starts

    def settle(
        self,
        weights: Array,
        resamples: Indices,
        points: Array,
        values: Array,
        values_at: Callable[[Indices, Array], Array],
    ) -> Mask:
        """Move the points where some searches stopped, and their values, to any limits that are no worse.

        `weights` are the batch's, and `resamples` numbers the one that each point belongs to. `values_at` evaluates
        some of those, by their places among the points, at other points. It returns which may be on a plateau, since a
        limit was only a little worse.
        """
        on_plateau = np.zeros(len(resamples), dtype=bool)
        for predictor in self.predictors:
            for far, sides in _newly_far(predictor, points):
                present = predictor.present(rows_of(weights, resamples[far]))
                coefficients = points[np.ix_(far, predictor.places)]
                moved = predictor.stand_ins(coefficients, sides, present)
                tried = far[moved.has_move]
                if len(tried) == 0:
                    continue
                trials = points[tried]
                trials[:, predictor.places] = moved.coefficients
                rises = values_at(tried, trials) - values[tried]
                taken = rises < tol.INNER_ERROR
                are_a_little_worse = ~taken & (rises < _PLATEAU)
                on_plateau[tried[are_a_little_worse]] = True
                points[tried[taken]] = trials[taken]
                values[tried[taken]] += rises[taken]
        return on_plateau

    def shown(self, coefficients: Array) -> Array:
        """Tell what rows of the user's coefficients stand for: 0 for a finite one, and else an infinity or NaN."""
        block = self.layout.coefficients
        infinities = np.zeros_like(coefficients)
        for number, predictor in enumerate(self.predictors):
            to_user = block.basis[np.ix_(predictor.places, predictor.places)]
            to_kernel = dense(np.linalg.inv(to_user))
            changes = (coefficients - block.origin)[:, predictor.places]
            changes[np.isinf(changes).any(axis=1)] = 0  # Such a row already shows its infinities.
            is_absent = np.isnan(changes)  # The resample does not determine such a coefficient.
            kernel_coefficients = combine(np.nan_to_num(changes), to_kernel.T)
            for far, all_sides in predictor.far(kernel_coefficients, AT_LIMIT):
                for resample, sides in zip(far, all_sides, strict=True):
                    # The answer depends on nothing else, and many resamples have the same.
                    key = (number, sides.tobytes(), is_absent[resample].tobytes())
                    if key not in self._known_infinities:
                        known = _known_rows(predictor, to_kernel, changes[resample])
                        self._known_infinities[key] = predictor.infinities(sides, known, to_user)
                    infinities[resample, predictor.places] = self._known_infinities[key]
        return infinities


def _newly_far(predictor: LimitedPredictor, points: Array) -> Iterator[FarBlock]:
    """Yield the places and the sides of the points that are worth trying at a limit, for each distance in turn.

    A point is passed over if it has as many far rows as when it was last tried. The caller may move the points, and
    they are read afresh for each distance.
    """
    n_far_when_tried = np.zeros(len(points), np.intp)
    for distance in _TRIED:
        for far, sides in predictor.far(points[:, predictor.places], distance):
            n_far = np.count_nonzero(sides, axis=1)
            is_new = n_far != n_far_when_tried[far]
            n_far_when_tried[far] = n_far
            if is_new.any():
                yield FarBlock(far[is_new], sides[is_new])


def _known_rows(predictor: LimitedPredictor, to_kernel: Array, changes: Array) -> Mask:
    """Tell which of a predictor's rows depend on none of the user's coefficients whose `changes` are NaN."""
    design = predictor.rows @ to_kernel
    is_rounding_error = np.abs(design) < tol.CANCELLED * np.abs(design).max(axis=0)
    design[is_rounding_error] = 0
    (values,) = linear_predictor(changes[None], design)  # A NaN spreads only to the rows whose entry for it is not 0.
    return np.asarray(~np.isnan(values))
