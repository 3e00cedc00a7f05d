"""Crossed factors: their default scheme, given responses, fingerprints, progress and interruptions."""

import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import MAXIMAL, clustered, counts_and_outcomes, drawn, endpoint_error, experiment, replicate_error, shell

import fingerprint_rs as fr
from fingerprint_rs.models.lmm.searches import Searches

INTERCEPTS = "y ~ a + (1 | subject) + (1 | item)"
SMALL = experiment(16, 12, 0.1).round(4)
LEARN = fr.Auto(always_learn=True)


@pytest.fixture(scope="module")
def small():
    return fr.lmer(INTERCEPTS, SMALL)


def test_the_default_scheme_is_parametric_and_says_why(small):
    default, chosen = fr.bootstrap(small, 30, rng=1), fr.bootstrap(small, 30, scheme="parametric", rng=1)
    assert default.replicates.equals(chosen.replicates)
    assert "Parametric bootstrap" in default.summary()
    assert "subject and item are crossed" in default.summary()
    assert "crossed" not in chosen.summary()
    with pytest.raises(ValueError, match=r'crossed.*clusters=.*scheme="parametric"'):
        fr.bootstrap(small, scheme="case")
    with pytest.raises(ValueError, match=r'method="bc".*clusters=\.$'):
        default.confint(method="bca")
    nested = fr.lmer(f"{INTERCEPTS} + (1 | subject:a)", SMALL)
    assert "its factors subject and item are crossed" in fr.bootstrap(nested, 2).summary()


@pytest.mark.parametrize(
    ("formula", "sd", "scheme"),
    [
        (INTERCEPTS, (1, 0.7), "residual"),
        (INTERCEPTS, (1, 0.7), "semiparametric"),
        (INTERCEPTS, (1, 0), "parametric"),
        ("y ~ a + (a | subject) + (a || item)", (1, 0.4), "parametric"),
    ],
)
def test_most_resamples_are_predicted_and_the_promise_holds(formula, sd, scheme):
    model = fr.lmer(formula, experiment(150, 60, 0.75, sd=sd))
    auto, refit = (fr.bootstrap(model, 600, scheme=scheme, method=method, rng=1) for method in (LEARN, "refit"))
    assert auto.refitted.mean() < 0.4
    assert auto.status.equals(refit.status)
    assert sd[1] or (auto.status[~auto.refitted] == "singular").sum() > 50
    for interval in ({}, {"scale": "sd"}, {"method": "bc", "level": 0.9}):
        assert endpoint_error(auto, refit, **interval) < 0.01


def test_fingerprints_that_fail_on_a_few_levels_are_refitted_quietly():
    data = experiment(5, 4, sd=(2, 2))
    model = fr.lmer("y ~ a + (a | subject) + (b | item)", pd.concat([data, experiment(5, 4, seed=1)]), False)
    auto, refit = (fr.bootstrap(model, 300, scheme="residual", method=method, rng=1) for method in (LEARN, "refit"))
    assert endpoint_error(auto, refit) < 0.01


@pytest.mark.parametrize("null", ["y ~ a + (1 | subject) + (1 | item)", "y ~ a + b + (1 | subject)", "y ~ a"])
def test_likelihood_ratios_are_predicted(null):
    model = fr.lmer(
        "y ~ a + b + (1 | subject) + (1 | item)", experiment(150, 60, 0.75, sd=(0.1, 0.1)).eval("y = y - 0.3 * b")
    )
    auto, refit = (fr.likelihood_ratio_test(model, null, 400, method=method, rng=1) for method in (LEARN, "refit"))
    assert auto.pvalue == refit.pvalue
    assert auto.refitted.mean() < 0.5
    np.testing.assert_allclose(auto.null_distribution, refit.null_distribution, atol=0.05)


def test_results_depend_on_neither_threads_nor_blocks():
    model = fr.lmer(MAXIMAL, experiment(24, 16, 0.15))
    one, two = (fr.bootstrap(model, 60, method="refit", rng=1, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert one.replicates.equals(two.replicates)
    assert replicate_error(fr.bootstrap(model, 7, rng=1).replicates, one.replicates.head(7)) < 0.005


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fr.lmer(INTERCEPTS, SMALL.assign(a=SMALL["a"].mask(SMALL.index == 3))),
        lambda: fr.lmer("y ~ x + (x | g)", clustered(20)),
        lambda: fr.glmer("share ~ x + (1 | g)", counts_and_outcomes(), weights="n"),
        lambda: fr.gev("y ~ x", clustered(20)),
    ],
)
def test_given_responses_take_the_place_of_simulated_ones(fit, tmp_path):
    model = fit()
    simulated = fr.bootstrap(model, 20, scheme="parametric", rng=1)
    responses = drawn(simulated, 20)
    if "binomial" in model.summary():
        responses = np.round(responses * counts_and_outcomes()["n"].to_numpy()).astype(int)
    given = fr.bootstrap(model, responses=pd.DataFrame(responses).convert_dtypes(), checkpoint=tmp_path / "run")
    assert replicate_error(given.replicates, simulated.replicates) < 1e-3
    assert "20 resamples, method auto, from given responses" in given.summary()
    with pytest.raises(ValueError, match="another scheme"):
        fr.bootstrap(model, responses=responses[::-1], checkpoint=tmp_path / "run")


