import runpy
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fingerprint_rs as fr
from fingerprint_rs.datasets import _sadness, _wind

TWINS = runpy.run_path(Path(__file__).parents[2] / "data" / "make_twins.py")["TWINS"]


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder served on loopback, its address, and an empty download cache."""
    folder = tmp_path / "site"
    folder.mkdir()
    monkeypatch.setenv("FINGERPRINT_RS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", TWINS)
def test_each_twin_is_what_its_script_makes(name):
    pd.testing.assert_frame_equal(getattr(fr.datasets, name)()[TWINS[name]().columns], TWINS[name]())


def test_the_sadness_twin_resembles_the_study(sadness, twin_model):
    real = fr.lmer("sad ~ sad_lag + (sad_lag | subject)", sadness, reml=False)
    assert (twin_model.n_obs, len(twin_model.units)) == (real.n_obs, len(real.units))
    np.testing.assert_array_less(
        np.abs(twin_model.params - real.params), 3 * fr.bootstrap(real, rng=1).replicates.std()
    )


def test_the_published_file_gives_the_pairs(real_data, sadness):
    pd.testing.assert_frame_equal(fr.datasets.sadness(real_data / "pone.0060188.s004.txt"), sadness)


def test_a_download_is_checked_and_then_cached(site, monkeypatch):
    folder, address = site
    monkeypatch.setattr(_sadness, "URL", f"{address}/file")
    with pytest.raises(OSError, match=r"404.*pass its path"):
        fr.datasets.sadness()
    (folder / "file").write_text("<html>Please sign in</html>")
    with pytest.raises(OSError, match="not the published"):
        fr.datasets.sadness()
    (folder / "file").write_text("subjno,st_period,dayno,beepno,somber__\n7,0,1,1,2\n7,0,1,2,5\n7,0,1,4,3\n7,0,2,5,1\n")
    assert fr.datasets.sadness().to_numpy().tolist() == [[7, 5, 2]]
    (folder / "file").unlink()
    assert len(fr.datasets.sadness()) == 1


def test_the_knmi_zip_gives_the_wind_data(real_data):
    expected = pd.read_csv(real_data / "wind.csv", parse_dates=["date"])
    pd.testing.assert_frame_equal(fr.datasets.wind(real_data / "etmgeg_260.zip"), expected, check_dtype=False)
    twin, real = (fr.gev("wind ~ day", data) for data in (fr.datasets.simulated_wind(), expected))
    np.testing.assert_array_less(np.abs(twin.params - real.params), 4 * real.std_errors)


def test_both_knmi_layouts(real_data):
    prose, comments = (fr.datasets.knmi(real_data / f"knmi_sample_{station}.txt") for station in (260, 235))
    assert prose.loc[0, ["STN", "date", "FHX"]].tolist() == [260, pd.Timestamp("1945-01-01"), 51]
    assert np.isnan(prose.loc[0, "FXX"])
    assert comments.iloc[1].tolist() == [235, pd.Timestamp("1906-01-02"), 113, 62]
    with pytest.raises(ValueError, match="lacks FHX"):
        fr.datasets.wind(real_data / "knmi_sample_235.txt")
    with pytest.raises(ValueError, match="not a KNMI"):
        fr.datasets.knmi(real_data / "wind.csv")


def test_a_station_is_downloaded_by_number(site, monkeypatch):
    folder, address = site
    monkeypatch.setattr(_wind, "URL", address + "/{station}.zip")
    with zipfile.ZipFile(folder / "7.zip", "w") as archive:
        archive.writestr("7.txt", "Simulated.\n# STN,YYYYMMDD,  FHX\n\n  7,19060102,   \n  7,19060103, 51\n")
    assert fr.datasets.wind(station=7).to_numpy().tolist() == [[pd.Timestamp("1906-01-03"), 2, 5.1]]
