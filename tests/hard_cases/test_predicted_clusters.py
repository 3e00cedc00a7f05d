"""Predictions for fitted clusters: whatever the type of their labels, and however many others there are."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import fingerprint_rs as fr
from fingerprint_rs.api.fits import model_of
from fingerprint_rs.models.mixed.conditional import conditional_effects


def simulated(n_clusters=12):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(n_clusters), 6)
    y = 3 * rng.normal(size=n_clusters)[cluster] + rng.normal(size=len(cluster))
    return pd.DataFrame({"y": y, "g": 100_000 + cluster, "half": np.arange(len(y)) % 2})


DATA = simulated()
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.g - 100_000, unit="D")


def shrunken_mean(model):
    """Of the first cluster, in closed form."""
    mean, variance, sigma = model.params
    return mean + variance / (variance + sigma**2 / 6) * (DATA.y[:6].mean() - mean)


@pytest.mark.parametrize(
    ("fitted", "asked"),
    [
        (DATA.g, np.array([100_000, "new"])),
        (DATA.g, ["100000.0", "new"]),
        (DATA.g.astype(float), pd.Categorical(["1e+05", "new"])),
        (DATA.g.astype(str), [100_000, 5]),
        ("0" + DATA.g.astype(str), [100_000.0, 5.0]),
        (DATA.g.astype(str), ["100000", "0100000"]),
        (DAYS, ["2020-01-01", "new"]),
        (DAYS.astype(str), pd.to_datetime(["2020-01-01", "1999-01-01"])),
    ],
)
def test_a_label_in_another_type_is_the_fitted_one(fitted, asked):
    model = fr.lmer("y ~ 1 + (1 | g)", DATA.assign(g=fitted))
    expected = [shrunken_mean(model), model.params.iloc[0]]
    np.testing.assert_allclose(model.predict({"g": asked}), expected)
    table = fr.bootstrap(model, 20, scheme="residual", rng=1).predict({"g": asked})
    np.testing.assert_allclose(table["estimate"], expected)
    assert abs(table.iloc[0, 1:].mean() - expected[0]) < 0.3


def test_nested_labels_and_factors_levels_in_another_type():
    model = fr.lmer("y ~ factor(half) + (1 | g / half)", DATA.assign(y=DATA.y + DATA.half * np.sin(DATA.g) * 3))
    for recast in (float, str):
        np.testing.assert_allclose(model.predict(DATA.astype(recast)), model.predict())


def test_a_number_that_spells_two_labels_is_refused():
    model = fr.lmer("y ~ 1 + (1 | g)", DATA.assign(g=DATA.g.astype(str).replace({"100000": "1.1", "100001": "1.10"})))
    with pytest.raises(ValueError, match=r"'1\.1' or its '1\.10'"):
        model.predict({"g": [1.1]})


def test_among_many_clusters_a_prediction_needs_no_further_refits():
    data = simulated(1000)
    model = fr.lmer("y ~ 1 + (1 | g)", data)
    boot = fr.bootstrap(model, 50, scheme="parametric", rng=1)
    estimate, lower, upper = boot.predict(data.head(1)).iloc[0]
    _, variance, sigma = model.params
    half_width = 1.96 * (1 / variance + 6 / sigma**2) ** -0.5
    np.testing.assert_allclose([estimate - lower, upper - estimate], half_width, rtol=0.06)
    assert boot._replicates.calibration.n_evaluations == 0


def test_among_many_small_clusters_laplaces_bias_is_still_allowed_for():
    """Its variance is too small for pairs of binary rows, and the replicates' is smaller again."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(1000), 2)
    data = pd.DataFrame({"g": cluster, "y": rng.logistic(2 * rng.normal(size=1000)[cluster]) > 0})
    model = fr.glmer("y ~ 1 + (1 | g)", data)
    boot = fr.bootstrap(model, 40, scheme="parametric", rng=1)
    row = data[data.groupby("g")["y"].transform("sum") == 1].head(1)
    _, lower, upper = special.logit(boot.predict(row).iloc[0])
    at_the_estimate = 2 * 1.96 * (1 / model.params.iloc[1] + 2 / 4) ** -0.5
    assert upper - lower > at_the_estimate


def test_one_clusters_draws_take_only_its_own_rows():
    data, asked = simulated(2000), []
    model = model_of(fr.lmer("y ~ 1 + (1 | g)", data))

    def normals(draws, positions):
        asked.extend(positions)
        return np.random.default_rng(0).normal(size=(len(draws), len(positions)))

    (draws,) = conditional_effects(model, np.tile(model.estimate, (4000, 1)), [np.array([7])], normals)
    mean, variance, sigma = model.params
    precision = 1 / variance + 6 / sigma**2
    assert asked == [*range(42, 48), len(data) + 7]
    assert draws.mean() == pytest.approx((data.y[42:48] - mean).sum() / sigma**2 / precision, abs=0.03)
    assert draws.var() == pytest.approx(1 / precision, rel=0.1)


@pytest.mark.parametrize("nested", [False, True])
def test_among_many_clusters_a_shared_factor_takes_no_other_clusters_rows(nested):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(1000), 3)
    item = cluster % 5 if nested else rng.integers(5, size=3000)
    x, weights = rng.normal(size=3000), rng.uniform(0.5, 2, 3000)
    y = rng.normal(size=1000)[cluster] + np.sin(item) + x * np.cos(3 * item) + rng.normal(size=3000)
    data = pd.DataFrame({"y": y, "x": x, "g": cluster, "item": item})
    model = model_of(fr.lmer("y ~ x + (1 | g) + (x | item)", data, weights=weights))
    params = model.estimate * [1.5, -1, 1, 2, 0, 0.5, 1]
    asked = set()

    def unit_vectors(draws, positions):
        """A draw is linear in its numbers. The first has none, and each other has one."""
        asked.update(positions)
        return 100.0 * (
            np.array([-1, 21, 22, 23, 3007, *range(4000, 4010), *range(5010, 5020)])[draws, None] == positions
        )

    own, shared = conditional_effects(model, np.tile(params, (25, 1)), [np.array([7]), np.arange(5)], unit_vectors)
    draws = np.hstack([own[:, 0], shared.reshape(25, 10)])
    assert sorted(position for position in asked if position < 3000) == [21, 22, 23]

    items = np.eye(5)[pd.factorize(item)[0]]
    z = np.hstack([np.eye(1000)[cluster], (items[:, :, None] * np.c_[np.ones(3000), x][:, None]).reshape(3000, 10)])
    variances = np.r_[np.full(1000, params[2]), np.tile(params[[3, 5]], 5)]
    weighted = z.T * weights / params[-1] ** 2
    covariance = np.linalg.inv(np.diag(1 / variances) + weighted @ z)
    kept = [7, *range(1000, 1010)]
    np.testing.assert_allclose(draws[0], (covariance @ weighted @ (y - params[0] - params[1] * x))[kept], atol=1e-3)
    changes = (draws[1:] - draws[0]) / 100
    np.testing.assert_allclose(changes.T @ changes, covariance[np.ix_(kept, kept)], atol=1e-5)
