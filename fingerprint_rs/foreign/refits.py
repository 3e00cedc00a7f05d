"""What a bridge needs to make a model of any foreign fit that its own package can refit.

The data stays with that package, so a resample is sent as the numbers of its rows. The fit's *own fitter* always gives
a model, but a slow one. A quicker way is accepted only if it gives the own fitter's estimates on some *probes*, which
are trial resamples. A *unit* is what the case bootstrap draws: a row or a cluster. A row's *frequency* is the number
of individuals that it stands for, where the fit's weights count those, and its *score* is the gradient of its
log-likelihood. A *problem* is how the engine sees a way to refit: it takes a *batch*, which has a row for each
resample. A *compiled* model is one of ours, whose likelihood our own kernels compute.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.adoption import Probes
from ..adapters.individuals import Individuals, Reweighted
from ..adapters.path_models import Group, path_scores
from ..adapters.refitted import FitterProblem, InfluenceProblem, Noise, NoisyModel, RefittedModel, SimulatingModel
from ..adapters.scores import ScoreProblem, Scores
from ..core import Array, Indices, Mask
from ..engine.outcomes import OK, Failed, Outcome, Warned
from ..engine.protocol import Cost, Fits, Problem
from ..models.base import Model
from ..models.design import Design
from ..models.mixed.model import MixedModel
from ..models.regression.least_squares import LeastSquaresModel
from ..models.sample import Sample

__all__ = [
    "ForeignFit",
    "ForeignFitter",
    "Group",
    "Individuals",
    "Noise",
    "Refits",
    "Reported",
    "Resamples",
    "Scores",
    "numbered_sample",
    "path_scores",
    "presumed_cost",
]

# One call of a fitter is sent about this many rows at most, which bounds the memory that their numbers take.
_MOST_ROWS_IN_A_CALL = 2 * 10**6
_SHUFFLING_SEED = 0  # The seed that shuffles the units is fixed, so that a fit is always judged on the same order.
_BATCH_SECONDS = 1.0  # A batch for one process is sized to take about this many seconds.
_MOST_IN_A_BATCH = 200  # A batch for one process is sized to have at most this many refits, however quick they are.
_SLOW_REFIT = 1e8  # A refit by an unknown fitter is taken to cost this many nanoseconds.
_CALL_OVERHEAD = 1e7  # A call of a fitter is taken to cost this many nanoseconds, beyond its refits.
_QUICK_REFIT = 2e5  # A refit by a quick fitter is taken to cost this many nanoseconds, beyond its work on the rows.
_QUICK_REFIT_CELL = 100  # A quick fitter is taken to spend this many nanoseconds on each row for each parameter.


def presumed_cost(seconds: float, n_jobs: float) -> Cost:
    """Declare the cost of a fitter that took so many `seconds` for one fit, and runs in `n_jobs` processes.

    Any fitter is presumed to be slow. Its time sets only the overhead, and through that how many refits share a batch.
    So no result depends on it.
    """
    counted_seconds = max(seconds, _BATCH_SECONDS / _MOST_IN_A_BATCH)
    batch_size = max(_BATCH_SECONDS / counted_seconds, 1)
    # The engine makes batches large enough to repay their overhead, so that is declared in proportion to their size.
    return Cost(_SLOW_REFIT, compiled=False, overhead=_CALL_OVERHEAD * n_jobs * batch_size)


def numbered_sample(table: pd.DataFrame, is_used: Mask, clusters: Indices | None, labels: list[str] | None) -> Sample:
    """Make the sample of the used rows of a table.

    If the units are clusters, `labels` names them and `clusters` has each used row's position among those labels.
    """
    sample = Sample.of(table, is_used, labels=None)
    if clusters is None:
        return sample
    return replace(sample, units=pd.Index(labels), clusters=clusters)


class Resamples(NamedTuple):
    """Some resamples for one call of a foreign fitter. All but `sizes` have their rows end to end."""

    rows_or_seeds: Indices
    """The rows' positions in the data, from 0; or for a fitter that simulates, each resample's seed."""
    copies: Indices
    """The number of each row's cluster in its resample. Where there are `row_values`, this only repeats them."""
    row_values: Array | None
    """Each row's new frequency or new response, if the fitter takes either."""
    sizes: Indices
    """The number of rows in each resample."""


class Refits(NamedTuple):
    """What one call of a foreign fitter gives, with a row or an item for each resample."""

    params: Array
    failed: Mask
    remarks: list[str]
    """The text of each refit's error if it failed, and otherwise of its warning, which is empty if it gave none."""


