"""The report of `fingerprint-rs doctor`."""

from importlib import metadata

from ._session import session
from ._setup import NO_R, r_version, rscript


def report() -> int:
    """Print a line on each part. The exit code is 1 if any is wanting."""
    version = r_version()
    lines = {"R": (version is not None, version or NO_R)}
    for package in ("lme4", "evd") if version else ():
        found = rscript(f"cat(format(packageVersion(loadNamespace('{package}')$.packageName)))")
        fix = f'not installed. In R, run install.packages("{package}"); or: sudo apt install r-cran-{package}'
        lines[package] = (found is not None, found or fix)
    try:
        session()
        lines["rpy2"] = (True, metadata.version("rpy2"))
    except ImportError as error:
        lines["rpy2"] = (False, str(error) if version else "needs R. Install R first, and then run this again.")
    for name, (good, text) in lines.items():
        print(f"{'ok' if good else 'FIX':<4}{name:<6}{text}")
    return int(not all(good for good, _ in lines.values()))
