"""Dispersions, zero-inflations and thresholds that are best at a limit, and responses that a family cannot have."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import endpoint_error, every_family, shell
from scipy import special

import fingerprint_rs as fr

DATA = every_family().assign(kind=lambda d: np.array(["a", "b", "c"])[d["row"] % 3])
RNG = np.random.default_rng(0)
DATA["tight"] = RNG.binomial(8, special.expit(RNG.normal(0, 0.5, 30)[DATA["g"]]))  # Less variable than a Poisson.
DATA["even"] = np.round(DATA["n"] * special.expit(RNG.normal(0, 0.5, 30)[DATA["g"]]))
SKEWED = RNG.gamma(4, 0.25, len(DATA))


@pytest.mark.parametrize(
    ("response", "family", "options", "plain", "name", "limit"),
    [
        ("tight", "nbinom2", {}, "poisson", "dispersion", np.inf),
        ("tight", "nbinom1", {}, "poisson", "dispersion", 0),
        ("cbind(even, n - even)", "betabinomial", {}, "binomial", "dispersion", np.inf),
        ("tight", "poisson", {"zi": "~ 1"}, "poisson", "zi_(Intercept)", -np.inf),
    ],
)
def test_a_limit_is_the_simpler_model(tmp_path, response, family, options, plain, name, limit):
    formula = f"{response} ~ x + (1 | g)"
    model, simpler = fr.glmer(formula, DATA, family, **options), fr.glmer(formula, DATA, plain)
    assert (model.params[name], model.singular) == (limit, True)
    assert f"limit of {name}" in model.summary()
    assert model.loglik == pytest.approx(simpler.loglik, abs=1e-6)
    np.testing.assert_allclose(model.std_errors, simpler.std_errors, rtol=1e-3)
    np.testing.assert_allclose(model.predict(), simpler.predict(), rtol=1e-4)
    boot = fr.bootstrap(model, 200, scheme="parametric", rng=1, checkpoint=tmp_path / "work")
    there = boot.replicates[name] == limit
    assert 0.35 < there.mean() < 0.85
    assert (boot.status[there] == "singular").all()
    assert boot.to_frame().loc[name, "n"] == 200
    assert limit in boot.confint().loc[name].tolist()
    if np.isinf(limit):
        assert f"{there.sum()} are infinite in {name}" in boot.summary()
        with pytest.warns(UserWarning, match="the estimate is infinite"):
            assert boot.confint(method="bc").isna().any(axis=1).tolist() == [False, False, False, True]
    boot.save(tmp_path / "saved")
    assert fr.load(tmp_path / "saved").replicates.equals(boot.replicates)
    again = fr.bootstrap(model, 200, scheme="parametric", checkpoint=tmp_path / "work")
    assert again.replicates.equals(boot.replicates)


def test_a_resample_is_at_the_limit_exactly_when_its_score_says_so():
    """With no random effect and one mean, the negative binomial is Poisson unless the variance exceeds the mean."""
    data = pd.DataFrame({"y": np.random.default_rng(3).poisson(4, 60)})
    boot = fr.bootstrap(fr.glmer("y ~ 1", data, "nbinom2"), 400, rng=1)
    shares = boot.counts() / 60
    excess = shares @ (data["y"] * (data["y"] - 1)).to_numpy() - (shares @ data["y"].to_numpy()) ** 2
    clear = np.abs(excess) > 0.01
    assert 0.1 < np.mean(excess < 0) < 0.9
    assert (np.isinf(boot.replicates["dispersion"]) == (excess < 0))[clear].all()


@pytest.mark.parametrize(
    ("inflated", "signs"), [("a", [0, -1, -1]), ("ab", [0, 0, -1]), ("bc", [-1, 1, 1]), ("b", [-1, 1, np.nan])]
)
def test_only_the_coefficients_that_a_limit_moves_are_infinite(inflated, signs):
    """A gamma's zeros are all inflated ones, so their shares have a closed form."""
    data = DATA.assign(y=DATA["time"].mask(DATA["kind"].isin(list(inflated)), DATA["time0"]))
    model = fr.glmer("y ~ (1 | g)", data, "gamma", zi="~ kind")
    ours = model.params.filter(like="zi_")
    np.testing.assert_array_equal(np.where(np.isfinite(ours), 0, np.sign(ours)), signs)
    at, shares = {"kind": ["a", "b", "c"]}, (data["y"] == 0).groupby(data["kind"]).mean()
    curve = model.curve(pd.DataFrame(at))
    np.testing.assert_allclose(curve.estimate, np.exp(model.params["(Intercept)"]) * (1 - shares), rtol=1e-4)
    boot = fr.bootstrap(model, 50, rng=1, derived=curve)
    assert np.isfinite(boot.replicates.filter(like="fitted")).all(axis=None)
    np.testing.assert_allclose(boot.band(curve, simultaneous=False)[["lower", "upper"]], boot.confint().iloc[-3:])


