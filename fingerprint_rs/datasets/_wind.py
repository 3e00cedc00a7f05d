"""Daily wind from KNMI, the Royal Netherlands Meteorological Institute."""

import io
import zipfile
from pathlib import Path

import pandas as pd

from ..core import File, suggestion, whole_number
from ..tables.knmi import parse_knmi
from ._download import load_cached

URL = "https://cdn.knmi.nl/knmi/map/page/klimatologie/gegevens/daggegevens/etmgeg_{station}.zip"
PAPER_STATION = 235
"""De Kooy."""
_PAPER_START, _PAPER_DAYS = pd.Timestamp("1906-01-01"), 39_760


def knmi(path: File | None = None, *, station: int | None = None) -> pd.DataFrame:
    """A KNMI daily file. KNMI warns that the series are not homogenised, so a slope in them is no climate trend.

    Parameters
    ----------
    path : path, optional
        Of the file, as a zip or as text.
    station : int, optional
        In place of that, the number of a station to download, once.

    Returns
    -------
    DataFrame
        Columns keep KNMI's names and units, except that `YYYYMMDD` becomes `date`.

    Raises
    ------
    OSError
        If the download fails.
    """
    if (path is None) == (station is None):
        raise ValueError("Give either the path of a KNMI file or a station number, as in station=260.")
    if path is not None:
        return _read(Path(path))
    number = whole_number("station", station, 1)
    return load_cached(URL.format(station=number), f"etmgeg_{number}.zip", _read)


def wind(path: File | None = None, *, station: int | None = None) -> pd.DataFrame:
    """The paper's cut of a KNMI file: the first 39,760 daily maxima of the hourly mean wind, from 1906.

    Parameters
    ----------
    path, station
        As in `knmi`. With neither, it downloads the paper's station, De Kooy.

    Returns
    -------
    DataFrame
        `date`, `day` (since 1906-01-01) and `wind` (m/s).

    Raises
    ------
    OSError
        If the download fails.
    """
    daily = knmi(path, station=PAPER_STATION if path is None and station is None else station)
    if "FHX" not in daily:
        raise ValueError(f"This KNMI file lacks FHX, the highest hourly wind. {suggestion('FHX', daily.columns)}")
    if daily["STN"].nunique() > 1:
        raise ValueError("This KNMI file holds several stations. Give a file with one.")
    days = daily[(daily["date"] >= _PAPER_START) & daily["FHX"].notna()].head(_PAPER_DAYS).reset_index()
    if days.empty:
        raise ValueError("This KNMI file has no values of FHX, the highest hourly wind, from 1906 on.")
    return pd.DataFrame({"date": days["date"], "day": (days["date"] - _PAPER_START).dt.days, "wind": days["FHX"] / 10})


def _read(path: Path) -> pd.DataFrame:
    content = path.read_bytes()
    try:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                content = archive.read(max(archive.infolist(), key=lambda member: member.file_size))
        table = parse_knmi(content.decode("utf-8-sig", errors="replace"))
    except (zipfile.BadZipFile, ValueError) as error:
        raise ValueError(f"{path} cannot be read as a KNMI daily file: {error}") from error
    if table is None:
        raise ValueError(f"{path} is not a KNMI daily file: it has no line that starts with STN,YYYYMMDD.")
    return table
