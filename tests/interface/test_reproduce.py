"""Small versions of the paper's experiments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import shell

import fingerprint_rs as fr
from fingerprint_rs.models.lmm import newton as lmm_newton
from fingerprint_rs.optimise import row_sums
from fingerprint_rs.reproduce import _studies, _trials
from fingerprint_rs.reproduce._accounting import Experiment

COLUMNS = ["variant", "parameter", "accuracy", "speedup", "se", "published"]
SMALL = {"runs": 2, "n_resamples": 80, "n_jobs": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a short KNMI file of simulated wind."""
    folder = tmp_path_factory.mktemp("reproduce")
    days = fr.datasets.simulated_wind().head(600)
    lines = [f"  260,{day.date:%Y%m%d},{day.wind * 10:5.0f}" for day in days.itertuples()]
    (folder / "knmi.txt").write_text("\n".join(["# STN,YYYYMMDD,  FHX", *lines]))
    return folder


def test_table2_from_the_shell_on_two_processes_and_resumed(folder):
    arguments = ["reproduce", "table2", "--runs", "2", "-B", "80", "--out", str(folder)]
    result = shell([*arguments, "--jobs", "2"])
    assert "simulated" in result.stdout
    table = pd.read_csv(folder / "table2.csv")
    assert table.columns.tolist() == [*COLUMNS, "data"]
    assert len(table) == table["published"].count() == 96
    assert table.query("variant == 'F1P0'")["speedup"].between(1, 2).all()
    kept, damaged = sorted(folder.glob("runs/table2-*/*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    written = kept.stat().st_mtime_ns
    assert shell([*arguments, "--jobs", "1"]).stdout == result.stdout
    assert kept.stat().st_mtime_ns == written


def test_table3_and_the_figures(folder):
    fr.reproduce.table3(folder / "knmi.txt", out=folder, **SMALL)
    table = pd.read_csv(folder / "table3.csv")
    assert table.columns.tolist() == COLUMNS
    assert len(table) == table["published"].count() == 128
    assert pd.read_csv(folder / "table3_auto.csv")["speedup"].min() > 1
    paths = fr.reproduce.figures(folder / "knmi.txt", out=folder, **SMALL)
    assert [path.read_bytes()[1:4] for path in paths] == [b"PNG"] * 6


def test_the_wrong_file_is_named(folder):
    with pytest.raises(ValueError, match="not the published sadness file"):
        fr.reproduce.table2(folder / "knmi.txt", out=folder)


def test_published_figures_are_the_reference(real_data):
    for name in ("table2_published.csv", "table3_published.csv"):
        shipped = pd.read_csv(f"{fr.reproduce.__path__[0]}/{name}")
        assert shipped.equals(pd.read_csv(real_data.parent / "reference" / name))


@pytest.mark.parametrize("name", ["mixed", "extremes"])
def test_the_accounting_equals_a_count_at_the_kernel(name, monkeypatch):
    module, kernel, position = (lmm_newton, "evaluate", -2) if name == "mixed" else (row_sums, "values", -2)
    real, seen = getattr(module, kernel), []
    monkeypatch.setattr(module, kernel, lambda *args: seen.append(len(args[position])) or real(*args))
    study = getattr(_studies, name)(None)
    study = replace(study, data=study.data.head(1500))
    study.fitted()
    in_fit = sum(seen)
    seen.clear()
    record = _trials.trial(study, 80, seed=3)
    assert sum(seen) - in_fit == sum(record[variant][-1, 0] for variant in ("original", "F1P0", "F2P0"))

    # One pass stands for every bypass ratio: where it has used all resamples, it is the method itself.
    model, wanted = study.fitted()
    seen.clear()
    boot = fr.bootstrap(model, 80, method="F1P4", rng=3)
    assert sum(seen) == record["F1P4"][_trials.checkpoints(80) == 16][0, 0] == boot.n_evaluations
    np.testing.assert_allclose(
        record["F1P4"][-1, 1:], np.sort(fr.bootstrap(model, 80, rng=3).replicates.iloc[:, wanted], axis=0)[1], rtol=1e-3
    )


def test_speed_ups_of_curves_with_a_known_answer():
    """Both errors are 1 / sqrt(b) exactly, and the variant pays a quarter as much for each resample."""
    b = np.arange(1.0, 2001)
    curve = np.column_stack([100 * b, b**-0.5])
    records = {"exact": np.zeros((3, 2000, 1)), "original": [curve] * 3, "cheap": [curve * [0.25, 1]] * 3}
    table = Experiment({key: np.array(value) for key, value in records.items()}, ["p"]).table(["cheap"])
    np.testing.assert_allclose(table[["speedup", "se"]], [[4, 0], [4, 0]], atol=1e-9)
