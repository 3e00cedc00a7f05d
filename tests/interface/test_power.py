"""`power`, against the noncentral t and F, and against lme4."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import clustered, every_family, experiment, shell, three_levels
from scipy import special, stats

import fingerprint_rs as fr
from fingerprint_rs.api.fits import model_of
from fingerprint_rs.tools import resizing

TRUTH = {"(Intercept)": 0, "sd_(Intercept)|g": 1, "sigma": 2}


def trial(arms):
    """Two clusters of five in each arm, and a made-up response."""
    g = np.arange(10 * len(arms)) // 5
    data = pd.DataFrame(
        {"g": g, "arm": np.take(arms, g % len(arms)), "y": np.random.default_rng(0).normal(size=len(g))}
    )
    return fr.lmer("y ~ arm + (1 | g)", data)


def assert_within_mc_error(found, expected):
    assert (
        np.abs(found.table["power"] - expected) < 3 * np.sqrt(expected * (1 - expected) / found.rejected.shape[1])
    ).all()


@pytest.mark.parametrize("test", ["lrt", "wald"])
def test_a_balanced_design_has_the_power_of_the_noncentral_t(test):
    """Both statistics rise with |t|. With many clusters, their critical values are the t test's too."""
    n = np.array([20, 60, 200])
    found = fr.power(trial([0, 1]), "arm", 3000, params=TRUTH | {"arm": 0.5}, clusters={"g": n}, test=test, rng=1)
    law, chi2 = stats.nct(n - 2, 0.5 / np.sqrt(4 * (1 + 4 / 5) / n)), stats.chi2.isf(0.05, 1)
    critical = np.sqrt(chi2 if test == "wald" else (n - 2) * np.expm1(chi2 / n))
    assert_within_mc_error(found, law.sf(critical) + law.cdf(-critical))
    assert abs(found.table.loc[200, "power"] - law.sf(stats.t.isf(0.025, n - 2))[-1]) < 0.025
    exact = stats.binomtest(found.rejected[0].sum(), 3000).proportion_ci()
    assert found.table.loc[20].tolist() == pytest.approx([found.rejected[0].mean(), *exact, 0, 10, 10])


def test_the_default_has_the_power_of_the_t_test_over_effects_and_cluster_sizes():
    sizes = {"clusters": {"g": 8}, "cluster_size": [5, 20]}
    found = fr.power(trial([0, 1]), "arm", 3000, params=TRUTH | {"arm": [0, 1.5, 3], "sigma": 0.5}, **sizes, rng=1)
    assert found.table.index.names == ["g", "cluster_size", "arm"]
    assert "arm" not in found.params
    rows, effect = (found.table.index.get_level_values(name).to_numpy() for name in ("cluster_size", "arm"))
    law, critical = stats.nct(6, effect / np.sqrt(4 * (1 + 0.25 / rows) / 8)), stats.t.isf(0.025, 6)
    exact = law.sf(critical) + np.nan_to_num(law.cdf(-critical))
    assert ((found.table["lower"] - 0.005 < exact) & (exact < found.table["upper"] + 0.005)).all()
    assert found.plot().get_xlabel() == "arm"
    plt.close("all")


def test_the_default_holds_its_size_on_responses_that_it_did_not_make():
    rng, g = np.random.default_rng(1), np.arange(40) // 5
    responses = rng.normal(rng.normal(size=(4000, 8))[:, g], 2)
    model = fr.lmer("y ~ arm + (1 | g)", {"g": g, "arm": g % 2, "y": responses[0]})
    sizes = [fr.power(model, "arm", responses=responses, rng=1, **each).table for each in ({}, {"test": "lrt"})]
    assert 0.035 < sizes[0]["power"].item() < 0.065 < sizes[1]["power"].item()


def test_arms_keep_their_shares_however_they_are_listed():
    g, dose = np.repeat(np.arange(12), 6), np.tile([0, 0, 0, 1, 1, 1], 12)
    data = pd.DataFrame({"g": g, "arm": 1 * (g >= 8), "dose": dose, "y": np.random.default_rng(0).normal(size=72)})
    model = fr.lmer("y ~ arm * dose + (1 | g)", data)
    table = fr.power(model, "arm", 20, clusters={"g": [6, 9, 18]}, test="lrt", rng=1).table
    assert table[["g with arm=0", "g with arm=1"]].to_numpy().tolist() == [[4, 2], [6, 3], [12, 6]]
    for size in (2, 4, 10):
        resized = resizing.resized(model_of(model).design, {"g": 6, "cluster_size": size}, ["arm:dose"]).predictors
        cells = pd.DataFrame(resized.fixed[:, 1:3]).value_counts().sort_index()
        assert cells.tolist() == [2 * size, 2 * size, size, size]
    with pytest.raises(ValueError, match="Size crossed ones by clusters"):
        fr.power(fr.lmer("y ~ a + (1 | subject) + (1 | item)", experiment(8, 8)), "a", cluster_size=4)


