"""Generalised models on any factors, and with parameters of their own, against lme4, glmmTMB and clmm."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_replicates_are_lme4s, drawn, embedded, every_family, lme4_fit

import fingerprint_rs as fr

DATA = every_family()
TMB = "glmmTMB::glmmTMB(as.formula(formula), data, {}, control = tight_tmb(), se = FALSE)"
CLMM = "do.call(ordinal::clmm, list(as.formula(formula), data, Hess = FALSE, gradTol = 1e-8, {}))"


@pytest.mark.parametrize(
    ("formula", "family", "link", "n_agq", "group"),
    [
        ("yes ~ x + (1 | g) + (1 | item)", "binomial", "cloglog", 1, None),
        ("count ~ x + (x | g) + (1 | item)", "poisson", "log", 0, None),
        ("cbind(k, n - k) ~ x + (1 | g)", "binomial", "probit", 0, "g"),
        ("over ~ x + (1 | g) + (1 | row)", "poisson", "log", 1, "g"),
    ],
)
def test_any_factors_are_as_in_lme4(r, formula, family, link, n_agq, group):
    call = "glmer(as.formula(formula), data, get(family)(link), tight_glmer, nAGQ = n_agq)"
    model = fr.glmer(formula, DATA, family, link=link, n_agq=n_agq)
    values = {"formula": formula, "family": family, "link": link, "n_agq": n_agq}
    expected = lme4_fit(r, call, DATA, **values)
    assert -2 * model.loglik == pytest.approx(expected.pop("criterion"), abs=1e-4)
    pd.testing.assert_series_equal(model.params, expected, atol=2e-4)
    errors, fitted = r(f"fit <- {call}; list(sqrt(diag(vcov(fit))), fitted(fit))", data=DATA, **values)
    np.testing.assert_allclose(model.predict(), fitted, rtol=1e-3)
    np.testing.assert_allclose(model.std_errors, errors, rtol=0.05 if n_agq else 1e-4)  # These leave theta out.
    boot, response = fr.bootstrap(model, 100, method="refit", rng=1), None if group else formula.split()[0]
    assert_replicates_are_lme4s(r, boot, call, DATA, group, ["row"], response, **values)


OTHERS = {
    "nbinom2": ("over ~ x + offset(z / 9) + (x | g) + (1 | item)", {}, TMB.format("glmmTMB::nbinom2")),
    "nbinom2, no factor": ("over ~ x", {}, TMB.format("glmmTMB::nbinom2")),
    "nbinom2, both formulas": (
        "over0 ~ x + (1 | g)", {"zi": "~ z", "dispersion": "~ x"}, TMB.format("glmmTMB::nbinom2, ~z, ~x"),
    ),
    "nbinom1": ("over ~ x + (1 | g/room)", {"weights": "n"}, TMB.format("glmmTMB::nbinom1, weights = n")),
    "poisson": ("count0 ~ x + (1 | g) + (1 | item)", {"zi": "~ 1"}, TMB.format("poisson, ~1")),
    "binomial": ("cbind(k0, n - k0) ~ x + (1 | g)", {"zi": "~ 1"}, TMB.format("binomial, ~1")),
    "gamma": ("time ~ x + (x | g)", {}, TMB.format("Gamma('log')")),
    "gamma, zeros": (
        "time0 ~ x + (1 | g)", {"zi": "~ 1", "dispersion": "~ z"}, TMB.format("glmmTMB::ziGamma('log'), ~1, ~z"),
    ),
    "gamma, inverse": (
        "time ~ x + (1 | g)", {"link": "inverse"}, TMB.format("Gamma, start = list(beta = c(0.3, 0), theta = -3)"),
    ),
    "beta": ("cover ~ x + (1 | g) + (1 | item)", {}, TMB.format("glmmTMB::beta_family")),
    "betabinomial": ("cbind(k, n - k) ~ x + (1 | g)", {}, TMB.format("glmmTMB::betabinomial")),
    "cumulative": ("grade ~ x + (1 | g)", {}, CLMM.format("nAGQ = 1")),
    "cumulative, crossed": ("grade ~ x + (1 | g) + (1 | item)", {"link": "cloglog"}, CLMM.format("link = 'cloglog'")),
    "cumulative, quadrature": (
        "grade ~ x + (1 | g)", {"link": "probit", "n_agq": 7}, CLMM.format("link = 'probit', nAGQ = 7"),
    ),
}  # fmt: skip


def fit(name):
    formula, options, _ = OTHERS[name]
    return fr.glmer(formula, DATA, name.partition(",")[0], **options)


@pytest.mark.parametrize("name", OTHERS)
def test_fits_are_those_of_glmmtmb_and_clmm(r, name):
    (formula, _, call), model = OTHERS[name], fit(name)
    expected = pd.Series(r(f"other_params({call})", data=DATA, formula=formula))
    assert -2 * model.loglik == pytest.approx(expected.pop("criterion"), abs=1e-3)
    assert sorted(model.params.index) == sorted(expected.index)
    np.testing.assert_allclose(model.params[expected.index], expected, rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize(
    ("name", "scheme"), [("nbinom2, both formulas", "case"), ("gamma", "parametric"), ("cumulative", "case")]
)
@pytest.mark.long
def test_so_are_replicates(r, name, scheme):
    (formula, _, call), boot = OTHERS[name], fr.bootstrap(fit(name), 100, scheme=scheme, method="refit", rng=1)
    change = "stack_clusters(data, 'g', drawn[i, ])" if scheme == "case" else "replace(data, 'time', drawn[i, ])"
    code = f"t(sapply(1:20, function(i) {{ data <- {change}; head(unlist(other_params({call})), -1) }}))"
    expected = r.array(code, data=DATA, formula=formula, drawn=drawn(boot, 20))
    assert (np.abs(boot.replicates[:20] - expected) < 0.02 * boot.replicates.std()).all(axis=None)


@pytest.mark.parametrize("more", ["", " + (1 | period)"])
def test_a_gamma_mean_may_need_its_random_effects_to_be_positive(r, more):
    data, formula = r.dataset("epil2", "glmmTMB"), f"I(y + 1) ~ Base + (1 | subject){more}"
    model = fr.glmer(formula, data, "gamma", link="inverse")
    assert (model.params["(Intercept)"] + model.params["Base"] * data["Base"]).min() < 0
    shape = "betadisp" if r("packageVersion('glmmTMB') >= '1.1.10'") else "betad"
    call = TMB.format(f"Gamma, start = list(beta = c(0.4, -0.1), theta = rep(-3.5, {1 + bool(more)}), {shape} = 1)")
    assert model.loglik == pytest.approx(r(f"-{call}$fit$objective", data=data, formula=formula), abs=1e-3)


def salamanders(r):
    return pd.DataFrame(r("lapply(glmmTMB::Salamanders[c('count', 'spp', 'mined', 'site')], as.vector)"))


def test_a_plateau_is_no_second_mode(r):
    model = fr.glmer("count ~ spp + mined + (1 | site)", salamanders(r), "nbinom2", zi="~ mined")
    boot = fr.bootstrap(model, 300, rng=1)
    assert (boot.status == "singular").mean() > 0.2
    assert "second mode" not in boot.summary()


def test_of_several_maxima_the_fit_has_the_highest_and_no_false_limit(r):
    """In glmmTMB's own example. The limit of zi_sppDF is only 0.0003 below the maximum."""
    data = salamanders(r)
    model = fr.glmer("count ~ spp + mined + (1 | site)", data, "nbinom2", zi="~ spp + mined")
    code = """call <- quote(glmmTMB::glmmTMB(count ~ spp + mined + (1 | site), data, glmmTMB::nbinom2, ~ spp + mined))
        ours <- list(beta = beta, betazi = zi, theta = log(variance) / 2)
        -c(eval(call)$fit$objective, suppressWarnings(eval(`$<-`(call, "start", ours)))$fit$objective)"""
    values = model.params.to_numpy()
    theirs, from_ours = r(code, data=data, beta=values[:8], variance=values[8], zi=values[10:].clip(-20, 20))
    assert theirs + 2 < model.loglik == pytest.approx(from_ours, abs=1e-4)
    assert model.params.index[np.isinf(values)].tolist() == ["zi_(Intercept)", "zi_minedyes"]


