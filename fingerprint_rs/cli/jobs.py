"""What `lmer`, `glmer`, `gev` and `gpd` share: reading the data, resampling the fitted model, and reporting.

A job gives intervals, or else tests: of one smaller model, whose formula is `null`, or of each term, by the type of
analysis of variance in `anova`. A *scheme* is a way of drawing resamples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd

from .. import MovingBlock, Stratified, anova, bootstrap, likelihood_ratio_test
from ..api.fits import Fit, read_model
from ..tables.reader import Reader
from .columns import OptionValues, read_used_columns
from .options import DEFAULT_LEVEL, take
from .output import Drawing, Report, check_outputs, print_dropped_rows
from .responses import read_responses


@dataclass(frozen=True)
class Job:
    """One run of `lmer`, `glmer`, `gev` or `gpd`.

    Each field other than `reader` and `report` is the command's argument or option with the same name.
    """

    file: str
    formula: str
    resamples: int
    seed: int | None
    scheme: str | None
    strata: str | None
    block_length: int | None
    responses: str | None
    method: str
    null: str | None
    anova: int | None
    save: Path | None
    checkpoint: Path | None
    jobs: int | None
    progress: bool | None
    reader: Reader
    """The options for reading files."""
    report: Report
    """The options for printing and plotting the result."""

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Job":
        """Return the job for the values of `job_options`. Options that clash are refused here, before any work."""
        reader = take(Reader, options)
        report = take(Report, options)
        job = cls(reader=reader, report=report, **options)
        job._check()
        return job

    @property
    def is_test(self) -> bool:
        """Whether the job tests terms, in place of giving intervals."""
        if self.null:
            return True
        return self.anova is not None

    def read(
        self,
        *,
        formulas: OptionValues = (),
        variables: OptionValues = (),
        labels: OptionValues = (),
        with_dates: bool = False,
    ) -> pd.DataFrame:
        """Return the columns that the job uses. The arguments add the command's own, as in `read_used_columns`."""
        return read_used_columns(
            self.reader,
            self.file,
            formulas=[self.formula, *formulas, self.null],
            variables=variables,
            labels=[*labels, self.strata],
            with_dates=with_dates,
        )

    def run(
        self,
        model: Fit,
        *,
        fit_null: Callable[[str], Fit] | None = None,
        derived: Any = None,
        drawing: Drawing | None = None,
    ) -> None:
        """Resample the model, and print its intervals or its tests.

        `fit_null` fits the formula of `--null`, for a model that needs more than a formula. `derived` is the argument
        of `bootstrap`, and `drawing` takes the place of the result's own plot.
        """
        # The printed table of intervals tells of dropped rows itself.
        if self.is_test or self.report.layout != "table":
            print_dropped_rows(model)
        if self.null:
            null_model = self.null if fit_null is None else fit_null(self.null)
            seed = self._test_null_model(model, null_model)
        elif self.anova is not None:
            seed = self._test_each_term(model, self.anova)
        else:
            seed = self._give_intervals(model, derived, drawing)
        if self.seed is None and self.report.layout == "csv":  # CSV has no place for the seed that was chosen.
            click.echo(f"Seed: {seed}", err=True)

    def _check(self) -> None:
        """Refuse outputs that cannot be written, and options that do not go together."""
        outputs = [self.save, self.checkpoint, self.report.plot]
        check_outputs(self.file, *outputs)
        if self.responses:
            check_outputs(self.responses, *outputs)
        if self.null and self.anova is not None:
            raise click.UsageError("--null tests one smaller model, and --anova each term. Give one of them.")
        has_output = any(path is not None for path in outputs)
        if self.is_test and (has_output or self.responses):
            raise click.UsageError(
                "--save, --checkpoint, --plot and --responses are for intervals, so they cannot go with --null or "
                "--anova. Run the test as a command of its own."
            )
        scheme_name = self._scheme_name()
        is_stratified = scheme_name == "stratified"
        lacks_strata = is_stratified and not self.strata
        has_stray_strata = bool(self.strata) and not is_stratified
        has_stray_block_length = self.block_length is not None and scheme_name != "moving-block"
        if lacks_strata or has_stray_strata or has_stray_block_length:
            raise click.UsageError("--strata goes with --scheme stratified, and --block-length with moving-block.")

    def _scheme_name(self) -> str | None:
        """Return the scheme that the options name or imply, or None for the library's default."""
        if self.scheme:
            return self.scheme
        if self.strata:
            return "stratified"
        if self.block_length is not None:
            return "moving-block"
        if self.null:
            return "parametric"
        return None

    def _scheme(self) -> Stratified | MovingBlock | str | None:
        """Return the argument `scheme` for the library."""
        if self.strata:
            return Stratified(self.strata)
        scheme_name = self._scheme_name()
        if scheme_name == "moving-block":
            return MovingBlock(self.block_length)
        return scheme_name

    def _resampling_arguments(self) -> dict[str, Any]:
        """Return the arguments that `bootstrap` and both kinds of test share."""
        return {
            "scheme": self._scheme(),
            "method": self.method,
            "rng": self.seed,
            "n_jobs": self.jobs,
            "progress": self.progress,
        }

    def _test_null_model(self, model: Fit, null_model: Fit | str) -> int | None:
        """Print the likelihood-ratio test against a smaller model or its formula, and return the seed that it used."""
        test = likelihood_ratio_test(model, null_model, self.resamples, **self._resampling_arguments())
        self.report.print_test(test)
        return test.seed

    def _test_each_term(self, model: Fit, anova_type: int) -> int | None:
        """Print a test of each fixed term, and return the seed that they used."""
        table = anova(model, self.resamples, type=anova_type, **self._resampling_arguments())
        self.report.print_terms(table)
        return table.attrs["seed"]

    def _give_intervals(self, model: Fit, derived: Any, drawing: Drawing | None) -> int | None:
        """Bootstrap the model, then print, save and plot the result. Return the seed that it used."""
        responses = None
        if self.responses is not None:
            responses = read_responses(self.responses, self.reader, read_model(model))
        level = DEFAULT_LEVEL if self.report.level is None else self.report.level
        result = bootstrap(
            model,
            self.resamples,
            derived=derived,
            responses=responses,
            level=level,
            interval=self.report.interval,
            checkpoint=self.checkpoint,
            **self._resampling_arguments(),
        )
        # The result is saved even if printing fails, so that the resamples are not lost.
        try:
            self.report.print_intervals(result, n_obs=model.n_obs)
        finally:
            if self.save is not None:
                result.save(self.save)
        self.report.draw(result, drawing)
        return result.seed
