"""The methods of Mestdagh et al. (2015) as values of `method=`.

The paper has four options, each of which searches by Nelder-Mead:

1. `NAIVE` starts each search at a fixed point.
2. `ORIGINAL` starts it at the original optimum.
3. `Published` with a bypass of 0 starts it at the optimum that is predicted from the resample's fingerprint.
4. `Published` with a bypass of p also accepts p predictions, with no search, for each resample that it optimises.

Checkpoints store each method's label and fields, so their names must not change.
"""

import re
from dataclasses import dataclass

from ...core import choice, whole_number
from ..data_fingerprints import FingerprintOption, check_fingerprint, read_fingerprint
from ..learning import Regressor, check_learner, named_learner
from ..outcomes import Unavailable
from ..protocol import Surface
from ..run import Job, Run
from .runs import LearningRun, SimplexRun


@dataclass(frozen=True)
class FixedStart:
    """A method that starts every search at one point. There are two, `NAIVE` and `ORIGINAL`."""

    label: str
    """The method's name, as a value of `method=` and in summaries."""

    def start(self, job: Job) -> Run:
        """Begin a run, which optimises every resample once an interval is asked for."""
        surface = _surface(job, self.label)
        start = surface.naive if self == NAIVE else surface.optimum
        return SimplexRun(job, surface, start)


NAIVE = FixedStart("naive")
ORIGINAL = FixedStart("original")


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

    fingerprint: FingerprintOption = 1
    bypass: int = 0
    learner: str | Regressor = "lssvm"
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
        """Return the method that the paper calls by a name.

        Parameters
        ----------
        name : str
            The paper's name for a method, such as `"F2P32"`.

        Returns
        -------
        Published or None
            The method, or None if the name is not of that form.
        """
        match = re.fullmatch(r"F(?P<order>\d+)(P(?P<bypass>\d+))?", name)
        if match is None:
            return None
        order = int(match["order"])
        if match["bypass"] is None:
            return cls(fingerprint=order)
        return cls(fingerprint=order, bypass=int(match["bypass"]))

    @property
    def label(self) -> str:
        """The method's name in the paper and in summaries."""
        is_of_data = isinstance(self.fingerprint, str) or callable(self.fingerprint)
        order = "(data)" if is_of_data else self.fingerprint
        return f"F{order}P{int(self.bypass)}"

    def start(self, job: Job) -> Run:
        """Begin a run. `bootstrap` calls this.

        Parameters
        ----------
        job : Job
            The problem, its resamples and the workers.

        Returns
        -------
        Run
            The run, in which every resample has been optimised or predicted.
        """
        surface = _surface(job, self.label)
        learner = named_learner(self.learner)
        fingerprint = read_fingerprint(self.fingerprint, job)
        run = LearningRun(
            job, surface, fingerprint, learner, simplex_from_error=self.simplex == "error", refits_tails=self.tails
        )
        run.bypass(ratio=int(self.bypass), newton_steps=int(self.newton_steps))
        return run


def _surface(job: Job, label: str) -> Surface:
    """Return the problem's bare objective, or raise an error that says why the method of this label cannot have it."""
    surface = job.problem.surface()
    if isinstance(surface, Unavailable):
        raise ValueError(
            f"method={label!r} does not suit this model, because {surface.reason}. Leave `method` at its default."
        )
    return surface
