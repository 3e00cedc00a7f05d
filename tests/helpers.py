"""Simulated data and comparisons that several test modules use."""

import numpy as np
import pandas as pd


def clustered(n_clusters, size=8, seed=0, sd=(1.0, 0.5)):
    """Simulated unbalanced data for `y ~ x + (x | g)`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_clusters), rng.integers(size // 2, size * 3 // 2 + 1, n_clusters))
    x = rng.normal(size=len(g))
    effects = rng.normal(size=(n_clusters, 2)) * sd
    return pd.DataFrame({"g": g, "x": x, "y": 1 + 2 * x + effects[g, 0] + effects[g, 1] * x + rng.normal(size=len(g))})


def endpoint_error(boot, exact, **interval):
    """The largest distance between two results' endpoints, in bootstrap SD."""
    table = exact.to_frame(**interval)
    distance = (boot.confint(**interval) - table[["lower", "upper"]]).abs().to_numpy()
    return np.max(distance / table[["std_error"]].to_numpy())


def replicate_error(replicates, expected):
    """The largest distance between two sets of replicates, in bootstrap SD."""
    expected = np.asarray(expected)
    return np.max(np.abs(np.asarray(replicates) - expected) / expected.std(axis=0))


def gev_loglik(theta, data):
    """As a user might write it, for columns (day, wind)."""
    location, slope, scale, shape = theta
    s = 1 + shape * (data[:, 1] - location - slope * data[:, 0]) / scale
    return -np.log(scale) - (1 + 1 / shape) * np.log(s) - s ** (-1 / shape)
