"""The paper's two applications: their data, their models, and the parameters that the tables report.

Where no file is given, a study uses the simulated *twin* of its data, which ships with the package.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import datasets
from ..api.extremes import gev
from ..api.fits import Fit, read_model
from ..api.fitting import lmer
from ..core import File
from ..models.base import Model

_DIGEST_LENGTH = 12  # This many hexadecimal digits of the data's hash go into a folder's name.


class FittedStudy(NamedTuple):
    """A study's model, fitted to its data."""

    model: Model
    wanted: list[int]
    """The positions of the table's parameters among the model's."""


@dataclass(frozen=True)
class Study:
    """One of the two applications, on one set of data."""

    name: str
    """The paper's table, "table2" or "table3", after which the files are named."""
    data: pd.DataFrame
    source: str
    """A phrase for captions that says where the data came from."""
    fit: Callable[[pd.DataFrame], Fit]
    """The function that fits the study's model to its data."""
    parameters: dict[str, str]
    """The model's name for each parameter, by its label in the table."""

    def fitted(self) -> FittedStudy:
        """Fit the model, and find the table's parameters among its own."""
        model = read_model(self.fit(self.data))
        positions = [model.params.index.get_loc(name) for name in self.parameters.values()]
        return FittedStudy(model, positions)

    @property
    def is_simulated(self) -> bool:
        """Whether the data is the twin."""
        return bool(self.data.attrs.get("simulated"))

    @property
    def digest(self) -> str:
        """A short hash of the data, which tells its saved runs from those of other data."""
        content = self.data.to_numpy(dtype=np.float64).tobytes()
        return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]


def mixed(file: File | None) -> Study:
    """Return the study of Table 2: the covariance of the random effects in a mixed model of sadness."""
    return Study(
        name="table2",
        data=datasets.simulated_sadness() if file is None else datasets.sadness(file),
        source=_describe_source(file, "sadness"),
        fit=partial(lmer, "sad ~ sad_lag + (sad_lag | subject)", reml=False),
        parameters={
            "var_intercept": "var_(Intercept)|subject",
            "cov": "cov_sad_lag.(Intercept)|subject",
            "var_slope": "var_sad_lag|subject",
        },
    )


def extremes(file: File | None) -> Study:
    """Return the study of Table 3: a GEV for each day's highest wind, with a trend in its location."""
    data = datasets.simulated_wind() if file is None else datasets.wind(file)
    return Study(
        name="table3",
        data=data[["day", "wind"]],
        source=_describe_source(file, "wind"),
        fit=partial(gev, "wind ~ day"),
        parameters={"shape": "shape", "scale": "scale", "intercept": "loc_(Intercept)", "slope": "loc_day"},
    )


class BothStudies(NamedTuple):
    """The paper's two applications."""

    mixed: Study
    extremes: Study


def for_files(files: list[File]) -> BothStudies:
    """Return the mixed study and that of extremes, each on whichever of the files is its own, or else on its twin."""
    studies = {}
    for file in files:
        study = _study_of(file)
        if study.name in studies:
            raise ValueError("Give at most one sadness file and one KNMI file.")
        studies[study.name] = study
    mixed_study = studies["table2"] if "table2" in studies else mixed(None)
    extremes_study = studies["table3"] if "table3" in studies else extremes(None)
    return BothStudies(mixed_study, extremes_study)


def _study_of(file: File) -> Study:
    """Return the study that can read this file. If neither can, give the reasons of both."""
    try:
        return mixed(file)
    except ValueError as error:
        why_not_sadness = str(error)
    try:
        return extremes(file)
    except ValueError as error:
        advice = "Give the published sadness file or a KNMI daily file, or give none to use simulated data."
        raise ValueError(f"{why_not_sadness} Nor is it usable as wind data: {error} {advice}") from None


def _describe_source(file: File | None, topic: str) -> str:
    """Say for a caption where the data came from."""
    return f"the simulated twin of the {topic} data" if file is None else Path(file).name
