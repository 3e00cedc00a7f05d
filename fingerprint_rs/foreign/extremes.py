"""What a bridge needs to build our models of maxima and of peaks from its own matrices, and to draw their plots."""

from ..api.extremes import extremes_model
from ..inference.extremes import quantile_pairs, return_levels
from ..models.curves import Curve
from ..models.extremes_capabilities import DescribesExtremes
from ..models.regression.extremes import ExtremesModel, GEVModel, read_shape
from ..models.regression.peaks import PeaksModel
from ..models.regression.threshold import Threshold
from ..models.timeline import Timeline

__all__ = [
    "Curve",
    "DescribesExtremes",
    "ExtremesModel",
    "GEVModel",
    "PeaksModel",
    "Threshold",
    "Timeline",
    "extremes_model",
    "quantile_pairs",
    "read_shape",
    "return_levels",
]
