"""What the commands that fit a model to a file and resample it share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd

from .. import MovingBlock, Stratified, anova, bootstrap, likelihood_ratio_test
from ..api.fits import Fit, read_model
from ..tables import Reader
from .options import read_used, take
from .output import Output, check_outputs
from .responses import read_responses


@dataclass(frozen=True)
class Job:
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
    report: Output

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Job":
        job = cls(reader=take(Reader, options), report=take(Output, options), **options)
        for source in filter(None, [job.file, job.responses]):
            check_outputs(source, job.save, job.checkpoint, job.report.plot)
        if job.null and job.anova:
            raise click.UsageError("--null tests one smaller model, and --anova each term. Give one of them.")
        if (job.null or job.anova) and (job.save or job.checkpoint or job.report.plot or job.responses):
            raise click.UsageError(
                "--save, --checkpoint, --plot and --responses are for intervals, so they cannot go with --null or "
                "--anova."
            )
        job.chosen_scheme()
        return job

    def chosen_scheme(self) -> Any:
        name = self.scheme or ("stratified" if self.strata else "moving-block" if self.block_length else None)
        if (name == "stratified") != bool(self.strata) or (self.block_length and name != "moving-block"):
            raise click.UsageError("--strata goes with --scheme stratified, and --block-length with moving-block.")
        if name in ("stratified", "moving-block"):
            return Stratified(self.strata) if self.strata else MovingBlock(self.block_length)
        return name or ("parametric" if self.null else None)

    def read(
        self, *formulas: str, values: Sequence[str | None] = (), label: str | None = None, with_dates: bool = False
    ) -> pd.DataFrame:
        every = [self.formula, *formulas, self.null]
        return read_used(self.reader, self.file, every, list(values), label, self.strata, with_dates=with_dates)

    def run(
        self,
        model: Fit,
        null: Callable[[str], Any] = str,
        derived: Any = None,
        picture: Callable[..., Any] | None = None,
    ) -> None:
        """`picture` draws the result, in place of its `plot`."""
        options: dict[str, Any] = {"scheme": self.chosen_scheme(), "method": self.method, "rng": self.seed}
        options |= {"n_jobs": self.jobs, "progress": self.progress}
        if (dropped := read_model(model).sample.n_dropped) and (
            self.null or self.anova or self.report.layout != "table"
        ):
            click.echo(f"{dropped:,} incomplete rows dropped; {model.n_obs:,} used.", err=True)
        if self.null:
            self.report.test(outcome := likelihood_ratio_test(model, null(self.null), self.resamples, **options))
            seed = outcome.seed
        elif self.anova:
            self.report.terms(table := anova(model, self.resamples, type=self.anova, **options))
            seed = table.attrs["seed"]
        else:
            level = self.report.level or 0.95
            if self.responses is not None:
                options["responses"] = read_responses(self.responses, self.reader, read_model(model))
            options |= {"level": level, "interval": self.report.interval, "checkpoint": self.checkpoint}
            result = bootstrap(model, self.resamples, derived=derived, **options)
            try:
                self.report.intervals(result, n_obs=model.n_obs)
            finally:
                if self.save:
                    result.save(self.save)
            self.report.draw(result, picture)
            seed = result.seed
        if self.seed is None and self.report.layout == "csv":
            click.echo(f"Seed: {seed}", err=True)
