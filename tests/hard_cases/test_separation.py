"""Resamples of generalised models whose optimum is at infinity, and data that only looks as if its were."""

import numpy as np
import pandas as pd
import pytest
from helpers import every_family, from_the_manual
from scipy import optimize, special, stats

import fingerprint_rs as fr
import r_bridge
from fingerprint_rs.api.fits import model_of
from fingerprint_rs.api.result import report_of
from fingerprint_rs.families.base import read_family
from fingerprint_rs.families.zero_inflation import ZeroInflated
from fingerprint_rs.models.glmm.cones import find_separation
from fingerprint_rs.models.glmm.further import Further
from fingerprint_rs.models.glmm.screening import Screening
from fingerprint_rs.models.glmm.separation import Ends
from fingerprint_rs.models.mixed.scaled import Scaled
from fingerprint_rs.models.mixed.summed_out import SummedEvidence

DATA = every_family(20).assign(kind=lambda d: np.array(["a", "b", "c"])[d["row"] % 3])
DATA["rank"] = DATA["grade"].cat.codes + 1
LAST = DATA["kind"] == "c"


def rare_events():
    """A simulated trial of 40 clusters, with 14 events among the controls and 2 among the treated."""
    data = pd.DataFrame({"g": np.arange(200) // 5, "t": np.arange(200) // 5 % 2, "y": 0})
    controls = np.random.default_rng(0).permutation(data.index[data["t"] == 0])
    data.loc[[*controls[:14], 5, 55], "y"] = 1
    return data


@pytest.mark.parametrize("method", ["refit", fr.Auto(always_learn=True)])
def test_a_resample_with_no_treated_event_is_in_the_lower_tail(method):
    data = rare_events()
    boot = fr.bootstrap(fr.glmer("y ~ t + (1 | g)", data), 400, method=method, rng=1)
    none = boot.counts()[:, [1, 11]].sum(axis=1) == 0
    assert (boot.replicates["t"] == -np.inf).tolist() == none.tolist()
    assert np.isfinite(boot.replicates.drop(columns="t")).all(axis=None)
    assert (boot.status[none] == "singular").all()
    assert boot.confint(method="percentile").loc["t", "lower"] == -np.inf
    assert f"{none.sum()} are infinite in t" in boot.summary()


def test_a_separated_row_does_not_pull_its_clusters_effect_away():
    """Resamples in which the last kind has no success tell the same of the other kinds as those in which it has one."""
    data = DATA.assign(yes=DATA["yes"].mask(LAST, 1 * (DATA["row"] == 2)))
    rows = {"kind": "a", "g": [3, 4]}
    ends = fr.bootstrap(fr.glmer("yes ~ kind + (1 | g)", data), 300, rng=1).predict(rows)
    expected = fr.bootstrap(fr.glmer("yes ~ kind + (1 | g)", data[~LAST]), 300, rng=1).predict(rows)
    np.testing.assert_allclose(ends, expected, atol=0.05)


def test_nor_does_it_pull_them_through_a_factor_that_is_summed_out():
    """Its rows count as they do in a draw that leaves their predictor where the fit has it."""
    data = DATA.assign(item=DATA["row"] % 5)
    fit = fr.glmer("yes ~ kind + (1 | g) + (1 | item)", data)
    boot = fr.bootstrap(fit, responses=[data["yes"].mask(LAST, 0)])
    assert boot.replicates.iloc[0, 2] == -np.inf
    model = model_of(fit)
    at_the_limit = report_of(boot).replicates.state.params
    finite = at_the_limit.copy()
    finite[0, 2] = model.estimate[0] + model.estimate[2] - finite[0, 0]
    evidence = SummedEvidence(model, 0, model.estimate)
    np.testing.assert_allclose(evidence.pulls(at_the_limit), evidence.pulls(finite), atol=1e-6)


def test_moments_do_not_pass_over_an_infinite_replicate():
    data = rare_events()
    model = fr.glmer("y ~ t + (1 | g)", data.assign(y=data["y"].mask(data.index == 55, 0)))
    jackknife = fr.jackknife(model)
    assert (jackknife.bias["t"], jackknife.std_error["t"]) == (-np.inf, np.inf)
    with pytest.warns(UserWarning, match="no 95% normal interval for t, because"):
        ends = fr.bootstrap(model, 50, rng=1).confint(method="normal")
    assert ends.isna().all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("formula", "family", "options", "end", "limit"),
    [
        ("yes ~ x + kind + (1 | g)", "binomial", {}, 0, -np.inf),
        ("yes ~ x + kind + (1 | g)", "binomial", {"n_agq": 0}, 1, np.inf),
        ("yes ~ x + kind + (x | g)", "binomial", {"link": "cloglog"}, 1, np.inf),
        ("yes ~ x + kind + (1 | g) + (1 | item)", "binomial", {"link": "probit"}, 0, -np.inf),
        ("count ~ x + kind", "poisson", {}, 0, -np.inf),
        ("over ~ x + kind + (1 | g)", "nbinom1", {}, 0, -np.inf),
        ("over ~ x + kind + (1 | g)", from_the_manual("NegativeBinomial")[0](), {}, 0, -np.inf),
        ("rank ~ x + kind + (1 | g)", "cumulative", {}, 4, np.inf),
    ],
)
def test_the_other_parameters_are_those_of_the_other_rows(formula, family, options, end, limit):
    response = DATA[formula.split()[0]].mask(LAST, end)
    boot = fr.bootstrap(fr.glmer(formula, DATA, family, **options), responses=[response])
    expected = fr.glmer(formula, DATA[~LAST], family, **options).params
    assert boot.replicates.loc[0, "kindc"] == limit
    np.testing.assert_allclose(boot.replicates.loc[0, expected.index], expected, atol=2e-3)


def test_the_limit_and_its_likelihood_ratio_are_where_lme4_stops(r):
    data, response = DATA.assign(t=1 * LAST), DATA["yes"].mask(LAST, 0)
    code = """large <- suppressWarnings(glmer(yes ~ x + t + (1 | g), data, binomial, control = tight_glmer))
        small <- glmer(yes ~ x + (1 | g), data, binomial, control = tight_glmer)
        c(fixef(large)[1:2], VarCorr(large)$g[1], 2 * (logLik(large) - logLik(small)))"""
    *expected, ratio = r(code, data=data.assign(yes=response))
    model = fr.glmer("yes ~ x + t + (1 | g)", data)
    np.testing.assert_allclose(fr.bootstrap(model, responses=[response]).replicates.iloc[0, [0, 1, 3]], expected, 5e-3)
    for factor, rejected in (0.999, True), (1.001, False):
        found = fr.power(model, "t", responses=[response], test="lrt", alpha=stats.chi2.sf(factor * ratio, 1))
        assert found.rejected[0, 0] == rejected
    assert not fr.power(model, "t", responses=[response], test="wald").rejected.any()


@pytest.mark.parametrize(("family", "n_agq"), [("binomial", 1), ("binomial", 0), ("binomial", 5), ("poisson", 1)])
def test_lme4s_own_deviance_reaches_the_same_limit(family, n_agq):
    counts = np.ones((1, 40))
    counts[0, [1, 11, 0]] = 0, 0, 3
    ours, theirs = (
        fr.bootstrap(fit("y ~ t + (1 | g)", rare_events(), family=family, n_agq=n_agq), counts=counts).replicates
        for fit in (fr.glmer, r_bridge.glmer)
    )
    assert theirs["t"].tolist() == [-np.inf]
    np.testing.assert_allclose(theirs, ours, atol=0.01)


def test_power_does_not_fall_as_the_effect_grows():
    model = fr.glmer("y ~ t + (1 | g)", rare_events())
    truth = {"(Intercept)": -0.5, "t": -8, "sd_(Intercept)|g": 0.5}
    table = fr.power(model, "t", 60, params=truth, test="lrt", rng=1).table
    assert table[["power", "failed"]].to_numpy().tolist() == [[1, 0]]


def test_infinite_coefficients_cancel_in_a_curve_and_in_what_is_derived():
    model = fr.glmer("yes ~ kind", DATA)

    def derived(p):
        return {"b": special.expit(p["(Intercept)"] + p["kindb"]), "b less c": p["kindb"] - p["kindc"]}

    first = DATA["yes"].mask(DATA["kind"] == "a", 0)
    curve = model.curve({"kind": ["a", "b", "c"]})
    shares = fr.bootstrap(model, responses=[first], derived=curve).replicates.iloc[0]
    np.testing.assert_array_equal(shares[:3], [-np.inf, np.inf, np.inf])
    np.testing.assert_allclose(shares[3:], first.groupby(DATA["kind"]).mean(), atol=1e-5)
    with pytest.warns(UserWarning, match="NaN in 1 replicates"):
        found = fr.bootstrap(model, responses=[first, DATA["yes"].where(DATA["kind"] == "a", 0)], derived=derived)
    odds = special.logit(shares.to_numpy()[4:])
    np.testing.assert_allclose(found.replicates.iloc[:, 3:], [[shares.iloc[4], odds[0] - odds[1]], [0, np.nan]], 1e-4)


def test_what_only_the_separated_rows_could_tell_is_undetermined():
    zeros = [DATA["count0"].mask(LAST, 0)]
    inflated = fr.bootstrap(fr.glmer("count0 ~ kind + (1 | g)", DATA, "poisson", zi="~ kind"), responses=zeros)
    slopes = fr.bootstrap(fr.glmer("count0 ~ kind + (0 + kind | g)", DATA, "poisson"), responses=zeros)
    for boot, expected in (inflated, ["zi_kindc"]), (slopes, ["cov_kindc.kinda|g", "cov_kindc.kindb|g", "var_kindc|g"]):
        assert list(boot.replicates.columns[boot.replicates.iloc[0].isna()]) == expected


def test_a_cut_in_a_covariate_and_clusters_with_one_outcome():
    data = DATA.assign(t=DATA["g"] % 2)
    pure = np.isin(data["g"], [0, 2, 1, 3, 5, 7, 9, 11, 13])
    boot = fr.bootstrap(fr.glmer("yes ~ x + t + (1 | g)", data), responses=[data["x"] > 0.5, pure])
    np.testing.assert_array_equal(boot.replicates.iloc[0, [1, 3]], [np.inf, np.nan])
    np.testing.assert_array_equal(boot.replicates.iloc[1], [-np.inf, np.nan, np.inf, np.inf])
    # At that limit, each cluster is one trial with its arm's share of successes.
    ratio = stats.chi2_contingency([[2, 8], [7, 3]], correction=False, lambda_=0).statistic
    for factor, rejected in (0.99, True), (1.01, False):
        alpha = stats.chi2.sf(factor * ratio, 1)
        found = fr.power(fr.glmer("yes ~ t + (1 | g)", data), "t", responses=[pure], test="lrt", alpha=alpha)
        assert found.rejected[0, 0] == rejected


def test_thresholds_run_off_beside_a_category_that_is_lacking():
    response = np.where(LAST, 4, np.minimum(DATA["rank"], 2))
    found = fr.bootstrap(fr.glmer("rank ~ x + kind + (1 | g)", DATA, "cumulative"), responses=[response]).replicates
    binary = fr.glmer("I(rank > 1) ~ x + kind + (1 | g)", DATA[~LAST]).params
    np.testing.assert_allclose(
        found.iloc[0], [*binary[1:3], np.inf, binary.iloc[3], -binary.iloc[0], np.inf, np.inf], 2e-3
    )
    with pytest.raises(ValueError, match=r"separation.*kindc"):
        fr.glmer("y ~ kind + (1 | g)", DATA.assign(y=DATA["rank"].mask(LAST, 4)), "cumulative")


@pytest.mark.parametrize("seed", range(20))
def test_the_separated_rows_are_those_that_a_linear_program_can_move(seed):
    rng = np.random.default_rng(seed)
    groups = np.eye(3)[rng.integers(3, size=16)]
    x = np.hstack([groups, groups[:, : 1 + seed % 3] * rng.exponential(size=(16, 1)) ** 2, groups[:, :1]])
    sides = rng.choice([-1.0, 1.0, 0.0], 16, p=[0.7, 0.2, 0.1])
    signed, free = sides[:, None] * x, x[sides == 0]
    moves = [optimize.linprog(-row, -signed, 0 * sides, free, 0 * free[:, 0], (-1, 1)).fun for row in signed]
    found = find_separation(x, sides)
    rows = np.zeros(16, dtype=bool) if found is None else found.rows
    assert rows.tolist() == [move < -1e-7 for move in moves]
    assert found is None or (signed @ found.direction)[rows].min() == pytest.approx(1)


@pytest.mark.parametrize("family", ["poisson", "nbinom2"])
def test_large_counts_are_not_separated(r, family):
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.poisson(1e6 * (1 + DATA["g"] % 4) * rng.gamma(20, 0.05, len(DATA))))
    model = fr.glmer("y ~ x + kind", data, family)
    call = "glm(y ~ x + kind, poisson, data)" if family == "poisson" else "MASS::glm.nb(y ~ x + kind, data)"
    np.testing.assert_allclose(model.params[:4], r(f"unname(coef({call}))", data=data), atol=1e-5)
    assert (fr.bootstrap(fr.glmer("y ~ x + kind + (1 | g)", data, family), 20, rng=1).status == "ok").all()


