"""The sadness study."""

import pandas as pd

from ..core import File
from ._download import load_cached

URL = "https://doi.org/10.1371/journal.pone.0060188.s004"
_BEEP = ["subjno", "st_period", "dayno", "beepno"]


def sadness(path: File | None = None) -> pd.DataFrame:
    """The 9,114 pairs of the paper's mixed model.

    The source is Data S1 of Bringmann et al. (2013), PLoS ONE 8(4) e60188, collected by Geschwind et al. (2011). The
    article is CC BY; one archive lists the data as CC BY-NC.

    Parameters
    ----------
    path : path, optional
        Of that file. Without one it is downloaded, once.

    Returns
    -------
    DataFrame
        `subject`, `sad` at one beep, and `sad_lag` at the beep before.

    Raises
    ------
    OSError
        If the download fails.
    """
    return load_cached(URL, "pone.0060188.s004.txt", _pairs) if path is None else _pairs(path)


def _pairs(path: File) -> pd.DataFrame:
    try:
        beeps = pd.read_csv(path)[[*_BEEP, "somber__"]].dropna().astype(int)
    except (KeyError, ValueError) as error:
        raise ValueError(f"{path} is not the published sadness file, {URL}: {error}") from error
    earlier = beeps.assign(beepno=beeps["beepno"] + 1).rename(columns={"somber__": "sad_lag"})
    pairs = beeps.merge(earlier, on=_BEEP).rename(columns={"subjno": "subject", "somber__": "sad"})
    return pairs[["subject", "sad", "sad_lag"]]
