"""Each combination passes the check of what defines it, and the check rejects a wrong equilibrium of each kind."""

import pytest
import sympy as sp
from criteria_models import COMMITTED, CONSISTENT, MODELS, model
from state_models import merton

import ruinlab
from derive.process.terms import Spread
from derive.trial import controls, game, moments
from verify.checks import formula

SLIGHTLY = sp.Rational(101, 100)


@pytest.fixture(autouse=True)
def few_paths(monkeypatch):
    monkeypatch.setattr(formula, "PATHS", 2000)


@pytest.mark.parametrize("name", MODELS)
def test_the_solution_and_the_module_agree_and_pass(name):
    solved, derivation = ruinlab.solve(problem := model(name)), ruinlab.derive(problem)
    check = ruinlab.check(solved, [2])
    assert check.passed and "simulation of all" in check.method
    exec(derivation.numpy(), module := {})
    value = module["_".join(["value", *problem.players[:1]])]
    assert value(2, *solved.states().values(), 0) == pytest.approx(solved.value(2), rel=1e-8)


def failures(keys, monkeypatch):
    """With a parameter that no other model has."""
    problem = ruinlab.Model(state="x", **keys | {"parameters": keys["parameters"] | {f"spoiled{id(monkeypatch)}": 1}})
    check = ruinlab.check(ruinlab.solve(problem), [2])
    return [condition.name for condition in check.conditions if not condition.holds]


def spoil_control(monkeypatch, name):
    vertex = controls.Choice._vertex
    monkeypatch.setattr(controls.Choice, "_vertex", lambda *at: vertex(*at) * (SLIGHTLY if at[2].name == name else 1))


def test_a_wrong_nash_equilibrium_is_caught(monkeypatch, no_proof):
    spoil_control(monkeypatch, "q2")
    assert failures(MODELS["a duel of investors"], monkeypatch) == ["optimality against other controls for two"]


def test_a_mild_adversary_is_caught(monkeypatch, no_proof):
    spoil_control(monkeypatch, "h")
    assert "no worse case" in failures(MODELS["robust, with a power utility"], monkeypatch)


def test_a_leader_who_misjudges_the_response_is_caught(monkeypatch, no_proof):
    lead = game.Game._lead

    def misjudged(self, setting, slopes, cost):
        lead(self, setting, {u: slope.subs(u, SLIGHTLY * u) for u, slope in slopes.items()}, cost)

    monkeypatch.setattr(game.Game, "_lead", misjudged)
    keys = MODELS["a capped price"] | {"controls": {"q": [0, 1], "eta": [0, 2]}}
    assert failures(keys, monkeypatch) == ["optimality against other controls for reinsurer, with the response"]


def test_a_wrong_variance_is_caught_by_the_equation_and_the_paths(monkeypatch, no_proof):
    applied = Spread.applied
    monkeypatch.setattr(Spread, "applied", lambda *at: applied(*at) * 2)
    found = failures(merton(CONSISTENT), monkeypatch)
    assert "the equation" in found and any(name.startswith("the simulation of variance") for name in found)


def test_a_wrong_target_is_caught(monkeypatch, no_proof):
    tidy = moments.tidy
    monkeypatch.setattr(moments, "tidy", lambda part: tidy(part) * SLIGHTLY)
    assert "the embedding" in failures(merton(COMMITTED), monkeypatch)
