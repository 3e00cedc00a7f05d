"""Finding out why R cannot be used, and the command that mends it."""

import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

NO_R = (
    "R was not found. Install it from https://www.r-project.org, or on Debian or Ubuntu with: sudo apt install "
    "r-base-dev r-cran-lme4 r-cran-evd. If it is installed, put it on the PATH or set R_HOME."
)


def _rscript(code: str) -> str | None:
    """What R prints, or None if it cannot be run."""
    home = os.environ.get("R_HOME")
    program = shutil.which("Rscript", path=Path(home, "bin") if home else None)
    done = program and subprocess.run([program, "-e", code], capture_output=True, text=True, check=False)
    return done.stdout.strip() if done and not done.returncode else None


def r_version() -> str | None:
    return _rscript("cat(format(getRversion()))")


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def requirement(version: str) -> str:
    """rpy2 3.6 calls functions that R gained in 4.5, and R 4.6 dropped some that rpy2 called until 3.6.7."""
    if _release(version) >= (4, 6):
        return "rpy2>=3.6.7"
    return "rpy2>=3.6" if _release(version) >= (4, 5) else "rpy2>=3.5.17,<3.6"


def explain(error: BaseException) -> str:
    """Why R did not start."""
    if (version := r_version()) is None:
        return NO_R
    fix = f'"{sys.executable}" -m pip install --force-reinstall --no-cache-dir "{requirement(version)}"'
    try:
        installed = metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        return f"rpy2 is not installed. For R {version}, run: {fix}"
    return f"rpy2 {installed} does not work with R {version} ({str(error).strip()[-200:]}). Run: {fix}"


def report() -> int:
    """Print a line on each part. The exit code is 1 if any is wanting."""
    from ._session import session

    version = r_version()
    lines = {"R": (version is not None, version or NO_R)}
    for package in ("lme4", "evd") if version else ():
        found = _rscript(f"cat(format(packageVersion(loadNamespace('{package}')$.packageName)))")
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
