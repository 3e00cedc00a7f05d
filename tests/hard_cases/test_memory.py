"""A design inside the limit fits in the memory allowed, one past it costs little, and resamples do not pile up."""

import gc
import tracemalloc
import weakref
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import fingerprint_rs as fr
from fingerprint_rs.formula.memory import LINEAR_CELL
from fingerprint_rs.models import conditioning

resource = pytest.importorskip("resource")


@contextmanager
def traced():
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def simulated(n_rows, n_levels, cluster_size):
    rows = np.arange(n_rows)
    y = np.random.default_rng(0).normal(size=n_rows)
    return pd.DataFrame({"y": y, "f": pd.Categorical(rows % n_levels), "g": rows // cluster_size})


def test_a_fit_holds_few_copies_of_its_design(monkeypatch):
    monkeypatch.setattr(conditioning, "_BLOCK_CELLS", 2**16)
    data = simulated(40_000, 50, 1000)
    fr.lmer("y ~ f + (1 | g)", data.head(3000))
    with traced() as peak:
        model = fr.lmer("y ~ f + (1 | g)", data)
        assert peak() < LINEAR_CELL * 40_000 * 50
    means = data.groupby("f", observed=True)["y"].mean().to_numpy()
    np.testing.assert_allclose(model.params.iloc[:50], [means[0], *(means[1:] - means[0])], atol=1e-9)


@pytest.mark.parametrize(("n_rows", "cause"), [(4000, "memory for this model"), (200_000, "too many columns")])
def test_what_the_memory_cannot_hold_is_refused_at_once(monkeypatch, n_rows, cause):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2 * 10**9, 2 * 10**9))
    with traced() as peak:
        with pytest.raises(ValueError, match=f"{cause}.*the limit is 500"):
            fr.lmer("y ~ f + (1 | g)", simulated(n_rows, 300, 10))
        assert peak() < 5e7


@pytest.mark.parametrize("form", [np.asarray, np.sum])
def test_a_resamples_data_is_freed_without_the_garbage_collector(form):
    alive = weakref.WeakValueDictionary()

    def loglik(theta, x):
        alive[id(x)] = x
        return form(theta[0] - np.exp(theta[0]) * x)

    model = fr.mle(loglik, np.random.default_rng(0).exponential(size=200), [0.0])
    gc.disable()
    try:
        fr.bootstrap(model, 100, method="refit", rng=1, n_jobs=1)
        assert len(alive) < 5
    finally:
        gc.enable()