@pytest.mark.parametrize(
    ("response", "family", "link", "end"),
    [("yes", "binomial", "cloglog", 1), ("yes", "binomial", "probit", 1), ("rank", "cumulative", "logit", 4)],
)
def test_a_certain_response_at_a_far_covariate_changes_nothing(response, family, link, end):
    found = []
    for x in 150, 5000:
        data = DATA.assign(x=DATA["x"].mask(DATA["row"] == 0, x), y=DATA[response].mask(DATA["row"] == 0, end))
        found.append(fr.bootstrap(fr.glmer("y ~ x + (1 | g)", data, family, link=link), 40, rng=1))
    near, far = found
    np.testing.assert_allclose(far.estimate, near.estimate, atol=2e-3)
    assert not far.status.str.startswith("failed").any()
    np.testing.assert_allclose(far.replicates.median(), near.replicates.median(), atol=2e-3)


@pytest.mark.parametrize("name", ["binomial", "betabinomial"])
def test_zero_inflated_successes_are_screened_at_both_ends(name):
    family = ZeroInflated(read_family(name))
    n_further = len(family.parameters) - 1
    shares = np.array([0, 0.25, 0.5, 0.75])
    ones = np.ones(4)
    further_columns_and_trials = np.column_stack([np.ones((4, n_further)), 4 * ones])
    data = Scaled(ones[:, None], shares, 0 * ones, ones, (), np.arange(4), further_columns_and_trials)
    further = Further(family, family.parameters[1:], (False,) * n_further, np.zeros(n_further), np.arange(n_further))
    assert Screening(data, further, np.eye(1 + n_further)).screen.ends == Ends(0, 1)