def test_a_factor_is_tested_whole_and_a_coefficient_alone():
    model, options = trial(["a", "b", "c"]), {"clusters": {"g": 90}, "test": "wald", "alpha": 0.01, "rng": 1}
    options["params"] = TRUTH | {"armb": 0, "armc": 1}
    critical = stats.chi2.isf(0.01, 2) / 2
    assert_within_mc_error(fr.power(model, "arm", 2000, **options), stats.ncf.sf(critical, 2, 87, 20 / 1.8))
    assert_within_mc_error(fr.power(model, "armb", 2000, **options), 2 * stats.t.sf(stats.norm.isf(0.005), 87))


@pytest.mark.parametrize(("family", "test"), [("gaussian", "lrt"), ("gaussian", "wald"), ("binomial", "lrt")])
def test_only_doubtful_decisions_are_refitted_and_they_are_lme4s(r, family, test):
    data, rng, n = experiment(24, 16), np.random.default_rng(0), 400
    eta = rng.normal(0, 0.8, (n, 24))[:, data["subject"]] + rng.normal(0, 0.6, (n, 16))[:, data["item"]]
    eta += (0.4 + rng.normal(0, 0.6, (n, 24))[:, data["subject"]]) * data["a"].to_numpy()
    responses = rng.normal(eta) if family == "gaussian" else 1.0 * (rng.random(eta.shape) < special.expit(eta))
    formula, data = "y ~ a + (a || subject) + (1 | item)", data.assign(y=responses[0])
    model = fr.lmer(formula, data) if family == "gaussian" else fr.glmer(formula, data, family)
    found = fr.power(model, "a", responses=responses, test=test, method=fr.Auto(always_learn=True), rng=1)
    assert found.refitted.mean() < 0.5
    assert (found.rejected == fr.power(model, "a", responses=responses, test=test, method="refit").rejected).all()
    code = f"""
        fit <- function(f, y) suppressMessages(suppressWarnings({
        "lme4::lmer(f, cbind(data, y), REML = wald)"
        if family == "gaussian"
        else "lme4::glmer(f, cbind(data, y), binomial, lme4::glmerControl('bobyqa', calc.derivs = FALSE))"
    }))
        apply(responses, 1, function(y) {{
          large <- fit({formula}, y)
          if (wald) coef(summary(large))["a", 3]^2 else 2 * c(logLik(large) - logLik(fit(update({
        formula
    }, ~ . - a), y)))
        }})"""
    chosen = np.flatnonzero(~found.refitted[0])[:12]
    theirs = r(code, data=data.drop(columns="y"), responses=responses[chosen], wald=test == "wald")
    assert found.rejected[0, chosen].tolist() == [each > stats.chi2.isf(0.05, 1) for each in theirs]
    assert 0 < found.rejected[0, chosen].sum() < 12


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [("count0", "poisson", {"zi": "~z"}), ("grade", "cumulative", {}), ("cbind(k, n - k)", "betabinomial", {})],
)
def test_other_families_have_the_power_of_their_standard_error(response, family, options):
    model = fr.glmer(f"{response} ~ x + (1 | g)", every_family(), family, **options)
    size = 1.96 * model.std_errors["x"] / 2**0.5
    found = fr.power(model, "x", 150, params={"x": size}, clusters={"g": 60}, rng=1)
    assert 0.33 < found.table.loc[60, "power"] < 0.67


def test_clusters_are_repeated_in_order_with_new_levels_within_them():
    data = three_levels(4)
    design = model_of(fr.lmer("y ~ x + (1 | school) + (1 | room) + (1 | item)", data)).design

    def levels(**sizes):
        return {each.name: len(each.labels) for each in resizing.resized(design, sizes, ["x"]).predictors.groupings}

    assert levels(school=10) == {"school": 10, "room": 40, "item": 18}
    assert levels(room=40) == {"school": 4, "room": 40, "item": 18}
    assert levels(room=50, school=6, item=36) == {"school": 6, "room": 50, "item": 36}
    assert levels(room=16, school=8) == {"school": 8, "room": 16, "item": 18}
    with pytest.raises(ValueError, match="leave 6 levels of school, and not 8"):
        levels(room=6, school=8)
    first = data.loc[data["school"] == data["school"].iloc[0], "x"]
    assert resizing.resized(design, {"school": 5}, ["x"]).predictors.fixed[:, 1].tolist() == [*data["x"], *first]


def test_true_values_are_given_on_either_scale():
    model = fr.lmer("y ~ x + (x | g)", clustered(12))
    intercept, covariance, slope = model.params.iloc[2:5]
    found = fr.power(model, "x", 5, params={"sd_x|g": 3}).params
    assert found.iloc[2:5].tolist() == pytest.approx([intercept, 3 * covariance / slope**0.5, 9])
    found = fr.power(model, "x", 5, params={"var_x|g": 4, "sd_(Intercept)|g": 3, "cor_x.(Intercept)|g": -1}).params
    assert found.iloc[2:5].tolist() == pytest.approx([9, -6, 4])


