"""What every part of a bridge needs: types for its annotations, and the package's own warnings, checks and progress."""

from ..core import Array, Indices, Mask, choice, one_blas_thread, tolerances, warn, whole_number
from ..core.checks import FingerprintWarning
from ..core.progress import fit_progress
from ..engine.protocol import is_built_in
from ..models.base import Model

__all__ = [
    "Array",
    "FingerprintWarning",
    "ForeignError",
    "Indices",
    "Mask",
    "Model",
    "choice",
    "fit_progress",
    "is_compiled",
    "one_blas_thread",
    "tolerances",
    "warn",
    "whole_number",
]


class ForeignError(ValueError):
    """An error in the other language. If a foreign deviance raises it for one resample, only that resample fails."""


def is_compiled(model: Model) -> bool:
    """Tell whether our own kernels compute a model's objective, so that its refits never call the other language."""
    return is_built_in(model.problem)
