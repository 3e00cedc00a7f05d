"""What a family is."""

import pkgutil
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from ..core import Array, Function
from ..kernels.rowwise import RESPONSE, RowObjective, predictor_inputs
from ..kernels.symbolic import FUNCTIONS, as_node, derivative

_PUBLIC = ("name", "parameters", "loglik", "start", "accepts", "mean", "simulate")
_SHARED = ("base", "links", "zero_inflation")
_FARTHEST = 60.0  # A predictor beyond this is at its limit to every digit, and its exponential's powers may overflow.
# Beyond these log precisions a likelihood is rounding error: if a formula gives one to a few rows, and if all have it.
_MOST_PRECISE, _ALL_PRECISE = 27.0, 19.0


class Family:
    """It has the members of `extend.Family`, and options that only the package's own families set."""

    name: str
    parameters: tuple[str, ...]
    loglik: Callable[..., Any]
    start: Function
    accepts: Function = np.isfinite
    links: ClassVar[dict[str, Callable[[Any], Any]]] = {}
    """The inverse of each, by name. The first is the default."""
    link = ""
    prefix = ""
    """Of the first predictor's coefficients."""
    requirement, advice = "be in the range of its family", ""
    """What `accepts` asks, completing "The response must"; and what to do otherwise."""
    has_trials = False
    """The response is a share of some trials, which `simulate` is given too."""
    location_scale = False
    """The first two predictors are a location and a log scale, so the response can be standardised."""
    scale_first = False
    """The first predictor is a log scale, and is named and reported as a further one is."""
    held: float | None = None
    """A value at which the last predictor is fixed. It then has no coefficient."""
    dimensionless = False
    """A change of 1 is a natural step in every predictor, as it is in a logarithm."""
    lower: ClassVar[dict[str, float]] = {}
    """Bounds on predictors, beyond which the likelihood is unbounded. Such a family takes no random effects."""
    canonical: "Family | None" = None
    """One whose regression is concave, and has no finite optimum where this one's has none. Unless this one is
    `Exponential` itself, its `loglik` leaves out the same constant."""
    reads_trials = False
    """`loglik` is that of one trial on average, and is given their number after the predictors."""
    continuous = False
    """So that any zeros come from a zero-inflation."""
    ordered = False
    """The response numbers a category from 0. The further predictors are the thresholds above and below it."""
    limits: tuple[str, ...] | None = None
    """The further predictors that may be best at infinity, where the density keeps its digits. None if unknown."""
    dispersion_gain = 1.0
    """glmmTMB's predictor of the dispersion, over ours."""
    tighter = 1.0
    """For counts and successes: the sign of a change in the dispersion that lowers the variance."""


@runtime_checkable
class HasMean(Protocol):
    def mean(self, *predictors: Array) -> Array: ...


@runtime_checkable
class HasSimulation(Protocol):
    def simulate(self, uniforms: Array, *predictors: Array) -> Array: ...


@runtime_checkable
class Linked(Protocol):
    def linked(self, y: Array) -> Array:
        """The response on the scale of the first predictor, roughly. Least squares on it starts the search."""


@runtime_checkable
class Exponential(Protocol):
    """An exponential family, whose mixed models are defined as in lme4."""

    def information(self, eta: Any) -> Any:
        """The expected curvature, which takes the observed one's place in the Laplace determinant."""

    def saturated(self, y: Array) -> Array:
        """The most that `loglik` can be, which a deviance leaves out."""

    def constant(self, y: Array, weights: Array, trials: Array | None) -> float:
        """What `loglik` leaves out of the data's log-likelihood."""


def exponential(family: Family) -> Exponential | None:
    """The family whose constants serve this one."""
    own = family if isinstance(family, Exponential) else family.canonical
    return own if isinstance(own, Exponential) else None


def family_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name not in _SHARED]


def read_family(family: Any, link: str | None = None, advice: str = "") -> Family:
    """From the arguments `family=` and `link=`. Only the files of families that are used are loaded."""
    if isinstance(family, str) and family in family_names():
        module = import_module(f".{family}", __package__)
        kinds = (each for each in vars(module).values() if isinstance(each, type))
        family = next(kind for kind in kinds if getattr(kind, "name", "") == family)()
        family.link = link or next(iter(family.links), "")
    elif hasattr(family, "loglik") and not isinstance(family, type):  # The user's other attributes mean nothing here.
        members, family = {name: getattr(family, name) for name in _PUBLIC if hasattr(family, name)}, Family()
        vars(family).update(members)
    else:
        known = ", ".join(map(repr, family_names()))
        raise ValueError(f"family must be {known} or an instance of extend.Family, not {family!r}. {advice}".strip())
    if link is not None and link not in family.links:
        known = ", ".join(map(repr, family.links)) or "its own link"
        raise ValueError(f"The {family.name} family has {known}, not the link {link!r}. {advice}".strip())
    names = getattr(family, "parameters", None)
    if not (hasattr(family, "name") and isinstance(names, tuple) and {type(name) for name in names} == {str}):
        raise TypeError("A family needs a name, and a tuple of the names of its parameters, such as ('log_mean',).")
    return family


def trace(family: Family, varying: Sequence[bool] = (), saturated: bool = False) -> RowObjective:
    """`varying` tells which further predictors vary over the rows. By default none does.

    In a `saturated` model, the random effects can fit every row.
    """
    n = len(family.parameters)
    others: Any
    first, *others = predictor_inputs([*(varying or [family.ordered] * (n - 1)), *[True] * family.reads_trials])
    predictors = first, *others[: n - 1]
    for j in map(family.parameters[1:].index, family.limits or ()):
        others[j] = np.where(others[j] > _FARTHEST, _FARTHEST, np.where(others[j] < -_FARTHEST, -_FARTHEST, others[j]))
    if family.continuous and (saturated or others[0].varies):
        most, gain = _ALL_PRECISE if saturated else _MOST_PRECISE, family.dispersion_gain
        others[0] = np.where(others[0] * gain > most, most / gain, others[0])
    try:
        value = -as_node(family.loglik(RESPONSE, first, *others))
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"The {family.name} family's loglik cannot be compiled: {error}. It takes y and each parameter, and may "
            f"use these of NumPy and scipy.special: {', '.join(FUNCTIONS)}. For any other likelihood there is mle()."
        ) from error
    excess: Any = 0.0
    for name, predictor in zip(family.parameters, predictors, strict=True):
        if isinstance(derivative(value, predictor), float):
            raise ValueError(
                f"The {family.name} family's loglik has no maximum in {name}: it is constant or linear in it."
            )
        if name in family.lower:
            excess += np.where(predictor < family.lower[name], family.lower[name] - predictor, 0.0)
    return RowObjective(value, predictors, excess)
