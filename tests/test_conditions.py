"""Conditions are data, as terms are. One that is added to the system, or changed in it, is heeded or declined."""

from dataclasses import dataclass, replace

import pytest
import sympy as sp
from helpers import INF, injections, surplus
from solver_models import MODELS, SOLVERS, value_by

import ruinlab
from derive.criteria.boundary import Boundary
from derive.criteria.conditions import Absorbing, Condition, Edge, Obstacle, Reflecting, Terminal, payments
from derive.criteria.conditions import injections as injecting
from derive.equations import building
from derive.equations.problem import features_of
from derive.model import elaborate
from derive.record.steps import Where

x, y, z = sp.symbols("x y z")
V, HALF = sp.Function("V")(x), sp.S.Half


@dataclass(frozen=True)
class Elastic(Condition):
    """No method knows it."""

    description = "an elastic wall"
    edge = Edge(x, sp.Integer(3))

    def residual(self, value):
        return value.diff(x) + value


STOPPING = Obstacle("sale", ((x, -x),), sp.sqrt(x), z)


@pytest.fixture
def change_conditions(monkeypatch):
    honest = building._equations

    def change(changed):
        def equations(facts, player):
            parts = honest(facts, player)
            return [
                (weight, replace(one, boundary=Boundary(changed(one.boundary.conditions)))) for weight, one in parts
            ]

        monkeypatch.setattr(building, "_equations", equations)
        monkeypatch.setattr(elaborate, "_ALIVE", {})

    return change


def halved(condition):
    """Half of what ruin pays, of what an injection costs, and of what a dividend brings."""
    if isinstance(condition, Absorbing):
        return replace(condition, payoff=condition.payoff / 2)
    return replace(condition, amount=condition.amount / 2) if isinstance(condition, Obstacle) else condition


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
@pytest.mark.parametrize("condition", [Elastic(), STOPPING], ids=["elastic", "stopping"])
def test_an_unknown_condition_is_declined_by_name(solver, condition, change_conditions):
    change_conditions(lambda conditions: (*conditions, condition))
    dynamics, keys = MODELS[solver.name]
    model = surplus(dynamics, **keys)
    assert condition.description in solver.objection(features_of(model.facts()))
    with pytest.raises(ruinlab.RuinlabError, match="no method handles") as refusal:
        ruinlab.solve(model)
    assert condition.description in str(refusal.value)


@pytest.mark.parametrize("name", ["classical", "stochastic-volatility", "storm-seasons", "merton", "dividends"])
def test_the_report_states_an_unknown_condition_and_gives_no_formula(name, change_conditions):
    change_conditions(lambda conditions: (*conditions, Elastic()))
    derivation = ruinlab.derive(ruinlab.load(name))
    assert "value" not in derivation and derivation["boundary_conditions"][-1].has(3)
    with pytest.raises(ruinlab.RuinlabError, match="an elastic wall"):
        ruinlab.solve(ruinlab.load(name))


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
def test_halved_payoffs_halve_the_value_or_are_declined(solver, change_conditions):
    dynamics, keys = MODELS[solver.name]
    before, before_error = value_by(solver, surplus(dynamics, **keys))
    change_conditions(lambda conditions: tuple(map(halved, conditions)))
    if (after := value_by(solver, model := surplus(dynamics, **keys))) is None:
        assert "does not handle" in solver.objection(features_of(model.facts()))
    else:
        assert abs(after[0] - before / 2) <= after[1] + before_error + 1e-13


@pytest.mark.parametrize("method", ["auto", "grid"])
def test_a_changed_payoff_at_the_horizon_is_heeded(method, change_conditions):
    change_conditions(lambda conditions: (Terminal(conditions[0].horizon, x**2),))
    solution = ruinlab.solve(surplus("dW", None, {"kind": "reward", "terminal": "x", "horizon": 2}), method=method)
    assert solution.value(3) == pytest.approx(11, rel=1e-4)


def test_a_payoff_after_the_horizon_of_ruin_is_declined(change_conditions):
    change_conditions(lambda conditions: (*conditions[:-1], Terminal(sp.Integer(4), HALF)))
    with pytest.raises(ruinlab.RuinlabError, match="the payoff 1/2 at the horizon"):
        ruinlab.solve(surplus("0.3*dt + dW", None, {"kind": "ruin", "horizon": 4}))


def test_each_condition_gives_its_residual():
    assert Absorbing(x, sp.S.One).residual(V) == V - 1
    assert Reflecting(y, sp.S.Zero, -1).residual(x * y**2) == 2 * x * y
    assert payments(x, None, HALF, sp.S.Zero).residual(V) == HALF - V.diff(x)
    assert injecting(x, sp.S.One, True).residual(V) == 1 + V.diff(x)
    lumps = payments(x, None, HALF, sp.S.One)
    assert lumps.residual(V) == V.subs(x, x - lumps.size) + lumps.size / 2 - 1 - V


def test_the_report_states_the_conditions_of_injections():
    below, slope, far = ruinlab.derive(surplus("0.5*dt + dW", None, injections(0.1)))["boundary_conditions"]
    assert below == Where(sp.Eq(V, V.subs(x, 0) - x), x < 0)
    assert slope.args == (sp.Subs(V.diff(x), x, 0), -1) and far.args == (V.subs(x, sp.oo), 0)


@pytest.mark.parametrize(
    ("dynamics", "is_reflected"),
    [("dW2", True), ("u*dt", True), ("(1 - y)*dt + sqrt(y)*dW2", False), ("u*y*dt", False)],
)
def test_an_end_that_some_control_could_cross_is_a_condition(dynamics, is_reflected):
    model = ruinlab.Model(
        state="x",
        dynamics="dW",
        controls={"u": [-INF, INF]},
        states={"y": {"dynamics": dynamics, "start": 1, "range": [0, INF]}},
        objective={"kind": "cost", "running": "y^2 + u^2", "discount": 0.1},
    )
    (one,) = building.system_of(model.facts()).equations
    assert one.boundary.conditions == ((Reflecting(y, sp.S.Zero, -1),) if is_reflected else ())


def test_the_extended_equations_are_each_printed_once():
    model = ruinlab.Model(
        state="x",
        dynamics="(u + sin(x))*dt + u*dW",
        controls={"u": [0, 1]},
        objective={"kind": "mean_variance", "aversion": 1, "horizon": 1},
    )
    answer = ruinlab.derive(model).text().partition("The result")[2].partition("The generator")[0]
    assert "hjb.mean" in answer and "hjb.variance" in answer and answer.count("sup") == 1
