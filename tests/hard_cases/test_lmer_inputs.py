"""Invariances of the mixed-model fit, and what it says about bad input."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered

import fingerprint_rs as fr

FORMULA = "y ~ x + (x | g)"


@pytest.fixture(scope="module")
def data():
    singletons = pd.DataFrame({"g": [100, 101], "x": [0.3, -1.0], "y": [2.0, 0.0]})
    return pd.concat([clustered(25), singletons], ignore_index=True)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: "id " + g.astype(str),
        lambda g: g / 7,
        lambda g: g + 2**62,
        lambda g: g.astype("Int64"),
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, unit="D"),
        lambda g: pd.Categorical(g, categories=range(200, -5, -1)),
    ],
)
def test_row_order_and_labels_do_not_matter(data, relabel):
    changed = data.assign(g=relabel(data.g)).sample(frac=1, random_state=1)
    model = fr.lmer(FORMULA, changed)
    np.testing.assert_allclose(model.params, fr.lmer(FORMULA, data).params, rtol=1e-6)
    assert model.units.tolist() == list(dict.fromkeys(changed.g))


@pytest.mark.parametrize(("shift", "factor"), [(1e8, 1.0), (0.0, 1e8), (0.0, 1e-8)])
def test_the_response_can_have_any_origin_and_unit(data, shift, factor):
    plain, moved = (
        fr.bootstrap(fr.lmer(FORMULA, table), 50, rng=1).replicates.to_numpy()
        for table in (data, data.assign(y=data.y * factor + shift))
    )
    restored = (moved - [shift, 0, 0, 0, 0, 0]) / factor ** np.array([1, 1, 2, 2, 2, 1])
    np.testing.assert_allclose(restored, plain, atol=1e-5)


@pytest.mark.parametrize(
    ("recode", "per_unit"),
    [
        (lambda x: x + 2000, 1),
        (lambda x: x * 3650 + 40000, 3650),
        (lambda x: x + 1.7e9, 1),
        (lambda x: pd.Timestamp("2020-01-01") + pd.to_timedelta(x * 30, unit="D"), 30),
    ],
)
def test_a_covariate_can_have_any_origin_and_unit(data, recode, per_unit):
    plain, moved = (fr.lmer(FORMULA, table, reml=False) for table in (data, data.assign(x=recode(data.x))))
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-4)
    expected, actual = (fr.bootstrap(model, 50, rng=1).replicates for model in (plain, moved))
    for name, power in [("x", 1), ("var_x|g", 2), ("sigma", 0)]:
        np.testing.assert_allclose(actual[name] * per_unit**power, expected[name], atol=1e-4)


@pytest.mark.parametrize("ratio", [1e-1, 1.0, 1e3, 1e5])
def test_balanced_one_way_layout_has_the_anova_estimates(ratio):
    rng = np.random.default_rng(4)
    y = ratio * 3 * rng.normal(size=(30, 1)) + rng.normal(size=(30, 6))
    model = fr.lmer("y ~ (1 | g)", {"y": y.ravel(), "g": np.repeat(np.arange(30), 6)})
    boot = fr.bootstrap(model, 20, rng=1)
    for params, counts in [
        (model.params, np.ones(30, int)),
        *zip(boot.replicates.to_numpy(), boot.counts(), strict=True),
    ]:
        drawn = np.repeat(y, counts, axis=0)
        within = drawn.var(axis=1, ddof=1).mean()
        between = drawn.mean(axis=1).var(ddof=1) - within / 6
        if between > 0:
            np.testing.assert_allclose(params, [drawn.mean(), between, np.sqrt(within)], rtol=1e-4)


def test_a_missing_reference_level_leaves_its_contrasts_undetermined(data):
    kind = np.where(data.g == 0, "a", np.where(data.x > 0, "b", "c"))
    boot = fr.bootstrap(fr.lmer("y ~ kind + x + (1 | g)", data.assign(kind=kind)), 30, rng=1)
    lacking = boot.replicates[boot.counts()[:, 0] == 0]
    assert lacking.isna().mean().tolist() == [1, 1, 1, 0, 0, 0]


def test_later_changes_to_the_data_do_not_reach_the_model(data):
    table = data.copy()
    model = fr.lmer(FORMULA, table)
    before = model.predict()
    table.loc[:, "x"] = 0.0
    pd.testing.assert_series_equal(model.predict(), before)


def test_few_clusters_warn():
    with pytest.warns(UserWarning, match=r'6 clusters.*under-cover.*scheme="parametric"') as caught:
        boot = fr.bootstrap(fr.lmer("y ~ x + (1 | g)", clustered(6)), 200, rng=1)
    assert caught[0].filename == __file__
    assert boot.confint().notna().all(axis=None)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ dosee + (1 | g)", {"dose": 1.0}, "no column 'dosee'. Did you mean 'dose'"),
        ("y ~ x + (1 | G)", {}, "Did you mean 'g'"),
        (FORMULA, {"x": lambda d: d.x.mask(d.index == 7, np.inf)}, "x is infinite.*row 7"),
        (FORMULA, {"g": 1}, "only one cluster"),
        (FORMULA, {"g": lambda d: d.index}, "Every cluster has one row"),
        (FORMULA, {"y": "text"}, "response y must be numeric"),
        (FORMULA, {"x": lambda d: d.x.astype(object).mask(d.index == 3, "?")}, r"'\?' in row 3"),
        (FORMULA, {"y": 5.0}, "constant"),
        (FORMULA, {"y": lambda d: d.g * 1.0}, "could not be fitted"),
        (FORMULA, {"y": np.nan}, "no complete rows"),
        ("y ~ x", {}, "no random effects"),
        ("~ (1 | g)", {}, "no response"),
        ("y ~ (1 | g) + (1 | x)", {}, "Every cluster has one row in x"),
        ("y ~ (1 | g) + (x | g)", {}, "repeats"),
        ("y ~ sigma + (1 | g)", {"sigma": lambda d: d.x}, "both called 'sigma'"),
    ],
)
def test_bad_input_is_named(data, formula, change, message):
    with pytest.raises(ValueError, match=message):
        fr.lmer(formula, data.assign(**change))
