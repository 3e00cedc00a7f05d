"""Threshold models and fixed shapes against evd and SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import endpoint_error, replicate_error
from scipy import stats

import fingerprint_rs as fr

pytestmark = pytest.mark.filterwarnings("ignore:The values are rounded", "ignore:The shape is", "ignore:.*heavily tied")

# Each gives evd's estimates, its deviance, and its deviance at `ours`. Its searches need data of about unit scale.
FGEV = """function(y, ours) {
  fit <- fgev(y / unit, shape = shape, std.err = FALSE, control = list(reltol = 1e-14, maxit = 2000))$estimate * unit
  c(fit, vapply(list(fit, ours), function(p) -2 * sum(dgev(y, p[1], p[2], shape, log = TRUE)), 0))
}"""
FPOT = """function(y, ours) {
  fit <- fpot(y / unit, u / unit, cmax = run > 0, r = max(run, 1), std.err = FALSE, control = list(reltol = 1e-14))
  peaks <- fit$exceedances * unit
  own <- c(fit$estimate * c(unit, 1), fit$nhigh / sum(!is.na(y)))
  c(own, vapply(list(own, ours), function(p) -2 * sum(dgpd(peaks, u, p[1], p[2], log = TRUE)), 0))
}"""


def assert_agree(r, peer, samples, ours, spread, **values):
    """Within 0.02 bootstrap SD, or better by evd's own density. Returns how many were that near."""
    code = f"t(mapply({peer}, samples, split(ours, row(ours))))"
    found = r.array(
        f"samples <- lapply(samples, function(y) y[seq_len(y[1]) + 1]); ours <- matrix(ours, length(samples)); {code}",
        samples=pd.DataFrame({f"s{i}": pd.Series([len(y), *y]) for i, y in enumerate(samples)}),
        ours=ours.T.ravel(), **values,
    )  # fmt: skip
    near = (np.abs(found[:, :-2] - ours) <= 0.02 * spread + 1e-12).all(axis=1)
    assert (near | (found[:, -1] < found[:, -2])).all()
    return near.sum()


def check_gumbel(r, y, shape=0):
    model = fr.gev("y ~ 1", {"y": y}, shape=shape)
    assert list(model.params.index) == ["loc_(Intercept)", "scale"]
    auto, refit = (fr.bootstrap(model, 400, method=m, rng=1) for m in (fr.Auto(always_learn=True), "refit"))
    assert endpoint_error(auto, refit) < 0.01
    samples = [y, *(np.repeat(y, counts) for counts in refit.counts()[:20])]
    ours, spread = np.vstack([model.params, refit.replicates[:20]]), refit.replicates.std().to_numpy()
    assert assert_agree(r, FGEV, samples, ours, spread, unit=float(y.std()), shape=float(shape)) > 18
    assert model.loglik == pytest.approx(stats.genextreme.logpdf(y, -shape, *model.params).sum())


def check_peaks(r, y, u):
    model = fr.gpd("y ~ 1", {"y": y}, u)
    assert list(model.params.index) == ["scale", "shape", "rate"]
    auto, refit = (fr.bootstrap(model, 400, method=m, rng=1) for m in (fr.Auto(always_learn=True), "refit"))
    assert endpoint_error(auto, refit) < 0.01
    # On the bound, evd goes on to where the likelihood is unbounded.
    inside = np.flatnonzero(refit.status == "ok")[:20]
    samples = [y, *(np.repeat(y, counts) for counts in refit.counts()[inside])]
    ours, spread = np.vstack([model.params, refit.replicates.iloc[inside]]), refit.replicates.std().to_numpy()
    assert assert_agree(r, FPOT, samples, ours, spread, unit=float(model.params["scale"]), u=u, run=0) > 18


@pytest.fixture(scope="module")
def wind(real_data):
    return pd.read_csv(real_data / "wind.csv")


@pytest.mark.parametrize(
    "values", ["portpirie", "oxford", "lisbon", "sask", "uccle$day", "fox$berlin", "ocmulgee$hawk", "venice[, 1]"]
)
def test_gumbel_on_evd_data_sets(r, values):
    check_gumbel(r, r.array(f"as.numeric({values})"))


@pytest.mark.parametrize("shape", [-0.15, 0.3])
def test_other_fixed_shapes(r, shape):
    check_gumbel(r, r.array("as.numeric(portpirie)"), shape)


@pytest.mark.parametrize(
    ("values", "u"),
    [("portpirie", 3.8), ("sask", 30), ("lossalae$Loss", 1e5), ("lossalae$ALAE", 2e4), ("venice2[, 1]", 110)],
)
def test_peaks_of_evd_data_sets(r, values, u):
    check_peaks(r, r.array(f"as.numeric({values})"), u)


@pytest.mark.filterwarnings("ignore:2 incomplete years")
def test_the_wind(r, wind):
    check_gumbel(r, fr.block_maxima(wind, "wind", "date")["wind"].to_numpy())
    check_peaks(r, wind["wind"].to_numpy(), 14.0)


