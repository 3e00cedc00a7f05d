"""The sadness study, in which subjects rated their mood at each *beep* of a device, several times a day."""

import pandas as pd

from ..core import File
from ._download import load_cached

URL = "https://doi.org/10.1371/journal.pone.0060188.s004"
# Together these identify a beep: its subject, its period of the study, its day, and its number within that day.
_BEEP_COLUMNS = ["subjno", "st_period", "dayno", "beepno"]
_SADNESS_COLUMN = "somber__"  # The study was in Dutch, where "somber" is sad.


def sadness(path: File | None = None) -> pd.DataFrame:
    """Load the 9,114 pairs of the paper's mixed model.

    The source is Data S1 of Bringmann et al. (2013), PLoS ONE 8(4) e60188, collected by Geschwind et al. (2011). The
    article is CC BY; one archive lists the data as CC BY-NC.

    Parameters
    ----------
    path : path, optional
        The path of the file Data S1. Without one, the file is downloaded once and kept in a cache.

    Returns
    -------
    DataFrame
        The columns are `subject`, `sad` at one beep, and `sad_lag` at the beep before.

    Raises
    ------
    OSError
        If the download fails.
    """
    if path is None:
        return load_cached(URL, "pone.0060188.s004.txt", _read_pairs)
    return _read_pairs(path)


def _read_pairs(path: File) -> pd.DataFrame:
    """Pair each rating of sadness with that at the beep before on the same day, where both were answered."""
    try:
        table = pd.read_csv(path)
        ratings = table[[*_BEEP_COLUMNS, _SADNESS_COLUMN]].dropna().astype(int)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is not the published sadness file, {URL}: {error}. Give no path to download it."
        ) from error
    current = ratings.rename(columns={_SADNESS_COLUMN: "sad"})
    # Each rating is moved on by one beep, where it meets the rating that followed it.
    previous = ratings.rename(columns={_SADNESS_COLUMN: "sad_lag"})
    previous["beepno"] = ratings["beepno"] + 1
    pairs = current.merge(previous, on=_BEEP_COLUMNS).rename(columns={"subjno": "subject"})
    return pairs[["subject", "sad", "sad_lag"]]
