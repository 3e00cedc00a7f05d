"""Bootstrap expensive models: the intervals that refitting everything would give, far sooner.

The names in `__all__` are the public interface. Every other module is internal and may change.
"""

from importlib import import_module
from typing import Any

from . import datasets, extend
from .api.extremes import gev, gpd
from .api.fitting import glmer, lmer, mle, statistic
from .api.resampling import bootstrap
from .api.result import BootstrapResult, load
from .engine.methods import Auto
from .engine.published.methods import Published
from .schemes.case import Stratified
from .schemes.responses import Parametric, Wild
from .schemes.rows import MovingBlock
from .tables import read_table
from .tools.anova import anova
from .tools.blocks import block_maxima
from .tools.cross_validation import cross_validate
from .tools.effective_df import effective_df
from .tools.jackknife import jackknife
from .tools.likelihood_ratio import likelihood_ratio_test
from .tools.permutation import permutation_test
from .tools.population import population
from .tools.power import power
from .tools.prediction_error import prediction_error
from .tools.sites import gev_sites
from .tools.thresholds import threshold_stability

__all__ = [
    "LSSVM",
    "Auto",
    "BootstrapResult",
    "MovingBlock",
    "Parametric",
    "Published",
    "Stratified",
    "Wild",
    "anova",
    "block_maxima",
    "bootstrap",
    "cross_validate",
    "datasets",
    "effective_df",
    "extend",
    "gev",
    "gev_sites",
    "glmer",
    "gpd",
    "jackknife",
    "likelihood_ratio_test",
    "lmer",
    "load",
    "mle",
    "permutation_test",
    "population",
    "power",
    "prediction_error",
    "read_table",
    "reproduce",
    "statistic",
    "threshold_stability",
]


def __getattr__(name: str) -> Any:
    """Load `LSSVM`, `reproduce` and `__version__` on first use, since they would slow every import."""
    if name == "LSSVM":
        from .engine.regressors import LSSVM

        return LSSVM
    if name == "reproduce":
        return import_module(".reproduce", __name__)
    if name == "__version__":
        from importlib.metadata import version

        return version("fingerprint-rs")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
