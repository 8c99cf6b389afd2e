"""The benchmarks' jobs and baselines are right. Nothing is timed here."""

import numpy as np
import pytest
import sympy as sp

from benchmarks import baselines
from benchmarks.jobs import JOBS
from derive.model.facts import Facts


@pytest.mark.parametrize("name", JOBS)
def test_a_new_value_needs_no_algebra(name, monkeypatch):
    (run := JOBS[name].timed())()
    for owner, method in ((Facts, "at_values"), (sp, "lambdify"), (sp, "factor"), (sp.Expr, "diff")):
        monkeypatch.setattr(owner, method, lambda *_, method=method, **__: pytest.fail(f"{method} was called"))
    value, error = run()
    assert error.max() <= JOBS[name].tol * max(value[0], 1)


def test_the_upwind_baseline_reaches_the_tolerance():
    entry = baselines.policy_iteration(JOBS["F"])
    assert entry.values[[0, 15, 30]] == pytest.approx([1.3615712866, 0.74194517632, 0.35456696056], abs=1.3e-5)
    assert np.all(np.diff(entry.values) < 1e-9)