def test_failures_are_counted_shown_and_do_not_reject():
    data = pd.DataFrame({"g": np.arange(48) // 4, "x": np.arange(48) % 2, "y": np.arange(48) % 3})
    model = fr.glmer("y ~ x + (1 | g)", data, "cumulative")
    truth = {"x": 0, "var_(Intercept)|g": 0, "0|1": 4, "1|2": 5}
    with pytest.warns(UserWarning, match="simulations failed.*could add 0.[345]"):
        found = fr.power(model, "x", 200, params=truth, clusters={"g": [12, 60]}, rng=1)
    failed = found.table.loc[12, "failed"]
    assert abs(failed / 200 - special.expit(4) ** 48) < 0.1
    assert found.rejected[0].sum() <= 200 - failed
    assert "failed: every response is in one category" in repr(found)
    plt.switch_backend("agg")
    ax = found.plot()
    assert ax.lines[0].get_xydata().tolist() == found.table["power"].reset_index().to_numpy().tolist()
    assert ax.texts[0].get_text() == f"{failed} failed"
    plt.close("all")
    for test in ("lrt", "wald"):
        with pytest.warns(UserWarning, match="40 simulations failed"):
            assert fr.power(model, "x", 40, params={"0|1": 40, "1|2": 41}, test=test, rng=1).table[
                "power"
            ].tolist() == [0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "xx"}, "no fixed effect 'xx'. Did you mean 'x'"),
        ({"term": "sigma"}, "no fixed effect"),
        ({"params": {"sigmo": 1}}, "Did you mean 'sigma'"),
        ({"params": {"sigma": 0}}, "above 0"),
        ({"params": {"x": np.nan}}, "finite number"),
        ({"params": {"sd_x|g": -1}}, "cannot be negative"),
        ({"params": {"sd_x|g": 1, "var_x|g": 1}}, "Give one of them"),
        ({"params": {"cor_x.(Intercept)|g": 1.2}}, "beyond 1 or -1"),
        ({"clusters": {"h": 10}}, "Unknown grouping factor"),
        ({"clusters": {"g": [10, 1]}}, "at least 2"),
        ({"clusters": {"g": 10**9}}, "the limit is"),
        ({"clusters": {"g": 2}}, "With 2 levels of g: These clusters do not identify"),
        ({"clusters": {"g": 2}, "term": "late"}, "With 2 levels of g: Each arm has a single level"),
        ({"params": {"x": []}}, "no value for x"),
        ({"params": {"x": [1, np.inf]}}, "finite number"),
        ({"cluster_size": 0}, "at least 1"),
        ({"cluster_size": 10**9}, "the limit is"),
        ({"alpha": 1e-9}, 'so small an alpha.*test="lrt"'),
        ({"test": "score"}, "Unknown test"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"responses": np.zeros((3, 3)), "clusters": {"g": 9}}, "cannot go with"),
    ],
)
def test_mistakes_are_named(options, message):
    data = clustered(12).assign(late=lambda d: d["g"] > 5, odd=lambda d: d["g"] % 2)
    model = fr.lmer("y ~ x + late + odd + (x | g)", data)
    with pytest.raises(ValueError, match=message):
        fr.power(model, **{"term": "x", "n_simulations": 5} | options)


def test_the_command_gives_the_librarys_table(tmp_path):
    data, formula = experiment(8, 8).round(4), "y ~ a * b + (1 | subject) + (1 | item)"
    data.to_csv(tmp_path / "pilot.csv", index=False)
    sizes = {"subject": [8, 16], "item": [8, 12]}
    expected = fr.power(fr.lmer(formula, data), "b:a", 40, params={"a:b": 1}, clusters=sizes, rng=1).table.reset_index()
    command = ["power", str(tmp_path / "pilot.csv"), formula, "a:b", "-B", "40", "--seed", "1", "--param", "a:b=1"]
    command += ["--clusters", "subject=8,16", "--clusters", "item=8,12"]
    done = shell([*command, "--format", "csv", "--plot", str(tmp_path / "power.png")])
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), expected)
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(shell([*command, "--format", "json"]).stdout)["params"]["a:b"] == 1
    assert "it takes NAME=VALUE" in shell([*command, "--param", "sigma"]).stderr


def test_the_print_out_says_that_responses_were_given_only_if_they_were():
    model = trial(["a", "b"])
    every_value_listed = {name: [1.0, 2.0] for name in model.params.index}
    assert "True values: as in the table" in repr(fr.power(model, "arm", 2, params=every_value_listed, test="wald"))
    responses = np.random.default_rng(0).normal(size=(2, model.n_obs))
    assert "The responses were given." in repr(fr.power(model, "arm", responses=responses, test="wald"))
