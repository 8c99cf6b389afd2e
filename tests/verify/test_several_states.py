"""Each model of several states is confirmed by the check, and the check rejects wrong answers."""

import dataclasses

import numpy as np
import pytest
import sympy as sp
from state_models import MODELS, heston, model, regime_ruin

import ruinlab
from derive.closed import regimes
from derive.equations import building
from derive.process.terms import Derivative
from ruinlab.api import as_claimed
from verify.checks import formula


@pytest.fixture(autouse=True)
def few_paths(monkeypatch):
    monkeypatch.setattr(formula, "PATHS", 2000)


@pytest.mark.parametrize("name", MODELS)
def test_the_solution_the_formula_and_the_module_agree_and_pass(name):
    solution, derivation = ruinlab.solve(model(name)), ruinlab.derive(model(name))
    x = solution.default_points()[1]
    assert ruinlab.check(solution, [x]).passed
    rest = [*solution.states().values(), 0][: len(derivation["value"].variables) - 1]
    assert abs(derivation.evaluate("value", x, *rest) - solution.value(x)) <= solution.error(x)
    exec(derivation.numpy(), module := {})
    assert module["value"](x, *rest) == pytest.approx(solution.value(x), rel=1e-8)
    assert r"\begin{document}" in derivation.latex()


def failures(check):
    return " ".join([*(row.findings for row in check.rows), *(c.name for c in check.conditions if not c.holds)])


def test_a_lost_cross_term_is_caught(monkeypatch):
    at_values = building._at_values

    def without_cross_terms(facts, term):
        if not (isinstance(term, Derivative) and len(set(term.variables)) == 2):
            yield from at_values(facts, term)

    monkeypatch.setattr(building, "_at_values", without_cross_terms)
    found = failures(ruinlab.check(ruinlab.solve(ruinlab.Model(state="x", **heston("+ 0.13*dt", m=0.5))), [1]))
    assert "equation is not satisfied" in found and "optimality" in found


def test_a_wrong_number_is_caught_by_the_formula_and_by_the_paths():
    claimed, points = as_claimed(ruinlab.solve(model("Vasicek")), [1], 0)
    wrong = dataclasses.replace(claimed, _value=lambda *at, **given: 1.2 * claimed._value(*at, **given))
    found = failures(formula.check_formulas(wrong, points, lambda _: None))
    assert "exceeds the tolerance" in found and "the simulation" in found


def test_a_wrong_policy_is_caught():
    claimed, points = as_claimed(ruinlab.solve(model("Vasicek")), [1], 0)
    wrong = dataclasses.replace(
        claimed, _policy=lambda *at, **given: {"pi": 1.001 * claimed._policy(*at, **given)["pi"]}
    )
    assert "policy's agreement" in failures(formula.check_formulas(wrong, points, lambda _: None))


def test_a_wrong_terminal_value_is_caught(monkeypatch, no_proof):
    from derive.trial import reduction

    matched = reduction.terminal_values
    monkeypatch.setattr(
        reduction, "terminal_values", lambda *a: {c: v + sp.Rational(1, 10**6) for c, v in matched(*a).items()}
    )
    check = ruinlab.check(ruinlab.solve(ruinlab.Model(state="x", **heston("+ 0.14*dt", m=0.5))), [1])
    assert failures(check).strip() == "the condition at the horizon"


def test_simulate_follows_the_given_state():
    solution = ruinlab.solve(ruinlab.load("storm-seasons"))
    run = ruinlab.simulate(solution, 1, paths=3000, given={"i": 2}, keep=2)
    assert abs(run.estimate - solution.value(1, given={"i": 2})) < 4 * run.standard_error + run.bias
    assert abs(run.estimate - solution.value(1)) > 4 * run.standard_error + run.bias
    assert len(run.samples) == 2 and np.all(np.diff(run.samples[0][0]) >= 0)


def test_two_claims_in_one_jump_leave_the_check_inconclusive():
    claims = {"N": "Poisson(rate=1)", "Y": "Exponential(mean=0.2)", "Z": "Exponential(mean=0.1)"}
    check = ruinlab.check(ruinlab.solve(ruinlab.Model(state="x", **heston("- (Y + Z)*dN", random=claims, m=0.5))), [1])
    assert check.verdict == "inconclusive" and "simulation of all" in check.method


def test_wrong_modes_are_caught(monkeypatch, no_proof):
    add_mean = regimes._FirstOrder._add_mean

    def of_larger_claims(self, value, transform, s):
        return add_mean(self, value, transform.subs(s, s * sp.Rational(101, 100)), s)

    monkeypatch.setattr(regimes._FirstOrder, "_add_mean", of_larger_claims)
    solution = ruinlab.solve(ruinlab.Model(state="x", **regime_ruin("(c[i] + 1)*dt - Y*dN")))
    assert "equation is not satisfied" in failures(ruinlab.check(solution, [1]))
