"""What the fit of a user's likelihood to the original data has learned, and every refit needs to know.

`fitting.py` makes it. An *objective* is a negative log-likelihood, `theta` is a vector of parameters, and the
coordinates have a unit of about one standard error. A *mirror image* is other parameters that give every unit the same
likelihood. A *mode* is a local optimum. The *other starts* are those from which a refit is repeated if it is in doubt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array
from ...engine.convergence import Restarts
from ...optimise.careful import Optimum
from ...optimise.coordinates import Coordinates
from ...optimise.objective import Objective
from ...optimise.profiles import Bowl
from ..stand_ins import StandIns
from .function import UserLikelihood
from .mirrors import Mirrors

# The near starts lie among the resamples' optima, this many standard errors from the optimum along a random direction.
_NEAR_STARTS = (3.0, -3.0)
# The far starts lie this many standard errors from the optimum, along a second random direction.
_FAR_STARTS = (8.0, -8.0)

_USER_CALL = 1e6  # A user's own function may be as slow as anything, so a call is presumed to take these nanoseconds.
_PACKAGE_CALL = 3e4  # A call of a package's model is declared to take this many nanoseconds.
_EACH_ROW = 20  # Each row of the data adds this many nanoseconds to any call.


@dataclass(frozen=True)
class OriginalFit:
    """The original data's optimum, with the scale, the smoothness and any other modes of its likelihood."""

    likelihood: UserLikelihood
    scale: float
    """The divisor of the objective, which makes a unit of the coordinates about one bootstrap standard deviation."""
    optimum: Optimum
    other_modes: tuple[Optimum, ...]
    """Other modes that could be the best one in some resample."""
    start: Array
    """The parameters that the user gave to start from."""
    one_mode: bool
    """Whether the likelihood is known to be concave."""
    on_edge: bool
    """Whether the optimum is where the support ends: beyond it, the likelihood of the data is zero."""
    mirrors: Mirrors
    has_mirrors: bool
    """Whether the fit has met mirror images already, so that every resample's optimum is compared with its own."""

    @property
    def coords(self) -> Coordinates:
        """The coordinates that are centred on the optimum."""
        return self.optimum.coords

    @property
    def bowl(self) -> Bowl:
        """The optimum, as the search for a limit at infinity needs it."""
        return Bowl(self.coords, self.optimum.hessian, self.optimum.noise)

    @property
    def call_nanoseconds(self) -> float:
        """The time that one call of the function is declared to take."""
        overhead = _PACKAGE_CALL if self.likelihood.is_known_sum else _USER_CALL
        return overhead + _EACH_ROW * len(self.likelihood.sample.data)

    def objective(self, resample: Array | None) -> Objective:
        """Make the scaled objective of one row of a batch, or of the original data if `resample` is None."""
        return self.likelihood.objective(resample, self.scale, home=self.coords.centre)

    def nearer_image(self, theta: Array, objective: Objective) -> Array | None:
        """Give the mirror image of `theta` that is nearest to the optimum. It is None if that is `theta`, as is usual.

        Any calls that it takes to find out are charged to a resample's `objective`.
        """
        if self.one_mode or np.isnan(theta).any():
            return None
        calls_before = self.mirrors.evaluations
        image = None
        if self.has_mirrors or self.mirrors.may_be_across(theta):
            image = self.mirrors.nearest_image(theta, self.coords.centre)
        objective.charge(self.mirrors.evaluations - calls_before)
        return image

    def on_our_side(self, theta: Array, objective: Objective) -> Array:
        """Give the `nearer_image` of `theta` if it has one, and otherwise `theta` itself."""
        image = self.nearer_image(theta, objective)
        return theta if image is None else image

    @cached_property
    def stand_ins(self) -> StandIns:
        """The finite numbers that stand for an optimum at infinity."""
        coords = self.coords
        none_logged = np.zeros(len(self.start), dtype=bool)
        return StandIns(coords.centre, coords.spread, coords.bounds, logged=none_logged)

    @cached_property
    def restarts(self) -> Restarts:
        """The starts from which a refit in doubt is searched again. A concave likelihood has no other starts."""
        coords = self.coords
        other_starts = np.empty((0, len(self.start))) if self.one_mode else _other_starts(coords)
        return Restarts(coords.centre, coords.spread, other_starts, multistart=False, lead=self.optimum.least_lead)

    def is_near_start(self, theta: Array) -> bool:
        """Tell whether `theta` is one of those other starts that lie among the resamples' optima."""
        near_starts = self.restarts.other_starts[: len(_NEAR_STARTS)]
        return bool((theta == near_starts).all(axis=1).any())


def _other_starts(coords: Coordinates) -> Array:
    """Place the near and the far starts about the centre, as rows of parameters.

    They must depend on the fit alone, and not on where its own search began. The basis does depend on that, so they
    are placed by the Cholesky factor of the estimates' correlation, which is unique. With B the basis in standard
    errors, that correlation is B B'. So its factor is the R of B' = Q R, once R's diagonal is made positive.
    """
    near_direction, far_direction = np.random.default_rng(0).normal(size=(2, len(coords.centre)))
    near_moves = [near_direction * (distance / np.abs(near_direction).max()) for distance in _NEAR_STARTS]
    far_moves = [far_direction * (distance / np.abs(far_direction).max()) for distance in _FAR_STARTS]
    moves = np.array([*near_moves, *far_moves])
    standardised_basis = coords.basis / coords.spread[:, None]
    triangle = np.linalg.qr(standardised_basis.T, mode="r")
    upper_factor = np.sign(np.diag(triangle))[:, None] * triangle
    return coords.centre + (moves @ upper_factor) * coords.spread
