"""`anova`, against the F tests of balanced designs and against lme4."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import shell
from scipy import stats

import fingerprint_rs as fr


def split_plot(seed=0):
    """Twelve plots get one of three treatments, and each has every dose twice."""
    rng, plot = np.random.default_rng(seed), np.repeat(np.arange(12), 6)
    data = pd.DataFrame({"plot": plot, "a": np.array(list("pqr"))[plot % 3], "b": np.tile(list("lmh"), 24)})
    noise = rng.normal(rng.normal(0, 2, 12)[plot])
    return data.assign(y=noise + 2 * (data["a"] == "p") + 0.4 * (data["b"] == "h"), x=rng.normal(size=72))


def assert_within_mc_error(found, exact, n):
    assert (np.abs(found - exact) < 3.5 * np.sqrt(exact * (1 - exact) / n) + 1 / n).all(), (found, exact)


def test_a_split_plot_has_each_strata_s_f_test():
    data = split_plot()
    table = fr.anova(fr.lmer("y ~ a * b + (1 | plot)", data), 3999, type=3, rng=1)
    between = stats.f_oneway(*(own.groupby("plot")["y"].mean() for _, own in data.groupby("a"))).pvalue
    plots, additive = smf.ols("y ~ C(plot)", data).fit(), smf.ols("y ~ C(plot) + b", data).fit()
    crossed = pd.get_dummies(data[["a", "b"]], drop_first=True, dtype=float)
    products = [crossed[a] * crossed[b] for a in crossed.filter(like="a_") for b in crossed.filter(like="b_")]
    full = sm.OLS(data["y"], np.column_stack([additive.model.exog, *products])).fit()
    doses = stats.f.sf((plots.ssr - additive.ssr) / 2 / full.mse_resid, 2, full.df_resid)
    assert table["df"].to_dict() == {"a": 2, "b": 2, "a:b": 4}
    assert_within_mc_error(table["p_value"], np.array([between, doses, full.compare_f_test(additive)[1]]), 4000)


def test_a_large_interaction_leaves_the_types_alike_in_a_balanced_design():
    data = split_plot().assign(y=lambda d: d["y"] + 9 * (d["a"] == "p") * (1.0 * (d["b"] == "l") - (d["b"] == "m")))
    model = fr.lmer("y ~ a * b + (1 | plot)", data)
    second, third = (fr.anova(model, 99, type=kind, rng=1) for kind in (2, 3))
    pd.testing.assert_frame_equal(second, third, rtol=1e-4)


def test_a_level_whose_rows_have_no_weight_is_left_out():
    data = split_plot().assign(k=lambda d: np.round(np.exp(d["y"] / 3)))
    used = data["b"] != data["b"].max()
    with pytest.warns(UserWarning, match="rank deficient"):
        weighted = fr.glmer("k ~ b + x + (1 | plot)", data, "poisson", weights=1.0 * used)
    without = fr.glmer("k ~ b + x + (1 | plot)", data[used], "poisson")
    tables = [fr.anova(model, 19, scheme="case", rng=1) for model in (weighted, without)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-3)


def test_a_level_of_one_row_gets_the_f_test():
    data = split_plot().assign(b=lambda d: d["b"].where(d.index > 0, "lone"))
    fit = smf.ols("y ~ b + x", data).fit()
    with pytest.warns(UserWarning, match="b rests on so few rows"):
        table = fr.anova(fit, 19, rng=1)
    assert table.loc["b", "p_value"] == pytest.approx(sm.stats.anova_lm(fit, typ=2).loc["b", "PR(>F)"], rel=1e-4)


@pytest.mark.parametrize("kind", [2, 3])
def test_unbalanced_statistics_are_those_of_lme4(r, kind):
    data = split_plot().sample(55, random_state=1).assign(k=lambda d: np.round(np.exp(d["y"] / 3)))
    table = fr.anova(fr.glmer("k ~ a * b + x + (1 | plot)", data, "poisson"), 9, type=kind, rng=1)
    expected = r(
        """
        x <- model.matrix(~ a * b + x, data, list(a = "contr.sum", b = "contr.sum"))
        without <- function(terms) {
          columns <- x[, !attr(x, "assign") %in% terms]
          -2 * c(logLik(suppressMessages(lme4::glmer(k ~ 0 + columns + (1 | plot), data, poisson))))
        }
        above <- if (kind == 2) 4 else integer()
        c(without(c(1, above)) - without(above), without(c(2, above)) - without(above),
          without(3) - without(integer()), without(4) - without(integer()))
        """,
        data=data,
        kind=kind,
    )
    assert table.index.tolist() == ["a", "b", "x", "a:b"]
    np.testing.assert_allclose(table["statistic"], expected, atol=5e-3)


def test_extremes_test_their_main_formula():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "z": rng.normal(size=400), "year": np.arange(400) // 10})
    data["y"] = rng.gumbel(0.2 * data["x"])
    for fit in (lambda text: fr.gev(text, data, scale="~ z"), lambda text: fr.gpd(text, data, 0.5)):
        table = fr.anova(fit("y ~ x + z"), 499, rng=1)
        assert table.loc["z", "statistic"] == pytest.approx(
            2 * (fit("y ~ x + z").loglik - fit("y ~ x").loglik), abs=1e-4
        )
        assert_within_mc_error(table["p_value"], stats.chi2.sf(table["statistic"], 1), 400)
    by_year = fr.anova(fr.gev("y ~ x + z", data, scale="~ x + z", clusters="year"), rng=1)
    assert "Wald" in by_year.attrs["test"]
    assert (by_year["p_value"] < 0.01).tolist() == [True, False]


def test_wald_tests_of_many_rows_are_the_robust_ones_of_statsmodels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": rng.choice(list("abc"), 240), "x": rng.normal(size=240), "k": rng.integers(3, size=240)})
    data["y"] = rng.normal(0.3 * data["x"], 1 + (data["f"] == "a"))
    robust = smf.ols("y ~ C(f, Sum) * x", data).fit(cov_type="HC3")
    table, theirs = fr.anova(robust, type=3, rng=1), robust.wald_test_terms(scalar=True).table[1:]
    np.testing.assert_allclose(table["statistic"], theirs["statistic"], rtol=0.03)
    np.testing.assert_allclose(table["p_value"], theirs["pvalue"], atol=0.06)
    assert fr.anova(smf.mnlogit("k ~ f + x", data).fit(disp=0), 99, rng=1)["df"].tolist() == [4, 2]
    with pytest.raises(ValueError, match=r"C\(name, Sum\)"):
        fr.anova(smf.ols("y ~ f * x", data).fit(), type=3)


@pytest.mark.filterwarnings("ignore:The design is rank deficient")
def test_a_term_that_follows_from_others_has_no_test():
    table = fr.anova(fr.lmer("y ~ x + I(2 * x) + b + (1 | plot)", split_plot()), 19, rng=1)
    assert table["df"].tolist() == [0, 0, 2]
    assert table["p_value"].isna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (lambda d: fr.lmer("y ~ 1 + (1 | plot)", d), {}, "nothing to test"),
        (lambda d: fr.statistic(np.mean, d["y"]), {}, "it has no formula"),
        (lambda d: fr.lmer("y ~ x + (1 | plot)", d), {"type": 1}, "must be 2 or 3"),
        (lambda d: fr.lmer("y ~ x + (1 | plot)", d), {"scheme": "wild"}, "Unknown scheme"),
        (lambda d: fr.lmer("y ~ x + (1 | plot) + (1 | b)", d), {"scheme": "case"}, "crossed"),
        (lambda d: smf.ols("y ~ x", d).fit(), {"scheme": "parametric"}, 'Use scheme="case"'),
    ],
)
def test_mistakes_are_named(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fr.anova(fit(split_plot()), 9, **options)


def test_the_shell_gives_the_same_table(tmp_path):
    data, formula = split_plot().round(4), "y ~ a * x + (1 | plot)"
    data.to_csv(tmp_path / "plots.csv", index=False)
    command = ["lmer", str(tmp_path / "plots.csv"), formula, "--anova", "3", "-B", "49", "--seed", "1"]
    table = pd.DataFrame(json.loads(shell([*command, "--format", "json"]).stdout)["terms"]).set_index("term")
    pd.testing.assert_frame_equal(table, fr.anova(fr.lmer(formula, data), 49, type=3, rng=1))
    assert shell(command).stdout.startswith("Type 3 likelihood-ratio tests")
