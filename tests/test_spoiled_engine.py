"""The proofs and the checks must catch a fault in the engine itself, and not only a spoiled output."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from helpers import LOMAX, injections, surplus

import ruinlab
from derive.closed import rules
from derive.closed.pasting import residues
from derive.closed.rules import closed_form
from derive.errors import UnsupportedError
from derive.laws.continuous import Lomax
from derive.model import elaborate
from derive.model.structure import TIME
from derive.process.process import Process
from numeric.operators import chooser
from numeric.operators.equation import NumericEquation

ERLANG = "Gamma(shape=2, rate=2)"
PAID_AT_A_RATE = {"kind": "reward", "running": "l", "at_ruin": 0, "discount": 0.1}
# For each closed-form rule, a model that it solves. A remark may follow the name of the rule.
MODELS = {
    "Settled": lambda: ruinlab.load("classical", loading=-0.1),
    "NoRisk": lambda: surplus("(b + 0.1)*dt - b*Y*dN", None, None, {"b": [0, 1]}),
    "SingleExponential": lambda: ruinlab.load("browne"),
    "PowerOfDistance": lambda: ruinlab.load("eisenberg-schmidli-diffusion"),
    "Pasted, a normal tail": lambda: surplus("(1 + x/10)*dt + dW", None, injections(0.1)),
    "Ratio": lambda: surplus("(1 + x/10)*dt + dW1 + x/5*dW2"),
    "Pasted, by residues": lambda: ruinlab.load("classical", Y=ERLANG, discount=0.1),
    "Pasted, with interest": lambda: surplus("(1.2 + x/10)*dt - Y*dN"),
    "WienerHopf": lambda: ruinlab.load("renewal", Y=ERLANG),
    "Payouts, without a cost": lambda: ruinlab.load("dividends"),
    "PowerThenBarrier": lambda: ruinlab.load("dividends-reinsurance"),
    "FirstPassage": lambda: surplus("0.3*dt + dW", None, {"kind": "ruin", "horizon": 4}),
    "Pasted": lambda: surplus("(2 if x < 3 else 1.4)*dt - Y*dN"),
    "Threshold": lambda: surplus("(1 - l)*dt + dW", None, PAID_AT_A_RATE, {"l": [0, 0.8]}),
    "Payouts": lambda: surplus("dt + dW", None, {"kind": "dividends", "discount": 0.1, "fixed_cost": 0.2}),
}
SLIGHTLY = sp.Rational(1, 10**9)


@pytest.fixture(autouse=True)
def fresh_memory(monkeypatch):
    """What a spoiled engine derives must not be remembered for other tests, nor the other way round."""
    monkeypatch.setattr(elaborate, "_ALIVE", {})


def spoil_rule(monkeypatch, name, change):
    (rule,) = (rule for rule in rules.RULES if type(rule).__name__ == name.partition(",")[0])
    honest = rule.apply
    monkeypatch.setattr(rule, "apply", lambda *given: [change(part) for part in honest(*given)])
    monkeypatch.setattr(rules, "RULES", (rule,))


def refusal(model):
    return closed_form(model.facts()).section.refusals.get("value", "")


def test_every_rule_has_a_model():
    assert {type(rule).__name__ for rule in rules.RULES} == {name.partition(",")[0] for name in MODELS}


@pytest.mark.parametrize("name", MODELS)
def test_a_right_formula_is_proved_once(name, monkeypatch):
    spoil_rule(monkeypatch, name, lambda part: part)
    derivation = ruinlab.derive(MODELS[name]())
    (step,) = (step for step in derivation.steps if step.rule == "Substitution")
    assert step.input.rhs == derivation.result("value").shown.expr


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("spoiled", ["factor", "shift", "rate"])
def test_a_wrong_constant_is_not_published(name, spoiled, monkeypatch):
    model = MODELS[name]()
    x = sp.Symbol(model.state)

    def changed(value):
        if spoiled == "shift" or value.is_Number:
            return value + SLIGHTLY
        if spoiled == "factor":
            return value * (1 + SLIGHTLY)
        variable = TIME if value.has(TIME) else x
        return value.subs(variable, variable * (1 + SLIGHTLY))

    spoil_rule(monkeypatch, name, lambda part: replace(part, value=changed(part.value)))
    assert "the candidate does not satisfy" in refusal(model)


@pytest.mark.parametrize("name", ["SingleExponential", "PowerOfDistance", "PowerThenBarrier"])
def test_a_wrong_policy_is_not_published(name, monkeypatch):
    spoil_rule(monkeypatch, name, lambda p: replace(p, policy={u: rule * 9999 / 10000 for u, rule in p.policy.items()}))
    assert "the candidate does not satisfy" in refusal(MODELS[name]())


def test_the_value_of_a_policy_that_is_not_optimal_is_not_published(monkeypatch):
    x, b = sp.symbols("x b")
    spoil_rule(
        monkeypatch, "SingleExponential", lambda part: replace(part, value=sp.exp(-3 * x / 2), policy={b: sp.S.One})
    )
    assert "optimality" in refusal(surplus("(b - 1/4)*dt + b*dW", None, None, {"b": [0, 1]}))


def test_a_spoiled_laplace_inversion_is_not_published(monkeypatch):
    honest = residues._inverted
    monkeypatch.setattr(residues, "_inverted", lambda *given: honest(*given) * (1 + SLIGHTLY))
    spoil_rule(monkeypatch, "Pasted, by residues", lambda part: part)
    model = ruinlab.load("classical")
    assert "does not satisfy the equation" in refusal(model)
    assert not ruinlab.solve(model).method.startswith("closed")


def test_a_formula_that_holds_only_for_round_values_is_not_published(monkeypatch):
    spoil_rule(monkeypatch, "Pasted, with interest", lambda part: replace(part, value=part.value * sp.Symbol("k")))
    assert "does not satisfy" in refusal(surplus("(1.2 + x/10)*dt - k*Y*dN", {"k": 1}))


def test_a_proof_says_what_was_not_shown_by_algebra():
    def note(name):
        return next(step.note for step in ruinlab.derive(MODELS[name]()).steps if step.rule == "Substitution")

    assert "By algebra: the formula solves" in note("SingleExponential")
    assert "to 14 digits at irregular points: the formula solves" in note("Pasted, by residues")


def correlated(**objective):
    return ruinlab.Model(
        state="x",
        dynamics="1.5*dt + dW1 + 0.8*dW2 - Y*dN",
        random={"N": "Poisson(rate=1)", "Y": objective.pop("Y")},
        correlations={"W1, W2": 0.6},
        objective={"kind": "ruin", **objective},
    )


# One for each route that a check can take.
@pytest.mark.parametrize(
    "keys",
    [{"Y": ERLANG}, {"Y": "Pareto(shape=3, min=0.6)"}, {"Y": ERLANG, "discount": 0.1}, {"Y": LOMAX, "discount": 0.1}],
)
def test_a_dropped_correlation_is_caught(keys, monkeypatch):
    monkeypatch.setattr(Process, "covariance", lambda self, i, k: sum(v**2 for v in self.volatilities[i]))
    assert ruinlab.check(ruinlab.solve(correlated(**keys)), [5]).verdict == "failed"


@pytest.mark.parametrize("objective", [None, injections(0.1)])
def test_a_wrong_jump_sign_is_caught(objective, monkeypatch):
    monkeypatch.setattr("derive.equations.building.unfolded", lambda facts, sizes: [(1, [-sizes[0]])])
    model = surplus("1.5*dt + dW + Y*dN", None, objective, Y=LOMAX)
    assert ruinlab.check(ruinlab.solve(model), [1]).verdict == "failed"


def test_a_wrong_boundary_condition_is_caught(monkeypatch):
    monkeypatch.setattr("numeric.operators.equation.creeping_penalty", lambda facts: sp.Rational(999, 1000))
    check = ruinlab.check(ruinlab.solve(ruinlab.load("gerber-shiu", Y=LOMAX)), [1])
    assert [condition.name for condition in check.conditions if not condition.holds] == [
        "the boundary condition at zero"
    ]


def test_a_wrong_moment_of_a_law_is_caught(monkeypatch):
    honest = Lomax.partial_moment
    monkeypatch.setattr(Lomax, "partial_moment", lambda *given: honest(*given) * 1001 / 1000)
    check = ruinlab.check(ruinlab.solve(surplus("E(Y)*dt + sqrt(E(Y^2))*dW", Y=LOMAX)), [1])
    assert [condition.name for condition in check.conditions if not condition.holds] == [
        "the expectations in the model"
    ]


@pytest.mark.parametrize(("limit", "is_seen_by_simulation"), [(0.09, True), (0.001, False)])
def test_a_solution_of_the_equation_with_a_wrong_limit_is_caught(limit, is_seen_by_simulation):
    solution = ruinlab.solve(ruinlab.load("schmidli"))
    honest = solution.value
    solution.value = lambda x: limit + (1 - limit) * honest(x)
    check = ruinlab.check(solution, [5])
    assert [condition.name for condition in check.conditions if not condition.holds] == ["the decay at infinity"]
    assert check.rows[0].faults == ("the simulation of the policy gives another value",) * is_seen_by_simulation


@pytest.fixture
def no_grid(monkeypatch):
    """The general solver would mend what these tests spoil."""

    def refuse(*_):
        raise UnsupportedError("it is switched off.")

    monkeypatch.setattr("numeric.solvers.solve.on_grid", refuse)


def test_a_search_that_misses_the_optimum_is_refused(monkeypatch, no_grid):
    monkeypatch.setattr(chooser, "_descend", lambda cost, grid, *_: grid[-1])
    with pytest.raises(ruinlab.RuinlabError, match=r"cannot be right: at .* but b = 0.5 gives"):
        ruinlab.solve(surplus("(1.5*b - 0.1 + x/1000)*dt - b*Y*dN", None, None, {"b": [0, 1]}))


def test_a_value_above_its_own_bound_is_refused(monkeypatch, no_grid):
    honest = NumericEquation.outside
    monkeypatch.setattr(NumericEquation, "outside", lambda *given: 3 * honest(*given))
    with pytest.raises(ruinlab.RuinlabError, match="cannot be right: .* exceeds the upper bound"):
        ruinlab.solve(surplus("1.5*dt - Y*dN", None, injections(0.1), Y="Uniform(min=0, max=2)"))


def test_a_control_outside_its_bounds_is_refused(monkeypatch):
    solution = ruinlab.solve(ruinlab.load("schmidli"))
    monkeypatch.setattr(chooser.Chooser, "shown", lambda self, controls: {"b": np.full(controls[0].shape, np.inf)})
    with pytest.raises(ruinlab.RuinlabError, match=r"b = inf is not in \[0, 1\]"):
        solution.policy(1)


@pytest.mark.parametrize("top", [np.nan, 0.5])
def test_what_is_no_probability_is_refused_or_warned_of(top, no_grid):
    solution = ruinlab.solve(ruinlab.load("schmidli"))
    field = solution._function._tiers[0].iterate.field
    vars(field)["at_edges"] = field.at_edges + top
    with (
        pytest.raises(ruinlab.RuinlabError, match="not a number")
        if np.isnan(top)
        else pytest.warns(ruinlab.AccuracyWarning)
    ):
        solution.value(0)
