"""Fits to simulated data in which the tested term has no effect, for `sizes`."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import fingerprint_rs as fr

from .measure import r_data

ROWS = 20


def linear(n: int, rng: np.random.Generator) -> Any:
    """The intraclass correlation is 0.05."""
    g = np.repeat(np.arange(n), ROWS)
    y = rng.normal(rng.normal(0, 0.05**0.5, n)[g], 0.95**0.5)
    return fr.lmer("y ~ x + (1 | g)", {"g": g, "x": g % 2, "y": y})


def binomial(n: int, rng: np.random.Generator) -> Any:
    """The clusters' variance is 0.25."""
    g = np.repeat(np.arange(n), ROWS)
    y = rng.binomial(1, special.expit(rng.normal(-0.5, 0.5, n)[g]))
    return fr.glmer("y ~ x + (1 | g)", {"g": g, "x": g % 2, "y": y})


@cache
def _cakes() -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """With the means, the batters' codes and the two SDs of the fit without the interaction."""
    cakes = r_data("cake", "lme4").astype({"temperature": "category"})
    null = fr.lmer("angle ~ recipe + temperature + (1 | recipe:replicate)", cakes)
    batters = cakes.groupby(["recipe", "replicate"]).ngroup().to_numpy()
    spreads = np.array([null.params.iloc[-2] ** 0.5, null.params["sigma"]])
    return cakes, null.predict(random_effects=False).to_numpy(), batters, spreads


def cake(rng: np.random.Generator) -> Any:
    cakes, means, batters, (between, within) = _cakes()
    angles = rng.normal(means + rng.normal(0, between, batters.max() + 1)[batters], within)
    return fr.lmer("angle ~ recipe * temperature + (1 | recipe:replicate)", cakes.assign(angle=angles))