def test_auto_keeps_the_promise_near_a_limit():
    data = every_family(100).assign(y=lambda d: d["over"].mask(d["row"] % 16 == 0, 0))
    model = fr.glmer("y ~ x + (1 | g)", data, "nbinom2", zi="~ 1")
    auto, refit = (fr.bootstrap(model, 500, method=m, rng=1) for m in (fr.Auto(always_learn=True), "refit"))
    assert 0 < (refit.status == "singular").mean() < 0.5
    assert auto.status.equals(refit.status)
    np.testing.assert_allclose(auto.confint(), refit.confint(), atol=0.01 * refit.to_frame()["std_error"].min())


def test_a_resample_that_lacks_a_category_is_the_fit_without_it():
    ranks = DATA["grade"].cat.codes.to_numpy() + 1
    responses = [np.where(ranks == lost, lost + step, ranks) for lost, step in [(1, 1), (2, 1), (4, -1)]]
    model = fr.glmer("grade ~ x + (1 | g)", DATA, "cumulative")
    with pytest.warns(UserWarning, match="one category"):
        boot = fr.bootstrap(model, responses=[*responses, 0 * ranks + 2])
    assert boot.status[:3].tolist() == ["singular"] * 3
    for (_, ours), response, order in zip(
        boot.replicates.iterrows(), responses, ([2, 0, 1], [0, 0, 1], [0, 1, 3]), strict=False
    ):
        slope, variance, *thresholds = fr.glmer("y ~ x + (1 | g)", DATA.assign(y=response), "cumulative").params
        np.testing.assert_allclose(ours, [slope, variance, *np.array([*thresholds, -np.inf, np.inf])[order]], atol=1e-3)


def test_a_group_of_zeros_tells_nothing_of_a_positive_mean():
    none = DATA["time0"].mask(DATA["kind"] == "c", 0)
    boot = fr.bootstrap(fr.glmer("time0 ~ kind + (1 | g)", DATA, "gamma", zi="~ 1"), responses=[DATA["time0"], none])
    assert boot.replicates.isna().sum().to_dict() == {name: int(name == "kindc") for name in boot.replicates}
    with pytest.raises(ValueError, match="kindc is constant"):
        fr.glmer("y ~ kind + (1 | g)", DATA.assign(y=none), "gamma", zi="~ 1")


def test_thresholds_stand_unless_the_reference_level_is_lacking():
    data = DATA.assign(arm=np.array(["a", "b", "c"])[DATA["g"] % 3], far=400.0)
    counts = [1 * (np.arange(30) % 3 != lacking) for lacking in (2, 0)]
    model = fr.glmer("grade ~ arm + offset(far) + (1 | g)", data, "cumulative")
    first, second = fr.bootstrap(model, counts=counts).replicates.iloc[:, 3:].to_numpy()
    without = fr.glmer("grade ~ arm + (1 | g)", data[data["arm"] != "c"], "cumulative")
    np.testing.assert_allclose(first - 400, without.params.iloc[2:], atol=1e-3)
    assert np.isnan(second).all()


@pytest.mark.parametrize(("response", "family"), [("time", "gamma"), ("cover", "beta")])
def test_a_row_that_a_random_effect_can_fit_has_an_infinite_precision(response, family):
    data = DATA.assign(rare=DATA["row"].isin([0, 40, 80]))
    boot = fr.bootstrap(fr.glmer(f"{response} ~ rare + (1 | g)", data, family, dispersion="~ rare"), 100, rng=1)
    precisions = boot.replicates["disp_rareTRUE"].dropna()
    assert np.isinf(precisions).sum() > 20
    assert boot.n_evaluations < 40 * 100
    assert precisions[np.isfinite(precisions)].max() < 9
    assert (boot.status[precisions.index[np.isinf(precisions)]] == "singular").all()


