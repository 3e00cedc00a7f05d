"""The ways in which a fit becomes a model, from R's description of the kind "refitted" (shared-refitted.R).

The fit's own call can always refit a resample, and that engine is called "update". R may offer *quicker ways* too
(shared-quicker-ways.R). One is taken only if it gives the same estimates as the call on some trial resamples. They are:

- "compiled": one of our own models, which is fitted to R's matrices;
- "equations": the root of the weighted sum of the rows' scores, which are the gradients of their log-likelihoods;
- any other: an R function that refits with less overhead than the call.

The user knows the last two as the engine "scores". A *unit* is what the case bootstrap draws: a row or a cluster.
"""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fingerprint_rs.foreign.basics import Array, Model
from fingerprint_rs.foreign.designs import Design
from fingerprint_rs.foreign.mixed import GeneralisedMixedModel, LeastSquaresModel, LinearMixedModel, MixedModel
from fingerprint_rs.foreign.refits import ForeignFit, ForeignFitter, Noise, Reported, numbered_sample, presumed_cost

from .calls import Description, RFunction, as_dict, as_matrix, from_zero, is_true, scalar
from .designs import described_design, is_for_r, numbered_for_r, row_numbers, used_rows
from .families import compiled_quadrature
from .fitters import described_scores, refit_in_r

# The fitters of these classes maximise the plain likelihood, but with many rows they stop some way short.
_ROUGH_CLASSES = ("glm", "negbin", "polr", "zeroinfl", "lme")
KNOWN_CLASSES = (*_ROUGH_CLASSES, "lm", "aov", "nls", "clm", "coxph", "survreg", "lavaan")
"""The classes for which the quicker ways were written. Any other has them only by inheriting from one of these."""

# Each of these completes "The case bootstrap does not suit this model, because".
_DEPENDS_ON_ORDER = (
    "its estimates depend on the order of the data. Either its rows are not independent, or it reads something that "
    'is not resampled with them. For a series, use scheme="moving-block"'
)
_IS_A_SERIES = (
    "its rows are all correlated with one another, so there are no independent units to draw. For a series, use "
    'scheme="moving-block"; and for several, give the correlation a grouping factor, as in form = ~ 1 | subject'
)


class Chosen(NamedTuple):
    """The model of a fit, by the quickest way that suits it."""

    model: Model
    engine: str
    """The name of the engine, which is "compiled", "scores" or "update"."""
    refusals: list[str]
    """The reason why each way that was tried before does not suit the fit, as a clause."""


def quickest_model(described: Description) -> Chosen:
    """Try each quicker way that R offers, in R's order, and fall back on the fit's own call."""
    is_used = used_rows(described, int(scalar(described["n_rows"])))
    # The user's table stays in R. This one has only the position of each of its rows.
    n_rows = len(is_used)
    table = pd.DataFrame({"row": np.arange(n_rows)}, index=row_numbers(described, n_rows))
    clusters = None if described["clusters"] is None else from_zero(described["clusters"])
    sample = numbered_sample(table, is_used, clusters, described.get("levels"))

    cost = presumed_cost(scalar(described["seconds"]), scalar(described["n_jobs"]))
    fitter = ForeignFitter(partial(refit_in_r, described["refit"]), cost, described["frequencies"])
    fit = ForeignFit(_reported(described), sample, fitter, _noise(described["noise"], fitter))

    chosen = _first_that_suits(fit, described)
    chosen.model.title = f"{fit.reported.title} ({chosen.engine})"
    chosen.model.table = (table, is_used)  # So an argument may have a value for each row of the user's table.
    return chosen


def _reported(described: Description) -> Reported:
    """Read what a fit reports of itself."""
    fit_class = scalar(described["class"])
    formula = scalar(described["label"])
    return Reported(
        title=f"{fit_class}: {formula}" if formula else fit_class,
        names=described["names"],
        estimate=described["estimate"],
        loglik=scalar(described["loglik"]),
        covariance=partial(_covariance, described["covariance"], len(described["names"])),
        is_rough=fit_class in _ROUGH_CLASSES,
    )


def _covariance(function: RFunction, n_estimates: int) -> Array:
    """Ask R for the covariance matrix of the estimates."""
    return np.asarray(function().reshape(n_estimates, -1))


