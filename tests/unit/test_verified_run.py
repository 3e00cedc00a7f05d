"""A verified run, on a problem whose optima are known."""

import numpy as np
import pytest

from fingerprint_rs.engine.protocol import Cost, Draws, Fingerprinter, Fingerprints
from fingerprint_rs.engine.run import Goal, Job
from fingerprint_rs.engine.verified import VerifiedRun
from fingerprint_rs.engine.workers import Workers
from fingerprint_rs.engine.wrappers import FunctionProblem


@pytest.mark.parametrize(
    "statistics", [np.copy, np.asarray, lambda params: params[:, -1:]], ids=["copy", "same", "view"]
)
def test_the_audit_sees_a_gross_error_even_if_the_statistics_are_the_parameters_themselves(statistics):
    x, calls = np.random.default_rng(0).normal(size=(1000, 1)), []

    def optimum(row):
        """It is near the guess all through the start-up set, and far from it afterwards."""
        calls.append(row)
        return row + 1e-5 * np.sin(1000 * row) + (0.0 if len(calls) <= 50 else 0.2)

    def fingerprints(batch):
        return Fingerprints(batch, batch, np.zeros(len(batch)), np.zeros(len(batch), np.intp))

    draws = Draws(len(x), 1, lambda indices: x[indices])
    job = Job(FunctionProblem(optimum, np.zeros(1)), draws, Workers(1, False), np.random.default_rng(1))
    run = VerifiedRun(job, Fingerprinter(fingerprints, Cost(1e3, compiled=False)), None, 0.01)
    run.verify(Goal(statistics, multiples=(0,)))
    assert "far outside its error bound" in run.note
    assert run.refitted.all()