def test_a_replicate_that_is_not_finite_is_a_true_limit_or_truly_undetermined(r):
    """Held at 0, an undetermined coefficient costs glmmTMB's likelihood nothing, and an infinite one costs it much."""
    data = salamanders(r)
    data = data.assign(**{name: pd.Categorical(data[name], data[name].unique()) for name in ("spp", "mined")})
    model = fr.glmer("count ~ spp + mined + (1 | site)", data, "nbinom2", zi="~ spp + mined")
    boot = fr.bootstrap(model, 40, rng=1)
    zi = boot.replicates.filter(like="zi_").to_numpy()
    row = np.flatnonzero(np.isnan(zi).any(axis=1))[0]
    sites = np.repeat(model.units, boot.counts()[row])
    resample = pd.concat([data[data["site"] == site].assign(site=copy) for copy, site in enumerate(sites)])
    held = boot._replicates.run.params[row]
    code = """fit <- suppressWarnings(
          glmmTMB::glmmTMB(count ~ spp + mined + (1 | site), data, glmmTMB::nbinom2, ~ spp + mined, se = FALSE))
        lowest <- function(j) nlminb(ours[-j], function(x) fit$obj$fn(append(x, 0, j - 1)),
                                     function(x) fit$obj$gr(append(x, 0, j - 1))[-j], control = list(iter.max = 30))
        held <- sapply(8 + places, function(j) suppressWarnings(lowest(j))$objective)
        c(fit$fit$objective, held) - fit$obj$fn(ours)"""
    ours = np.concatenate([held[:8], held[10:], [np.log(held[9]), np.log(held[8] + 1e-9) / 2]])
    places = 1 + np.array([np.isnan(zi[row]).argmax(), np.isinf(zi[row]).argmax()])
    theirs, undetermined, infinite = r(code, data=resample, ours=ours, places=places)
    assert theirs > -1e-4
    assert undetermined == pytest.approx(0, abs=1e-3)
    assert infinite > 0.1


