"""Which R is installed, which rpy2 suits it, and the command that mends a mismatch.

scripts/hatch_build.py runs this file before the package is installed, so it may import only the standard library.
"""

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
_MOST_CHARACTERS_QUOTED = 200  # A message quotes at most this many characters, from the end of rpy2's own error.


def rscript(code: str) -> str | None:
    """Run some R code in a process of its own. Return what it prints, or None if there is no R or the code fails."""
    home = os.environ.get("R_HOME")
    folder = Path(home, "bin") if home else None
    program = shutil.which("Rscript", path=folder)
    if program is None:
        return None
    process = subprocess.run([program, "-e", code], capture_output=True, text=True, check=False)
    if process.returncode != 0:
        return None
    return process.stdout.strip()


def r_version() -> str | None:
    """Give R's version, such as "4.4.1", or None if R cannot be run."""
    return rscript("cat(format(getRversion()))")


def requirement(version: str) -> str:
    """Give the requirement on rpy2 that suits a version of R.

    rpy2 3.6 calls functions that R gained in 4.5, and R 4.6 dropped some that rpy2 called until 3.6.7.
    """
    major, minor, *_patch = re.findall(r"\d+", version)
    major_and_minor = (int(major), int(minor))
    if major_and_minor >= (4, 6):
        return "rpy2>=3.6.7"
    if major_and_minor >= (4, 5):
        return "rpy2>=3.6"
    return "rpy2>=3.5.17,<3.6"


def why_r_did_not_start(error: BaseException) -> str:
    """Tell the user what to install, after importing rpy2 or starting R has raised this error."""
    version = r_version()
    if version is None:
        return NO_R
    command = f'"{sys.executable}" -m pip install --force-reinstall --no-cache-dir "{requirement(version)}"'
    try:
        rpy2_version = metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        return f"rpy2 is not installed. For R {version}, run: {command}"
    quoted = str(error).strip()[-_MOST_CHARACTERS_QUOTED:]
    return f"rpy2 {rpy2_version} does not work with R {version} ({quoted}). Run: {command}"