@pytest.mark.parametrize("family", ["gamma", "beta"])
def test_an_effect_for_every_row_can_leave_no_dispersion(family):
    """The linked response is skewed in a way that neither family can help with, so the limit is a linear model."""
    linked = np.log(DATA["time"]).groupby(DATA["g"]).transform("mean") / 3 + SKEWED - 6
    y, limit = (np.exp(linked), 0) if family == "gamma" else (special.expit(linked), np.inf)
    data = DATA.assign(y=y, linked=linked)
    model, linear = fr.glmer("y ~ x + (1 | g) + (1 | row)", data, family), fr.lmer("linked ~ x + (1 | g)", data, False)
    assert (model.params["dispersion"], model.singular) == (limit, True)
    np.testing.assert_allclose(model.std_errors, linear.std_errors, rtol=0.01)
    ours, theirs = (fr.bootstrap(each, 20, rng=1).replicates for each in (model, linear))
    assert (ours["dispersion"] == limit).all()
    np.testing.assert_allclose(ours[["x", "var_(Intercept)|row"]], theirs[["x", "sigma"]] ** [1, 2], atol=1e-4)


def test_the_spread_goes_to_a_dispersion_or_to_an_effect_for_every_row_whichever_fits_better():
    """Each way has a mode, and here the better changes from one resample to the next."""
    rng, row = np.random.default_rng(5), np.arange(200)
    rates = np.exp(3 + rng.normal(0, 0.4, 20)[row // 10] + rng.normal(0, 0.5, 200))
    data = pd.DataFrame({"row": row, "g": row // 10, "y": rng.poisson(rates)})
    model = fr.glmer("y ~ (1 | g) + (1 | row)", data, "nbinom2")
    simpler = fr.glmer("y ~ (1 | g) + (1 | row)", data, "poisson"), fr.glmer("y ~ (1 | g)", data, "nbinom2")
    boots = [fr.bootstrap(each, 200, rng=1) for each in (model, *simpler)]
    ours, *theirs = (
        each._model.problem.logliks(1.0 * boot.counts(), boot._replicates.state.params)
        for each, boot in zip((model, *simpler), boots, strict=True)
    )
    # This is about the data, and no measure of our search: each simpler model must lead in over 10 of the resamples,
    # or the next line would pass for a search that knew only one mode. The Poisson model leads in 91 to 93% of them.
    assert 0.05 < np.mean(theirs[0] > theirs[1]) < 0.95
    assert (ours > np.maximum(*theirs) - 1e-4).all()


def test_a_level_with_no_weight_is_dropped():
    with pytest.warns(UserWarning, match="rank deficient"):
        ours = fr.glmer("count0 ~ kind + (1 | g)", DATA, "poisson", zi="~ kind", weights=1 * (DATA["kind"] != "c"))
    without = fr.glmer("count0 ~ kind + (1 | g)", DATA[DATA["kind"] != "c"], "poisson", zi="~ kind")
    pd.testing.assert_series_equal(ours.params, without.params, atol=1e-4)


def test_an_ordered_response_is_predicted_by_its_mean_number():
    model = fr.glmer("I(10 * (k %/% 5)) ~ x + 0", DATA, "cumulative")
    below = special.expit(model.params.to_numpy()[1:] - model.params["x"] * DATA[["x"]].to_numpy())
    assert model.params.index.tolist() == ["x", "0|10", "10|20", "20|30"]
    np.testing.assert_allclose(model.predict(), np.diff(below, prepend=0, append=1) @ [0, 10, 20, 30])


def test_a_family_is_tested_against_its_limit():
    formula = "tight ~ x + (1 | g)"
    large, small = fr.glmer(formula, DATA, "nbinom2"), fr.glmer(formula, DATA, "poisson")
    test = fr.likelihood_ratio_test(large, small, 400, rng=1)
    assert (test.pvalue, test.df) == (1, 1)
    assert 0.02 < np.mean(test.null_distribution > 2.706) < 0.08  # Half of a chi-squared's tail.
    with pytest.raises(ValueError, match="not nested"):
        fr.likelihood_ratio_test(fr.glmer(formula, DATA, "nbinom1", zi="~ 1"), large)
    inflated = fr.glmer("over0 ~ x + (1 | g)", DATA, "nbinom2", zi="~ z", dispersion="~ x")
    assert fr.likelihood_ratio_test(inflated, "over0 ~ x", 19, rng=1).df == 1


def test_with_no_random_effect_rows_or_named_clusters_are_drawn():
    for clusters in (None, "g"):
        ours = fr.glmer("count ~ x", DATA, "poisson", clusters=clusters)
        rows = fr.extend.regression("count ~ x", DATA, "poisson", clusters=clusters)
        assert ours.random_effects.empty
        assert (
            endpoint_error(fr.bootstrap(ours, 300, rng=1), fr.bootstrap(rows, 300, rng=1), method="percentile") < 0.01
        )


def test_the_command_line_takes_both_formulas():
    options = [
        "--family",
        "nbinom2",
        "--zi",
        "~z",
        "--dispersion",
        "~x",
        "--resamples",
        "30",
        "--seed",
        "1",
        "--format",
        "csv",
    ]
    result = shell(["glmer", "-", "over0 ~ 1 + (1 | g)", *options], input=DATA.to_csv())
    model = fr.glmer("over0 ~ 1 + (1 | g)", DATA, "nbinom2", zi="~z", dispersion="~x")
    table = pd.read_csv(io.StringIO(result.stdout), index_col=0)
    np.testing.assert_allclose(table[["lower", "upper"]], fr.bootstrap(model, 30, rng=1).confint(), rtol=1e-6)


def test_json_tells_a_limit_from_a_missing_value():
    options = ["--family", "nbinom2", "--resamples", "9", "--seed", "1", "--format", "json"]
    *others, row = json.loads(shell(["glmer", "-", "tight ~ x", *options], input=DATA.to_csv()).stdout)["intervals"]
    assert (row["estimate"], row["bias"], row["infinite"]["estimate"]) == (None, None, 1)
    assert "bias" not in row["infinite"]
    assert all("estimate" not in each.get("infinite", ()) for each in others)


@pytest.mark.parametrize(
    ("formula", "family", "written"),
    [
        ("cbind(k, n - k)", "binomial", lambda d: d.assign(failures=d["n"] - d["k"])[["k", "failures"]]),
        ("share", "betabinomial", lambda d: d["share"]),
        ("answer", "binomial", lambda d: d["answer"]),
        ('ordered(grade, c("poor", "fair", "good", "best"))', "cumulative", lambda d: d["grade"]),
    ],
)
def test_the_command_line_reads_responses_as_r_writes_them(tmp_path, formula, family, written):
    """Given the data's own response three times, every replicate is the estimate."""
    data = DATA.assign(share=DATA["k"] / DATA["n"], answer=np.where(DATA["yes"], "yes", "no"))
    table = pd.concat([written(data)] * 3, axis=1)
    table.to_csv(path := tmp_path / "r.csv", header=[f"sim_{j}" for j in range(table.shape[1])], index=False)
    options = [
        "--family",
        family,
        "--responses",
        str(path),
        "--format",
        "json",
        *["--weights=n"] * (formula == "share"),
    ]
    found = json.loads(shell(["glmer", "-", f"{formula} ~ x + (1 | g)", *options], input=data.to_csv()).stdout)
    assert found["n_resamples"] == 3
    table = pd.DataFrame(found["intervals"])
    np.testing.assert_allclose(table[["lower", "upper"]], table[["estimate"] * 2], atol=1e-3)


@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("time0", "gamma", {}, f"be positive, but row {DATA['time0'].idxmin()} has 0.*zi="),
        ("x", "gamma", {"zi": "~ 1"}, "be positive, or be 0, but row 0"),
        ("yes", "beta", {}, "strictly between 0 and 1, but row 0"),
        ("time", "nbinom1", {}, "hold counts, but row 0"),
        ("k", "betabinomial", {}, "from 0 to 1, but row"),
        ("yes", "betabinomial", {}, "one trial"),
        ("time", "cumulative", {}, "whole numbers, but row 0"),
        ("kind", "cumulative", {}, "has no order"),
        ("row", "cumulative", {}, "the limit is 200"),
        ("I(exp(x))", "gamma", {}, "fitted exactly"),
        ("grade", "cumulative", {"zi": "~ 1"}, "zi= is not for"),
        ("count", "poisson", {"dispersion": "~ 1"}, "dispersion= is not for"),
        ("count", "nbinom2", {"zi": "~ (1 | g)"}, "fixed effects only"),
        ("count", "nbinom2", {"zi": "y ~ x"}, "one-sided"),
        ("count", "nbinom2", {"n_agq": 0}, "n_agq=0 is for"),
        ("count", "nbinom2", {"link": "logit"}, "not the link"),
    ],
)
def test_bad_input_is_named(response, family, options, message):
    with pytest.raises(ValueError, match=message):
        fr.glmer(f"{response} ~ x + (1 | g)", DATA, family, **options)
