"""The checks of the further questions pass a right answer, and reject that of a nearby model."""

import pytest

import ruinlab

CASES = [
    ("classical", {"horizon": 10}, {"loading": 0.2001}),
    ("finite-horizon", {"T": 3}, {"c": 1.102}),
    ("gerber-shiu", {}, {"charge": 1.01}),
    ("renewal", {"Y": "Lomax(shape=4, scale=2)"}, {"c": 1.205}),
    ("dividends", {"delta": 0.1}, {"c": 1.502}),
    ("dividends-reinsurance", {"delta": 0.2, "b": 1}, {"sigma": 1.005}),
    ("dual", {}, {"c": 1.0001}),
    ("two-sided", {"c": 1}, {"c": 1.005}),
]


def passed_off(model, other):
    solution = ruinlab.solve(other)
    solution.model = model
    return solution


@pytest.mark.parametrize(("name", "settings", "change"), CASES)
def test_right_and_wrong(name, settings, change, first_run_only):
    model = ruinlab.load(name, **settings)
    assert ruinlab.check(ruinlab.solve(model), [0, 1]).agrees
    assert ruinlab.check(passed_off(model, model.replace(**change)), [1]).verdict == "failed"


@pytest.mark.parametrize("barrier", [1, 4])
def test_a_wrong_barrier_breaks_the_variational_inequality(barrier):
    model = ruinlab.load("dividends", delta=0.1)
    check = ruinlab.check(passed_off(model, model.replace(barrier=barrier)), [0])
    assert [condition.name for condition in check.conditions if not condition.holds] == ["the variational inequality"]


@pytest.mark.parametrize(
    ("law", "x", "closeness"), [("Gamma(shape=2, rate=2)", 40, 1e-9), ("Lomax(shape=3, scale=2)", 1e5, 1e-3)]
)
def test_asymptotes(law, x, closeness):
    derivation = ruinlab.derive(model := ruinlab.load("classical", Y=law))
    assert derivation.status("asymptote") == "approximation"
    assert derivation.evaluate("asymptote", x) == pytest.approx(ruinlab.solve(model).value(x), rel=closeness)
