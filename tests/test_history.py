"""A result depends on the model alone: not on the machine's load, on other threads, or on what ran before."""

import gc
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import mpmath as mp
import numpy as np
import pytest
from helpers import surplus

import ruinlab
from derive.algebra.budget import within_seconds, within_steps
from derive.closed import rules
from derive.equations.method import Feature
from derive.laws.sources import Tabulation
from derive.model import structure


def for_ever():
    mp.mp.prec = 500
    while True:
        mp.sqrt(2)


@pytest.mark.parametrize("limited", [lambda work: within_seconds(0.05, work), lambda work: within_steps(1000, work)])
def test_a_computation_that_runs_on_is_stopped_and_leaves_the_precision_alone(limited):
    precision = mp.mp.prec
    assert limited(for_ever) is None
    assert mp.mp.prec == precision


def test_a_computation_that_ends_gives_its_result():
    assert within_steps(10, lambda: 3) == 3 == within_seconds(100, lambda: 3)


@pytest.mark.skipif(not hasattr(time, "pthread_getcpuclockid"), reason="needs a processor clock for each thread")
def test_waiting_is_not_counted():
    assert within_seconds(0.1, lambda: time.sleep(0.4) or 3) == 3


def test_a_timeout_is_named_and_not_remembered(monkeypatch):
    class Endless(rules.Rule):
        name, matches, apply = "endless", lambda *_: True, lambda *_: for_ever()
        handles = set(Feature)

    model = surplus("7*dt + 3*dW")
    with monkeypatch.context() as patch:
        patch.setattr(rules, "RULES", (Endless(),))
        patch.setattr(rules, "SECONDS", 0.1)
        assert "stopped after 0.1 seconds of processor time" in ruinlab.derive(model).refusals["value"]
        assert "stopped after 0.1 seconds" in " ".join(ruinlab.solve(model).notes)
    assert ruinlab.derive(model).evaluate("value", 9) == pytest.approx(np.exp(-14))


def test_threads_leave_the_warnings_and_the_precision_alone():
    filters, precision = list(warnings.filters), mp.mp.prec

    def work(i):
        return ruinlab.check(ruinlab.solve(ruinlab.load("classical", loading=0.1 + i / 100)), [1]).passed

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(8)))
    assert (warnings.filters, mp.mp.prec) == (filters, precision)
    with pytest.warns(ruinlab.AccuracyWarning) as caught:
        ruinlab.solve(ruinlab.load("classical"), method="block-by-block", step=0.2, upper=20).value(1)
    assert caught[0].filename == __file__


def test_a_discarded_sample_is_freed():
    gc.collect()
    before = set(Tabulation.known)
    for seed in range(3):
        claims = np.random.default_rng(seed).exponential(size=500)
        ruinlab.solve(ruinlab.load("classical", Y=claims), 1e-4).value(1)
    gc.collect()
    gc.collect()
    assert set(Tabulation.known) <= before


def test_the_memory_of_a_structure_is_bounded(monkeypatch):
    monkeypatch.setattr(structure, "MOST_ENTRIES", 10)
    model = surplus("c*dt + 5*dW", {"c": 1})
    for c in range(40):
        facts = model.replace(c=c).facts()
        facts.pin(facts.structure.parameters[0])
    assert max(len(part) for part in facts.structure.memory.values() if isinstance(part, dict)) <= 11


def test_a_breakdown_is_one_clear_error(monkeypatch):
    monkeypatch.setattr("ruinlab.solution.solve", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(ruinlab.RuinlabError, match="LinAlgError.*a fault in ruinlab"):
        ruinlab.solve(ruinlab.load("classical"))