def dependent_series(n=6000, seed=0):
    """Simulated, rounded, and with gaps."""
    rng = np.random.default_rng(seed)
    y = pd.Series(rng.gumbel(size=n)).rolling(3, min_periods=1).mean().round(2).mask(rng.random(n) < 0.05)
    return pd.DataFrame({"y": y, "year": np.arange(n) // 200, "x": np.linspace(-1, 1, n)})


@pytest.mark.parametrize("run", [1, 2, 7])
def test_declustering_is_evds_in_the_fit_and_in_given_responses(r, run):
    data = dependent_series()
    model = fr.gpd("y ~ 1", data, 1.505, run_length=run)
    series = [data.y, *(dependent_series(seed=seed).y.fillna(0).mask(data.y.isna()) for seed in range(1, 6))]
    boot = fr.bootstrap(model, responses=[each.dropna() for each in series[1:]])
    ours, errors = np.vstack([model.params, boot.replicates]), model.std_errors.to_numpy()
    assert assert_agree(r, FPOT, series, ours, errors, unit=1, u=1.505, run=run) == 6


def test_standard_errors_and_return_levels_are_evds(r):
    y = dependent_series().y.dropna().to_numpy()
    code = """fit <- fpot(y, 1.505, control = list(reltol = 1e-14))
              c(fit$std.err, fit$deviance, fpot(y, 1.505, npp = 200, mper = 50)$estimate[["rlevel"]])"""
    *errors, deviance, level = r.array(code, y=y)
    model = fr.gpd("y ~ 1", {"y": y}, 1.505)
    rate = np.mean(y > 1.505)
    np.testing.assert_allclose(model.std_errors, [*errors, np.sqrt(rate * (1 - rate) / len(y))], rtol=0.01)
    assert -2 * model.loglik == pytest.approx(deviance, abs=1e-6)
    assert model.return_levels(50, rows_per_year=200).estimate["return_level_50"] == pytest.approx(level, rel=1e-3)
    assert model.return_levels(10_000).estimate.iloc[0] == pytest.approx(level, rel=1e-3)


def test_covariates_and_years_against_scipys_density():
    data = dependent_series().dropna()
    model = fr.gpd("y ~ x", data, 1.005, shape="~ x", clusters="year", constant_rate=True)
    assert list(model.params.index) == ["log_scale_(Intercept)", "log_scale_x", "shape_(Intercept)", "shape_x", "rate"]

    def loglik(p, d):
        return np.where(
            d.y > 1.005, stats.genpareto.logpdf(d.y, p[2] + p[3] * d.x, 1.005, np.exp(p[0] + p[1] * d.x)), 0
        )

    written = fr.mle(loglik, data, [0, 0, 0.01, 0], clusters="year")
    assert written.loglik == pytest.approx(model.loglik, abs=1e-6)
    levels = model.return_levels(5000, at={"x": 0.5})
    ours, theirs = fr.bootstrap(model, 8, derived=levels, rng=1), fr.bootstrap(written, 8, method="refit", rng=1)
    assert replicate_error(ours.replicates.iloc[:, :4], theirs.replicates) < 0.005
    years = (data.y > 1.005).groupby(data.year).agg(["sum", "size"])
    a, b, c, d, rate, level = ours.replicates.to_numpy().T
    np.testing.assert_allclose(rate, ours.counts() @ years["sum"] / (ours.counts() @ years["size"]))
    np.testing.assert_allclose(level, stats.genpareto.isf(1 / 5000 / rate, c + d / 2, 1.005, np.exp(a + b / 2)))


@pytest.mark.parametrize("scheme", ["case", "parametric"])
def test_a_level_carries_the_rates_uncertainty(scheme):
    """With an exponential tail it is u + scale * log(period * rate), whose variance the delta method gives."""
    y = np.random.default_rng(0).exponential(size=4000)
    model, peaks = fr.gpd("y ~ 1", {"y": y}, 2, shape=0), y[y > 2] - 2
    np.testing.assert_allclose(model.params, [peaks.mean(), len(peaks) / 4000])
    boot = fr.bootstrap(model, scheme=scheme, derived=model.return_levels(10), rng=1)
    rate, scale = model.params["rate"], peaks.mean()
    variance = scale**2 / len(peaks) * (np.log(10 * rate) ** 2 + 1 - rate)
    np.testing.assert_allclose(boot.replicates.std(), [*model.std_errors, np.sqrt(variance)], rtol=0.1)
    assert (boot.to_frame()["bias"].abs() < 0.1 * boot.replicates.std()).all()


def test_the_gumbel_test_is_evds_ratio_with_its_null_distribution(r):
    y = r.array("as.numeric(oxford)")
    test = fr.likelihood_ratio_test(fr.gev("y ~ 1", {"y": y}), fr.gev("y ~ 1", {"y": y}, shape="~0"), 1000, rng=1)
    assert test.statistic == pytest.approx(r("fgev(oxford, shape = 0)$deviance - fgev(oxford)$deviance"), abs=1e-3)
    assert test.df == 1
    assert test.pvalue < 0.01
    assert stats.kstest(test.null_distribution, stats.chi2(1).cdf).statistic < 0.06
    with pytest.raises(ValueError, match="not nested"):
        fr.likelihood_ratio_test(
            fr.gev("y ~ x", {"y": y, "x": range(80)}, shape=-0.2), fr.gev("y ~ 1", {"y": y}, shape=0)
        )


def test_the_exponential_test_has_its_null_distribution():
    data = {"y": np.random.default_rng(0).exponential(size=2000)}
    test = fr.likelihood_ratio_test(fr.gpd("y ~ 1", data, 1), fr.gpd("y ~ 1", data, 1, shape=0), 1000, rng=1)
    assert stats.kstest(test.null_distribution, stats.chi2(1).cdf).statistic < 0.06
    with pytest.raises(ValueError, match="same threshold"):
        fr.likelihood_ratio_test(fr.gpd("y ~ 1", data, 1), fr.gpd("y ~ 1", data, 2, shape=0))


def test_a_fixed_shape_through_evd(r):
    import r_bridge

    data = {"y": r.array("as.numeric(portpirie)")}
    for shape in (0, 0.2):
        ours, theirs = (fit("y ~ 1", data, shape=shape) for fit in (fr.gev, r_bridge.gev))
        np.testing.assert_allclose(theirs.params, ours.params, rtol=1e-4)
        assert theirs.loglik == pytest.approx(ours.loglik)
