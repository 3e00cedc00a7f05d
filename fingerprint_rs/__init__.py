"""Bootstrap expensive models: the intervals that refitting everything would give, far sooner.

The names in `__all__` are the public interface. Every other module is internal and may change.
"""

from importlib import import_module
from typing import Any

from . import datasets
from .engine.methods import Auto
from .engine.published.methods import Published
from .models.gev.model import gev
from .models.glmm.model import glmer
from .models.likelihood.model import mle
from .models.lmm.model import lmer
from .models.statistic import statistic
from .resampling import bootstrap
from .result import BootstrapResult

__all__ = [
    "LSSVM",
    "Auto",
    "BootstrapResult",
    "Published",
    "bootstrap",
    "datasets",
    "gev",
    "glmer",
    "lmer",
    "mle",
    "reproduce",
    "statistic",
]


def __getattr__(name: str) -> Any:
    """Load on first use what would slow every import."""
    if name == "LSSVM":
        from .engine.regressors import LSSVM

        return LSSVM
    if name == "reproduce":
        return import_module(".reproduce", __name__)
    if name == "__version__":
        from importlib.metadata import version

        return version("fingerprint-rs")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
