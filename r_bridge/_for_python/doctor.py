"""The report of `fingerprint-rs doctor`, on each thing that Python needs in order to call R."""

from importlib import metadata
from typing import NamedTuple

from .installation import NO_R, r_version, rscript
from .session import session


class _Finding(NamedTuple):
    """One line of the report."""

    name: str
    works: bool
    text: str
    """The version of the thing that was checked if it works, and otherwise advice on how to mend it."""


def report() -> int:
    """Print a line on R, on its packages and on rpy2. Return the exit code, which is 1 if any needs mending."""
    version = r_version()
    if version is None:
        findings = [_Finding("R", works=False, text=NO_R)]
    else:
        findings = [_Finding("R", works=True, text=version), _check_r_package("lme4"), _check_r_package("evd")]
    findings.append(_check_rpy2(has_r=version is not None))

    for finding in findings:
        verdict = "ok" if finding.works else "FIX"
        print(f"{verdict:<4}{finding.name:<6}{finding.text}")
    all_work = all(finding.works for finding in findings)
    return 0 if all_work else 1


def _check_r_package(name: str) -> _Finding:
    """Check that an R package is installed and can be loaded."""
    version = rscript(f"cat(format(packageVersion(loadNamespace('{name}')$.packageName)))")
    if version is None:
        advice = f'not installed. In R, run install.packages("{name}"); or: sudo apt install r-cran-{name}'
        return _Finding(name, works=False, text=advice)
    return _Finding(name, works=True, text=version)


def _check_rpy2(*, has_r: bool) -> _Finding:
    """Check that rpy2 can start R."""
    try:
        session()
        return _Finding("rpy2", works=True, text=metadata.version("rpy2"))
    except ImportError as error:
        advice = str(error) if has_r else "needs R. Install R first, and then run this again."
        return _Finding("rpy2", works=False, text=advice)
