"""What a bridge needs to fit and resample a mixed model whose deviance a foreign package computes, as lme4 does.

The foreign deviance function is built once, on the original data. One call of it gives terms for each row and each
random effect, and a resample's deviance is made of their weighted sums over clusters. `interface` says what the bridge
must supply. It then gives a `ForeignLinear` to a linear model, or a `ForeignQuadrature` to a generalised one.
"""

from .interface import Evaluation, Matrices, OtherRows, PlainFit
from .linear import ForeignLinear
from .quadrature import ForeignQuadrature

__all__ = ["Evaluation", "ForeignLinear", "ForeignQuadrature", "Matrices", "OtherRows", "PlainFit"]
