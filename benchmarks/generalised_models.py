"""The generalised models that are compared with lme4, glmmTMB and clmm, each as both packages would be given it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import fingerprint_rs as fr

from .measure import r_data

_COUNTS = "count ~ spp + mined + (1 | site)"


def simulated(rng: np.random.Generator, n_clusters: int = 30) -> pd.DataFrame:
    """Positive responses, proportions and overdispersed successes, in clusters of 12 rows."""
    g = np.repeat(np.arange(n_clusters), 12)
    x, n = rng.normal(size=len(g)), rng.integers(5, 20, len(g))
    p = special.expit(eta := 0.3 * x + rng.normal(0, 0.6, n_clusters)[g])
    responses = {"time": rng.gamma(4, np.exp(eta) / 4), "cover": rng.beta(8 * p, 8 * (1 - p))}
    return pd.DataFrame({"g": g, "x": x, "n": n, "k": rng.binomial(n, rng.beta(5 * p, 5 * (1 - p))), **responses})


@dataclass(frozen=True)
class Example:
    source: tuple[str, str] | None
    """A data set and its R package, or None for `simulated`."""
    formula: str
    family: str
    call: str
    """In R, of `formula` and `data`."""
    group: str | None
    """What the case bootstrap draws, or None if factors are crossed."""
    options: dict[str, str] = field(default_factory=dict)
    inner: tuple[str, ...] = ()

    def data(self) -> pd.DataFrame:
        if self.source is None:
            return simulated(np.random.default_rng(0))
        data = r_data(*self.source)
        data = data.assign(obs=np.arange(len(data)))
        factors = [name for name in ("YEAR", "period", "rating", "r2") if name in data]
        return data.astype(dict.fromkeys([*factors, *data.select_dtypes(exclude="number")], "category"))

    def fit(self, data: pd.DataFrame) -> Any:
        options: dict[str, Any] = self.options
        return fr.glmer(self.formula, data, self.family, **options)


def _lme4(name: str, formula: str, family: str, group: str | None, *inner: str) -> Example:
    return Example((name, "lme4"), formula, family, f"glmer(formula, data, {family}", group, inner=inner)


def _tmb(formula: str, family: str, theirs: str = "", **options: str) -> Example:
    more = "".join(f", {name[:4]}formula = {text}" for name, text in options.items())
    source, group = (("Salamanders", "glmmTMB"), "site") if "site" in formula else (None, "g")
    return Example(source, formula, family, f"glmmTMB::glmmTMB(formula, data, {theirs or family}{more}", group, options)


EXAMPLES = {
    "VerbAgg": _lme4("VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "binomial", None),
    "grouseticks": _lme4(
        "grouseticks", "TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", "poisson", "LOCATION",
        "BROOD", "INDEX",
    ),
    "cbpp": _lme4(
        "cbpp", "cbind(incidence, size - incidence) ~ period + (1 | herd) + (1 | obs)", "binomial", "herd", "obs"
    ),
    "Salamanders": _tmb(_COUNTS, "nbinom2", "glmmTMB::nbinom2"),
    "Salamanders, nbinom1": _tmb(_COUNTS, "nbinom1", "glmmTMB::nbinom1"),
    "Salamanders, dispersion ~ DOY": _tmb(_COUNTS, "nbinom2", "glmmTMB::nbinom2", dispersion="~ DOY"),
    "Salamanders, Poisson, zi ~ mined": _tmb("count ~ mined + (1 | site)", "poisson", zi="~ mined"),
    "Salamanders, zi ~ 1": _tmb(_COUNTS, "nbinom2", "glmmTMB::nbinom2", zi="~ 1"),
    "Salamanders, zi ~ mined": _tmb(_COUNTS, "nbinom2", "glmmTMB::nbinom2", zi="~ mined"),
    "Salamanders, zi ~ spp + mined": _tmb(_COUNTS, "nbinom2", "glmmTMB::nbinom2", zi="~ spp + mined"),
    "simulated gamma": _tmb("time ~ x + (1 | g)", "gamma", "Gamma('log')"),
    "simulated beta": _tmb("cover ~ x + (1 | g)", "beta", "glmmTMB::beta_family"),
    "simulated beta-binomial": _tmb("cbind(k, n - k) ~ x + (1 | g)", "betabinomial", "glmmTMB::betabinomial"),
    "wine": Example(
        ("wine", "ordinal"), "rating ~ temp + contact + (1 | judge)", "cumulative", "ordinal::clmm(formula, data",
        "judge",
    ),
}  # fmt: skip
