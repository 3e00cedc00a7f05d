"""The warnings that a report gives as more of its resamples are refitted."""

from types import SimpleNamespace

import pytest

from fingerprint_rs.engine.outcomes import Failed, Warned, all_ok
from fingerprint_rs.inference.report import Heading, Report


def test_a_later_failure_is_told_of_after_a_warning(monkeypatch):
    monkeypatch.setattr("fingerprint_rs.inference.report.verified_endpoints", lambda replicates, request: None)
    status = all_ok(10)
    replicates = SimpleNamespace(n_exact=5, state=SimpleNamespace(status=status))
    report = Report(replicates, level=0.95, interval="percentile", seed=1, heading=Heading([], "10 resamples"))

    status[0] = Warned("it stopped early")
    with pytest.warns(UserWarning, match="gave a warning"):
        report.endpoints(report.request())

    status[1] = Failed("it did not converge")
    replicates.n_exact += 1
    with pytest.warns(UserWarning, match="failed") as caught:
        report.endpoints(report.request())
    assert len(caught) == 1
