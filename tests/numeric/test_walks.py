"""Discrete time: the random walk's formulas, Compound totals, and the solvers for continuous laws."""

import math

import numpy as np
import pytest
from scipy import stats

import ruinlab
from numeric.solvers.discrete.in_steps import InSteps

X = np.array([0, 0.3, 1, 4])


def walk(step, objective=None, **random):
    return ruinlab.Model(state="x", step=step, random=random, objective={"kind": "ruin", **(objective or {})})


@pytest.mark.parametrize(
    "model",
    [
        walk("x + 1.2 - B*Y", Y="Exponential(mean=3)", B="Discrete(values=[0, 1], probabilities=[0.7, 0.3])"),
        walk("x + 2 - Y", Y="Geometric(mean=1.5)"),
        walk("x + 2 - Y", {"ruined": "x <= 0"}, Y="Geometric(mean=1.5)"),
        walk("x + 0.2 - Y", Y="Discrete(values=[0, 0.1, 0.5], probabilities=[0.5, 0.3, 0.2])"),
        walk("x + 3 - Y", {"ruined": "x <= 0"}, Y="Discrete(values=[0, 4], probabilities=[0.5, 0.5])"),
    ],
)
def test_the_formula_lies_within_the_bracket(model):
    solution, (low, high) = ruinlab.solve(model), InSteps(model.facts(), 0.02).bounds(X)
    assert solution.method.startswith("closed form") and np.all(
        (low <= solution.value(X)) & (solution.value(X) <= high)
    )
    assert [ruinlab.derive(model).evaluate("value", x) for x in X] == pytest.approx(solution.value(X), rel=1e-12)


@pytest.mark.parametrize("law", ["Normal(mean=1, sd=0.5)", "Lomax(shape=2.5, scale=1.5)"])
def test_collocation_lies_within_the_bracket(law):
    solution = ruinlab.solve(walk("1.05*x + 0.95 - Y", {"horizon": 6}, Y=law), 0.01)
    low, high = solution.bracket(X[:3])
    assert solution.method == "collocation" and np.all((low < solution.value(X[:3])) & (solution.value(X[:3]) < high))


def test_interest_without_a_net_profit_passes_its_check():
    assert ruinlab.check(ruinlab.solve(walk("1.2*x + 0.9 - Y", Y="Erlang(shape=2, rate=2)")), [1]).passed


def test_a_compound_total_has_its_law_and_its_moments():
    total = "Compound(count=Binomial(trials=4, probability=0.3), claim=Exponential(mean=1))"
    solution = ruinlab.solve(walk("x - S", {"horizon": 1}, S=total))
    tail = sum(stats.binom(4, 0.3).pmf(n) * stats.gamma(n).sf(2) for n in range(1, 5))
    assert abs(solution.value(2) - tail) <= solution.error(2)
    assert ruinlab.derive(walk("x - S^2", S=total)).evaluate("mean_loss") == pytest.approx(1.2 + 0.84 + 1.2**2)


def test_claims_alone_are_the_same_in_continuous_and_in_discrete_time():
    claims = "Discrete(values=[1, 2.5], probabilities=[0.7, 0.3])"
    monthly = walk("x - S", {"horizon": 1}, S=f"Compound(count=Poisson(rate=2), claim={claims})")
    random = {"N": "Poisson(rate=1)", "Y": claims}
    fund = ruinlab.Model(state="x", dynamics="-Y*dN", random=random, objective={"kind": "ruin", "horizon": 2})
    assert ruinlab.solve(fund).value(X) == pytest.approx(ruinlab.solve(monthly).value(X), abs=1e-12)
    assert ruinlab.solve(fund).value(0) == pytest.approx(1 - math.exp(-2))


def test_a_walk_that_stops_at_a_target():
    model = walk(
        "x + (B if x < 6 else 0)", {"ruined": "x <= 0"}, B="Discrete(values=[-1, 1], probabilities=[0.5, 0.5])"
    )
    assert ruinlab.solve(model).value([1, 4, 7]) == pytest.approx([5 / 6, 2 / 6, 0])


def test_a_long_horizon_by_the_reflection_principle():
    model = walk("x + B", {"ruined": "x <= 0", "horizon": 3001}, B="Discrete(values=[-1, 1], probabilities=[0.5, 0.5])")
    assert ruinlab.solve(model).value(10) == pytest.approx(2 * stats.binom(3001, 0.5).cdf(1495), rel=1e-10)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("Erlang(shape=1.5, rate=1)", "whole number"),
        ("Compound(count=Gamma(shape=1, rate=1), claim=Constant(value=1))", "count"),
    ],
)
def test_refusals(law, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        walk("x + 1 - Y", Y=law)


def test_a_tail_written_with_erfc_is_light():
    model = ruinlab.load("classical", Y="Custom(tail=erfc(y - 1)/erfc(-1))", loading=0.1)
    assert ruinlab.derive(model).evaluate("adjustment_coefficient") == pytest.approx(0.12814849712298315, rel=1e-9)


def test_a_compound_total_in_a_large_unit_of_money():
    def coefficient(unit):
        model = walk(f"x + {3 * unit} - S", S=f"Compound(count=Poisson(rate=2), claim=Constant(value={unit}))")
        return ruinlab.derive(model).evaluate("adjustment_coefficient") * unit

    assert coefficient(10**8) == pytest.approx(coefficient(1), rel=1e-12)
