"""R as the objective, through rpy2, against our own kernels and against a separate R process."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_replicates_are_lme4s,
    clustered,
    counts_and_outcomes,
    drawn,
    embedded,
    endpoint_error,
    lme4_fit,
    replicate_error,
    three_levels,
)
from scipy import stats

import fingerprint_rs as fr
import r_bridge

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("r"), pytest.mark.filterwarnings("ignore:With only")]
NORMAL = "function(theta, d) dnorm(d$y, theta[['mean']], exp(theta[[2]]), log = TRUE)"
START = {"mean": 0, "log_sd": 0}


def same_fit(theirs, ours, tolerance=1e-4):
    assert theirs.params.index.tolist() == ours.params.index.tolist()
    assert theirs.units.equals(ours.units)
    np.testing.assert_allclose(theirs.params, ours.params, rtol=tolerance, atol=tolerance / 10)
    assert theirs.loglik == pytest.approx(ours.loglik, abs=tolerance)


def same_replicates(theirs, ours, n=20, tolerance=0.003, **options):
    a, b = (fr.bootstrap(model, n, method="refit", rng=1, **options).replicates for model in (theirs, ours))
    assert replicate_error(a, b) < tolerance


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("random", ["(x | room)", "(x || school) + (1 | school:label)", "(1 | item) + (x | school)"])
def test_lme4s_objective_is_ours_at_any_parameters_and_resamples(random, reml):
    theirs, ours = (each.lmer(f"y ~ x + {random}", three_levels(), reml, weights="w") for each in (r_bridge, fr))
    same_fit(theirs, ours)
    rng, scheme = np.random.default_rng(0), "parametric" if "item" in random else "case"
    boots = [fr.bootstrap(model, 5, scheme=scheme, rng=1) for model in (theirs, ours)]
    surfaces = [boot._replicates.run.problem.surface() for boot in boots]
    points = rng.normal(size=(5, len(surfaces[0].optimum)))
    values = [surface.bind(drawn(boots[0], 5))(np.arange(5), points) for surface in surfaces]
    np.testing.assert_allclose(*values, rtol=0, atol=1e-5)
    same_replicates(theirs, ours, scheme=scheme)
    np.testing.assert_allclose(theirs.std_errors, ours.std_errors, rtol=1e-4)


def test_evds_objective_is_ours_at_any_parameters_and_resamples():
    data = fr.datasets.simulated_wind().head(800).assign(x=lambda d: np.sin(d["day"] / 58))
    for options in [{}, {"scale": "~x", "shape": "~x"}]:
        theirs, ours = (each.gev("wind ~ day", data, **options) for each in (r_bridge, fr))
        same_fit(theirs, ours)
        counts = fr.bootstrap(ours, 6, rng=1).counts().astype(float)
        points = ours.params.to_numpy() + np.random.default_rng(0).normal(size=(6, 1)) * ours.std_errors.to_numpy() / 3
        if not options:
            points[:2, -1] = 0, 1e-9
        logliks = [model._model.case_problem().logliks(counts, points) for model in (theirs, ours)]
        np.testing.assert_allclose(*logliks, rtol=0, atol=1e-5)
        for scheme in ("case", "parametric"):
            same_replicates(theirs, ours, scheme=scheme)


def test_the_sadness_bootstrap_through_lme4_gives_the_reference(sadness, real_data):
    reference = real_data.parent / "reference"
    counts = pd.read_csv(reference / "sadness_counts.csv.gz", header=None)
    boot = fr.bootstrap(r_bridge.lmer("sad ~ sad_lag + (sad_lag | subject)", sadness, reml=False), counts=counts)
    expected = pd.read_csv(reference / "sadness_lme4_replicates.csv").iloc[:, :6].to_numpy()
    errors = np.abs(boot.confint(method="percentile").to_numpy().T - np.quantile(expected, [0.025, 0.975], axis=0))
    assert (errors < 0.01 * expected.std(axis=0)).all()
    assert replicate_error(boot.replicates, expected) < 0.005
    assert boot.n_evaluations < 800


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [("lmer", ("y ~ x + (x | g)", clustered(40))), ("glmer", ("yes ~ x + (1 | g)", None, "binomial"))],
)
def test_one_call_of_lme4_serves_every_resample(kind, arguments):
    arguments = [counts_and_outcomes() if each is None else each for each in arguments]
    theirs = fr.bootstrap(getattr(r_bridge, kind)(*arguments), 400, rng=1)
    ours = fr.bootstrap(getattr(fr, kind)(*arguments), 400, method="refit", rng=1)
    assert endpoint_error(theirs, ours, method="percentile") < 0.01
    assert theirs._replicates.run.fingerprinter.surrogate is not None
    assert theirs.refitted.mean() < 0.2


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("yes ~ x + (1 | g)", "binomial", {}),
        ("share ~ x + (1 | g)", "binomial", {"link": "probit", "weights": "n"}),
        ("count ~ x + offset(log(exposure)) + (x | g)", "poisson", {}),
        ("yes ~ x + (1 | g)", "binomial", {"n_agq": 5}),
    ],
)
def test_glmer_through_lme4_is_our_own(formula, family, options):
    theirs, ours = (each.glmer(formula, counts_and_outcomes(), family, **options) for each in (r_bridge, fr))
    same_fit(theirs, ours, 1e-3)
    np.testing.assert_allclose(theirs.random_effects, ours.random_effects, atol=1e-3)
    same_replicates(theirs, ours, tolerance=0.01)
    same_replicates(theirs, ours, tolerance=0.01, scheme="parametric")


@pytest.mark.parametrize(
    ("formula", "family", "link", "n_agq"),
    [
        ("yes ~ x + (1 | g/half)", "binomial", "cloglog", 1),
        ("time ~ x + (1 | g)", "Gamma", "log", 1),
        ("time ~ x + (1 | g)", "Gamma", "inverse", 1),
        ("count ~ x + (1 | g)", "poisson", "log", 0),
    ],
)
def test_other_models_that_lme4_fits(r, formula, family, link, n_agq):
    data, rng = counts_and_outcomes(30).assign(half=lambda d: d.index % 2), np.random.default_rng(0)
    data["time"] = rng.gamma(9, 30 * np.exp(0.1 * data["x"] + rng.normal(0, 0.2, 30)[data["g"]]))
    model = r_bridge.glmer(formula, data, family, link=link, n_agq=n_agq)
    call = "glmer(as.formula(formula), data, get(family)(link), tight_glmer, nAGQ = n_agq)"
    values = {"formula": formula, "family": family, "link": link, "n_agq": n_agq}
    expected = lme4_fit(r, call, data, **values)
    assert -2 * model.loglik < expected["criterion"] + 1e-3
    if link != "inverse":  # lme4's own optimiser does not cope with that scale.
        np.testing.assert_allclose(model.params, expected[model.params.index], rtol=5e-3, atol=1e-5)
        assert_replicates_are_lme4s(r, fr.bootstrap(model, 20, rng=1), call, data, "g", tolerance=0.02, **values)


def test_a_fit_keeps_its_contrasts_subset_weights_and_offset():
    code = """lme4::lmer(
        angle ~ recipe + splines::ns(temp, 2) + (1 | replicate), lme4::cake, subset = temp > 180, weights = temp / 200,
        offset = temp / 100, contrasts = list(recipe = "contr.sum"))"""
    fit = embedded(code)
    model, expected = r_bridge.from_fit(fit), embedded("lme4::fixef")(fit)
    assert model.params.index[:5].tolist() == list(expected.names)
    np.testing.assert_allclose(model.params[:5], list(expected), rtol=1e-5)
    assert model.loglik == pytest.approx(embedded("logLik")(fit)[0], abs=1e-5)
    assert (model.n_obs, len(model.units)) == (225, 15)


@pytest.mark.parametrize(
    ("call", "engine"),
    [
        ("lm(weight ~ Time, {})", "compiled"),
        ("glm(weight ~ Time, gaussian('log'), {})", "scores"),
        ("MASS::rlm(weight ~ Time, {})", "update"),
    ],
)
def test_any_fit_has_its_own_refits(r, call, engine):
    model = r_bridge.from_fit(embedded(call.format("ChickWeight")), clusters="Chick")
    assert f"({engine})" in model.summary()
    assert model.units[:2].tolist() == ["1", "2"]
    boot = fr.bootstrap(model, 4, rng=1, n_jobs=2 if engine == "update" else None)
    resample = "ChickWeight[rep(1:578, each[as.integer(as.character(ChickWeight$Chick))]), ]"
    expected = r.array(f"t(apply(counts, 1, function(each) coef({call.format(resample)})))", counts=boot.counts())
    np.testing.assert_allclose(boot.replicates.iloc[:, :2], expected, rtol=1e-4)


def test_a_fit_takes_labels_as_clusters_and_a_method_of_the_users():
    fit = embedded(
        """fp_adapter.mine <- function(fit, ...) list(coefficients = function(fit) c(twice = 2 * fit$mean))
        mine <- function(data) structure(list(mean = mean(data$dist), call = match.call()), class = "mine")
        mine(cars)"""
    )
    model = r_bridge.from_fit(fit, clusters=np.arange(50) // 2)
    assert model.params.to_dict() == {"twice": pytest.approx(85.96)}
    assert len(model.units) == 25
    with pytest.raises(r_bridge.RError, match="missing in 1 "):
        r_bridge.from_fit(fit, clusters=[None, *range(49)])


def test_formulas_may_use_any_r_function_and_names_stay_data():
    odd = 'x"); stop("pasted'
    data = clustered(30).rename(columns={"x": odd}).assign(word=lambda d: np.where(d.index % 3, "b", 'A"); stop("'))
    data.loc[4, "y"] = np.nan
    model = r_bridge.lmer(f"y ~ pnorm(`{odd}`) + word + (1 | g)", data)
    ours = fr.lmer("y ~ z + word + (1 | g)", data.assign(z=stats.norm.cdf(data[odd])))
    np.testing.assert_allclose(model.params, ours.params, rtol=1e-5)
    assert model.units.equals(ours.units)
    assert "1 incomplete rows dropped" in model.summary()
    with pytest.raises(ValueError, match="Did you mean 'word'"):
        r_bridge.lmer("y ~ wordd + (1 | g)", data)


def test_long_labels_stay_distinct():
    data = clustered(12).assign(g=lambda d: d["g"] + 10**17)
    assert r_bridge.lmer("y ~ x + (1 | g)", data).units.tolist() == data["g"].unique().tolist()


def test_columns_arrive_in_r_intact():
    data = pd.DataFrame(
        {
            "y": [0.5, 1.0, 3.0],
            "f": pd.Categorical(["z", None, "é"], ["z", "unused", "é"], ordered=True),
            "text": ["NA", None, "中"],
            "flag": pd.array([True, None, False], dtype="boolean"),
            "whole": pd.array([1, None, 3], dtype="Int64"),
            "day": pd.to_datetime(["2020-01-31", None, "1905-06-01"]),
            "a time": pd.to_datetime(["2020-01-31 12:30", None, "2020-07-01 00:00"]).tz_localize("Europe/Amsterdam"),
        }
    )
    r_bridge.mle(f"function(theta, d) {{ if (!exists('seen')) seen <<- d; ({NORMAL})(theta, d) }}", data, START)
    expected = r"""data.frame(check.names = FALSE,
        y = c(0.5, 1, 3), f = factor(c("z", NA, "\u00e9"), c("z", "unused", "\u00e9"), ordered = TRUE),
        text = c("NA", NA, "\u4e2d"), flag = c(TRUE, NA, FALSE), whole = c(1L, NA, 3L),
        day = as.Date(c("2020-01-31", NA, "1905-06-01")),
        `a time` = as.POSIXct(c("2020-01-31 12:30", NA, "2020-07-01 00:00"), "Europe/Amsterdam"))"""
    assert embedded(f"identical(seen, {expected})")[0]


@pytest.mark.parametrize("source", [NORMAL, f"rows <- {NORMAL}; function(theta, d) sum(rows(theta, d))"])
def test_an_r_likelihood_gives_the_closed_form(source):
    data = clustered(40)[["y"]]
    boot = fr.bootstrap(r_bridge.mle(source, data, START), 300, rng=1)
    means = boot.counts() @ data["y"].to_numpy() / len(data)
    assert (
        np.abs(boot.confint(method="percentile").loc["mean"] - np.quantile(means, [0.025, 0.975])).max()
        < 0.01 * means.std()
    )
    assert not boot.refitted.all()


def test_read_only_column_major_matrices_and_gradients():
    matrix = np.asfortranarray(clustered(20)[["x", "y"]].to_numpy())
    matrix.flags.writeable = False
    loglik, gradient = (
        embedded("function(b, m) -(m[, 2] - b * m[, 1])^2 / 2"),
        "function(b, m) (m[, 2] - b * m[, 1]) * m[, 1]",
    )
    x, y = matrix.T
    assert r_bridge.mle(loglik, matrix, [0], gradient=gradient).params.iloc[0] == pytest.approx(x @ y / (x @ x))


@pytest.mark.parametrize(
    ("signal", "mark"), [("stop", "failed: RError: no first row"), ("warning", "warning: no first row")]
)
def test_errors_and_warnings_mark_their_resamples(signal, mark):
    data = clustered(10)[["y"]].assign(row=lambda d: d.index)
    source = f"function(theta, d) {{ if (!any(d$row < 3)) {signal}('no first row'); ({NORMAL})(theta, d) }}"
    with pytest.warns(UserWarning, match="no first row"):
        boot = fr.bootstrap(r_bridge.mle(source, data, START), 300, rng=1)
    lacking = ~boot.counts()[:, :3].any(axis=1)
    assert boot.status.tolist() == np.where(lacking, mark, "ok").tolist()
    assert boot.replicates["mean"].isna().tolist() == list(lacking & (signal == "stop"))


def test_errors_and_warnings_of_the_fit_become_pythons():
    data = clustered(10)
    with pytest.raises(r_bridge.RError, match="oh dear"):
        r_bridge.mle("function(theta, d) stop('oh dear')", data, START)
    with pytest.raises(r_bridge.RError, match="unexpected"):
        r_bridge.mle("function(theta, d) {", data, START)
    with pytest.warns(r_bridge.RWarning, match="always"):
        model = r_bridge.mle(f"function(theta, d) {{ warning('always'); ({NORMAL})(theta, d) }}", data, START)
    with warnings.catch_warnings(action="error"):
        assert (fr.bootstrap(model, 20, rng=1).status == "ok").all()


def test_auto_through_lme4_keeps_the_promise():
    boot = fr.bootstrap(r_bridge.glmer("yes ~ x + (1 | g)", counts_and_outcomes(100)), 500, rng=1)
    exact = fr.bootstrap(fr.glmer("yes ~ x + (1 | g)", counts_and_outcomes(100)), 500, method="refit", rng=1)
    assert endpoint_error(boot, exact, method="percentile") < 0.01
    assert boot.refitted.mean() < 0.6


def test_the_default_interval_through_lme4_is_our_own():
    """A discrete response's solutions end between two jumps, and so differ by a little."""
    for kind, formula, allowed in [("lmer", "y ~ x + (1 | g)", 0.005), ("glmer", "yes ~ x + (1 | g)", 0.15)]:
        fits = (getattr(package, kind)(formula, counts_and_outcomes(15)) for package in (r_bridge, fr))
        assert endpoint_error(*(fr.bootstrap(fit, 100, rng=1) for fit in fits)) < allowed


