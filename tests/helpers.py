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


def lme4_fit(r, call, data, **values):
    """The parameters and criterion of `call`, R code that fits `data`."""
    return pd.Series(r(f"lmer_params({call})", data=data, **values), dtype=float)


def lme4_cases(r, call, data, counts, group, inner=(), **values):
    """The same for each row of `counts`."""
    code = f"""
        original <- data
        lapply(seq_len(nrow(counts)), function(i) {{
          data <- stack_clusters(original, group, counts[i, ], unlist(inner))
          lmer_params({call})
        }})"""
    return pd.DataFrame(r(code, data=data, counts=counts, group=group, inner=list(inner), **values), dtype=float)


def lme4_responses(r, call, data, column, responses, **values):
    """The same with each row of `responses` as that column."""
    code = f"""
        lapply(seq_len(nrow(responses)), function(i) {{
          data[[column]] <- responses[i, ]
          lmer_params({call})
        }})"""
    return pd.DataFrame(r(code, data=data, column=column, responses=responses, **values), dtype=float)


def assert_agree(boot, expected, tolerance=0.005):
    """The first replicates are lme4's to within a share of the bootstrap SD, but for a few better optima."""
    ours = boot.replicates.head(len(expected))
    errors = ((ours - expected[ours.columns]).abs() / boot.replicates.std()).max(axis=1, skipna=False)
    differing = ~(errors < tolerance)
    if differing.any():
        criteria = -2 * boot._replicates.run.problem.logliks(drawn(boot, len(ours)), ours.to_numpy())[0]
        assert (criteria < expected["criterion"] - 1e-3)[differing].all()
        assert differing.mean() < 0.3


def drawn(boot, n):
    """The first n resamples as the engine saw them."""
    return boot._replicates.run.draws.take(np.arange(n))
