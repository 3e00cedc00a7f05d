"""What each special kernel gains over the general code that could stand in for it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import fingerprint_rs as fr
from fingerprint_rs.api.fits import read_model
from fingerprint_rs.models.design_builders import mixed_design
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.lmm.one_factor import OneFactorDeviance
from fingerprint_rs.models.lmm.sparse import SparseDeviance
from fingerprint_rs.models.mixed.deviance import Deviance

from .extremes import wind_data
from .measure import RESAMPLES, Figure, seconds
from .mixed import FORMULA, sadness_data, simulated

PAYS = 1.2


class Normal(fr.extend.Family):
    name, parameters = "normal", ("mean", "log_sigma")

    def loglik(self, y: Any, mean: Any, log_sigma: Any) -> Any:
        return -log_sigma - ((y - mean) / np.exp(log_sigma)) ** 2 / 2

    def start(self, y: np.ndarray) -> Any:
        return y.mean(), np.log(y.std())


class ByDifferences(OneFactorDeviance):
    fingerprinter = Deviance.fingerprinter


def _job(formula: str, data: Any, deviance: Any) -> None:
    fr.bootstrap(LinearMixedModel(formula, mixed_design(formula, data), False, deviance), RESAMPLES, rng=1)


def kernels() -> Iterator[Figure]:
    """The whole job with the general code, over that with the special kernel."""
    data = sadness_data()
    one_factor, sparse, laplace = seconds(
        partial(_job, FORMULA, data, OneFactorDeviance),
        partial(_job, FORMULA, data, SparseDeviance),
        lambda: fr.bootstrap(fr.glmer(FORMULA, data, Normal()), RESAMPLES, rng=1),
        repeats=3,
    )
    yield Figure("the profiled deviance, beside a normal family", laplace / sparse, "x", at_least=PAYS)
    yield Figure("one factor's Newton search, beside the sparse quasi-Newton", sparse / one_factor, "x", at_least=PAYS)
    noise = {f"x{j}": column for j, column in enumerate(np.random.default_rng(1).normal(size=(10, 20_000)))}
    job = partial(_job, " + ".join([FORMULA, *noise]), simulated(1000, 20).assign(**noise))
    analytic, differenced = seconds(partial(job, OneFactorDeviance), partial(job, ByDifferences), repeats=3)
    yield Figure("its exact fingerprints, with 12 simulated fixed effects", differenced / analytic, "x", at_least=PAYS)
    model = read_model(fr.gev("wind ~ day", wind_data()))
    problem: Any = model.problem
    weights, points = np.ones((100, model.n_obs)), np.tile(model.estimate, (100, 1))
    values, derivatives = seconds(
        partial(problem.surface().bind(weights), np.arange(100), points), partial(problem.logliks, weights, points)
    )
    yield Figure("a family's value alone, beside its derivatives too", derivatives / values, "x", at_least=PAYS)


BENCHMARKS = {"kernels": kernels}
