"""Why R cannot be used, and the command that mends it."""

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


def rscript(code: str) -> str | None:
    """What R prints, or None if it cannot be run."""
    home = os.environ.get("R_HOME")
    program = shutil.which("Rscript", path=Path(home, "bin") if home else None)
    done = program and subprocess.run([program, "-e", code], capture_output=True, text=True, check=False)
    return done.stdout.strip() if done and not done.returncode else None


def r_version() -> str | None:
    return rscript("cat(format(getRversion()))")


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
