"""The R package: R CMD check with its testthat tests and examples, its vignette, and agreement with Python."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fingerprint_rs as fr

ROOT = Path(__file__).parents[2]
# reticulate needs a Python that has a shared library.
PYTHON = os.environ.get("FINGERPRINT_RS_RETICULATE_PYTHON", sys.executable)


def in_r(*command, cwd, **more):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("R_") or "LIBS" in name}
    environment |= {"RETICULATE_PYTHON": PYTHON, **more}
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def folder(r, tmp_path_factory):
    """A folder with the built package, and a library in which it is installed."""
    folder = tmp_path_factory.mktemp("package")
    (folder / "library").mkdir()
    in_r("R", "CMD", "build", ROOT / "r_bridge/fingerprintr", cwd=folder).check_returncode()
    in_r("R", "CMD", "INSTALL", "-l", "library", *folder.glob("*.tar.gz"), cwd=folder).check_returncode()
    return folder


def rscript(folder, code, **more):
    (folder / "script.R").write_text(f'.libPaths(c("library", .libPaths()))\n{code}\n')
    return in_r("Rscript", "script.R", cwd=folder, **more)


@pytest.mark.long
def test_r_cmd_check_finds_nothing(folder):
    # With no repositories, the check does not go online to look for cycles among dependencies.
    (folder / "src/contrib").mkdir(parents=True)
    (folder / "src/contrib/PACKAGES").touch()
    (folder / "profile.R").write_text(f"options(repos = c(CRAN = '{folder.as_uri()}'))\n")
    check = ["R", "CMD", "check", "--no-manual", "--run-donttest", *folder.glob("*.tar.gz")]
    done = in_r(*check, cwd=folder, R_PROFILE_USER=str(folder / "profile.R"), _R_CHECK_TESTS_NLINES_="0")
    assert re.search(r"^Status: OK$", done.stdout, re.MULTILINE), done.stdout


def test_the_vignettes_run(folder):
    text = "".join((ROOT / "vignettes" / name).read_text() for name in ("from-r.md", "any-fit.md"))
    blocks = re.findall(r"^```r\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    done = rscript(folder, "\n".join(blocks))
    assert done.returncode == 0, done.stderr
    assert "calibrated intervals" in done.stdout
    assert "Type 2 likelihood-ratio tests" in done.stdout


def test_one_seed_gives_the_same_intervals_in_both_languages(folder, twin_model):
    fr.datasets.simulated_sadness().to_csv(folder / "twin.csv", index=False)
    code = """
        fit <- lme4::lmer(sad ~ sad_lag + (sad_lag | subject), read.csv("twin.csv"), REML = FALSE)
        cat(format(t(confint(fingerprintr::fp_boot(fit, seed = 1))), digits = 15))"""
    found = np.array(rscript(folder, code).stdout.split(), dtype=float).reshape(-1, 2)
    np.testing.assert_allclose(found, fr.bootstrap(twin_model, rng=1).confint(), rtol=1e-8)


def test_a_python_without_the_package_is_explained(folder):
    subprocess.run([PYTHON, "-m", "venv", "--without-pip", folder / "bare"], check=True)
    done = rscript(folder, "fingerprintr::fp_setup()", RETICULATE_PYTHON=str(folder / "bare/bin/python"))
    assert 'fp_setup("path/to/fingerprint-rs")' in done.stderr
