"""Which interval a result gives by default, its p-values and bands, and how it prints."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, shell
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.inference.intervals import METHODS

DATA = clustered(14).assign(treated=lambda d: d["g"] % 2)
VARIANCE = "var_(Intercept)|g"


@pytest.fixture(scope="module")
def model():
    return fr.lmer("y ~ x + treated + (1 | g)", DATA)


def icc(p):
    return {"icc": p[VARIANCE] / (p[VARIANCE] + p["sigma"] ** 2), "twice": 2 * p["x"]}


@pytest.mark.filterwarnings("ignore:The wild bootstrap holds")
@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (None, "calibrated"),
        ("parametric", "calibrated"),
        (fr.Stratified("treated"), "calibrated"),
        ("wild", "studentized"),
        ("residual", "percentile"),
        ("bayesian", "percentile"),
    ],
    ids=str,
)
def test_each_scheme_has_its_default(model, scheme, expected):
    boot = fr.bootstrap(model, 100, scheme=scheme, rng=1)
    assert boot.interval == expected
    assert boot.confint().equals(boot.confint(method=expected))
    assert f"95% {expected} intervals" in str(boot)
    assert boot.plot(kind="forest")[0].get_xlabel().endswith(f"{expected} interval")


def test_it_can_be_set_and_a_users_responses_are_not_passed_over(model):
    boot = fr.bootstrap(model, 100, interval="BCa", rng=1)
    assert boot.confint().equals(fr.bootstrap(model, 100, rng=1).confint(method="bca"))
    boot.interval = "percentile"
    np.testing.assert_allclose(boot.confint().T, boot.replicates.quantile([0.025, 0.975]))
    responses = DATA["y"].to_numpy() + np.random.default_rng(0).normal(0, 1e-3, (50, len(DATA)))
    assert np.ptp(fr.bootstrap(model, responses=responses).confint().loc["x"]) < 1e-3
    with pytest.raises(ValueError, match="Did you mean 'calibrated'"):
        fr.bootstrap(model, interval="calibrate")
    with pytest.raises(ValueError, match="for the case and parametric schemes"):
        fr.bootstrap(model, scheme="residual", interval="calibrated")


def test_percentiles_cost_nothing_more(model):
    boot = fr.bootstrap(model, 100, rng=1)
    before = boot.n_evaluations
    boot.confint(method="percentile")
    assert boot.n_evaluations == before == fr.bootstrap(model, 100, interval="percentile", rng=1).n_evaluations
    boot.confint()
    assert boot.n_evaluations > before


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_the_p_value_at_an_end_is_one_less_the_level(model, scheme, method):
    boot = fr.bootstrap(model, 300 if method == "studentized" else 1000, scheme=scheme, rng=1, derived=icc)
    names = ["x", "treated", "twice"]
    for level, side in [(0.9, "lower"), (0.8, "upper")]:
        ends = boot.confint(level, method).loc[names, side]
        np.testing.assert_allclose(boot.pvalues(ends, method)[names], 1 - level, rtol=1e-4)
    one_sided = boot.confint(0.9, method, alternative="greater").loc[names, "lower"]
    np.testing.assert_allclose(boot.pvalues(one_sided, method, alternative="greater")[names], 0.1, rtol=1e-4)


def test_p_values_are_the_t_tests_and_there_is_none_at_a_bound():
    rng, g = np.random.default_rng(0), np.arange(48) // 6
    data = pd.DataFrame({"g": g, "x": g % 2, "y": rng.normal(rng.normal(size=8)[g] + g % 2)})
    boot = fr.bootstrap(fr.lmer("y ~ x + (1 | g)", data), 8000, scheme="parametric", derived=icc, rng=1)
    means, pvalues = data.groupby("g")["y"].mean(), boot.pvalues()
    for null in (0, 1, 2):
        exact = stats.ttest_ind(means[1::2] - null, means[::2]).pvalue
        assert boot.pvalues({"x": null})["x"] == pytest.approx(exact, abs=7 * np.sqrt(exact / 2 / 8000))
    assert pvalues.index[pvalues.isna()].tolist() == [VARIANCE, "sigma", "icc"]
    assert boot.to_frame()["p_value"].equals(pvalues)
    assert boot.pvalues(1).isna().tolist() == [False, False, False, False, True, False]
    assert boot.pvalues(1e6)["x"] == 2 / 8001


@pytest.mark.parametrize(("null", "message"), [({"xx": 1}, "Did you mean 'x'"), (np.nan, "finite"), ([1, 2], "finite")])
def test_a_bad_null_is_named(model, null, message):
    with pytest.raises(ValueError, match=message):
        fr.bootstrap(model, 20, rng=1).pvalues(null)


def test_a_band_of_a_line_is_that_of_working_and_hotelling():
    """With 400 rows, Student's and Fisher's quantiles are nearly the normal's and the chi-squared's."""
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 400)
    model = fr.lmer("y ~ x + (1 | g)", {"x": x, "g": np.arange(400) % 200, "y": rng.normal(x)})
    boot, at = fr.bootstrap(model, 8000, scheme="parametric", rng=1), np.tan(np.linspace(-1.5, 1.5, 40))
    pointwise, whole = (boot.band(model.curve({"x": at}), simultaneous=each) for each in (False, True))
    ratios = (whole["upper"] - whole["lower"]) / (pointwise["upper"] - pointwise["lower"])
    assert ratios.mean() == pytest.approx(np.sqrt(stats.chi2.isf(0.05, 2) / stats.chi2.isf(0.05, 1)), rel=0.03)
    at_zero = boot.band(model.curve({"x": [0]}), simultaneous=False)
    np.testing.assert_allclose(at_zero[["lower", "upper"]], boot.confint().iloc[:1])


def test_the_print_out_is_brief_and_the_rest_is_on_request(model, tmp_path):
    boot = fr.bootstrap(model, rng=1)
    lines = str(boot).splitlines()
    assert lines[3].split() == ["estimate", "lower", "upper", "p_value"]
    assert len(lines) == 4 + len(model.params) + 2
    table = boot.to_frame()
    share = table[["mc_lower", "mc_upper"]].div(table["upper"] - table["lower"], axis=0).max(axis=None)
    assert lines[-1].endswith(f"seed 1), whose ends are good to about {share:.0%} of their width.")
    assert "calls of the objective" in boot.summary()
    assert "too few resamples" in str(fr.bootstrap(model, 20, scheme="parametric", rng=1))
    assert "not measured" in str(fr.bootstrap(fr.mle(lambda t, y: -((y - t) ** 2), DATA["y"], 0), 200, method="F1P8"))
    DATA.to_csv(tmp_path / "data.csv", index=False, float_format="%.17g")
    command = ["lmer", str(tmp_path / "data.csv"), "y ~ x + treated + (1 | g)", "--seed", "1"]
    assert shell(command).stdout.strip() == str(boot)
    shell([*command, "--interval", "basic", "--save", str(tmp_path / "saved")])
    assert "95% basic intervals" in shell(["show", str(tmp_path / "saved")]).stdout
