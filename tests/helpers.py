"""Simulated data and comparisons that several test modules use."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from scipy import special

from fingerprint_rs.cli import main

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def from_the_manual(name):
    """A class that docs/extending.md defines, and the example that it is in."""
    blocks = examples(ROOT / "docs" / "extending.md")
    (source,) = [block for block in blocks if f"class {name}" in block]
    names = {"__name__": "manual"}
    exec(blocks[0] + source.partition("\nprint")[0], names)
    return names[name], source


def clustered(n_clusters, size=8, seed=0, sd=(1.0, 0.5)):
    """Simulated unbalanced data for `y ~ x + (x | g)`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_clusters), rng.integers(size // 2, size * 3 // 2 + 1, n_clusters))
    x = rng.normal(size=len(g))
    effects = rng.normal(size=(n_clusters, 2)) * sd
    return pd.DataFrame({"g": g, "x": x, "y": 1 + 2 * x + effects[g, 0] + effects[g, 1] * x + rng.normal(size=len(g))})


def endpoint_error(boot, exact, names=slice(None), **interval):
    """The largest distance between two results' endpoints, in bootstrap SD."""
    table = exact.to_frame(**interval).loc[names]
    distance = (boot.confint(**interval).loc[names] - table[["lower", "upper"]]).abs().to_numpy()
    return np.max(distance / table[["std_error"]].to_numpy())


def replicate_error(replicates, expected):
    """The largest distance between two sets of replicates, in bootstrap SD."""
    expected = np.asarray(expected)
    return np.max(np.abs(np.asarray(replicates) - expected) / expected.std(axis=0))


def gev_loglik(theta, data):
    """As a user might write it, for columns (day, wind)."""
    location, slope, scale, shape = theta
    s = 1 + shape * (data[:, 1] - location - slope * data[:, 0]) / scale
    return -np.log(scale) - (1 + 1 / shape) * np.log(s) - s ** (-1 / shape)


def lme4_fit(r, call, data, **values):
    """The parameters and criterion of `call`, R code that fits `data`."""
    return pd.Series(r(f"lmer_params({call})", data=data, **values), dtype=float)


def assert_replicates_are_lme4s(r, boot, call, data, group=None, inner=(), response=None, tolerance=0.005, **values):
    """Each of the first 20 is lme4's to within a share of the bootstrap SD, or is better by lme4's own deviance.

    Name the `group` whose clusters were drawn, or the `response` that was simulated. `also` has other runs on the same
    draws, which are held to the same fits. lme4 cannot judge one that is infinite.
    """
    finite = boot.replicates.mask(np.isinf(boot.replicates).any(axis=1), axis=0)
    fitted = finite.notna().any(axis=1).to_numpy()[: values.pop("n", 20)]
    ours = boot.replicates.head(len(fitted))[fitted]
    assert len(ours) >= 20
    ours = pd.concat([ours, *(each.replicates.loc[ours.index] for each in values.pop("also", ()))])
    change = (
        "stack_clusters(data, group, drawn[i, ], unlist(inner))" if group else "replace(data, response, drawn[i, ])"
    )
    code = f"""
        unlist(lapply(seq_len(nrow(drawn)), function(i) {{
          data <- {change}
          fit <- {call}
          rows <- seq(i, nrow(ours), nrow(drawn))
          lapply(rows, function(row) judge(fit, quote({call}), unlist(ours[row, ]), allowed, environment()))
        }}))"""
    allowed = tolerance * finite.std().clip(lower=1e-8).to_numpy()  # lme4 does not give an exact 0.
    given = {"group": group, "inner": list(inner), "response": response, "ours": ours, "allowed": allowed}
    verdicts = r(code, data=data, drawn=drawn(boot, len(fitted))[fitted], **given, **values)
    assert len(verdicts) == len(ours)
    assert set(verdicts) <= {"same", "ours is better"}, verdicts
    return verdicts


def drawn(boot, n):
    """The first n resamples as the engine saw them."""
    return boot._replicates.run.draws.take(np.arange(n))


def embedded(code):
    """Its value in the R that rpy2 runs in this process."""
    from rpy2 import robjects

    return robjects.r(code)


def shell(arguments, **options):
    """Run the command line. Before click 8.2, its two streams are kept apart only on request."""
    apart = {"mix_stderr": False} if "mix_stderr" in inspect.signature(CliRunner).parameters else {}
    return CliRunner(**apart).invoke(main, arguments, **options)


def counts_and_outcomes(n_clusters=40, seed=0):
    """Simulated binary, count and binomial responses in clusters."""
    rng = np.random.default_rng(seed)
    d = clustered(n_clusters, 14, seed).assign(exposure=lambda d: rng.uniform(1, 50, len(d)))
    eta = (d["y"] - 1 - d["x"]) / 2
    return d.assign(
        yes=rng.random(len(d)) < special.expit(2 * eta),
        count=rng.poisson(d["exposure"] * np.exp(eta)),
        n=(n := rng.integers(1, 9, len(d))),
        share=rng.binomial(n, special.expit(eta)) / n,
    )


def three_levels(n_schools=25, seed=0):
    """Simulated pupils in classes in schools, with a rater who is crossed with the classes of one school."""
    rng = np.random.default_rng(seed)
    d = clustered(4 * n_schools, seed=seed).rename(columns={"g": "room"})
    d["school"], d["rater"] = d["room"] // 4, d["room"] // 4 * 3 + rng.integers(3, size=len(d))
    d["item"], d["w"] = rng.integers(18, size=len(d)), rng.uniform(0.2, 30, len(d))
    for factor, column in [("school", 1), ("school", d["x"]), ("rater", 1), ("item", 1), ("item", d["x"])]:
        d["y"] += rng.normal(size=d[factor].max() + 1)[d[factor]] * column
    return d.assign(half=np.arange(len(d)) % 2, label=d["room"] % 4).sample(frac=1, random_state=0)


MAXIMAL = "y ~ a * b + (a * b | subject) + (a * b | item)"


def experiment(n_subjects, n_items, missing=0.0, seed=0, sd=(1.0, 0.7)):
    """A simulated 2 x 2 Latin square, in which each subject sees each item once. Its slopes vary less than `sd`."""
    rng = np.random.default_rng(seed)
    d = pd.MultiIndex.from_product([range(n_subjects), range(n_items)], names=["subject", "item"]).to_frame(index=False)
    d["b"], d["a"] = (part - 0.5 for part in np.divmod((d["subject"] + d["item"]) % 4, 2))
    z = np.column_stack([np.ones(len(d)), d["a"], d["b"], d["a"] * d["b"]])
    d["y"] = rng.normal(z @ [5, 0.5, 0.3, 0.2], 1.5)
    for name, size in zip(("subject", "item"), sd, strict=True):
        effects = rng.normal(size=(d[name].max() + 1, 4)) * [1, 0.5, 0.4, 0.2] * size
        d["y"] += np.sum(z * effects[d[name]], axis=1)
    return d[rng.random(len(d)) >= missing].reset_index(drop=True)


def every_family(n_clusters=30, seed=0):
    """A simulated response of each kind. `g` has random slopes, `item` crosses it, and `room` lies within it."""
    rng = np.random.default_rng(seed)
    d = clustered(n_clusters, 10, seed, sd=(0.7, 0.3)).drop(columns="y")
    size, g = len(d), d["g"]
    d = d.assign(
        z=rng.normal(size=size), n=rng.integers(5, 20, size), item=rng.integers(18, size=size), row=range(size)
    )
    d["room"] = 3 * g + rng.integers(3, size=size)
    eta = (0.3 + rng.normal(0, 0.3, n_clusters)[g]) * d["x"] + rng.normal(0, 0.7, n_clusters)[g]
    p = special.expit(eta := eta + rng.normal(0, 0.5, 18)[d["item"]])
    grades = pd.cut(
        1.5 * eta + rng.logistic(size=size), [-np.inf, -1, 0, 1.5, np.inf], labels=["poor", "fair", "good", "best"]
    )
    d = d.assign(
        yes=1 * (rng.random(size) < p), count=rng.poisson(np.exp(1.5 + eta)), grade=grades,
        over=rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + eta))), time=rng.gamma(4, np.exp(eta / 2)),
        cover=rng.beta(9 * p, 9 * (1 - p)), k=rng.binomial(d["n"], rng.beta(5 * p, 5 * (1 - p))),
    )  # fmt: skip
    kept = rng.logistic(size=size) > 0.5 * d["z"] - 1
    return d.assign(**{f"{name}0": d[name] * kept for name in ("count", "over", "time", "k")})
