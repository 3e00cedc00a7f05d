"""What a model may offer beyond weights over its units. Each capability is a protocol that it has or lacks."""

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

    def __init__(self, reason: str) -> None:
        super().__init__(f"That does not suit this model, because {reason}.")
        self.reason = reason


@contextmanager
def refusing(what: str, advice: str = "") -> Iterator[None]:
    """Name `what` was asked, if the model turns out not to suit it."""
    try:
        yield
    except Unsuited as error:
        raise ValueError(f"{what} does not suit this model, because {error.reason}.{advice}") from None


class Scorer(NamedTuple):
    """How well parameters do on some rows. A model may lack either function, and then has None for it."""

    observed: Any = None
    predict: Any = None
    """From one row of parameters and the numbers of some rows of the data, to their expected responses."""
    negative_loglik: Any = None
    """From the same, to each row's."""


@runtime_checkable
class RefitsResponses(Protocol):
    """It can be refitted to other responses for its own rows."""

    def response_problem(self) -> Problem:
        """The problem of refitting to batches of new responses."""


@runtime_checkable
class Simulates(Protocol):
    """It can simulate new data from given parameters."""

    def simulator(self, params: Array) -> Simulator:
        """At one vector of parameters, or at a row of them for each resample."""


@runtime_checkable
class ReadsResponses(Protocol):
    """Responses that a user gives for it need checking or converting."""

    def read_responses(self, table: Array) -> Array:
        """Check the user's resamples x rows, and put them on the scale of simulated ones."""


@runtime_checkable
class CodesResponses(Protocol):
    """Its response may be a factor or have trials, so R's `simulate` does not give it as `responses=` takes it."""

    def numbers_by_level(self) -> dict[str, float]:
        """Give the number that each level of the response stands for. There are none unless it is a factor."""

    def as_successes(self, simulated: Array) -> Array:
        """Convert resamples x rows from what R's `simulate` gives to what `responses=` takes."""


@runtime_checkable
class HasResiduals(Protocol):
    """Its response splits into a mean, any random effects, and residuals that are alike in distribution."""

    def decomposition(self) -> Decomposition:
        """Split the fitted response into those."""


@runtime_checkable
class ScoresRows(Protocol):
    """It can tell how well some parameters do on each of its rows."""

    def scorer(self) -> Scorer:
        """Give the functions that do so."""


@runtime_checkable
class HasTerms(Protocol):
    """It has a formula, whose terms can be tested."""

    def fixed_terms(self) -> Any:
        """The `FixedTerms` of its main formula."""


@runtime_checkable
class TakesOtherColumns(Simulates, Protocol):
    """It can be fitted with other columns of fixed effects, and simulate from that fit."""

    design: Any

    def with_columns(self, x: Array, names: list[str]) -> Any:
        """The same kind of model by maximum likelihood, with these in place of its main formula's columns."""


@runtime_checkable
class HasSubmodels(Protocol):
    """It can fit smaller models of its own kind to its own rows, so that their likelihoods can be compared."""

    def submodel(self, formula: str) -> Any:
        """Fit the model that has only the terms of this formula, by maximum likelihood."""

    def by_maximum_likelihood(self) -> Any:
        """Give the same model as fitted by maximum likelihood."""


@runtime_checkable
class HasRestrictedLikelihood(Protocol):
    """It can be fitted by REML."""

    reml: bool
    """Whether it was."""

    def by_reml(self) -> Any:
        """Give the same model as fitted by REML."""


@runtime_checkable
class Smooths(HasResiduals, RefitsResponses, Protocol):
    """It gives the fitted values of any responses."""

    def fitted_values(self, responses: Array, params: Array) -> Array:
        """Give resamples x rows, for each response at its own row of parameters."""


@runtime_checkable
class HasEstimator(Protocol):
    """It has a quicker way than refitting to tell a simulated data set's parameters."""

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


def why_lacking(model: object, capability: type | str, usual: str) -> str:
    """The reason why a model lacks something. Another package's fit has its own, in that package's terms."""
    return str(getattr(model, "lacking", {}).get(capability, usual))


def having(model: object, capability: type[Capability]) -> Capability:
    """The model, if it has that capability."""
    if not isinstance(model, capability):
        raise Unsuited(why_lacking(model, capability, _LACKING[capability]))
    return model
