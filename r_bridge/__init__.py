"""Models whose objective R computes, for `fingerprint_rs.bootstrap`. R starts when the first one is fitted.

The names in `__all__` are the public interface.
"""

from ._calls import RError, RWarning
from ._from_fit import from_fit
from ._gev import gev
from ._mixed import glmer, lmer
from ._mle import mle

__all__ = ["RError", "RWarning", "from_fit", "gev", "glmer", "lmer", "mle"]
