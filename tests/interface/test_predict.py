"""`predict` of a bootstrap, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, counts_and_outcomes, every_family, experiment
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.api.fits import model_of
from fingerprint_rs.models.mixed.conditional import conditional_effects

TAILS = np.array([0.025, 0.975])


def ends(table):
    return table[["lower", "upper"]].to_numpy()


@pytest.fixture(scope="module")
def many():
    """So many clusters that the parameters are all but known."""
    data = clustered(1500)
    model = fr.lmer("y ~ x + (x | g)", data)
    return data, model, fr.bootstrap(model, 200, rng=1)


def test_known_parameters_give_the_normal_intervals(many):
    data, model, boot = many
    psi, sigma = model.params.iloc[[2, 3, 3, 4]].to_numpy().reshape(2, 2), model.params["sigma"]
    z, rows = np.array([1, 1.5]), np.column_stack([np.ones(len(data)), data["x"]])[data["g"] == 7]
    given = z @ np.linalg.inv(np.linalg.inv(psi) + rows.T @ rows / sigma**2) @ z
    new = pd.DataFrame({"x": 1.5, "g": [7, -1]})
    for interval, variances in [("prediction", np.array([given, z @ psi @ z]) + sigma**2), ("confidence", [given])]:
        found = boot.predict(new, interval=interval)
        assert found["estimate"].tolist() == model.predict(new).tolist()
        scores = (ends(found) - found[["estimate"]].to_numpy())[: len(variances)] / np.sqrt(variances)[:, None]
        assert np.abs(scores - stats.norm.ppf(TAILS)).max() < 0.13
    band = boot.band(model.curve({"x": [1.5]}), simultaneous=False, method="percentile")
    assert np.allclose(ends(found)[1], ends(band)[0], atol=1e-3)


def test_a_few_clusters_give_students_intervals():
    rng, g = np.random.default_rng(0), np.arange(36) // 6
    data = pd.DataFrame({"g": g, "y": rng.normal(rng.normal(0, 30, 6)[g])})
    boot, means = (
        fr.bootstrap(fr.lmer("y ~ 1 + (1 | g)", data), 4000, scheme="parametric", rng=1),
        data.groupby("g")["y"].mean(),
    )
    for interval, share in [("confidence", 1 / 6), ("prediction", 7 / 6)]:
        scores = (ends(boot.predict({"g": ["new"]}, interval=interval)) - means.mean()) / means.std() / share**0.5
        assert np.abs(scores - stats.t.ppf(TAILS, 5)).max() < 0.25


def test_crossed_effects_are_drawn_from_their_conditional_distribution():
    data = experiment(8, 6, missing=0.2).assign(w=lambda d: 1 + d.index % 3)
    model = model_of(fr.lmer("y ~ a + (1 | subject) + (1 | item)", data, weights="w"))
    z = np.hstack([np.eye(len(each.labels))[each.codes] for each in model.groupings]) * np.sqrt(data[["w"]].to_numpy())
    expected = np.linalg.inv(np.diag(np.repeat(1 / model.estimate[2:4], [8, 6])) + z.T @ z / model.estimate[-1] ** 2)
    width = sum(z.shape)  # A draw is linear in its numbers, so those along the axes give the covariance.
    numbers, params = np.vstack([np.zeros(width), 100 * np.eye(width)]), np.tile(model.estimate, (width + 1, 1))
    every_level = [np.arange(8), np.arange(6)]
    draws = np.hstack(conditional_effects(model, params, every_level, lambda i, at: numbers[i][:, at]))[..., 0]
    assert np.allclose(draws[0], np.vstack(model.modes)[:, 0], atol=1e-3)
    assert np.allclose((draws[1:] - draws[0]).T @ (draws[1:] - draws[0]) / 100**2, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [("count0", "poisson", {"zi": "~z"}), ("grade", "cumulative", {}), ("cbind(k, n - k)", "betabinomial", {})],
)
def test_a_generalised_models_draws_are_about_its_modes(response, family, options):
    model = model_of(fr.glmer(f"{response} ~ x + (1 | g)", every_family(), family, **options))
    (centre,) = conditional_effects(model, model.estimate[None], [np.arange(30)], lambda _, at: np.zeros((1, len(at))))
    assert np.allclose(centre[0], model.modes[0], atol=1e-3)


def test_counts_get_whole_ends_that_cover_nearly_their_level():
    data = pd.DataFrame({"x": np.linspace(-1, 3, 4000)})
    model = fr.glmer("y ~ x", data.assign(y=np.random.default_rng(0).poisson(np.exp(data["x"]))), "poisson")
    found = fr.bootstrap(model, 100, rng=1).predict(data[::40], interval="prediction")
    law = stats.poisson(found["estimate"])
    covered = law.cdf(found["upper"]) - law.cdf(found["lower"] - 1)
    assert (ends(found) % 1 == 0).all()
    assert covered.min() > 0.925
    assert 0.945 < covered.mean() < 0.965


def test_binomial_observations_are_shares_of_their_own_trials():
    data = counts_and_outcomes(15).assign(k=lambda d: (d["share"] * d["n"]).round())
    boot = fr.bootstrap(fr.glmer("cbind(k, n - k) ~ x + (1 | g)", data, "binomial"), 100, rng=1)
    new = pd.DataFrame({"x": 0, "g": 1, "k": 0, "n": [7, 1000]})
    found = boot.predict(new, interval="prediction")
    assert np.allclose(7 * ends(found)[0], np.round(7 * ends(found)[0]))
    assert np.allclose(ends(found)[1], ends(boot.predict(new))[1], atol=0.04)
    pd.testing.assert_frame_equal(boot.predict(new.drop(columns="k"), interval="prediction", weights="n"), found)
    pd.testing.assert_frame_equal(*(boot.predict(interval="prediction", weights=each) for each in (None, "n")))
    with pytest.raises(ValueError, match="unequal weights or trials"):
        boot.predict(new[["x", "g"]], interval="prediction")


def test_a_gev_predicts_its_own_quantiles():
    model = fr.gev("y ~ 1", {"y": stats.genextreme.rvs(-0.1, size=3000, random_state=0)})
    location, scale, shape = model.params
    found = fr.bootstrap(model, 100, rng=1).predict({"row": [0]}, 0.9, "prediction")
    assert np.allclose(ends(found), stats.genextreme.ppf([0.05, 0.95], -shape, location, scale), atol=0.06)


def test_rows_keep_their_labels_and_do_not_depend_on_each_other():
    data = clustered(12).assign(x=lambda d: d["x"].mask(d.index == 2))
    boot = fr.bootstrap(fr.lmer("y ~ x + (1 | g)", data), 100, rng=1)
    new = data.iloc[[40, 2, 0]].set_axis(["a", "b", "a"])
    found, fitted = boot.predict(new, interval="prediction"), boot.predict(interval="prediction")
    assert found.index.tolist() == ["a", "b", "a"]
    assert found.loc["b"].isna().all()
    assert len(fitted) == len(data) - 1
    assert np.allclose(found.loc["a"], fitted.loc[[40, 0]])


def test_what_cannot_be_predicted_is_refused(many, tmp_path):
    boot, new = many[2], {"x": [0], "g": [1]}
    for options, message in [
        ({"interval": "tolerance"}, "Unknown interval"),
        ({"level": 95}, "between 0 and 1"),
        ({"weights": 2}, 'for interval="prediction"'),
        ({"weights": -1, "interval": "prediction"}, "above 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            boot.predict(new, **options)
    boot.save(tmp_path / "boot.npz")
    with pytest.raises(ValueError, match="loaded result has no model"):
        fr.load(tmp_path / "boot.npz").predict(new)
    with pytest.raises(ValueError, match="derived="):
        fr.bootstrap(fr.statistic(np.mean, np.arange(20.0)), 20).predict(new)
