"""What the calibrated interval is made of, for each scheme and model."""

import warnings
from functools import cached_property

import numpy as np

from ..core import Array, one_blas_thread, warn
from ..inference.inversion import Solutions, invert
from ..models.base import Model
from ..models.capabilities import Unsuited
from ..models.mixed.model import MixedModel
from ..models.regression.extremes import ExtremesModel
from ..schemes.case import simulates_units
from ..schemes.plan import Plan
from ..schemes.responses import Parametric
from .settings import Settings

MANY_UNITS = 200
"""With fewer, the resamples tell too little of the tails, so a case interval is never narrower than the model's."""
_UNSOLVED, _HARMLESS = 1.0, 0.005  # A miss, in standard errors; and a share of the simulations.

# The first two rest on the study in docs/choosing.md. It has no more than 100 maxima, and the last is the usual advice.
_FEW_CLUSTERS, _FEW_SIMULATED_CLUSTERS, _FEW_MAXIMA, _FEW_UNITS = 100, 50, 200, 30


def advice(model: Model, plan: Plan) -> str:
    """For the summary, where the percentile interval is known to be too narrow."""
    count, name = model.evidence
    most = _FEW_MAXIMA if isinstance(model, ExtremesModel) else _FEW_UNITS
    if clustered := bool(model.components.variances):
        most = _FEW_CLUSTERS if plan.simulate is None else _FEW_SIMULATED_CLUSTERS
    if clustered and isinstance(model, MixedModel) and not plan.draws_cases:
        count, name = min((len(each.labels), f"levels of {each.name}") for each in model.groupings)
    if count > most:
        return ""
    where = "" if plan.draws_cases or plan.simulate else " of the case or parametric scheme"
    text = (
        f'With {count} {name}, percentile intervals tend to be too narrow. The "calibrated" ones{where} cover better.'
    )
    return text + "\nIf the random effects are skewed, even those fall short." * clustered


class Inversion:
    """The solutions for one bootstrap, found when they are first needed."""

    def __init__(self, model: Model | None, plan: Plan, settings: Settings) -> None:
        self.model, self.plan, self.settings = model, plan, settings.aside(None)
        self.n_evaluations, self.note = 0, ""

    @cached_property
    def params(self) -> Array | None:
        """A row for each resample, if there are any."""
        if (model := self.model) is None:
            return None
        few = self.plan.draws_cases and model.evidence[0] < MANY_UNITS
        if self.plan.simulate is None and not (few and (simulates_units(model) or model.components.variances)):
            return None
        try:
            found = self._solve(model)
        except Unsuited as error:
            self._caution(
                f"The calibrated interval could not use the model's own simulations, because {error.reason}. With few "
                "clusters or rows it may be too narrow."
            )
            return None
        self.n_evaluations = int(found.evaluations.sum())
        if (lost := int(np.sum(~(found.misses < _UNSOLVED)))) > _HARMLESS * len(found.misses):
            self._caution(
                f"{lost:,} of the calibrated interval's {len(found.misses):,} simulations could not be fitted, or "
                "brought to the estimate. Its endpoints may be wrong."
            )
        return found.params

    def _caution(self, note: str) -> None:
        self.note = note
        warn(note)

    @one_blas_thread()
    def _solve(self, model: Model) -> Solutions:
        plan = self.plan
        if plan.simulate is None:
            if model.case_note:
                raise Unsuited("they vary what the resamples hold fixed")
            with warnings.catch_warnings(action="ignore"):
                plan = Parametric().plan(model, plan.draws.n_resamples, self.settings.key)
        return invert(plan.problem_of(model), plan, self.settings.workers)
