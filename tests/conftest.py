import gc
import os
import signal
from pathlib import Path

import pandas as pd
import pytest
from real_r import R

import fingerprint_rs as fr

# Workers take files in this order, and then the short ones, so that neither is left alone with a long one at the end.
# While one compiles most kernels in the first file, the other has files that need few of them.
FIRST = [
    "conformance", "edges", "mle", "properties", "r_package", "r_bridge", "lmer_factors", "families", "long_runs",
    "glmer", "audits", "reproduce", "limits", "docs", "intervals", "sums", "crossed", "lmer_lme4", "user_functions",
    "published", "schemes",
]  # fmt: skip


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files that have the most tests.
    # In the processes that start from here, idle BLAS threads sleep at once and do not spin.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job starts with Ctrl-C ignored.
    gc.set_threshold(50_000)  # Importing and compiling make millions of objects that last.


def pytest_collection_modifyitems(items):
    places = {f"test_{name}.py": place for place, name in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def r(tmp_path_factory):
    """A real R session."""
    try:
        session = R(tmp_path_factory.mktemp("r"))
    except OSError as error:
        stop = pytest.fail if os.environ.get("FINGERPRINT_RS_REQUIRE_R") else pytest.skip
        stop(f"needs R and its packages, which `make test` installs: {error}")
    yield session
    session.close()


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data. The reference results are in the folder `reference` beside it."""
    if not os.environ.get("FINGERPRINT_RS_DATA"):
        pytest.skip("needs the real data: set FINGERPRINT_RS_DATA to its folder")
    return Path(os.environ["FINGERPRINT_RS_DATA"]).resolve()


@pytest.fixture(scope="session")
def sadness(real_data):
    return pd.read_csv(real_data / "sadness.csv")


@pytest.fixture(scope="session")
def twin_model():
    return fr.lmer("sad ~ sad_lag + (sad_lag | subject)", fr.datasets.simulated_sadness(), reml=False)
