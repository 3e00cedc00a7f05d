"""What a family is, how the user's choice of one is read, and how its log-likelihood becomes a formula.

A *family* is the distribution of one row's response y. Each of its parameters has a linear *predictor*. The first
predictor, eta, gets the model's formula, offset and random effects. The *further* predictors are such things as a
dispersion, a zero-inflation or a threshold.

A family's `loglik` is *traced*: it is called once with symbols, and returns a formula that the package differentiates
and compiles (see `kernels.tracing`).
"""

import pkgutil
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from ..core import Array, Function
from ..kernels.rowwise import RESPONSE, RowObjective, predictor_inputs
from ..kernels.symbolic import derivative
from ..kernels.tracing import FUNCTIONS, Node, Traced, as_traced

_PUBLIC_MEMBERS = ("name", "parameters", "loglik", "start", "accepts", "mean", "simulate")
"""The members that the manual lets a user's family define."""
_SHARED_FILES = ("base", "links", "zero_inflation")
"""The files of this folder that are not a family which can be asked for by name."""

_FARTHEST_PREDICTOR = 60.0
"""A predictor beyond this is at its limit to every digit, and powers of its exponential may overflow."""
_MOST_LOG_PRECISION_OF_A_FEW_ROWS = 27.0
"""If a formula gives a few rows a log precision beyond this, the likelihood is rounding error."""
_MOST_LOG_PRECISION_OF_ALL_ROWS = 19.0
"""If all rows have a log precision beyond this, the likelihood is rounding error."""
_DISPERSION_INPUT = 0
"""The position of a continuous family's log dispersion among its further inputs."""


class Family:
    """The distribution of one row's response, as the rest of the package sees it.

    The first five members are those of the public `extend.Family`. The rest are options that only the package's own
    families set. What a family may or may not be able to do is described by the protocols below.
    """

    name: str
    """The name by which users ask for the family, and by which messages call it."""
    parameters: tuple[str, ...]
    """The names of the predictors."""
    loglik: Callable[..., Traced]
    """A function from symbols for y and for each predictor to the formula of one row's log-density."""
    start: Function
    """A function from the responses to a rough value for each predictor, or to several rows of such values."""
    accepts: Function = np.isfinite
    """A function that takes the responses, and tells which of them are possible."""

    # The link.
    links: ClassVar[dict[str, Callable[[Any], Any]]] = {}
    """The inverse of each link that the family offers, by name."""
    link: str | None = None
    """The name of the link in use, or None if the family offers none. A class sets it to its default link."""

    # Words for the user.
    prefix = ""
    """The text that is put before the names of the first predictor's coefficients."""
    requirement = "be in the range of its family"
    """The condition that `accepts` tests, in words that complete "The response must"."""
    advice = ""
    """A sentence on what to do about a response that is not accepted."""

    # The response.
    has_trials = False
    """Whether the response is the share of successes in some trials, whose number `simulate` is given too."""
    reads_trials = False
    """Whether `loglik` takes the number of trials after the predictors. It is then the average over those trials."""
    continuous = False
    """Whether the response is continuous, so that any zeros must come from a zero-inflation."""
    zero_inflated = False
    """Whether the family is another with extra zeros. Its last predictor, zi, is then the logit of their share."""
    ordered = False
    """Whether the response is a category's number, from 0. The further predictors are then the thresholds above and
    below that category."""

    # The predictors.
    location_scale = False
    """Whether the first two predictors are a location and a log scale, so that the response can be standardised."""
    scale_first = False
    """Whether the first predictor is a log scale, which is named and reported as a further predictor is."""
    dimensionless = False
    """Whether a change of 1 is a natural step in every predictor, as it is in a logarithm."""
    held: float | None = None
    """A value at which the last predictor is fixed. That predictor then has no coefficient."""
    lower: ClassVar[dict[str, float]] = {}
    """Lower bounds on predictors, by name, beyond which the likelihood is unbounded. A family that has any takes no
    random effects."""
    limits: tuple[str, ...] | None = None
    """The names of the further predictors that may be best at infinity, and with which the density keeps its digits
    there. It is None if they are unknown."""
    dispersion_gain = 1.0
    """The factor that turns our predictor of the dispersion into glmmTMB's."""
    tighter = 1.0
    """The sign of a change in the dispersion that lowers the variance, in a family for counts or successes."""

    canonical: "Family | None" = None
    """A simpler family whose regression is concave, and has no finite optimum where this family's has none. Unless this
    family is itself `Exponential`, the two `loglik`s leave out the same constant."""

    @property
    def is_built_in(self) -> bool:
        """Whether the family is one of the package's own, and not a user's.

        The package's own are subclasses, and a user's is copied into a plain `Family`. Saved results hold those
        copies with no other mark, so the class has to tell.
        """
        return type(self) is not Family

    @property
    def has_lower_bounds(self) -> bool:
        """Whether any predictor has a lower bound, as the shape has in a family for extremes."""
        return len(self.lower) > 0

    @property
    def without_zero_inflation(self) -> "Family":
        """The family inside a zero-inflated one, or any other family itself."""
        return self


