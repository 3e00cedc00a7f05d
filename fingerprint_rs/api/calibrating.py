"""What the calibrated interval is made of, for each scheme and model."""

import warnings
from functools import cached_property

import numpy as np

from ..core import Array, one_blas_thread, warn
from ..inference.inversion import Solutions, invert
from ..models.base import Model
from ..models.capabilities import Unsuited
from ..schemes.case import simulates_units
from ..schemes.plan import Plan
from ..schemes.responses import Parametric
from .settings import Settings

MANY_UNITS = 200
"""With fewer, the resamples tell too little of the tails, so a case interval is never narrower than the model's."""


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
