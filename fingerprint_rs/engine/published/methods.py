"""The published methods as values of `method=`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...core import choice, whole_number
from ..data_fingerprints import check_fingerprint, read_fingerprint
from ..learning import check_learner, named_learner
from ..outcomes import Unavailable
from ..protocol import Surface
from ..run import Job, Run
from .runs import LearningRun, SimplexRun


@dataclass(frozen=True)
class FixedStart:
    label: str
    """ "naive" or "original"."""

    def start(self, job: Job) -> Run:
        surface = _surface(job, self.label)
        start = surface.naive if self.label == "naive" else surface.optimum
        return SimplexRun(job, surface, start)


@dataclass(frozen=True, kw_only=True)
class Published:
    """The paper's method F<g>P<p>, with options. With `bypass` above 0, its predictions are not verified.

    Parameters
    ----------
    fingerprint : {1, 2, "moments"} or callable
        g: `1` or `2` for forward differences up to that order; `"moments"`; or a function of a resampled data set.
    bypass : int
        p: how many resamples are predicted for each one that is optimised.
    learner : str or regressor
        `"lssvm"`, `"nearest"`, `"mars"`, or a scikit-learn regressor.
    simplex : {"error", "fminsearch"}
        Nelder-Mead's first simplex: `"error"` sizes it by the learner's error, and `"fminsearch"` as 5% of the start.
    newton_steps : int
        How many Newton steps polish each prediction.
    tails : bool
        Optimise after all each resample that is predicted to lie in a tail of twice an endpoint's share.

    References
    ----------
    Mestdagh, Verdonck, Duisters and Tuerlinckx (2015), Scientific Reports 5:16970.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.Published(fingerprint=2, bypass=32).label
    'F2P32'
    """

    fingerprint: int | str | Callable[[Any], Any] = 1
    bypass: int = 0
    learner: Any = "lssvm"
    simplex: str = "error"
    newton_steps: int = 0
    tails: bool = False

    def __post_init__(self) -> None:
        check_fingerprint(self.fingerprint)
        check_learner(self.learner)
        choice("simplex", self.simplex, ("error", "fminsearch"))
        whole_number("bypass", self.bypass, 0)
        whole_number("newton_steps", self.newton_steps, 0)

    @classmethod
    def named(cls, name: str) -> "Published | None":
        """The method that the paper calls by a name.

        Parameters
        ----------
        name : str
            Such as `"F2P32"`.

        Returns
        -------
        Published or None
            None if it is no such name.
        """
        match = re.fullmatch(r"F(\d+)(?:P(\d+))?", name)
        return match and cls(fingerprint=int(match[1]), bypass=int(match[2] or 0))

    @property
    def label(self) -> str:
        """Its name in the paper and in summaries."""
        of_data = isinstance(self.fingerprint, str) or callable(self.fingerprint)
        return f"F{'(data)' if of_data else self.fingerprint}P{int(self.bypass)}"

    def start(self, job: Job) -> Run:
        """Begin a run. `bootstrap` calls this.

        Parameters
        ----------
        job : Job
            The problem, its resamples and the workers.

        Returns
        -------
        Run
            It refits whatever an interval then needs.
        """
        surface, learner = _surface(job, self.label), named_learner(self.learner)
        run = LearningRun(job, surface, read_fingerprint(self.fingerprint, job), learner, self.simplex == "error")
        run.bypass(int(self.bypass), int(self.newton_steps), self.tails)
        return run


def _surface(job: Job, label: str) -> Surface:
    surface = job.problem.surface()
    if isinstance(surface, Unavailable):
        raise ValueError(f"method={label!r} does not suit this model, because {surface.reason}.")
    return surface
