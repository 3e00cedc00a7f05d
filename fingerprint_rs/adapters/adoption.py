"""The one rule for adopting another package's fit: prove that it is the same model, or refuse it.

Our criterion must change as theirs does, from their estimate to a perturbed point in every parameter; and our optimum
must be their estimate.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, tolerances as tol, warn

# In standard errors between their estimate and our optimum: what any optimiser may leave, and what a fit may leave if
# there is reason to think that it optimised something else.
_SAME_OPTIMUM, _SAME_DESPITE_A_CAUSE = 0.1, 0.01


@dataclass(frozen=True)
class Evidence:
    package: str
    theirs: Array
    """Their log-likelihood at their estimate and then at the perturbed points. NaN where they cannot evaluate it."""
    ours: Array
    """Ours at those points. The two may differ by a constant."""
    optimum: float
    """Ours at our optimum."""
    cause: str = ""
    """A known way in which this fit may be another model. It names the refusal, and is not itself one."""
    error: float = tol.INNER_ERROR
    """Of their log-likelihood, where it comes from an inner iteration."""

    @property
    def same_criterion(self) -> bool:
        usable = np.isfinite(self.theirs)
        gaps, rounding = (self.theirs - self.ours)[usable], tol.CANCELLED * np.abs(self.theirs[usable]).max(initial=0)
        return not usable.any() or bool(np.ptp(gaps) <= self.error + rounding)

    @property
    def distance(self) -> float:
        """From their estimate to our optimum, in standard errors."""
        return float(np.sqrt(2 * np.maximum(self.optimum - self.ours[0], 0)))


def refusal(package: str, finding: str, cause: str) -> ValueError:
    cause = cause or "It may have a penalty, a prior, a constraint or a structure of its own"
    return ValueError(f"This fit from {package} is not a model that can be resampled here: {finding}. {cause}.")


def is_at_optimum(evidence: Evidence) -> bool:
    return evidence.distance <= (_SAME_DESPITE_A_CAUSE if evidence.cause else _SAME_OPTIMUM)


def adopt(evidence: Evidence, stopped_short: bool) -> None:
    """`stopped_short` vouches that the package's plain optimiser made the estimate, however far from the optimum."""
    if not evidence.same_criterion:
        raise refusal(evidence.package, "its criterion is not the plain likelihood", evidence.cause)
    if is_at_optimum(evidence):
        return
    finding = f"{evidence.distance:.2g} standard errors from the maximum"
    if evidence.cause or not stopped_short:
        raise refusal(evidence.package, f"it is {finding} of the plain likelihood", evidence.cause)
    warn(f"The {evidence.package} fit is {finding}, which is bootstrapped instead.")
