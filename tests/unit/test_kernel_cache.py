"""The disk cache of kernels is never stale, and a fault in it costs only time."""

import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numba
import pytest

from fingerprint_rs.core.checks import FingerprintWarning

# Each run is a new process, forked from one that has imported the libraries and has never called a kernel.
FRESH = multiprocessing.get_context("forkserver")
FRESH.set_forkserver_preload(["fingerprint_rs", "pytest", "numba.np.arraymath", "scipy.linalg"])


def call_kernels(folder, first, environment):
    """Their values, and the number of warnings."""
    os.environ.update(environment)
    numba.config.reload_config()
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    exec(first)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        from trial.outer import thrice, twice

        return f"{twice(1.0)} {thrice(1.0)}", sum(each.category is FingerprintWarning for each in caught)


@pytest.fixture
def run(tmp_path):
    """Runs kernels that reach a constant through two other files."""
    (package := tmp_path / "trial").mkdir()
    header = "from fingerprint_rs.kernels.compiled import kernel\n"
    sources = {
        "__init__": "",
        "constants": "SHIFT = 1.0\n",
        "inner": f"{header}from .constants import SHIFT\n@kernel\ndef shifted(x):\n    return x + SHIFT\n",
        "outer": f"{header}from . import inner\n@kernel\ndef twice(x):\n    return 2 * inner.shifted(x)\n"
        "@kernel\ndef thrice(x):\n    return 3 * x\n",
    }
    for name, source in sources.items():
        (package / f"{name}.py").write_text(source)

    def run(first="", **more):
        environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), **more}
        with ProcessPoolExecutor(1, FRESH) as process:
            return process.submit(call_kernels, tmp_path, first, environment).result()

    return run


@pytest.mark.parametrize(("file", "old", "new"), [("constants", "1.0", "4.0"), ("inner", "x + SHIFT", "x * 5 + 0")])
def test_a_change_in_any_file_that_a_kernel_uses_is_seen(run, tmp_path, file, old, new):
    assert run() == ("4.0 3.0", 0)
    path, n_files = tmp_path / "trial" / f"{file}.py", len(list(tmp_path.glob("cache/*/*")))
    times = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert run() == ("10.0 3.0", 0)
    assert len(list(tmp_path.glob("cache/*/*"))) == n_files


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 200)])
def test_a_damaged_cache_is_made_again(run, tmp_path, suffix, kept):
    run()
    for path in tmp_path.glob(f"cache/*/*.{suffix}"):
        path.write_bytes(path.read_bytes()[:kept])
    assert [run(), run()] == [("4.0 3.0", 1), ("4.0 3.0", 0)]


def test_a_full_disk_costs_one_warning(run):
    resource = pytest.importorskip("resource")
    limit = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (100, 100))"
    assert [run(limit), run()] == [("4.0 3.0", 1), ("4.0 3.0", 0)]


def test_with_no_folder_to_write_to_there_is_one_warning(run, tmp_path):
    (blocked := tmp_path / "trial" / "__pycache__").touch()  # A file in a folder's place stops even the superuser.
    assert run(**dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))) == ("4.0 3.0", 1)
