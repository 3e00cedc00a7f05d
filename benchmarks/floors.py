"""How near the headline jobs come to the least that they could cost."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

import fingerprint_rs as fr
from fingerprint_rs.api.refitting import RefittableReplicates
from fingerprint_rs.api.result import report_of
from fingerprint_rs.core.threads import one_blas_thread

from . import extremes, mixed
from .measure import RESAMPLES, Figure, r_data, seconds
from .structures import CONTRACEPTION


def _distance(name: str, fit: Callable[[], Any]) -> Iterator[Figure]:
    run: Any = cast(RefittableReplicates, report_of(fr.bootstrap(fit(), RESAMPLES, rng=1)).replicates).run
    surface, fingerprinter = run.problem.surface(), run.problem.fingerprinter(None)
    blocks = np.array_split(np.arange(RESAMPLES), max(RESAMPLES * run.draws.width // 2**20, 1))

    def evaluate() -> None:
        for block in blocks:
            surface.bind(run.draws.take(block))(np.arange(len(block)), np.tile(surface.optimum, (len(block), 1)))

    with one_blas_thread():
        whole, fitting, draws, values, products = seconds(
            lambda: fr.bootstrap(fit(), RESAMPLES, rng=1, n_jobs=1),
            fit,
            lambda: [run.draws.take(block).shape for block in blocks],
            evaluate,
            lambda: [fingerprinter.units.sums(run.draws.take(block)) for block in blocks],
        )
    yield Figure(f"{name}: the whole job", 1e3 * whole, "ms")
    yield Figure(f"{name}: of that, the formula and the fit", 1e3 * fitting, "ms")
    yield Figure(f"{name}: drawing", 1e3 * draws, "ms")
    yield Figure(f"{name}: drawing and one evaluation each", 1e3 * values, "ms")
    yield Figure(f"{name}: drawing and the fingerprints' matrix product", 1e3 * products, "ms")
    yield Figure(f"{name}: the whole job over the lesser of those two", whole / min(values, products), "x")


def floors() -> Iterator[Figure]:
    """On one thread, for 2,000 resamples."""
    yield from _distance("sadness", partial(fr.lmer, mixed.FORMULA, mixed.sadness_data(), False))
    yield from _distance("wind", partial(fr.gev, "wind ~ day", extremes.wind_data()))
    yield from _distance("Contraception", partial(fr.glmer, CONTRACEPTION, r_data("Contraception", "mlmRev")))


BENCHMARKS = {"floors": floors}
