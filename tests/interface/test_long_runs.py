"""Workers, interruptions, checkpoints and saved results."""

import io
import json
import multiprocessing
import os
import re
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import clustered

import fingerprint_rs as fr
import r_bridge
from fingerprint_rs.api import saving

DATA = clustered(60)
Y = DATA["y"].to_numpy()
LEARN = fr.Auto(always_learn=True)
LOCAL = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "silence_logs": 50,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
FIXTURES = Path(__file__).parents[1] / "saved"


def counted(hook=lambda n: None):
    """A black-box model, and the list of its calls since it was fitted."""
    calls = []

    def loglik(theta, y):
        calls.append(hook(len(calls)) if fitted else None)
        return np.sum(-theta[1] - ((y - theta[0]) * np.exp(-theta[1])) ** 2 / 2)

    fitted = False
    model = fr.mle(loglik, Y, [0, 0])
    fitted = not calls.clear()
    return model, calls


def same(a, b):
    assert a.summary() == b.summary()
    assert a.replicates.equals(b.replicates)
    assert a.n_evaluations == b.n_evaluations


@pytest.fixture(scope="module")
def dask():
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=2, **LOCAL) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


def in_r(request):
    request.getfixturevalue("r")
    r_bridge._for_python.session.helper("read_function")("spread <<- 2; identity")
    return r_bridge.mle("function(theta, y) dnorm(y, theta, spread, log = TRUE)", Y, [0])


@pytest.mark.parametrize(
    "make",
    [
        lambda _: fr.lmer("y ~ x + (x | g)", DATA),
        lambda _: counted()[0],
        in_r,
        lambda request: request.getfixturevalue("r") and r_bridge.lmer("y ~ x + (1 | g)", DATA),
    ],
    ids=["compiled", "Python", "R", "lme4"],
)
def test_one_seed_gives_one_result_however_it_is_run(make, request, dask, processes):
    model = make(request)
    alone = fr.bootstrap(model, 200, method=LEARN, rng=1, n_jobs=1)
    with ThreadPoolExecutor(2) as threads:
        ways = [{"n_jobs": 2}, {"executor": processes}, {"executor": dask}, {"executor": threads}]
        for result in (results := [fr.bootstrap(model, 200, method=LEARN, rng=1, **way) for way in ways]):
            same(result, alone)
    assert results[-1].confint(0.5).equals(alone.confint(0.5))  # Its executor is shut down by now.


def test_the_model_is_sent_to_each_worker_about_once(processes):
    sizes, submit = [], processes.submit
    processes.submit = lambda function, *args: sizes.append(len(args[1] or b"")) or submit(function, *args)
    fr.bootstrap(fr.statistic(np.mean, np.arange(50_000.0)), 400, rng=1, executor=processes)
    del processes.submit
    assert len(sizes) >= 16
    assert 1 <= np.count_nonzero(sizes) <= 5


def test_a_killed_dask_worker_loses_nothing(dask, tmp_path):
    here, marker = os.getpid(), tmp_path / "killed"

    def die_once(n):
        if os.getpid() != here and n > 100 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    same(fr.bootstrap(counted(die_once)[0], 300, rng=1, executor=dask), fr.bootstrap(counted()[0], 300, rng=1))
    assert marker.exists()


def test_a_model_that_cannot_be_sent_stays_here(processes):
    lock = threading.Lock()
    model = fr.statistic(lambda y: lock and y.mean(), Y)
    with pytest.warns(UserWarning, match="n_jobs is ignored"):
        same(fr.bootstrap(model, 50, rng=1, n_jobs=2), fr.bootstrap(model, 50, rng=1))
    with pytest.raises(TypeError, match="cannot be sent"):
        fr.bootstrap(model, 50, executor=processes)