@runtime_checkable
class HasMean(Protocol):
    """A family that knows its mean."""

    def mean(self, *predictors: Array) -> Array:
        """Return the expected response at these predictors."""


@runtime_checkable
class HasSimulation(Protocol):
    """A family from which responses can be drawn."""

    def simulate(self, uniforms: Array, *predictors: Array) -> Array:
        """Return a response for each uniform number. They are resamples x rows, to which the predictors broadcast."""


@runtime_checkable
class Linked(Protocol):
    """A family whose search can be started by least squares."""

    def linked(self, y: Array) -> Array:
        """Return the responses roughly on the scale of the first predictor, for least squares to fit."""


@runtime_checkable
class Exponential(Protocol):
    """An exponential family, whose mixed models are defined as in lme4."""

    def information(self, eta: Traced) -> Traced:
        """Return the expected curvature in eta, which takes the observed one's place in the Laplace determinant."""

    def saturated(self, y: Array) -> Array:
        """Return the most that `loglik` can be for each response. A deviance leaves that out."""

    def constant(self, y: Array, weights: Array, trials: Array | None) -> float:
        """Return the part of the whole data's log-likelihood that `loglik` leaves out."""


def exponential(family: Family) -> Exponential | None:
    """Return the exponential family whose constants serve this one: itself, or else its canonical family, or None."""
    if isinstance(family, Exponential):
        return family
    if isinstance(family.canonical, Exponential):
        return family.canonical
    return None


def family_names() -> list[str]:
    """Return the names of the built-in families, which are those of their files. None of them is imported."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in modules if module.name not in _SHARED_FILES]


def read_family(family: Any, link: str | None = None, advice: str = "") -> Family:
    """Return a new `Family` from the user's arguments `family=` and `link=`.

    The family is given by its name, or as an instance of the user's own class. The `advice` ends the error about an
    unknown family or link.
    """
    if isinstance(family, str) and family in family_names():
        chosen = _built_in_family(family, link)
    elif hasattr(family, "loglik") and not isinstance(family, type):
        chosen = _users_family(family)
    else:
        names = ", ".join(repr(name) for name in family_names())
        raise ValueError(f"family must be {names} or an instance of extend.Family, not {family!r}. {advice}".strip())

    if link is not None and link not in chosen.links:
        links = "its own link"
        if chosen.links:
            links = ", ".join(repr(name) for name in chosen.links)
        raise ValueError(f"The {chosen.name} family has {links}, not the link {link!r}. {advice}".strip())
    if not (hasattr(chosen, "name") and _names_its_parameters(chosen)):
        raise TypeError("A family needs a name, and a tuple of the names of its parameters, such as ('log_mean',).")
    return chosen


def _built_in_family(name: str, link: str | None) -> Family:
    """Return a new instance of the family of this name, with this link or its default. Only its file is imported."""
    module = import_module(f".{name}", __package__)
    classes_by_name = {}
    for member in vars(module).values():
        if isinstance(member, type) and hasattr(member, "name"):
            classes_by_name[member.name] = member
    family_class = classes_by_name[name]
    family: Family = family_class()
    if link is not None:
        family.link = link
    return family


def _users_family(instance: Any) -> Family:
    """Return a `Family` with the public members of a user's. Its other attributes must not be taken for our options."""
    family = Family()
    for member in _PUBLIC_MEMBERS:
        if hasattr(instance, member):
            setattr(family, member, getattr(instance, member))
    return family