def run(code, **environment):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)


FIT = "import r_bridge; r_bridge.lmer('y ~ (1 | g)', {'y': [1, 2, 4, 3], 'g': [1, 1, 2, 2]})"
DOCTOR = "from fingerprint_rs.cli import main; main(['doctor'])"


def test_the_doctor_finds_all_well():
    done = run(DOCTOR)
    assert [line.split()[:2] for line in done.stdout.splitlines()] == [["ok", p] for p in ("R", "lme4", "evd", "rpy2")]
    assert done.returncode == 0


def test_without_r_the_rest_works_and_the_fix_is_named(tmp_path):
    nowhere = {"PATH": str(tmp_path), "R_HOME": "", "LD_LIBRARY_PATH": ""}
    done = run(f"from fingerprint_rs.cli import main; main(['demo'], standalone_mode=False); {FIT}", **nowhere)
    assert "calibrated intervals" in done.stdout
    assert "ImportError: R was not found" in done.stderr
    assert "apt install" in (done := run(DOCTOR, **nowhere)).stdout
    assert done.returncode == 1


def test_a_missing_r_package_and_a_broken_rpy2_are_named(tmp_path):
    # Some installations keep every package in R's own library, so this R is given a library of its base packages.
    profile = """
        dir.create(bare <- tempfile())
        invisible(file.symlink(file.path(.Library, rownames(utils::installed.packages(priority = "base"))), bare))
        assign(".lib.loc", bare, environment(.libPaths))
    """
    (tmp_path / "profile.R").write_text(profile + "\n")
    bare = {"R_PROFILE_USER": str(tmp_path / "profile.R")}
    error = run(FIT, **bare).stderr
    assert "ImportError: The R package lme4 is not installed" in error
    assert 'install.packages("lme4")' in error
    assert 'install.packages("evd")' in run(DOCTOR, **bare).stdout
    (tmp_path / "rpy2.py").write_text("raise OSError('undefined symbol: R_getVar')")
    message = run(FIT, PYTHONPATH=str(tmp_path)).stderr.splitlines()[-1]
    assert "R_getVar" in message
    assert "pip install" in message


@pytest.mark.parametrize("first", ["", "import rpy2.robjects; "])
def test_starting_r_leaves_later_pythons_their_libraries(first):
    done = run(f"import os; {first}{FIT}; print(os.environ.get('LD_LIBRARY_PATH'))", LD_LIBRARY_PATH="/mine")
    assert done.stdout.strip() == "/mine"
