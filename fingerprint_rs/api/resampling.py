"""`bootstrap`, which checks its arguments and hands them to a `BootstrapJob`.

The *scheme* says how resamples are made, and the *method* how their optima are found.
"""

from pathlib import Path
from typing import Any

from ..core import File, proportion, warn
from ..inference.intervals import read_interval
from ..inference.statistics import Derived, Statistics
from ..schemes.choice import read_scheme
from ..schemes.named_counts import in_order_of_units
from ..schemes.plan import Planner
from .bootstrap_job import BootstrapJob
from .fits import read_model
from .result import BootstrapResult
from .settings import Settings, read_resamples
from .user_resamples import UserResamples, read_user_resamples

_SEED_WITH_USER_RESAMPLES = 0
"""If the user made the resamples, the seed only picks those to audit. A fixed one makes the result reproducible."""


def bootstrap(
    model: Any,
    n_resamples: int = 2000,
    *,
    scheme: Any = None,
    method: Any = "auto",
    level: float = 0.95,
    interval: str | None = None,
    derived: Derived | None = None,
    rng: Any = None,
    counts: Any = None,
    responses: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: File | None = None,
) -> BootstrapResult:
    """Bootstrap a fitted model.

    Parameters
    ----------
    model : fitted model
        A model fitted by this package, or a fitted statsmodels result.
    n_resamples : int
        How many resamples to draw. With `counts` or `responses`, their rows decide instead.
    scheme : str or scheme, optional
        `"case"` draws the model's units with replacement, and is the default. `"parametric"` simulates responses from
        the fit, and is the default for crossed factors. There are also `"residual"`, `"semiparametric"`, `"wild"`,
        `"bayesian"`, `"two-stage"`, `"moving-block"` and `"exhaustive"`. `Stratified`, `MovingBlock`, `Wild` and
        `Parametric` take options, and `extend.Scheme` adds your own.
    method : str, Auto or Published
        `"auto"` predicts most optima and refits those that matter, until each endpoint is within 0.01 bootstrap SD of
        what refitting everything gives. `"refit"` optimises every resample. `"naive"`, `"original"` and `"F<g>P<p>"`
        are the paper's methods. `Auto(...)` and `Published(...)` take options.
    level : float
        The default confidence level of the result.
    interval : str, optional
        The result's default interval, as `confint` names them. Without it, that is `"calibrated"`, or for a scheme that
        has none, the one that covers best there.
    derived : callable, optional
        A function from a data frame of parameters to a dict of further columns, computed row by row.
    rng : int or Generator, optional
        A seed or a NumPy Generator. The seed, given or chosen, is the result's `seed`.
    counts : array_like, optional
        Resamples x units multiplicities, to use in place of random draws. A data frame's columns are matched to
        `model.units` by label, and an array's are in their order.
    responses : array_like, optional
        Resamples x rows, to use in place of simulated responses. The rows are those that the model kept, in the data's
        order. A binomial response is given as successes.
    n_jobs : int, optional
        Threads for a compiled model, by default one for each core; or processes for any other, by default none. -1 is
        every core. Results do not depend on it.
    executor : Executor or Client, optional
        A Dask client or a `concurrent.futures` executor, in place of `n_jobs`.
    progress : bool, optional
        Whether to show a progress bar. By default, only for a long run in a terminal or notebook.
    checkpoint : path, optional
        A file that keeps the work as it is done. The same call then resumes, or adds resamples to a finished run.

    Returns
    -------
    BootstrapResult
        The replicates, with `confint`, `summary`, `plot` and `save`.

    Raises
    ------
    ValueError
        If the scheme or the method does not suit the model, or the checkpoint is that of another run.

    References
    ----------
    Mestdagh, Verdonck, Duisters and Tuerlinckx (2015), Scientific Reports 5:16970.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> icc = lambda p: {"icc": p["var_(Intercept)|subject"] / (p["var_(Intercept)|subject"] + p["sigma"] ** 2)}
    >>> fr.bootstrap(model, derived=icc, rng=1).confint().index.tolist()
    ['(Intercept)', 'sad_lag', 'var_(Intercept)|subject', 'sigma', 'icc']
    """
    model = read_model(model)
    n_resamples = read_resamples(n_resamples)
    counts = in_order_of_units(model, counts)
    user_resamples = read_user_resamples(counts, responses)
    remark = ""
    if scheme is None and user_resamples is None and not model.has_units:
        scheme = "parametric"
        remark = f"The parametric scheme is this model's default, because {model.no_units}."
    planner = _chosen_scheme(scheme, user_resamples)
    seed_given = rng is not None
    if not seed_given and user_resamples is not None:
        rng = _SEED_WITH_USER_RESAMPLES
    job = BootstrapJob(
        model=model,
        scheme=planner,
        user_resamples=user_resamples,
        settings=Settings.of(method, rng, n_jobs, executor, progress),
        statistics=Statistics.of(model, derived),
        interval=None if interval is None else read_interval(interval),
        level=proportion("level", level),
        remark=remark,
    )
    if model.needs_caution:
        warn(model.caution)
    if checkpoint is None:
        return job.run(n_resamples)
    return job.run_with_checkpoint(Path(checkpoint), n_resamples, seed_given=seed_given)


def _chosen_scheme(scheme: Any, user_resamples: UserResamples | None) -> Planner:
    """Read the argument `scheme=`, which must suit any resamples that the user made."""
    if user_resamples is None:
        return read_scheme("case" if scheme is None else scheme)
    planner = read_scheme(user_resamples.default_scheme if scheme is None else scheme)
    if planner.name not in user_resamples.schemes:
        raise ValueError(
            f"{user_resamples.argument} {user_resamples.meaning}, so it cannot be used with "
            f"scheme={planner.name!r}. Leave out one of the two."
        )
    return planner
