"""Nested, crossed and generalised mixed models, on the data of R's mlmRev."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fingerprint_rs as fr

from .measure import (
    RESAMPLES,
    Figure,
    allocated,
    endpoint_error,
    lme4_seconds,
    r_data,
    seconds,
    shares,
    with_intervals,
    with_percentiles,
)

CONTRACEPTION = "use ~ age + I(age^2) + urban + livch + (1 | district)"


def _job(fit: Callable[[], Any], **options: Any) -> fr.BootstrapResult:
    return with_intervals(fit(), **options)


def _beside_lme4(fit: Callable[[], Any], lme4: float, plain_target: float, target: float = -np.inf) -> Iterator[Figure]:
    """The targets are for percentiles and for the default interval."""
    job = partial(_job, fit)
    options = [{}, {"n_jobs": 1}, {"method": "refit"}, {"interval": "percentile"}]
    ours, one_thread, refit, plain = seconds(*(partial(job, **each) for each in options))
    yield Figure("fingerprint-rs", ours, "s")
    yield Figure("lme4", lme4, "s")
    yield Figure("speed-up over lme4", lme4 / ours, "x", at_least=target)
    yield from shares(lme4, refit, ours)
    yield Figure("speed-up over lme4, on one thread", lme4 / one_thread, "x")
    yield from with_percentiles(lme4, plain, plain_target)
    yield Figure("share refitted", job().refitted.mean(), "")
    yield endpoint_error(job(), job(method="refit"))


def glmer() -> Iterator[Figure]:
    """Contraception, binomial, 1,934 rows in 60 districts. The glmer loop is timed on 30 resamples and scaled."""
    data = r_data("Contraception", "mlmRev")
    lme4 = lme4_seconds(data, 30, CONTRACEPTION, "binomial", "district")
    yield from _beside_lme4(partial(fr.glmer, CONTRACEPTION, data), lme4, 300, 400)


def nested() -> Iterator[Figure]:
    """Chem97, 31,022 rows in 2,410 schools in 131 authorities. The lmer loop is timed on 30 resamples and scaled."""
    data, formula = r_data("Chem97", "mlmRev"), "score ~ gcsecnt + gender + (1 | lea/school)"
    yield from _beside_lme4(partial(fr.lmer, formula, data), lme4_seconds(data, 30, formula, "REML", "lea"), 300)


def crossed() -> Iterator[Figure]:
    """ScotsSec, 3,435 rows, 148 x 19 schools, parametric. bootMer is timed on 200 resamples and scaled."""
    data, formula = r_data("ScotsSec", "mlmRev"), "attain ~ verbal + sex + (1 | primary) + (1 | second)"
    lme4 = lme4_seconds(data, 200, formula, "REML", "bootMer")
    yield from _beside_lme4(partial(fr.lmer, formula, data), lme4, 30)


def parametric() -> Iterator[Figure]:
    """sleepstudy's (Days | Subject), 10,000 parametric resamples. bootMer is timed on 300 and scaled."""
    data, formula = r_data("sleepstudy", "lme4"), "Reaction ~ Days + (Days | Subject)"
    lme4 = lme4_seconds(data, 300, formula, "REML", "bootMer") * 10_000 / RESAMPLES

    def job(**options: Any) -> None:
        with_intervals(fr.lmer(formula, data), 10_000, scheme="parametric", **options)

    options = [{}, {"n_jobs": 1}, {"method": "refit"}, {"interval": "percentile"}]
    ours, one_thread, refit, plain = seconds(*(partial(job, **each) for each in options))
    yield Figure("fingerprint-rs", ours, "s")
    yield Figure("bootMer", lme4, "s")
    yield Figure("speed-up over bootMer", lme4 / ours, "x")
    yield from shares(lme4, refit, ours)
    yield Figure("speed-up over bootMer, on one thread", lme4 / one_thread, "x")
    yield from with_percentiles(lme4, plain, 200)


def _simulated(n_clusters: int) -> pd.DataFrame:
    rng, row = np.random.default_rng(0), np.arange(30 * n_clusters)
    x, school, room = rng.normal(size=len(row)), row // 30, row // 6
    eta = 0.5 * x + rng.normal(size=n_clusters)[school]
    y = eta + rng.normal(size=5 * n_clusters)[room] + rng.normal(size=len(row))
    return pd.DataFrame({"x": x, "school": school, "room": room, "y": y, "yes": rng.logistic(eta) > 0})


def scaling() -> Iterator[Figure]:
    """The whole job on 2,000 simulated clusters of 30 rows, over that on 200. Memory is the peak of what is traced."""
    fits = {
        "nested": partial(fr.lmer, "y ~ x + (1 | school/room)"),
        "binomial": partial(fr.glmer, "yes ~ x + (1 | school)"),
    }
    for name, fit in fits.items():
        for method in ("auto", "refit"):
            jobs = [partial(_job, partial(fit, _simulated(n)), method=method) for n in (200, 2000)]
            small, large = seconds(*jobs, repeats=1)
            yield Figure(f"{name}, {method}: time", large / small, "x", at_most=12)
            yield Figure(f"{name}, {method}: memory", allocated(jobs[1]) / allocated(jobs[0]), "x", at_most=12)


BENCHMARKS = {"glmer": glmer, "nested": nested, "crossed": crossed, "parametric": parametric, "scaling": scaling}
