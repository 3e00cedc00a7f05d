"""Models whose objective R computes, for `fingerprint_rs.bootstrap`. R starts when the first one is fitted.

The names in `__all__` are the public interface. The bridge has two directions. In `_for_python`, Python calls R through
rpy2. In `_for_r`, the R package in `fingerprintr` calls Python through reticulate. `_shared` has what both need.
"""

from ._for_python.extremes import gev
from ._for_python.fits import from_fit
from ._for_python.likelihoods import mle
from ._for_python.mixed import glmer, lmer
from ._shared.calls import RError, RWarning

__all__ = ["RError", "RWarning", "from_fit", "gev", "glmer", "lmer", "mle"]
