"""Whether two points of a likelihood are one fit in a mirror: they are, if every unit has the same likelihood at both.

Under simulation that is only nearly so. The difference between the two must then be small beside what both gain or lose
against the point halfway between them, where a sign has no effect and swapped components coincide.

A *unit* is a row or a cluster, and an *objective* is a negative log-likelihood. Points are compared by *witnesses*:
each unit's objective or, for a function that gives only its total, the objectives of a few fixed resamples.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, quietly, tolerances as tol
from ...optimise.objective import Objective
from .function import ROUNDING_MARGIN, UserLikelihood

# In a near image, the part that changes sign in the mirror is below this share of the part that does not. Where a sign
# matters the share is 1 or more, since a unit gains on one side only. Ten random draws for each unit leave about 0.6.
_NEARLY = 0.85
_SPARE_RESAMPLES = 16  # The fixed resamples are two for each parameter, and this many more.


class Witnesses:
    """The witnesses and the original data's objective, all divided by `scale`. `evaluations` counts their calls."""

    def __init__(self, likelihood: UserLikelihood, scale: float, n_params: int) -> None:
        self.likelihood = likelihood
        self.scale = scale
        self.evaluations = 0
        self._n_resamples = 2 * n_params + _SPARE_RESAMPLES

    @quietly()
    def at(self, points: list[Array], n_resamples: int | None = None) -> Array:
        """Give the witnesses' values as points x witnesses. One is infinite where it is undefined.

        If the witnesses are resamples, `n_resamples` may ask for only the first few.
        """
        if self.likelihood.additive:
            return np.array([self._unit_terms(theta) for theta in points])
        if n_resamples is None:
            n_resamples = self._n_resamples
        n_units = self.likelihood.n_units
        random = np.random.default_rng(0)
        columns = []
        for _ in range(n_resamples):
            counts = random.multinomial(n_units, np.full(n_units, 1 / n_units)).astype(np.float64)
            objective = self.likelihood.objective(counts, self.scale)
            columns.append([objective(theta) for theta in points])
            self.evaluations += objective.evaluations
        return np.array(columns).T

    def _unit_terms(self, theta: Array) -> Array:
        """Give each unit's objective. All are infinite if the function raises."""
        self.evaluations += 1
        try:
            terms_at = self.likelihood.unit_terms()
            return terms_at(theta) / self.scale
        except Exception:  # The function is the user's, so anything may come out of it.
            return np.full(self.likelihood.n_units, np.inf)

    def original_objective(self) -> Objective:
        """Make the original data's objective. Whoever uses it must add its calls to `evaluations`."""
        return self.likelihood.objective(resample=None, scale=self.scale)

    def original_value(self, theta: Array) -> float:
        """Evaluate the original data's objective."""
        objective = self.original_objective()
        value = objective(theta)
        self.evaluations += objective.evaluations
        return value

    def has_ridge_between(self, theta: Array, optimum: Array) -> bool:
        """Tell whether the original data's objective is lower at `theta` than halfway from there to the `optimum`."""
        value = self.original_value(theta)
        return value < np.inf and value < self.original_value((theta + optimum) / 2)


@dataclass(frozen=True)
class Likeness:
    """How a point compares with its supposed image. Each array has a value for each witness."""

    odd: Array
    """Half the difference between the values at the point and its image: the part that changes sign in a mirror."""
    even: Array
    """The mean of the values at the point and its image, less that halfway. It is infinite if one of those is."""
    rounding: float
    """The most by which rounding alone may change a witness."""

    @classmethod
    def of(cls, witnesses: Witnesses, theta: Array, image: Array, n_resamples: int | None = None) -> "Likeness":
        """Compare the parameters `theta` with `image`. `n_resamples` is as in `Witnesses.at`."""
        at_point, at_image, halfway = witnesses.at([theta, image, (theta + image) / 2], n_resamples)
        largest = float(np.abs(at_point).max())
        rounding = tol.SAME_SUM * largest + ROUNDING_MARGIN * witnesses.likelihood.rounding / witnesses.scale
        with np.errstate(invalid="ignore"):
            return cls(odd=(at_point - at_image) / 2, even=(at_point + at_image) / 2 - halfway, rounding=rounding)

    @property
    def is_exact(self) -> bool:
        """Whether the two points are images to within rounding."""
        if not np.isfinite(self.odd).all():
            return False
        are_equal = np.abs(self.odd).max() <= self.rounding
        # A change that makes no difference halfway either is no mirror, but a parameter that is not identified.
        is_flat = (np.abs(self.even) <= self.rounding).all()
        return bool(are_equal and not is_flat)

    @property
    def is_near(self) -> bool:
        """Whether the two points are images as nearly as a simulated likelihood allows."""
        if not (np.isfinite(self.odd).all() and np.isfinite(self.even).all()):
            return False
        return bool(self.odd.std() < _NEARLY * self.even.std())

    @property
    def has_a_ridge(self) -> bool:
        """Whether some witness is better at both points than halfway. That is never so for a concave likelihood."""
        worse_of_both = self.even + np.abs(self.odd)  # It is the higher of the two values, less that halfway.
        return bool((worse_of_both < -self.rounding).any())
