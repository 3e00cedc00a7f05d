"""Daily wind from KNMI, the Royal Netherlands Meteorological Institute.

In its files, the column STN is the station's number, and FHX is the day's highest hourly mean wind speed.
"""

from pathlib import Path

import pandas as pd

from ..core import File, suggestion, whole_number
from ..tables.decoding import decode
from ..tables.knmi import parse_knmi
from ..tables.packing import unpack
from ._download import load_cached

URL = "https://cdn.knmi.nl/knmi/map/page/klimatologie/gegevens/daggegevens/etmgeg_{station}.zip"
PAPER_STATION = 235
"""The number of the station De Kooy, whose wind the paper analyses."""
# The paper's series starts on this date, and has this many days.
_PAPER_START = pd.Timestamp("1906-01-01")
_PAPER_DAYS = 39_760
_FETCH_BY_NUMBER = "To download a station's file, give its number, as in station=260."


def knmi(path: File | None = None, *, station: int | None = None) -> pd.DataFrame:
    """Load a KNMI daily file.

    KNMI warns that the series are not homogenised, so a slope in them is no climate trend.

    Parameters
    ----------
    path : path, optional
        The path of the file, which may be zipped.
    station : int, optional
        In place of a path, the number of a station. Its file is downloaded once and kept in a cache.

    Returns
    -------
    DataFrame
        Columns keep KNMI's names and units, except that `YYYYMMDD` becomes `date`.

    Raises
    ------
    OSError
        If the download fails.
    """
    has_neither = path is None and station is None
    has_both = path is not None and station is not None
    if has_neither or has_both:
        raise ValueError("Give either the path of a KNMI file or a station number, as in station=260.")
    if path is not None:
        return _read(Path(path))
    number = whole_number("station", station, 1)
    return load_cached(URL.format(station=number), f"etmgeg_{number}.zip", _read)


def wind(path: File | None = None, *, station: int | None = None) -> pd.DataFrame:
    """Load the paper's cut of a KNMI file: the first 39,760 daily maxima of the hourly mean wind, from 1906.

    Parameters
    ----------
    path, station
        The path of a KNMI file or the number of a station, as in `knmi`. With neither, the file of the paper's
        station, De Kooy, is downloaded.

    Returns
    -------
    DataFrame
        The columns are `date`, `day` (since 1906-01-01) and `wind` (m/s).

    Raises
    ------
    OSError
        If the download fails.
    """
    if path is None and station is None:
        station = PAPER_STATION
    daily = knmi(path, station=station)
    if "FHX" not in daily:
        raise ValueError(f"This KNMI file lacks FHX, the highest hourly wind. {suggestion('FHX', daily.columns)}")
    if daily["STN"].nunique() > 1:
        raise ValueError("This KNMI file holds several stations. Give a file with one.")
    is_usable = (daily["date"] >= _PAPER_START) & daily["FHX"].notna()
    days = daily[is_usable].head(_PAPER_DAYS).reset_index(drop=True)
    if days.empty:
        raise ValueError(
            "This KNMI file has no values of FHX, the highest hourly wind, from 1906 on. Try another station."
        )
    day_numbers = (days["date"] - _PAPER_START).dt.days
    metres_per_second = days["FHX"] / 10  # KNMI's unit is 0.1 m/s.
    return pd.DataFrame({"date": days["date"], "day": day_numbers, "wind": metres_per_second})


def _read(path: Path) -> pd.DataFrame:
    """Return the table in a KNMI daily file, and refuse any other file."""
    try:
        file = unpack(path)
        text = decode(file.name, file.content, encoding=None).text
        table = parse_knmi(text)
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as a KNMI daily file: {error} {_FETCH_BY_NUMBER}") from error
    if table is None:
        raise ValueError(
            f"{path} is not a KNMI daily file: it has no line that starts with STN,YYYYMMDD. {_FETCH_BY_NUMBER}"
        )
    return table
