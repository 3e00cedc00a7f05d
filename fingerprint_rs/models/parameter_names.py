"""How the parameters of a mixed model are named for users. No other Python file spells or reads these names.

Code that needs to know what a parameter is asks the model, its `components` or its layout. The functions that *read*
names are only for models whose names were made elsewhere: by R, or by a user's family. A *place* is a position among
the names. A family's *further predictors* are those beyond the mean, such as a dispersion.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

SIGMA = "sigma"
"""The name of the residuals' standard deviation."""

_LOG_PREFIX = "log_"
"""The start of the name of a further predictor that is a logarithm."""
_SHORT_PREDICTORS = {"log_dispersion": "disp"}
"""The short names that some predictors have in the names of their coefficients, as in glmmTMB."""
_VARIANCE = re.compile(r"var_(?P<effect>.+)\|(?P<group>.+)")
"""The pattern of a variance's name, such as `var_x|g`."""


@dataclass(frozen=True)
class Component:
    """One entry of the random effects' covariance. It is a variance if both of its effects are the same."""

    group: str
    """The name of the grouping factor."""
    row_effect: str
    column_effect: str

    @property
    def is_variance(self) -> bool:
        """Tell whether the component is a variance, and not a covariance."""
        return self.row_effect == self.column_effect

    @property
    def name(self) -> str:
        """Give the component's name as a variance or a covariance, such as `var_x|g`."""
        if self.is_variance:
            return f"var_{self.row_effect}|{self.group}"
        return f"cov_{self.row_effect}.{self.column_effect}|{self.group}"

    @property
    def sd_name(self) -> str:
        """Give the component's name as a standard deviation or a correlation, such as `sd_x|g`."""
        if self.is_variance:
            return f"sd_{self.row_effect}|{self.group}"
        return f"cor_{self.row_effect}.{self.column_effect}|{self.group}"


def threshold_name(lower_level: str, upper_level: str) -> str:
    """Name the threshold between two neighbouring categories of an ordered response."""
    return f"{lower_level}|{upper_level}"


def coefficient_name(predictor: str, column: str) -> str:
    """Name a coefficient of one of a family's further predictors, such as `disp_x` or `zi_(Intercept)`."""
    prefix = _SHORT_PREDICTORS.get(predictor, predictor)
    return f"{prefix}_{column}"


def is_logarithm(predictor: str) -> bool:
    """Tell whether a family declares this further predictor to be the logarithm of a positive parameter."""
    return predictor.startswith(_LOG_PREFIX)


def constant_name(predictor: str) -> str:
    """Name a further predictor that is the same in every row. A logarithm is shown as the positive parameter."""
    return predictor.removeprefix(_LOG_PREFIX)


def read_sigmas(names: Iterable[str]) -> list[int]:
    """Find the place of any residuals' standard deviation, among names that were made elsewhere."""
    return [place for place, name in enumerate(names) if name == SIGMA]


def read_components(names: list[str]) -> dict[int, Component]:
    """Find the variance components, by their places among names that were made elsewhere.

    R names those of another package's fit as `Component.name` does, and tells nothing else about them.
    """
    matches = [_VARIANCE.fullmatch(name) for name in names]
    variances = [match for match in matches if match is not None]
    possible = {}  # Any two effects of one group may have a covariance. An effect with itself gives its variance.
    for row in variances:
        for column in variances:
            if row["group"] == column["group"]:
                component = Component(row["group"], row["effect"], column["effect"])
                possible[component.name] = component
    return {place: possible[name] for place, name in enumerate(names) if name in possible}