def _noise(noise: Description | None, own_fitter: ForeignFitter) -> Noise | None:
    """Read what R's `described_noise` returns, which is None unless the response is a mean plus independent noise."""
    if noise is None:
        return None
    fitter = ForeignFitter(partial(refit_in_r, noise["refit"]), own_fitter.cost, takes_responses=True)
    return Noise(noise["y"], noise["mean"], noise["spread"], fitter)


def _first_that_suits(fit: ForeignFit, described: Description) -> Chosen:
    """Make the model by the first way that raises no error, either in R or when it is checked."""
    refusals: list[str] = []
    quicker_ways = as_dict(described["ways"])
    for name, describe_way in quicker_ways.items():
        try:
            way = describe_way.attempt().value
            if name == "compiled":
                return Chosen(_by_compiled_model(fit, described, way), "compiled", refusals)
            if name == "equations":
                return Chosen(fit.by_scores(described_scores(way)), "scores", refusals)
            return Chosen(_by_quick_fitter(fit, way), "scores", refusals)
        except ValueError as error:
            refusals.append(str(error))
    return Chosen(_by_update(fit, described), "update", refusals)


def _by_compiled_model(fit: ForeignFit, described: Description, way: Description) -> Model:
    """Make one of our own models from the matrices in `way`, which R's `described_compiled` returns."""
    if is_for_r(described):
        way = numbered_for_r(way)
    design = fit.with_clusters(described_design(way))
    with warnings.catch_warnings(action="ignore"):  # The user has had the fit's own warnings.
        ours = _fit_compiled_model(fit.reported.title, way, design)
    new_names = as_dict(way.get("renamed"))  # R lists the parameters that the fit calls by other names than ours.
    renamed = {our_name: scalar(their_name) for our_name, their_name in new_names.items()}
    model = fit.by_compiled_model(ours, design, described["held_names"], renamed)
    if is_true(way.get("case_only")):  # Our model has the fit's estimates, but would not simulate as the fit does.
        return fit.for_cases_only(model)
    return model


def _fit_compiled_model(label: str, way: Description, design: Design) -> MixedModel | LeastSquaresModel:
    """Fit the model that has the family and the random terms in `way`."""
    if way["family"] is not None:
        quadrature = compiled_quadrature(way, n_agq=1)
        if quadrature is None:
            raise ValueError("its family or link is none of ours")
        return GeneralisedMixedModel(label, design, quadrature)
    if way["terms"]:
        return LinearMixedModel(label, design, reml=is_true(way["reml"]))
    return LeastSquaresModel(label, design)


def _by_quick_fitter(fit: ForeignFit, way: Description) -> Model:
    """Make the model that the fitter in `way` refits, which R's `described_fitter` returns."""
    influence = partial(_influence, way["influence"], len(fit.sample.data))
    return fit.by_quick_fitter(partial(refit_in_r, way["refit"]), influence)


def _influence(function: RFunction, n_rows: int) -> Array:
    """Ask R for each row's first-order influence on each estimate, as rows x estimates."""
    return as_matrix(function(), n_rows)


def _by_update(fit: ForeignFit, described: Description) -> Model:
    """Make the model that the fit's own call refits, and set its `no_case` to any reason why units cannot be drawn."""
    if fit.ignores_resamples():
        raise ValueError(
            "Its call gives the same estimates for any resample, so it seems not to read the data that it names. "
            "Fit it again with every variable in a data frame that is given as data=."
        )
    simulating = None
    make_simulator = described["simulator"]
    simulate_and_refit = make_simulator()  # It is None if the fit's package cannot simulate from it.
    if simulate_and_refit is not None:
        simulating = ForeignFitter(partial(refit_in_r, simulate_and_refit), fit.fitter.cost)
    model = fit.by_own_fitter(simulating)

    if described["crossed"]:
        factors = " and ".join(described["crossed"])
        reason = f"its factors {factors} are crossed, so there is no one unit to draw"
        model.no_case = f"{reason}. Name one by clusters="
        if simulating is not None:
            model.no_units = reason  # This makes the parametric scheme the default.
    elif is_true(described["is_series"]):
        model.no_case = _IS_A_SERIES
    elif fit.depends_on_order():
        model.no_case = _DEPENDS_ON_ORDER
    return model
