"""What the calibrated interval is made of, for each scheme and model."""

import warnings
from functools import cached_property

import numpy as np

from ..core import Array, one_blas_thread, warn
from ..inference.inversion import Solutions, invert
from ..models.base import Model
from ..models.capabilities import Unsuited
from ..models.mixed.model import MixedModel
from ..models.regression.extremes import GEVModel
from ..schemes.case import simulates_units
from ..schemes.plan import Plan
from ..schemes.responses import Parametric
from .settings import Settings

MANY_UNITS = 200
"""With fewer, the resamples tell too little of the tails, so a case interval is never narrower than the model's."""

# Up to these sizes, 95% percentile intervals held the truth less than about 93% of the time. See docs/choosing.md.
_FEW_CLUSTERS, _FEW_SIMULATED_CLUSTERS, _FEW_MAXIMA, _FEW_UNITS = 100, 50, 200, 30


def advice(model: Model, plan: Plan) -> str:
    """For the summary, where the percentile interval is known to be too narrow."""
    count, name = len(model.units), model.sample.unit_name
    most = _FEW_MAXIMA if isinstance(model, GEVModel) else _FEW_UNITS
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

    @property
    def applies(self) -> bool:
        if (model := self.model) is None:
            return False
        plan = self.plan
        whole = plan.draws_cases and plan.strata is None and not model.case_note
        return plan.simulate is not None or (whole and len(model.units) < MANY_UNITS and simulates_units(model))

    @cached_property
    def params(self) -> Array | None:
        """A row for each resample, if there are any."""
        if not self.applies:
            return None
        try:
            found = self._solve()
        except Unsuited as error:
            self.note = (
                f"The calibrated interval could not use the model's own simulations, because {error.reason}. With few "
                "clusters or rows it may be too narrow."
            )
            warn(self.note)
            return None
        self.n_evaluations = int(found.evaluations.sum())
        if lost := int(np.isnan(found.params).all(axis=1).sum()):
            self.note = f"{lost:,} of the calibrated interval's {len(found.params):,} simulations could not be fitted."
            warn(self.note)
        return found.params

    @one_blas_thread()
    def _solve(self) -> Solutions:
        assert self.model is not None
        plan = self.plan
        if plan.simulate is None:
            with warnings.catch_warnings(action="ignore"):
                plan = Parametric().plan(self.model, plan.draws.n_resamples, self.settings.key)
        return invert(plan.problem_of(self.model), plan, self.settings.workers)