@dataclass(frozen=True)
class ForeignFitter:
    """A foreign function that refits resamples, as the `Fitter` of a problem."""

    refit: Callable[[Resamples], Refits]
    cost: Cost
    frequencies: Array | None = None
    """Each row's frequency, or None. If there are any, a resample's rows come with new ones in place of clusters."""
    takes_responses: bool = False
    """Whether a resample's rows come with new responses."""

    def rows(self, sample: Sample, weights: Array) -> tuple[Indices, Indices]:
        """Give the rows of the resample that has these weights over units, and each one's cluster or frequency."""
        if self.frequencies is None:
            return sample.drawn_rows(weights)
        counts = np.rint(weights * self.frequencies).astype(np.intp)
        drawn_rows = np.flatnonzero(counts)
        return drawn_rows, counts[drawn_rows]

    def refit_shuffled(self, sample: Sample) -> Array:
        """Give the estimates from the original units, in another order."""
        order = np.random.default_rng(_SHUFFLING_SEED).permutation(len(sample.units))
        rows, copies = sample.rows_of(order)
        if self.frequencies is None:
            shuffled = (rows, copies)
        else:
            shuffled = (rows, self.frequencies[rows].astype(np.intp))
        (estimates,) = self([shuffled]).params
        return np.asarray(estimates)

    def __call__(self, resamples: list[tuple[Indices, Any]]) -> Fits:
        """Refit some resamples. Each is a pair of its `rows_or_seed` and its `row_values`, as `Fitter` describes."""
        rows_or_seed, _ = resamples[0]  # The others are taken to be about as long.
        n_in_a_call = max(_MOST_ROWS_IN_A_CALL // len(rows_or_seed), 1)
        params = []
        outcomes = []
        for first in range(0, len(resamples), n_in_a_call):
            in_this_call = resamples[first : first + n_in_a_call]
            refits = self.refit(self._end_to_end(in_this_call))
            params.append(refits.params)
            for has_failed, remark in zip(refits.failed, refits.remarks, strict=True):
                outcomes.append(_outcome(has_failed, remark))
        return Fits(
            params=np.vstack(params),
            status=np.array(outcomes, dtype=object),
            evaluations=np.ones(len(outcomes), dtype=np.intp),
            second_mode=np.zeros(len(outcomes), dtype=bool),
        )

    def _end_to_end(self, resamples: list[tuple[Indices, Any]]) -> Resamples:
        """Join some resamples for one call."""
        rows_or_seeds = np.concatenate([rows_or_seed for rows_or_seed, _ in resamples])
        one_for_each_row = np.concatenate([row_values for _, row_values in resamples])
        sizes = np.array([len(rows_or_seed) for rows_or_seed, _ in resamples])
        takes_values = self.frequencies is not None or self.takes_responses
        row_values = one_for_each_row if takes_values else None
        return Resamples(rows_or_seeds, copies=one_for_each_row, row_values=row_values, sizes=sizes)


def _outcome(has_failed: bool, remark: str) -> Outcome:
    """Give the outcome of one refit, whose `remark` is its error, its warning or empty."""
    if has_failed:
        return Failed(remark)
    has_warned = remark != ""
    return Warned(remark) if has_warned else OK


@dataclass(frozen=True)
class Reported:
    """What a foreign fit reports of itself."""

    title: str
    names: list[str]
    estimate: Array
    loglik: float
    covariance: Callable[[], Array]
    """The function that asks the fit for the covariance matrix of its estimates."""
    is_rough: bool
    """Whether the fit's fitter is known to maximise the plain likelihood, but may stop some way short."""


class ForeignFit:
    """A fit that its own package refits. The methods `by_...` each make a model of it in one way.

    Those of the quicker ways raise a ValueError, whose message is a clause, if they do not give the fit's own refits.
    `noise` is given if the fit's response is a mean plus independent noise, and it can be refitted to a new one.
    """

    def __init__(self, reported: Reported, sample: Sample, fitter: ForeignFitter, noise: Noise | None) -> None:
        self.reported = reported
        self.sample = sample
        self.fitter = fitter
        self.noise = noise
        self._own_problem = FitterProblem(fitter, partial(fitter.rows, sample), reported.estimate)
        self._probes = Probes(self._own_problem, len(sample.units), reported.is_rough)

    def ignores_resamples(self) -> bool:
        """Tell whether the own fitter gives the same estimates whatever rows it is given."""
        return self._probes.are_ignored()

    def depends_on_order(self) -> bool:
        """Tell whether shuffling the units moves the estimates about as far as resampling them does."""
        return self._probes.depend_on(self.fitter.refit_shuffled(self.sample))

    def by_own_fitter(self, simulating: ForeignFitter | None) -> RefittedModel:
        """Make the model that the own fitter refits. Any `simulating` fitter refits a response that it simulates."""
        return self._model(self._own_problem, simulating)

    def by_scores(self, scores: Scores) -> Model:
        """Make the model whose optimum for a resample is the root of the weighted sum of the rows' scores."""
        problem = ScoreProblem.of(scores, self._own_problem, self.sample)

        def roots_of(batch: Array) -> Array:
            return problem.roots(batch).params

        self._probes.require(roots_of)
        return self._model(problem)

    def by_quick_fitter(self, refit: Callable[[Resamples], Refits], influence: Callable[[], Array]) -> Model:
        """Make the model that a quicker foreign function refits.

        `influence` gives each row's first-order influence on each estimate, from which the optima are predicted.
        """
        estimate = self.reported.estimate
        nanoseconds = _QUICK_REFIT + _QUICK_REFIT_CELL * len(self.sample.data) * len(estimate)
        cost = Cost(nanoseconds, compiled=False, overhead=_CALL_OVERHEAD)
        fitter = replace(self.fitter, refit=refit, cost=cost)
        problem = InfluenceProblem(fitter, self._own_problem.to_pair, estimate, self.sample, influence)
        self._probes.require(self._probes.refits_of(problem))
        return self._model(problem)

    def with_clusters(self, design: Design) -> Design:
        """Give a design the fit's clusters, if there are some and the design has no grouping factor of its own."""
        sample = self.sample
        if sample.clusters is None or design.predictors.groupings:
            return design
        labels = pd.Series(sample.units[sample.clusters], design.data.index)
        return replace(design, clusters=labels)

    def by_compiled_model(
        self, model: MixedModel | LeastSquaresModel, design: Design, held_names: list[str], renamed: Mapping[str, str]
    ) -> Model:
        """Accept one of our own models, which has been fitted to `design`, and rename its parameters in place.

        A parameter has up to three names. The first is our model's. The second is its *held name*, in the fit from
        which the design was read, and `renamed` gives that where it is not ours. The third is the one that the user's
        fit reports. `held_names` has the held name of each reported estimate, in order.
        """
        sample = self.sample
        if sample.clusters is not None and not np.array_equal(design.unit_codes, sample.clusters):
            raise ValueError("the clusters are not its outermost factor")
        our_held_names = [renamed.get(name, name) for name in model.params.index]
        for name in held_names:
            if name not in our_held_names:
                raise ValueError(f"our model has no {name}")

        reported_names = dict(zip(held_names, self.reported.names, strict=True))
        self._relabel(model, design, our_held_names, reported_names)
        if model.params.index.has_duplicates:
            raise ValueError("a coefficient has the name of another parameter")

        reported_places = [our_held_names.index(name) for name in reported_names]
        refit = self._probes.refits_of(model.case_problem())

        def reported_optima(batch: Array) -> Array:
            """Give our optima of the parameters that the fit reports, with any spreads as variances."""
            params = model.components.convert(refit(batch), "variance")
            return params[:, reported_places]

        self._probes.require(reported_optima)
        return model

    def _relabel(
        self, model: MixedModel | LeastSquaresModel, design: Design, held_names: list[str], new_names: Mapping[str, str]
    ) -> None:
        """Give one of our models the fit's labels for its units, and the fit's names for its parameters and columns.

        `held_names` has one for each of the model's parameters. `new_names` maps those that are reported to the fit's.
        """
        model.units = self.sample.units
        model.params.index = pd.Index([new_names.get(name, name) for name in held_names])
        fixed_names = [new_names.get(name, name) for name in design.predictors.fixed_names]
        predictors = replace(design.predictors, fixed_names=fixed_names)
        model.design = replace(design, predictors=predictors)

    def for_cases_only(self, model: Model) -> Model:
        """Keep only the case bootstrap of a compiled model, which has the fit's optima but not its likelihood."""
        return Reweighted(model, partial(self._reported_covariance, model.params.index))

    def _model(self, problem: Problem, simulating: ForeignFitter | None = None) -> RefittedModel:
        """Make the model whose case bootstrap is `problem`. It takes new responses if there is any way to make them."""
        reported = self.reported
        params = pd.Series(reported.estimate, reported.names, copy=True)
        covariance = partial(self._reported_covariance, params.index)
        arguments = (reported.title, self.sample, params, reported.loglik, self._own_problem, problem, covariance)
        if self.noise is not None:
            noisy_model = NoisyModel(*arguments)
            noisy_model.noise = self.noise
            return noisy_model
        if simulating is not None:
            simulating_model = SimulatingModel(*arguments)
            simulating_model.simulating = simulating
            return simulating_model
        return RefittedModel(*arguments)

    def _reported_covariance(self, names: pd.Index) -> Array:
        """Give the covariance that the fit reports for these parameters. It is NaN for one that the fit lacks."""
        reported = self.reported
        table = pd.DataFrame(reported.covariance(), index=reported.names, columns=reported.names)
        return np.asarray(table.reindex(index=names, columns=names), dtype=np.float64)