def test_bad_responses_are_refused(small):
    good, outcomes = np.tile(SMALL["y"], (3, 1)), counts_and_outcomes()
    binomial = fr.glmer("share ~ x + (1 | g)", outcomes, weights="n")
    for model, options, message in [
        (small, {"responses": good.T}, "Transpose it"),
        (small, {"responses": good[0]}, "single resample in a list"),
        (small, {"responses": [good[0], good[0, 1:]]}, "differ in length"),
        (small, {"responses": np.ma.masked_greater(good, 7)}, "no missing"),
        (small, {"responses": good[:0]}, "a row for each resample"),
        (small, {"responses": good.astype(str)}, "must hold numbers"),
        (small, {"responses": good * [[1], [np.nan], [1]]}, "Resample 2 of 3"),
        (small, {"responses": good, "scheme": "case"}, "cannot be used with scheme='case'"),
        (small, {"responses": good, "counts": [[1]]}, "not both"),
        (binomial, {"responses": [outcomes["share"]]}, "must count successes"),
        (binomial, {"responses": [outcomes["n"] + 1]}, "must count successes"),
        (fr.glmer("count ~ x + (1 | g)", outcomes, "poisson"), {"responses": [outcomes["y"]]}, "must hold counts"),
        (fr.statistic(np.mean, SMALL["y"]), {"responses": good}, "responses= does not suit"),
    ]:
        with pytest.raises(ValueError, match=message):
            fr.bootstrap(model, **options)


@pytest.mark.parametrize("weights", ["n", "exposure"])
def test_weighted_outcomes_of_0_and_1_are_given_as_they_are(weights):
    data = counts_and_outcomes()
    model = fr.glmer("yes ~ x + (1 | g)", data, weights=weights)
    for own in (data["yes"], data["yes"] * data[weights]):
        np.testing.assert_allclose(fr.bootstrap(model, responses=[own]).replicates.iloc[0], model.params, rtol=1e-3)


def test_a_response_with_no_residual_fails_alone(small):
    responses = [SMALL["y"], np.ones(len(SMALL)), SMALL["subject"] % 3 + SMALL["item"] / 7]
    with pytest.warns(UserWarning, match="2 of 3 resamples"):
        boot = fr.bootstrap(small, responses=responses)
    assert boot.status.tolist() == ["ok"] + ["failed: no residual variance is left"] * 2
    np.testing.assert_allclose(boot.replicates.iloc[0], small.params, rtol=1e-4)


def test_clusters_names_a_factor():
    model = fr.lmer(INTERCEPTS, SMALL, clusters="item")
    assert model.units.tolist() == SMALL["item"].unique().tolist()
    with pytest.warns(UserWarning, match="variation in subject.*do not hold"):
        boot = fr.bootstrap(model, 30, rng=1)
    assert "nor for sigma" in boot.summary()
    assert "leave out the sampling" in fr.bootstrap(model, 3, scheme="two-stage").summary()
    assert "Case bootstrap" in boot.summary()
    assert "leave out the sampling of subject" in boot.summary()
    lacking = boot.confint(method="bca").isna().all(axis=1)
    assert list(lacking.index[lacking]) == ["var_(Intercept)|subject", "sigma"]
    assert "leave out" not in fr.bootstrap(model, 30, scheme="parametric", rng=1).summary()
    with pytest.raises(ValueError, match="Did you mean 'item'"):
        fr.lmer(INTERCEPTS, SMALL, clusters="items")
    with pytest.raises(TypeError, match="name of a grouping factor"):
        fr.lmer(INTERCEPTS, SMALL, clusters=SMALL["item"])


def test_the_shell_has_the_same_options(small, tmp_path):
    SMALL.to_csv(data := tmp_path / "data.csv", index=False)
    responses = drawn(fr.bootstrap(small, 5, rng=1), 5).round(4)
    pd.DataFrame(responses.T).add_prefix("sim_").to_csv(given := tmp_path / "responses.csv", index=False)

    def run(*options):
        return shell(["lmer", str(data), INTERCEPTS, "-B", "30", *options])

    assert run("--seed", "1").stdout.strip() == str(fr.bootstrap(small, 30, rng=1))
    plain = pd.DataFrame(responses.T).to_csv(index=False)
    for text in (f"A title\n\n{given.read_text()}", plain):
        given.write_text(text)
        assert run("--responses", str(given)).stdout.strip() == str(fr.bootstrap(small, responses=responses))
    assert "leave out the sampling of item" in run("--clusters", "subject").stdout
    assert "by --clusters" in run("--scheme", "case").stderr
    given.write_text("\n".join(given.read_text().splitlines()[1:]))
    assert "needs a header" in run("--responses", str(given)).stderr


def test_a_long_fit_tells_the_time_left_and_stops_at_ctrl_c(small):
    """Each factorisation takes several seconds, and the whole fit minutes."""
    script = """
import numpy as np, pandas as pd, fingerprint_rs as fr
rng = np.random.default_rng(0)
data = pd.DataFrame({name: rng.integers(8000, size=100_000) for name in "yab"})
try:
    fr.lmer("y ~ 1 + (1 | a) + (1 | b)", data, progress=True)
except KeyboardInterrupt:
    print("stopped")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert any(re.search(r"fit: .*<\d+:\d\d\]", line) for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120)[0] == "stopped\n"
        finally:
            process.kill()


def test_after_a_second_mode_no_rebuilt_resample_takes_a_short_cut(monkeypatch):
    by_short_cut = Searches._by_short_cut
    short_cuts = []

    def counted(searches, rows, *others, **options):
        short_cuts.append(len(rows))
        return by_short_cut(searches, rows, *others, **options)

    model = fr.lmer(INTERCEPTS, experiment(30, 20), clusters="item")._model
    problem = model.case_problem()
    counts = np.ones((1, len(model.units)))
    monkeypatch.setattr(Searches, "_by_short_cut", counted)
    monkeypatch.setattr("fingerprint_rs.models.mixed.starts._DEAR_FOR_A_RESAMPLE", 0)
    problem.with_multistart().refit(counts, model.estimate[None])
    assert not short_cuts
    problem.refit(counts, model.estimate[None])
    assert short_cuts
