"""What a fitted model may offer beyond being refitted to weights over its rows or clusters.

Each *capability* is a protocol that a model has or lacks. A scheme or a tool asks for one by `having`, and wraps its
work in `refusing`, so that the user is told what was asked and why the model does not suit it. A *problem* is a model's
optimisation for one kind of *batch*, which is an array with a row for each resample. A *scheme* is a way to draw
resamples, and `design` in a protocol is what a model was fitted to.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from ..core import Array
from ..engine.protocol import Problem
from ..families.base import HasMean, HasSimulation
from .simulation import Decomposition, Simulator

Capability = TypeVar("Capability")


class Unsuited(ValueError):
    """A model cannot do what is asked of it. `reason` completes "... does not suit this model, because"."""

    reason: str

    def __init__(self, reason: str) -> None:
        super().__init__(f"That does not suit this model, because {reason}.")
        self.reason = reason


@contextmanager
def refusing(what: str, advice: str = "") -> Iterator[None]:
    """Turn any `Unsuited` that is raised inside into a ValueError, which names `what` was asked.

    Any `advice` is a sentence that ends the message.
    """
    try:
        yield
    except Unsuited as error:
        message = f"{what} does not suit this model, because {error.reason}."
        if advice:
            message += f" {advice}"
        raise ValueError(message) from None


class Scorer(NamedTuple):
    """This tells how well parameters do on some rows of the data. A field is None if the model cannot give it."""

    observed: Any = None
    """This holds the response of every row, to be compared with what `predict` gives."""
    predict: Any = None
    """This takes one row of parameters and the numbers of some rows, and gives those rows' expected responses."""
    negative_loglik: Any = None
    """This takes one row of parameters and the numbers of some rows, and gives each one's negative log-likelihood."""


@runtime_checkable
class RefitsResponses(Protocol):
    """The model can be refitted to other responses for its own rows."""

    def response_problem(self) -> Problem:
        """Give the problem of refitting to batches of new responses."""


@runtime_checkable
class Simulates(Protocol):
    """The model can simulate new data from given parameters."""

    def simulator(self, params: Array) -> Simulator:
        """Make a simulator of new data. `params` is one vector of parameters, or has a row for each resample."""


@runtime_checkable
class ReadsResponses(Protocol):
    """The model must check or convert the responses that a user gives for it."""

    def read_responses(self, table: Array) -> Array:
        """Check the user's responses, which are resamples x rows, and put them on the scale of simulated ones."""


@runtime_checkable
class CodesResponses(Protocol):
    """The model's response may be a factor or have trials, so what R's `simulate` gives needs converting."""

    def numbers_by_level(self) -> dict[str, float]:
        """Give the number that each level of the response stands for. There are none unless it is a factor."""

    def as_successes(self, simulated: Array) -> Array:
        """Convert resamples x rows from what R's `simulate` gives to what `responses=` takes."""


@runtime_checkable
class HasResiduals(Protocol):
    """The model's response splits into a mean, any random effects, and residuals that are alike in distribution."""

    def decomposition(self) -> Decomposition:
        """Split the response into its fitted mean, any random effects, and the residuals."""


@runtime_checkable
class ScoresRows(Protocol):
    """The model can tell how well some parameters do on each of its rows."""

    def scorer(self) -> Scorer:
        """Give the functions that predict rows, or give their negative log-likelihoods, at any parameters."""


@runtime_checkable
class HasTerms(Protocol):
    """The model has a formula, whose terms can be tested."""

    def fixed_terms(self) -> Any:
        """Give the `FixedTerms` of the model's main formula."""


@runtime_checkable
class TakesOtherColumns(Simulates, Protocol):
    """The model can be fitted with other columns of fixed effects, and simulate from that fit."""

    design: Any
    """This is the `Design` that was made from the model's formula and data."""

    def with_columns(self, x: Array, names: list[str]) -> Any:
        """Fit the same kind of model by maximum likelihood, with `x` in place of its main formula's columns."""


@runtime_checkable
class HasSubmodels(Protocol):
    """The model can fit smaller models of its own kind to its own rows, so that their likelihoods can be compared."""

    def submodel(self, formula: str) -> Any:
        """Fit the model that has only the terms of this formula, by maximum likelihood."""

    def by_maximum_likelihood(self) -> Any:
        """Give the same model as fitted by maximum likelihood."""


@runtime_checkable
class HasRestrictedLikelihood(Protocol):
    """The model can be fitted by REML."""

    reml: bool
    """This is true if the model was fitted by REML, and false if by maximum likelihood."""

    def by_reml(self) -> Any:
        """Give the same model as fitted by REML."""


@runtime_checkable
class Smooths(HasResiduals, RefitsResponses, Protocol):
    """The model can give the fitted values of any responses."""

    def fitted_values(self, responses: Array, params: Array) -> Array:
        """Give the fitted values, as resamples x rows, of each row of `responses` at its own row of `params`."""


@runtime_checkable
class HasEstimator(Protocol):
    """The model has a quicker way than refitting to estimate a simulated data set's parameters."""

    def estimator(self, problem: Problem, simulations: Any) -> Any:
        """Make the `Estimator` for these `Simulations`, whose batches `problem` refits to."""


_LACKING: dict[type, str] = {
    HasTerms: "it has no formula. Compare two fits by likelihood_ratio_test",
    TakesOtherColumns: 'it cannot be refitted to simulations without a term. Use scheme="case"',
    RefitsResponses: "it has no response that could be replaced",
    Simulates: "it cannot simulate data. For mle or statistic, give scheme=Parametric(simulate)",
    HasResiduals: "it has no residuals that are alike in distribution",
    ScoresRows: "it has no loss for each row",
    HasMean: "its family has no method mean",
    HasSimulation: "it cannot simulate its family, which has no method simulate",
}
"""The usual reason why a model lacks each capability."""


def why_lacking(model: object, capability: type | str, usual: str) -> str:
    """Give the reason why a model lacks a capability, which is the `usual` one unless the model has its own.

    Another package's fit has its own reasons, in that package's terms, in a mapping called `lacking`. A
    `capability` is a protocol, or the text "fractions" for taking weights that are not whole numbers.
    """
    reasons = getattr(model, "lacking", {})
    return str(reasons.get(capability, usual))


def having(model: object, capability: type[Capability]) -> Capability:
    """Return the model if it has this capability. Otherwise raise `Unsuited`, with the reason."""
    if not isinstance(model, capability):
        raise Unsuited(why_lacking(model, capability, _LACKING[capability]))
    return model
