import os
from pathlib import Path

import pandas as pd
import pytest
from real_r import R

import fingerprint_rs as fr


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
