"""The jackknife that gives the BCa interval its acceleration. It is a run of its own, which starts on first use.

It refits the model without each *group* of rows or clusters, or predicts that optimum where it can. A *run* is the
engine's work on a set of resamples, and to *verify* one is to refit those whose predictions are not good enough.
"""

from typing import NamedTuple

from ..core import Indices, Transform, one_blas_thread
from ..engine.methods import Auto
from ..engine.run import Goal, Run
from ..inference.leaving_out import JackknifeValues, LeftOut, acceleration_groups
from ..models.base import Model
from ..models.capabilities import refusing
from ..schemes.plan import Plan, numbered
from .settings import Settings

_PREDICTING_METHOD = Auto(tolerance=0.005)
"""The method of a jackknife that may predict. An error in the influence values of this share of their spread moves a
BCa endpoint by far less than 0.001 SD."""


class _Started(NamedTuple):
    """The jackknife's run, which has a resample for each group."""

    run: Run
    strata: Indices
    """Each group's stratum."""


class BcaJackknife:
    """The jackknife of a bootstrap that has this model, plan and settings."""

    def __init__(self, model: Model, plan: Plan, settings: Settings) -> None:
        self._model = model
        self._plan = plan
        self._settings = settings
        self._started: _Started | None = None

    @property
    def run(self) -> Run | None:
        """The jackknife's run, or None if it has not been asked for yet."""
        return None if self._started is None else self._started.run

    def values(self, statistics: Transform) -> JackknifeValues:
        """Give some statistics of the data without each group, after refitting what their spread needs."""
        if self._started is None:
            self._started = self._start()
        run = self._started.run
        run.verify(Goal(statistics))
        return JackknifeValues(statistics(run.params), self._started.strata)

    def _start(self) -> _Started:
        """Choose the groups and start the run. It predicts nothing if the bootstrap itself refits everything."""
        refits_all = self._settings.refits_all
        with refusing('The jackknife of a BCa interval (method="bc" needs none)'), one_blas_thread():
            groups = acceleration_groups(self._model, self._plan.strata, self._plan.block_length, refits_all=refits_all)
            problem = LeftOut.of(self._model.case_problem(), groups.of_units)
        method = self._settings.method if refits_all else _PREDICTING_METHOD
        n_groups = len(groups.strata)
        run = self._settings.aside(method).start(problem, numbered(n_groups))
        return _Started(run, groups.strata)