def _names_its_parameters(family: Family) -> bool:
    """Tell whether the family's `parameters` are a tuple of one or more strings."""
    names = getattr(family, "parameters", None)
    if not isinstance(names, tuple) or not names:
        return False
    return all(type(name) is str for name in names)


def trace(family: Family, varying: Sequence[bool] | None = None, *, saturated: bool = False) -> RowObjective:
    """Return the formula of one row's negative log-likelihood, with the symbols of its predictors.

    `varying` tells for each further predictor whether it differs between rows. By default only thresholds do.
    A `saturated` model is one whose random effects can fit every row.
    """
    n_further = len(family.parameters) - 1
    inputs_vary = [family.ordered] * n_further if varying is None else list(varying)
    if family.reads_trials:
        inputs_vary.append(True)  # The number of trials is one more input, after the predictors.
    eta, *further_inputs = predictor_inputs(inputs_vary)
    predictors = (eta, *further_inputs[:n_further])

    safe_inputs = _within_safe_range(family, further_inputs, saturated=saturated)
    value = _negative_loglik(family, eta, safe_inputs)
    for name, predictor in zip(family.parameters, predictors, strict=True):
        slope = derivative(value, predictor)
        is_slope_constant = isinstance(slope, float)  # A formula with no symbol left in it is a plain number.
        if is_slope_constant:
            raise ValueError(
                f"The {family.name} family's loglik has no maximum in {name}: it is constant or linear in it. "
                "Check the formula, or take that name out of the family's parameters."
            )
    return RowObjective(value, predictors, _excess_over_bounds(family, predictors))


def _within_safe_range(family: Family, further_inputs: list[Node], *, saturated: bool) -> list[Traced]:
    """Return the further inputs, with each predictor that may run off to infinity clipped to where it is computable.

    The *log precision* of a continuous family is its first further predictor, the log dispersion, times its
    `dispersion_gain`. It rises as the variance falls.
    """
    clipped: list[Traced] = list(further_inputs)
    if family.limits is not None:
        for name in family.limits:
            j = family.parameters.index(name) - 1  # The further inputs lack the first predictor.
            not_too_low = np.where(clipped[j] < -_FARTHEST_PREDICTOR, -_FARTHEST_PREDICTOR, clipped[j])
            clipped[j] = np.where(clipped[j] > _FARTHEST_PREDICTOR, _FARTHEST_PREDICTOR, not_too_low)
    if not family.continuous:
        return clipped

    # Rows of a continuous response may be fitted exactly, and their precision is then best at infinity.
    log_dispersion = clipped[_DISPERSION_INPUT]
    if saturated:
        most = _MOST_LOG_PRECISION_OF_ALL_ROWS
    elif log_dispersion.varies:
        most = _MOST_LOG_PRECISION_OF_A_FEW_ROWS
    else:
        return clipped
    log_precision = log_dispersion * family.dispersion_gain
    clipped[_DISPERSION_INPUT] = np.where(log_precision > most, most / family.dispersion_gain, log_dispersion)
    return clipped


def _negative_loglik(family: Family, eta: Node, further_inputs: list[Traced]) -> Traced:
    """Call the family's `loglik` with symbols and negate it. If it does what cannot be traced, say what it may use."""
    try:
        return -as_traced(family.loglik(RESPONSE, eta, *further_inputs))
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"The {family.name} family's loglik cannot be compiled: {error}. It takes y and each parameter, and may "
            f"use these of NumPy and scipy.special: {', '.join(FUNCTIONS)}. For any other likelihood there is mle()."
        ) from error


def _excess_over_bounds(family: Family, predictors: tuple[Node, ...]) -> Traced:
    """Return the formula for the total distance by which the predictors lie below the family's lower bounds."""
    excess: Traced = 0.0
    for name, predictor in zip(family.parameters, predictors, strict=True):
        if name in family.lower:
            bound = family.lower[name]
            excess = excess + np.where(predictor < bound, bound - predictor, 0.0)
    return excess
