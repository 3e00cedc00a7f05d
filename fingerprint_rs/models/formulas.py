"""Reading and checking the formulas that a model is given: one for each parameter of its family.

The *main* formula has the response, the first parameter's predictors, and any offset and random effects. A *further*
formula is one-sided, and gives the fixed effects of another parameter, such as a dispersion. A model's *label* is the
text by which its summary shows the formulas. Messages call a parameter by its `constant_name`, so that a family's
`log_dispersion` is the dispersion.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..families.base import Family
from ..formula.frame import Coding
from ..formula.syntax import Expression, column_names
from ..formula.terms import Formula, read_formula
from .parameter_names import constant_name

_MAIN = 0
"""The position of the main formula's parameter among a family's parameters."""
_FURTHER = slice(1, None)
"""The positions of the further parameters among a family's parameters."""
_MIXED_EXAMPLE = "'y ~ x + (1 | group)'"
"""The formula that an error suggests for a model that may have random effects."""
_ROWS_EXAMPLE = "'y ~ x', or 'y ~ 1'"
"""The formulas that an error suggests for a model of independent rows."""
_CONSTANT = "~1"
"""The formula of a parameter that is the same in every row."""
_ZERO_INFLATION = "zi"
"""The name of a family's parameter for extra zeros."""


@dataclass(frozen=True)
class Formulas:
    """All the formulas of one model."""

    main: Formula
    further: list[Formula] = field(default_factory=list)
    """The formulas of the further parameters, in the family's order."""
    coding: Coding = field(default_factory=Coding)
    """The record of what the original data fixed, such as the factors' levels. Making the first matrices fills it."""

    @property
    def variables(self) -> list[Expression]:
        """List the variables that a row must have in order to be used. Some may be listed more than once."""
        variables = list(self.main.variables)
        for formula in self.further:
            variables += formula.variables
        return variables

    @property
    def covariate_names(self) -> list[str]:
        """List the distinct names in the fixed effects, the offsets and the random effects, but no grouping factor."""
        variables = list(self.main.fixed.variables)
        for formula in self.further:
            variables += formula.fixed.variables
        for term in self.main.random:
            variables += term.effects.variables

        names = []
        for variable in variables:
            names += column_names(variable)
        return list(dict.fromkeys(names))


class LabelledFormulas(NamedTuple):
    """A model's formulas, with the text by which its summary shows them."""

    label: str
    formulas: Formulas


def read_mixed_formula(text: str) -> Formulas:
    """Read the only formula of a model that must have random effects."""
    main = _read_main(text, _MIXED_EXAMPLE)
    if not main.random:
        raise ValueError(f"The formula {text!r} has no random effects. Add a term such as (1 | group).")
    return Formulas(main)


def read_generalised_formulas(family: Family, text: str, further_texts: dict[str, str | None]) -> LabelledFormulas:
    """Return the label and the formulas of a model that may or may not have random effects.

    `further_texts` has formulas by the names of the family's parameters. A parameter that has none is constant.
    """
    main = _read_main(text, _MIXED_EXAMPLE)
    label = text.strip()
    if family.ordered:  # Its further parameters are the thresholds, which take no formula.
        return LabelledFormulas(label, Formulas(with_intercept(main)))

    further = []
    for parameter in family.parameters[_FURTHER]:
        name = constant_name(parameter)
        further_text = further_texts.get(parameter)
        if further_text is None:
            further.append(_read_further(name, _CONSTANT))
            continue
        formula = _read_further(name, further_text)
        further.append(formula)
        # Even a constant zero-inflation is shown, since the family has none unless it is asked for.
        if formula.fixed.terms or name == _ZERO_INFLATION:
            label += f", {name} {further_text.strip()}"
    return LabelledFormulas(label, Formulas(main, further))


def read_rows_formulas(family: Family, texts: list[str]) -> LabelledFormulas:
    """Return the label and the formulas of a model of independent rows, from a text for each parameter."""
    main_text = texts[_MAIN]
    main = _read_main(main_text, _ROWS_EXAMPLE)
    if main.random:
        raise ValueError("This model has no random effects. To resample whole groups, give clusters='column'.")
    _require_terms(main, constant_name(family.parameters[_MAIN]))

    label = main_text.strip()
    further = []
    for parameter, text in zip(family.parameters[_FURTHER], texts[_FURTHER], strict=True):
        formula = _read_further(constant_name(parameter), text)
        further.append(formula)
        if formula.fixed.terms:
            label += f", {parameter.replace('_', ' ')} {text.strip()}"
    return LabelledFormulas(label, Formulas(main, further))


def with_intercept(formula: Formula) -> Formula:
    """Give the formula an intercept. An ordered response's thresholds stand for one, whether it is written or not."""
    return replace(formula, fixed=replace(formula.fixed, intercept=True))


def _read_main(text: str, example: str) -> Formula:
    """Read a formula that must have a response. The error for one that has none shows the `example`."""
    formula = read_formula(text)
    if formula.response is None:
        raise ValueError(f"The formula {text!r} has no response. Write it as {example}.")
    return formula


def _read_further(name: str, text: str) -> Formula:
    """Read the formula of a further parameter, which errors call by this `name`."""
    formula = read_formula(text)
    if formula.response is not None or formula.fixed.offsets:
        raise ValueError(f"The formula for the {name} must be one-sided and have no offset, as in '~ x'.")
    if formula.random:
        raise ValueError(f"The formula for the {name} can have fixed effects only. Remove its random effects.")
    _require_terms(formula, name)
    return formula


def _require_terms(formula: Formula, name: str) -> None:
    """Refuse a formula that has neither an intercept nor any other fixed effect."""
    if not (formula.fixed.intercept or formula.fixed.terms):
        raise ValueError(f"The formula for the {name} has no terms. Use '~ 1' for a constant.")