@pytest.mark.parametrize("method", ["auto", "F1P4"])
def test_ctrl_c_keeps_the_work(method, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    model, calls = counted(lambda n: signal.raise_signal(signal.SIGINT) if n == 1200 else None)
    with pytest.raises(KeyboardInterrupt) as interruption:
        fr.bootstrap(model, 300, method=method)
    model, calls = counted()
    resumed = fr.bootstrap(
        model, 300, method=method, checkpoint=re.search("'(.*)'", interruption.value.__notes__[0])[1]
    )
    assert len(calls) <= resumed.n_evaluations - 900
    same(resumed, fr.bootstrap(model, 300, method=method, rng=resumed.seed))


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "run"
    code = f"""if True:
        import os, interface.test_long_runs as t
        model = t.counted(lambda n: n == 1100 and os.kill(os.getpid(), 9))[0]
        t.fr.bootstrap(model, 300, rng=1, checkpoint={str(path)!r})"""
    assert subprocess.run([sys.executable, "-c", code], cwd=FIXTURES.parent).returncode == -signal.SIGKILL
    model, calls = counted()
    resumed = fr.bootstrap(model, 300, rng=1, checkpoint=path)
    assert 0 < len(calls) < resumed.n_evaluations - 1000
    same(resumed, fr.bootstrap(model, 300, rng=1))


def test_a_finished_run_is_extended_without_repeating_it(tmp_path):
    model, calls = counted()
    first = fr.bootstrap(model, 200, method="refit", rng=1, checkpoint=tmp_path / "run")
    first.confint()
    calls.clear()
    longer = first.extend(100)
    longer.confint()
    assert len(calls) < 0.6 * first.n_evaluations
    calls.clear()
    same(fr.bootstrap(model, 300, method="refit", checkpoint=tmp_path / "run"), longer)
    assert 0 < len(calls) < longer.n_evaluations / 30  # A few are refitted, to prove that they are this function's.
    same(longer, fr.bootstrap(model, 300, method="refit", rng=1))


def test_a_checkpoint_of_anything_else_is_refused_and_left_alone(tmp_path):
    path, fit = tmp_path / "run", lambda data=DATA, formula="y ~ x + (1 | g)": fr.lmer(formula, data)
    fr.bootstrap(fit(), 20, rng=1, checkpoint=path)
    before = path.read_bytes()
    for model, options, message in [
        (fit(DATA.assign(y=Y + 1e-9 * (DATA.index == 5))), {}, "other data"),
        (fit(DATA[::-1]), {}, "other data"),
        (fr.lmer("y ~ x + (1 | g)", DATA, reml=False), {}, "another model"),
        (fit(), {"rng": 2}, "another seed"),
        (fit(), {"scheme": "wild"}, "another scheme"),
    ]:
        with pytest.raises(ValueError, match=message):
            fr.bootstrap(model, 20, checkpoint=path, **options)
    assert path.read_bytes() == before
    with closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA user_version = 99")
    with pytest.raises(ValueError, match="newer"):
        fr.bootstrap(fit(), 20, checkpoint=path)
    for content in (b"y,x\n1,2\n", before[: len(before) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cannot be used as a checkpoint"):
            fr.bootstrap(fit(), 20, checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize("scheme", ["case", "bayesian"])
def test_a_saved_result_is_whole_and_says_what_it_cannot_verify(scheme, tmp_path):
    model = fr.lmer("y ~ x + (x | g)", clustered(300))
    boot = fr.bootstrap(model, 500, scheme=scheme, method=LEARN, rng=1, derived=lambda p: {"<b>": p["x"] ** 2})
    boot.confint(0.9, "bca", scale="sd")
    boot.save(tmp_path / "a")
    fr.load(tmp_path / "a").save(tmp_path / "b")
    loaded = fr.load(tmp_path / "b")
    same(loaded, boot)
    assert loaded.to_frame(0.9, "bca", scale="sd").equals(boot.to_frame(0.9, "bca", scale="sd"))
    assert loaded.status.equals(boot.status)
    np.testing.assert_array_equal(loaded.counts(), boot.counts())
    assert "&lt;b&gt;" in loaded._repr_html_()
    with pytest.warns(UserWarning, match="no model to refit"):
        assert loaded.to_frame(0.5)["pred_lower"].isna().all()
    for ask in (lambda: loaded.confint(method="studentized"), lambda: loaded.extend(5)):
        with pytest.raises(ValueError, match="model"):
            ask()


def test_a_damaged_or_newer_file_is_named(tmp_path):
    content = (FIXTURES / "result-1.npz").read_bytes()
    arrays = dict(np.load(io.BytesIO(content)))
    header = json.loads(arrays["header"].tobytes()) | {"format": saving.FORMAT + 1}
    np.savez(newer := io.BytesIO(), **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    np.savez(pickled := io.BytesIO(), **arrays | {"status": np.array([{}])})
    for broken in (content[:-30], content[:200], b"", b"a,b\n", pickled.getvalue(), newer.getvalue()):
        (tmp_path / "result").write_bytes(broken)
        with pytest.raises(ValueError, match="newer" if broken == newer.getvalue() else "truncated or damaged"):
            fr.load(tmp_path / "result")


def test_files_of_format_1_still_open(tmp_path):
    """Never remake these files. They hold a bootstrap of the simulated twin, as the first release saved it."""
    loaded, model = (
        fr.load(FIXTURES / "result-1.npz"),
        fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness()),
    )
    (tmp_path / "run").write_bytes((FIXTURES / "checkpoint-1.sqlite").read_bytes())
    resumed = fr.bootstrap(model, 200, method=LEARN, checkpoint=tmp_path / "run")
    exact = fr.bootstrap(model, 200, method="refit", rng=1, derived=lambda p: {"twice": 2 * p["sigma"]})
    assert (loaded.seed, resumed.seed, loaded.refitted.all(), loaded.interval) == (1, 1, False, "percentile")
    np.testing.assert_allclose(loaded.confint(), exact.confint(method="percentile"), rtol=2e-3)
    assert loaded.pvalues()[:4].isna().tolist() == [False, False, True, True]
    assert "95% percentile intervals" in str(loaded)
    np.testing.assert_array_equal(loaded.counts(), exact.counts())
    np.testing.assert_allclose(loaded.confint(method="bca"), exact.confint(method="bca"), rtol=2e-3)
    np.testing.assert_array_equal(
        resumed.replicates[loaded.refitted & resumed.refitted],
        loaded.replicates.iloc[:, :4][loaded.refitted & resumed.refitted],
    )
    np.testing.assert_allclose(resumed.confint(), exact.confint()[:4], rtol=2e-3)


def test_a_file_of_format_2_still_opens():
    """Never remake it. It holds the same bootstrap, whose default interval is the calibrated one."""
    loaded = fr.load(FIXTURES / "result-2.npz")
    model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    exact = fr.bootstrap(model, 200, method="refit", rng=1, derived=lambda p: {"twice": 2 * p["sigma"]})
    assert loaded.interval == "calibrated"
    np.testing.assert_allclose(loaded.replicates, exact.replicates, rtol=1e-4)
    for request in ({}, {"level": 0.8, "scale": "sd"}):
        table = exact.to_frame(**request)
        distances = (loaded.confint(**request) - table[["lower", "upper"]]).abs().max(axis=1)
        assert (distances < table["std_error"]).all()  # The solutions' random numbers may change in a release.
    assert loaded.pvalues(loaded.confint()["lower"]).round(3).eq(0.05).all()


@pytest.mark.parametrize(
    "ask",
    [
        lambda: fr.bootstrap(fr.statistic(np.mean, Y), 10**9),
        lambda: fr.bootstrap(fr.statistic(lambda y: y, Y), 10**7),
        lambda: fr.mle(lambda t, y: y, Y, np.zeros(5000)),
        lambda: fr.lmer("y ~ factor(x) * factor(g) + (1 | g)", DATA),
        lambda: fr.lmer("y ~ bs(x, df = 1e9) + (1 | g)", DATA),
    ],
)
def test_a_job_beyond_the_limits_is_refused(ask):
    with pytest.raises(ValueError, match="the limit is"):
        ask()


def test_dask_workers_that_join_later_get_work(tmp_path):
    from distributed import Client, LocalCluster

    def meet(y):
        """Waits until four workers have each begun a block, which a window sized for one worker never allows."""
        (tmp_path / str(threading.get_ident())).touch()
        deadline = time.monotonic() + 20
        while threading.current_thread() is not threading.main_thread() and len(list(tmp_path.iterdir())) < 5:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return y.mean()

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        threading.Timer(1, cluster.scale, [4]).start()
        boot = fr.bootstrap(fr.statistic(meet, Y), 64, rng=1, executor=client)
    assert (boot.status == "ok").all()
