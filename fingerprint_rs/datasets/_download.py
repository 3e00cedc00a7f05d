"""Fetching a published file once, into a cache."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd


def load_cached(url: str, name: str, read: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """`read` the cached file called `name`, downloading it if need be. Only a file that reads enters the cache."""
    import shutil
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    from platformdirs import user_cache_path

    folder = Path(os.environ.get("FINGERPRINT_RS_CACHE") or user_cache_path("fingerprint-rs"))
    if (folder / name).exists():
        return read(folder / name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            fresh = Path(scratch, name)
            with urlopen(Request(url, headers={"User-Agent": "fingerprint-rs"}), timeout=60) as response:
                with fresh.open("wb") as file:
                    shutil.copyfileobj(response, file)
                if response.length:
                    raise OSError("the connection closed early")
            data = read(fresh)
            fresh.replace(folder / name)
    except (OSError, HTTPException, ValueError) as error:
        if isinstance(error, HTTPError):
            error.close()  # It holds the server's reply open.
        raise OSError(f"Could not download {url} ({error}). Fetch the file yourself, and pass its path.") from error
    return data
