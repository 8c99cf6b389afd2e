from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from helpers import INF, LOMAX, injections, surplus, utility

import ruinlab
from ruinlab.api import as_claimed
from ruinlab.reports.numbers import check_text
from verify.checks.formula import check_formulas
from verify.simulation.simulator import Simulator


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda: surplus("1.5*dt - Y*dN"), np.exp(-1 / 3) / 1.5),
        (lambda: surplus("0.5*dt + dW"), np.exp(-1)),
        (lambda: surplus("0.5*dt + dW", None, injections(0)), np.exp(-1)),
        (lambda: surplus("dW", None, {"kind": "ruin", "discount": 0.5}), np.exp(-1)),
        (lambda: surplus("0.1*x*dt + 0.2*x*dW", None, utility("log(x)")), 0.16),
    ],
)
def test_simulation_meets_known_values(model, truth):
    run = ruinlab.simulate(model(), 1, paths=40_000)
    assert abs(run.estimate + run.bias - truth) < 4 * run.total_error and 0 <= run.bias < 0.02 * truth


def test_simulation_is_seeded_and_returns_paths():
    first, second = (ruinlab.simulate(ruinlab.load("classical"), 2, paths=200, seed=5, keep=3) for _ in range(2))
    assert first.estimate == second.estimate and len(first.samples) == 3
    times, surplus_values = first.samples[0]
    assert (times[0], surplus_values[0]) == (0, 2) and np.all(np.diff(times) >= 0)


@pytest.fixture
def solution():
    return ruinlab.solve(ruinlab.load("eisenberg-schmidli-classical"))


def test_a_right_control_solution_passes(solution):
    assert ruinlab.check(solution, [0, 2]).passed


def test_a_utility_without_a_closed_form_passes():
    model = surplus("(0.5 + 0.05*q)*dt + 0.2*q*dW1 + dW2", None, utility("-exp(-x/2) - exp(-x)"), {"q": [-INF, INF]})
    assert ruinlab.check(ruinlab.solve(model), [1]).passed


def failing(check):
    return " ".join(condition.name for condition in check.conditions if not condition.holds)


def test_a_spoiled_policy_is_caught(solution):
    honest = solution.policy
    solution.policy = lambda x, t=0: {"b": 0.95 * honest(x)["b"]}
    assert "optimality against other controls" in failing(ruinlab.check(solution, [2]))


@pytest.mark.parametrize(("factor", "shift", "fault"), [(1.15, 0, "the simulation"), (1, 0.02, "the equation")])
def test_a_spoiled_value_is_caught(solution, factor, shift, fault):
    honest = solution.value
    solution.value = lambda x: factor * honest(x) + shift * np.exp(-np.abs(x))
    assert any(fault in found for found in ruinlab.check(solution, [1]).rows[0].faults)


def failures(name, spoil):
    """With each piece of one derived formula changed."""
    claimed, points = as_claimed(ruinlab.solve(ruinlab.load("eisenberg-schmidli-diffusion")), [0.2, 3], 0)
    results = dict(claimed.formulas())
    variables, pieces = results[name].shown.args
    spoiled = sp.Piecewise(*((spoil(i, part), test) for i, (part, test) in enumerate(pieces.args)), evaluate=False)
    results[name] = replace(results[name], shown=sp.Lambda(variables, spoiled))
    return failing(check_formulas(replace(claimed, formulas=lambda: results), points, lambda _: None))


def test_a_spoiled_closed_form_is_caught():
    assert failures("value", lambda i, part: part) == ""
    assert "boundary condition" in failures("value", lambda i, part: part * (1 + 1e-10))
    assert "pasting" in failures("value", lambda i, part: part * (1 + 1e-10 * i))
    spoiled = failures("policy.b", lambda i, part: 0.9 * part)
    assert "the equation" in spoiled and "optimality" in spoiled


@pytest.mark.parametrize(
    ("dynamics", "law", "truth"),
    [
        ("1.1*dt - Y*dN", "Exponential(mean=1)", lambda x: np.exp(-x / 11) / 1.1),
        ("0.5*dt + dW", "Exponential(mean=1)", lambda x: np.exp(-x)),
        ("1.2*dt - Y*dN", LOMAX, None),
        ("(1 + x/20)*dt + x/4*dW - Y*dN", "Exponential(mean=1)", None),
    ],
)
def test_the_bound_on_what_is_left_out_is_a_bound(dynamics, law, truth):
    solution = ruinlab.solve(surplus(dynamics, Y=law))
    claimed, points = as_claimed(solution, [1], 0)
    x = claimed.extent * np.array([0, 0.1, 0.5, 1, 2, 3])
    bound, value = Simulator(claimed, points).remainder(x), (truth or solution.value)(x)
    assert np.all(value <= bound) and bound[3] < 10 * value[3]


def test_a_tail_too_heavy_to_simulate_is_inconclusive(monkeypatch):
    monkeypatch.setattr("verify.simulation.simulator.MOST_STEPS", 400)
    check = ruinlab.check(ruinlab.solve(ruinlab.load("schmidli", Z="Lomax(shape=1.5, scale=1)")), [1])
    assert check.verdict == "inconclusive" and not check.passed and "INCONCLUSIVE" in check_text(check, "x")


def test_a_check_says_what_it_did_and_what_it_establishes():
    simulated, exact = (
        ruinlab.check(ruinlab.solve(ruinlab.load("finite-horizon")), [1]),
        ruinlab.check(ruinlab.solve(ruinlab.load("classical")), [2]),
    )
    assert "mpmath" not in check_text(simulated, "x") and "mpmath, 36 digits" in check_text(exact, "x")
    assert exact.accuracy < 1e-14 and 3 * simulated.rows[0].reference_error < simulated.accuracy < 0.1
    assert f"within {simulated.accuracy:.1e}" in check_text(simulated, "x")
