"""Predictions for fitted clusters: whatever the type of their labels, and however many others there are."""

import numpy as np
import pandas as pd
import pytest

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
    assert boot._replicates.inversion.n_evaluations == 0


def test_one_clusters_draws_take_only_its_own_rows():
    data, asked = simulated(2000), []
    model = model_of(fr.lmer("y ~ 1 + (1 | g)", data))

    def normals(draws, positions):
        asked.append(positions.tolist())
        return np.random.default_rng(0).normal(size=(len(draws), len(positions)))

    (draws,) = conditional_effects(model, np.tile(model.estimate, (4000, 1)), [np.array([7])], normals)
    mean, variance, sigma = model.params
    precision = 1 / variance + 6 / sigma**2
    assert asked == [[*range(42, 48), len(data) + 7]]
    assert draws.mean() == pytest.approx((data.y[42:48] - mean).sum() / sigma**2 / precision, abs=0.03)
    assert draws.var() == pytest.approx(1 / precision, rel=0.1)
