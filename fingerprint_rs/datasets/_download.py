"""Fetching a published file once, into a cache."""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

# The download fails if the server is silent for this many seconds.
_TIMEOUT_SECONDS = 60


def load_cached(url: str, name: str, read: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """Return what `read` makes of the cached file called `name`, which is first downloaded if need be.

    A download enters the cache only once `read` has accepted it, so a server's error page is never kept.
    """
    # The modules for the network are imported only when needed, since they would slow every import of the package.
    from http.client import HTTPException
    from urllib.error import HTTPError

    cached = _cache_folder() / name
    if cached.exists():
        return read(cached)
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cached.parent) as scratch_folder:
            downloaded = Path(scratch_folder, name)
            _download(url, downloaded)
            data = read(downloaded)
            downloaded.replace(cached)
    except (OSError, HTTPException, ValueError) as error:
        if isinstance(error, HTTPError):
            error.close()  # It holds the server's reply open.
        raise OSError(f"Could not download {url} ({error}). Fetch the file yourself, and pass its path.") from error
    return data


def _cache_folder() -> Path:
    """Return the folder that FINGERPRINT_RS_CACHE names, or else this package's in the user's cache."""
    from platformdirs import user_cache_path

    named_folder = os.environ.get("FINGERPRINT_RS_CACHE")
    if named_folder:
        return Path(named_folder)
    return user_cache_path("fingerprint-rs")


def _download(url: str, path: Path) -> None:
    """Write what the server sends to `path`. Fail if that is less than it announced."""
    from urllib.request import Request, urlopen

    request = Request(url, headers={"User-Agent": "fingerprint-rs"})
    with urlopen(request, timeout=_TIMEOUT_SECONDS) as response, path.open("wb") as file:
        shutil.copyfileobj(response, file)
        n_bytes_outstanding = response.length  # It is None if the server announced no length.
    if n_bytes_outstanding is not None and n_bytes_outstanding > 0:
        raise OSError("the connection closed early")
