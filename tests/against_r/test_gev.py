"""GEV models against evd and SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import endpoint_error, replicate_error
from scipy import optimize, stats

import fingerprint_rs as fr
from fingerprint_rs.families.base import trace
from fingerprint_rs.families.gev import GEV
from fingerprint_rs.kernels.rowwise import evaluate_rows
from fingerprint_rs.kernels.symbolic import derivative
from fingerprint_rs.optimise import differences
from fingerprint_rs.optimise.differences import derivative_indices


def maxima(n, shape, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": stats.genextreme.rvs(-shape, 1000 + 50 * x, 200, random_state=rng)})


def tight_fit(y, x, start, steps, weights=1):
    """SciPy's density and SciPy's Nelder-Mead, for location a + b x. `steps` are about standard errors."""

    def objective(u):
        a, b, scale, shape = start + u * steps
        return -np.sum(weights * stats.genextreme.logpdf(y, -shape, a + b * x, scale))

    options = {"initial_simplex": np.vstack([np.zeros(4), np.eye(4) / 2]), "xatol": 1e-4, "fatol": np.inf}
    return start + optimize.minimize(objective, np.zeros(4), method="Nelder-Mead", options=options).x * steps


@pytest.fixture(scope="module")
def wind(real_data):
    return pd.read_csv(real_data / "wind.csv", parse_dates=["date"])


def test_the_wind_fit_from_raw_days_and_from_dates(wind):
    for covariate, origin in [("day", 0), ("date", -23376)]:
        model = fr.gev(f"wind ~ {covariate}", wind)
        intercept, slope, scale, shape = model.params
        assert -2 * model.loglik == pytest.approx(176955.058, abs=1e-3)
        assert [intercept + (20000 + origin) * slope, 36525 * slope] == pytest.approx([5.20230, -2.10622], abs=2e-5)
        assert [scale, shape] == pytest.approx([1.91242, -0.001139], abs=5e-6)


def test_wind_replicates(wind):
    model = fr.gev("wind ~ day", wind)
    auto, refit = (fr.bootstrap(model, 500, method=method, rng=1) for method in ("auto", "refit"))
    assert auto.refitted.mean() < 0.25
    assert endpoint_error(auto, refit) < 0.01
    start, spread = model.params.to_numpy(), refit.replicates.std().to_numpy()
    for row, counts in enumerate(refit.counts()[:4]):
        expected = tight_fit(wind.wind.to_numpy(), wind.day.to_numpy(), start, spread, counts)
        assert (np.abs(refit.replicates.iloc[row] - expected) < 0.005 * spread).all()


@pytest.mark.parametrize(
    "values",
    ["portpirie", "oxford", "lisbon", "sask", "uccle$day", "fox$berlin", "venice[, 1]", "na.omit(sealevel$dover)"],
)
@pytest.mark.parametrize("trend", [False, True])
def test_evd_data_sets(r, values, trend):
    y = r.array(f"as.numeric({values})")
    data = pd.DataFrame({"y": y, "t": np.linspace(-1, 1, len(y))})
    code = """fit <- fgev(data$y, nsloc = if (trend) data$t, control = list(reltol = 1e-14, maxit = 2000))
              c(fit$estimate, fit$std.err, fit$deviance)"""
    *expected, deviance = r.array(code, data=data, trend=trend)
    estimate, errors = np.split(np.array(expected), 2)
    model = fr.gev("y ~ t" if trend else "y ~ 1", data)
    assert deviance - 1e-3 < -2 * model.loglik < deviance + 1e-8
    assert (np.abs(model.params - estimate) < 0.01 * errors).all()
    np.testing.assert_allclose(model.std_errors, errors, rtol=0.02)


@pytest.mark.parametrize("shape", [-0.3, -0.02, -1e-9, 0, 1e-17, 1e-5, 0.05, 0.5])
def test_derivatives_are_those_of_scipys_density(shape):
    y = np.linspace(-1.2, 2.5, 41)

    def density(p):
        return -stats.genextreme.logpdf(y, -p[2], p[0], np.exp(p[1]))

    centre = np.array([0.1, 0.2, shape])
    objective = trace(GEV(), [True, True])
    indices = [(), *derivative_indices(3, 3)]
    outputs = [
        objective.value,
        *(derivative(objective.value, *(objective.predictors[j] for j in i)) for i in indices[1:]),
    ]
    rows = dict(zip(indices, evaluate_rows(outputs, y, np.tile(centre[:, None], len(y))), strict=True))
    np.testing.assert_allclose(rows[()], density(centre), rtol=1e-12)
    for index, expected in zip(derivative_indices(3, 3), differences.central(density, centre, 3, 5e-4), strict=True):
        np.testing.assert_allclose(rows[index], expected, rtol=1e-3, atol=2e-4)


@pytest.mark.filterwarnings("ignore:The shape is", "ignore:.*no finite optimum")
@pytest.mark.parametrize("shape", [-0.4, 0, 0.4])
@pytest.mark.parametrize("n", [30, 60])
def test_a_few_large_maxima(n, shape):
    data = maxima(n, shape).round()
    model = fr.gev("y ~ x", data)
    start, errors = model.params.to_numpy(), model.std_errors.to_numpy()
    assert (np.abs(tight_fit(data.y, data.x, np.array([1000, 50, 400, 0.01]), errors) - start) < 0.005 * errors).all()
    for scheme in ("case", "parametric"):
        boot = fr.bootstrap(model, 300, scheme=scheme, rng=1)
        assert boot.replicates["shape"].min() > -1
        assert ((boot.replicates["shape"] < -0.999) == (boot.status == "singular")).all()
        assert boot.replicates.notna().all(axis=1).mean() > 0.95


def test_a_short_tail_warns_and_stays_above_minus_one():
    with pytest.warns(UserWarning, match=r"Below -0\.5"):
        model = fr.gev("y ~ 1", {"y": 1 - np.random.default_rng(0).exponential(size=40) ** 2})
    assert -1 < model.params["shape"] < -0.99
    assert fr.bootstrap(model, 50, rng=1).replicates.notna().all(axis=None)


def test_parametric_replicates_follow_the_fit_and_leave_its_support():
    data = maxima(400, -0.25)
    model = fr.gev("y ~ x", data)
    boot = fr.bootstrap(model, 400, scheme="parametric", rng=1)
    np.testing.assert_allclose(boot.replicates.std(), model.std_errors, rtol=0.2)
    assert (boot.to_frame()["bias"].abs() < 0.5 * model.std_errors).all()

    problem, start = model._model.response_problem(), model.params.to_numpy()
    beyond = data.y.to_numpy() + 900 * (data.index == 3)
    assert stats.genextreme.logpdf(beyond, -start[3], start[0] + start[1] * data.x, start[2]).min() == -np.inf
    fit = problem.refit(beyond[None], start[None])
    np.testing.assert_allclose(fit.params[0], fr.gev("y ~ x", data.assign(y=beyond)).params, rtol=1e-5)


def test_covariates_everywhere_and_clusters():
    data = maxima(600, 0.1).assign(year=np.arange(600) // 10 + 1950, kind=list("ab") * 300)
    model = fr.gev("y ~ x + year", data, scale="~ kind", shape="~ x", clusters="year")
    names = "loc_(Intercept) loc_x loc_year log_scale_(Intercept) log_scale_kindb shape_(Intercept) shape_x"
    assert list(model.params.index) == names.split()
    assert model.units.tolist() == list(range(1950, 2010))

    def loglik(p, d):
        location, scale = p[0] + p[1] * d.x + p[2] * d.year, np.exp(p[3] + p[4] * (d.kind == "b"))
        return stats.genextreme.logpdf(d.y, -p[5] - p[6] * d.x, location, scale)

    written = fr.mle(loglik, data, [1000, 0, 0, 6, 0, 0.01, 0], clusters="year")
    assert written.loglik == pytest.approx(model.loglik, abs=1e-6)
    ours, theirs = (fr.bootstrap(each, 8, method="refit", rng=1) for each in (model, written))
    assert replicate_error(ours.replicates, theirs.replicates) < 0.005


def test_a_level_that_a_resample_lacks_is_nan():
    data = maxima(200, 0.1).assign(rare=np.arange(200) < 2)
    boot = fr.bootstrap(fr.gev("y ~ rare", data), 200, rng=1)
    absent = boot.counts()[:, :2].sum(axis=1) == 0
    assert absent.any()
    assert boot.replicates.isna().to_numpy().tolist() == [[False, each, False, False] for each in absent]


def test_return_levels():
    model = fr.gev("y ~ x", maxima(3000, 0.2), scale="~x")
    levels = model.return_levels([10, 100], at={"x": [0, 1.5]})
    auto, refit = (fr.bootstrap(model, derived=levels, method=m, rng=1) for m in (fr.Auto(always_learn=True), "refit"))
    assert endpoint_error(auto, refit) < 0.01
    a, b, c, d, shape = refit.replicates.iloc[:, :5].to_numpy().T
    expected = stats.genextreme.isf(0.01, -shape, a + 1.5 * b, np.exp(c + 1.5 * d))
    np.testing.assert_allclose(refit.replicates["return_level_100|x=1.5"], expected)
    pd.testing.assert_series_equal(levels.estimate, refit.estimate.iloc[5:], check_index_type=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fr.gev("y ~ xx", d), "Did you mean 'x'"),
        (lambda d: fr.gev("~ x", d), "no response"),
        (lambda d: fr.gev("y ~ (1 | x)", d), "clusters="),
        (lambda d: fr.gev("y ~ 1", d, scale="y ~ x"), "one-sided"),
        (lambda d: fr.gev("y ~ 1", d, scale="~ 0 + x"), "intercept"),
        (lambda d: fr.gev("y ~ 1", d.assign(y=3.0)), "constant"),
        (lambda d: fr.gev("y ~ x", d.head(4)), "too few"),
        (lambda d: fr.gev("y ~ 1", d, clusters=[1, 2]), "one value for each"),
        (lambda d: fr.gev("y ~ x", d).return_levels(10), "depends on x"),
        (lambda d: fr.gev("y ~ 1", d).return_levels(1), "above 1"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(maxima(50, 0))
