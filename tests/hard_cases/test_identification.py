"""Variance components that the data cannot give, and formulas that would grow without bound."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered

import fingerprint_rs as fr
import r_bridge

pytestmark = pytest.mark.filterwarnings("ignore:With only")
SLOPE = ["cov_x.(Intercept)|g", "var_x|g"]


def rarely_varying(constant, n_clusters=14):
    """Simulated. The covariate varies in the first two clusters alone."""
    data = clustered(n_clusters, 14, sd=(1.0, 2.0)).assign(half=lambda d: d.index % 2)
    return data.assign(x=data.x.where(data.g < 2, constant), yes=data.y > 1, count=np.floor(np.abs(data.y)))


@pytest.mark.parametrize("method", ["refit", fr.Auto(always_learn=True)])
@pytest.mark.parametrize(
    ("fit", "constant", "lost"),
    [
        (lambda d: fr.lmer("y ~ 1 + (x | g)", d), 0, SLOPE),
        (lambda d: fr.lmer("y ~ 1 + (x | g)", d, reml=False), 3, ["var_(Intercept)|g", *SLOPE]),
        (lambda d: fr.lmer("y ~ x + (x || g) + (1 | g:half)", d, reml=False), 0, ["x", "var_x|g"]),
        (lambda d: fr.glmer("count ~ 1 + (x | g)", d, "poisson"), 0, SLOPE),
    ],
)
def test_a_slope_whose_covariate_never_varies_is_nan(fit, constant, lost, method):
    with pytest.warns(UserWarning, match="does not identify some variance components"):
        boot = fr.bootstrap(fit(rarely_varying(constant)), 120, method=method, rng=1)
    lacking = ~boot.counts()[:, :2].any(axis=1)
    assert lacking.any()
    assert boot.replicates.isna().to_dict("list") == {name: list(lacking & (name in lost)) for name in boot.replicates}
    assert not boot.status[lacking].isin(["ok", "singular"]).any()


def test_what_is_identified_in_such_a_resample_is_lme4s(r):
    data = rarely_varying(0)
    with pytest.warns(UserWarning, match="does not identify"):
        boot = fr.bootstrap(fr.lmer("y ~ 1 + (x | g)", data), counts=[[0, 0, 2, 2, *[1] * 10], [1] * 14])
    code = "lmer_params(lmer(y ~ 1 + (1 | g), stack_clusters(data, 'g', counts), control = tight))"
    expected, ours = pd.Series(r(code, data=data, counts=boot.counts()[0])), boot.replicates.iloc[0].dropna()
    np.testing.assert_allclose(ours, expected[ours.index], rtol=1e-4)


def test_rows_drawn_within_clusters_can_lose_a_slope_too():
    data = rarely_varying(0).assign(x=lambda d: 1.0 * d.index.isin([0, 1, 20]))
    with pytest.warns(UserWarning, match="does not identify"):
        boot = fr.bootstrap(fr.lmer("y ~ 1 + (x || g)", data), 60, scheme="two-stage", rng=1)
    assert boot.replicates["var_x|g"].isna()[~boot.counts()[:, :2].any(axis=1)].all()
    assert boot.replicates["sigma"].notna().all()


@pytest.mark.parametrize("package", [fr, r_bridge])
def test_a_factor_before_two_bars_repeats_the_intercept(package, r):
    data = clustered(30, 12).assign(f=lambda d: np.where(d.x > 0, "b", "a"))
    with pytest.warns(UserWarning, match=r"does not identify var_\(Intercept\)\|g"):
        model = package.lmer("y ~ f + (f || g)", data)
    with pytest.warns(UserWarning, match="does not identify"):
        boot = fr.bootstrap(model, 20, rng=1)
    plain = fr.bootstrap(fr.lmer("y ~ f + (f | g)", data), 20, rng=1)
    given = ["(Intercept)", "fb", "sigma"]
    assert boot.replicates.dropna(axis=1, how="all").columns.tolist() == model.params.dropna().index.tolist() == given
    np.testing.assert_allclose(*(each.confint(method="percentile").loc[given] for each in (boot, plain)), rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "lost"),
    [
        ("y ~ x + (treated | g)", ["cov_treated.(Intercept)|g", "var_treated|g"]),
        ("y ~ factor(g) + (1 | g)", ["var_(Intercept)|g"]),
        ("y ~ x + (1 | g) + (1 | same)", ["var_(Intercept)|g", "var_(Intercept)|same"]),
    ],
)
def test_the_original_data_may_not_identify_a_variance(formula, lost, tmp_path):
    data = clustered(20).assign(treated=lambda d: d.g % 2, same=lambda d: d.g + 100)
    with pytest.warns(UserWarning, match="does not identify"):
        boot = fr.bootstrap(fr.lmer(formula, data), 20, scheme="parametric", rng=1)
    assert sorted(boot.estimate.index[boot.estimate.isna()]) == lost
    assert boot.confint().isna().all(axis=1).equals(boot.estimate.isna())
    boot.save(tmp_path / "result")
    assert fr.load(tmp_path / "result").confint(scale="sd").equals(boot.confint(scale="sd"))


NAMES = [f"x{i}" for i in range(300)]
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 301)), columns=[*NAMES, "y"]).assign(
    g=np.arange(300) % 30
)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (" * ".join(NAMES[:40]) + " + (1 | g)", "too many terms"),
        (f"({' + '.join(NAMES[:60])})^30 + (1 | g)", "too many terms"),
        (":".join(f"(x{i} + x{i + 1})" for i in range(0, 80, 2)) + " + (1 | g)", "too many terms"),
        (f"({' * '.join(NAMES[:40])} | g)", "too many terms"),
        ("(" * 5000 + "x0" + ")" * 5000 + " + (1 | g)", "depth"),
        ("log(" * 5000 + "x0" + ")" * 5000 + " + (1 | g)", "depth"),
        ("I(" + "-" * 5000 + "x0) + (1 | g)", "depth"),
        ("I(" + " / ".join(["x0"] * 5000) + ") + (1 | g)", "depth"),
        ("x0 + " * 10**6 + "(1 | g)", "length"),
        (f"({' + '.join(NAMES[:40])} | g)", "correlated random effects"),
        (f"({' + '.join(NAMES[:20])} | g)", "not identified"),
        (f"({' + '.join(NAMES[:200])} || g)", "number of random"),
        ("(1 | " + "/".join(NAMES[:150]) + ")", "number of random"),
    ],
    ids=lambda text: text[:20],
)
@pytest.mark.parametrize("fit", [fr.lmer, lambda formula, d: fr.glmer(formula, d.assign(y=d.y > 0))])
def test_a_formula_beyond_a_limit_is_refused(fit, terms, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {terms}", WIDE)


@pytest.mark.parametrize(
    "terms", ["(" * 190 + "x0" + ")" * 190, "I(" * 190 + "x0" + ")" * 190, " + ".join(["x0"] * 5000)], ids=len
)
def test_a_formula_within_the_limits_is_fitted(terms):
    expected = fr.lmer("y ~ x0 + (1 | g)", WIDE).params
    np.testing.assert_allclose(fr.lmer(f"y ~ {terms} + (1 | g)", WIDE).params, expected)