def test_what_follows_from_a_fit_is_as_in_glmmtmb(r):
    (formula, _, call), model = OTHERS["nbinom2, both formulas"], fit("nbinom2, both formulas")
    code = f"""fit <- {call.replace("FALSE", "TRUE")}
        typical <- predict(fit, data[1:5, ], type = "response", re.form = NA)
        list(sqrt(diag(vcov(fit)$cond)), predict(fit, type = "response"), typical)"""
    errors, fitted, typical = r(code, data=DATA, formula=formula)
    np.testing.assert_allclose(model.std_errors, errors, rtol=1e-3)
    np.testing.assert_allclose(model.predict(DATA), fitted, rtol=1e-3)
    np.testing.assert_allclose(model.curve(DATA.loc[:4, ["x", "z"]]).estimate, typical, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "engine"),
    [
        ("lme4::glmer(count ~ x + (x | g) + (1 | item), d, poisson)", "compiled"),
        ("lme4::glmer.nb(over ~ x + (1 | g), d)", "compiled"),
        ("glmmTMB::glmmTMB(over0 ~ x + diag(x | g), d, glmmTMB::nbinom2, ~z, ~x)", "compiled"),
        ("glmmTMB::glmmTMB(time ~ x + (x | g), d, Gamma('log'))", "compiled"),
        ("glmmTMB::glmmTMB(log(time) ~ x + (1 | g), d)", "compiled"),
        ("ordinal::clmm(grade ~ x + (1 | item) + (x | g), d)", "compiled"),
        ("lme4::glmer(time ~ x + (1 | g), d, Gamma('log'))", "lme4"),
        ("lme4::glmer(over ~ x + (1 | g), d, MASS::negative.binomial(2))", "lme4"),
    ],
)
def test_fits_from_r_are_compiled_if_they_are_ours(in_r, call, engine):
    import r_bridge

    in_r(f"fit <- {call}")
    model = r_bridge.from_fit(in_r("fit"))
    assert ("through lme4" in model.summary()) == (engine == "lme4")
    assert model.loglik == pytest.approx(in_r("c(logLik(fit))")[0], abs=0.02)
    beta = in_r("if (inherits(fit, 'clmm')) fit$beta else unlist(lme4::fixef(fit))[1:2]")
    np.testing.assert_allclose(model.params[: len(beta)], beta, atol=2e-3)
    assert ("dispersion" in model.params) == ("glmer.nb" in call or "TMB(time" in call)
    if engine == "lme4" and "Gamma" not in call:
        slopes = fr.bootstrap(model, 12, scheme="parametric", rng=1).replicates["x"]
        assert (
            abs(slopes.mean() - model.params["x"])
            < model.std_errors["x"]
            < 3 * slopes.std()
            < 6 * model.std_errors["x"]
        )


def test_a_column_that_glmmtmb_keeps_is_dropped_if_it_repeats_others(in_r):
    import r_bridge

    keeping = "se = FALSE, control = glmmTMB::glmmTMBControl(rank_check = 'skip')"
    fit = in_r(f"glmmTMB::glmmTMB(count ~ x + I(2 * x + 1) + z + (1 | g), d, poisson, {keeping})")
    with pytest.warns(UserWarning, match="rank deficient"):
        model = r_bridge.from_fit(fit)
    pd.testing.assert_series_equal(model.params, fr.glmer("count ~ x + z + (1 | g)", DATA, "poisson").params, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("count ~ x + cs(x + z | g), d, poisson", "cov_z.x|g"),
        ("count0 ~ x + (1 | g), d, poisson, ~ (1 | item)", "var_(Intercept)|item (zi)"),
        ("count0 ~ x + (1 | g), d, poisson, ~ offset(z)", "zi_(Intercept)"),
        ("count ~ x + (1 | g), d, poisson, REML = TRUE", "var_(Intercept)|g"),
        ("time ~ x + (1 | g), d, gaussian('log')", "sigma"),
    ],
)
def test_other_models_of_glmmtmb_are_left_to_it(in_r, call, name):
    import r_bridge

    model = r_bridge.from_fit(in_r(f"suppressWarnings(glmmTMB::glmmTMB({call}, se = FALSE))"))
    assert "(update)" in model.summary()
    assert name in model.params


@pytest.fixture(scope="module")
def in_r(r, tmp_path_factory):
    """The R of this process, with the data as `d`."""
    DATA.to_csv(path := tmp_path_factory.mktemp("data") / "d.csv")
    embedded(f"d <- read.csv('{path}'); d$g <- factor(d$g); d$item <- factor(d$item)")
    embedded("d$grade <- factor(d$grade, c('poor', 'fair', 'good', 'best'))")
    return embedded
