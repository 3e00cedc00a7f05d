"""Whether two points of a likelihood are one fit in a mirror: they are, if every unit has the same likelihood at both.

Under simulation that is only nearly so. The difference between the two must then be small beside what both gain or lose
against the point halfway between them, where a sign has no effect and swapped components coincide.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, quietly, tolerances as tol
from .function import UserLikelihood

# The most that the part which changes sign in the mirror may be of the part which does not. Where a sign matters that
# is 1 or more, since a unit gains on one side only. Ten random draws for each unit leave about 0.6.
_NEARLY = 0.85
_SPARE_RESAMPLES = 16


class Parts:
    """The objective of each unit or, for a function that gives only its total, of each of a few fixed resamples."""

    def __init__(self, likelihood: UserLikelihood, scale: float, n_params: int) -> None:
        self.likelihood, self.scale = likelihood, scale
        self._n_resamples = 2 * n_params + _SPARE_RESAMPLES
        self.evaluations = 0

    @quietly()
    def at(self, points: list[Array], most_resamples: int | None = None) -> Array:
        """Points x parts. A part is infinite where it is undefined."""
        if self.likelihood.additive:
            return np.array([self._of_units(point) for point in points])
        n_units, random = len(self.likelihood.sample.units), np.random.default_rng(0)
        columns = []
        for _ in range(most_resamples or self._n_resamples):
            counts = random.multinomial(n_units, np.full(n_units, 1 / n_units)).astype(np.float64)
            objective = self.likelihood.objective(counts, self.scale)
            columns.append([objective(point) for point in points])
            self.evaluations += objective.evaluations
        return np.array(columns).T

    def _of_units(self, theta: Array) -> Array:
        self.evaluations += 1
        try:
            return np.asarray(self.likelihood.unit_terms()(theta) / self.scale)
        except Exception:  # The function is the user's, so anything may come out of it.
            return np.full(len(self.likelihood.sample.units), np.inf)


@dataclass(frozen=True)
class Likeness:
    """Of a point and its supposed image. Each array has a value for each of the `Parts`."""

    odd: Array
    """Half the difference between the two."""
    even: Array
    """Their mean, less the value halfway between them. It is infinite if the likelihood is zero there."""
    rounding: float

    @classmethod
    def of(cls, parts: Parts, theta: Array, image: Array, most_resamples: int | None = None) -> "Likeness":
        here, there, halfway = parts.at([theta, image, (theta + image) / 2], most_resamples)
        rounding = tol.SAME_SUM * float(np.abs(here).max()) + 10 * parts.likelihood.rounding / parts.scale
        with np.errstate(invalid="ignore"):
            return cls((here - there) / 2, (here + there) / 2 - halfway, rounding)

    @property
    def is_exact(self) -> bool:
        """A sign that changes nothing at all is no mirror, but a parameter that is not identified."""
        if not np.isfinite(self.odd).all():
            return False
        return bool(np.abs(self.odd).max() <= self.rounding and not (np.abs(self.even) <= self.rounding).all())

    @property
    def is_near(self) -> bool:
        if not (np.isfinite(self.odd).all() and np.isfinite(self.even).all()):
            return False
        return bool(self.odd.std() < _NEARLY * self.even.std())

    @property
    def has_a_ridge(self) -> bool:
        """Whether some part is better at both than halfway. That is never so for a concave likelihood."""
        return bool((self.even + np.abs(self.odd) < -self.rounding).any())
