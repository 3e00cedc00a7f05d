"""The paper's two applications: their data, their models, and the parameters that the tables report."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import datasets
from ..api.extremes import gev
from ..api.fits import Fit, read_model
from ..api.fitting import lmer
from ..core import Array, File
from ..engine.protocol import Surface
from ..models.base import Model
from ..models.likelihood.model import fit_function


@dataclass(frozen=True)
class Study:
    name: str
    data: pd.DataFrame
    source: str
    """For captions."""
    fit: Callable[[pd.DataFrame], Fit]
    parameters: dict[str, str]
    """From the table's labels to the model's."""

    def fitted(self) -> tuple[Model, list[int]]:
        """The model, and where the table's parameters are among its own."""
        model = read_model(self.fit(self.data))
        return model, [model.params.index.get_loc(name) for name in self.parameters.values()]

    @property
    def simulated(self) -> bool:
        return bool(self.data.attrs.get("simulated"))

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.data.to_numpy(dtype=np.float64).tobytes()).hexdigest()[:12]


def mixed(file: File | None) -> Study:
    data = datasets.simulated_sadness() if file is None else datasets.sadness(file)
    names = ["var_(Intercept)|subject", "cov_sad_lag.(Intercept)|subject", "var_sad_lag|subject"]
    parameters = dict(zip(("var_intercept", "cov", "var_slope"), names, strict=True))
    formula = "sad ~ sad_lag + (sad_lag | subject)"
    return Study("table2", data, _source(file, "sadness"), lambda d: lmer(formula, d, reml=False), parameters)


def extremes(file: File | None) -> Study:
    data = (datasets.simulated_wind() if file is None else datasets.wind(file))[["day", "wind"]]
    parameters = {"shape": "shape", "scale": "scale", "intercept": "loc_(Intercept)", "slope": "loc_day"}
    return Study("table3", data, _source(file, "wind"), lambda d: gev("wind ~ day", d), parameters)


def for_files(files: list[File]) -> tuple[Study, Study]:
    """Both studies, each from the file that is its own, or else from its simulated twin."""
    own: dict[Callable[[File | None], Study], Study] = {}
    for file in files:
        reasons = []
        for read in (mixed, extremes):
            try:
                study = read(file)
            except ValueError as error:
                reasons.append(str(error))
                continue
            if own.setdefault(read, study) is not study:
                raise ValueError("Give at most one sadness file and one KNMI file.")
            break
        else:
            raise ValueError(" Nor is it usable as wind data: ".join(reasons))
    return own.get(mixed) or mixed(None), own.get(extremes) or extremes(None)


def _source(file: File | None, kind: str) -> str:
    return f"the simulated twin of the {kind} data" if file is None else Path(file).name


def black_box(model: Model, wanted: list[int]) -> tuple[Model, Callable[[pd.DataFrame], Any]]:
    """The objective as a user's black-box likelihood, and the `wanted` parameters of `model` as derived statistics.

    The default method then pays for every evaluation as the published ones do. A black box returns nothing but its
    value, so a mixed model's sigma becomes one more coordinate, which only adds to the cost.
    """
    surface = model.case_problem().surface()
    assert isinstance(surface, Surface)
    k, n_units = len(surface.optimum), len(model.units)
    first, sizes = np.zeros(1, dtype=np.intp), model.sample.unit_sums(np.ones(model.n_obs))

    def bind(drawn: Array) -> tuple[Callable[[Array], float], None]:
        counts = np.bincount(drawn.astype(np.intp), minlength=n_units).astype(np.float64)
        evaluate = surface.bind(counts[None])

        def loglik(theta: Array) -> float:
            found = evaluate(first, theta[None, :k])[0]
            if not surface.n_profiled:
                return float(-found[0])
            ratio = (found[-1] / theta[k]) ** 2
            return float(-(found[0] + counts @ sizes * (ratio - np.log(ratio) - 1)) / 2)

        return loglik, None

    def derived(frame: pd.DataFrame) -> dict[str, Array]:
        theta = frame.to_numpy()
        params = surface.report(theta[:, :k], np.tile(theta[:, k:], surface.n_profiled))
        return {model.params.index[j]: params[:, j] for j in wanted}

    start, bounds = surface.optimum, list(surface.bounds.T)
    if surface.n_profiled:
        start = np.append(start, surface.bind(np.ones((1, n_units)))(first, start[None])[0, -1])
        bounds.append((0, None))
    return fit_function(bind, np.arange(n_units), start, None, bounds, None), derived
