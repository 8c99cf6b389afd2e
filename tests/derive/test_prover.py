"""One prover holds every candidate to the five conditions, everywhere and for all values of each control."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from helpers import INF, surplus, utility

import ruinlab
from derive.algebra.nodes import RootPart
from derive.closed import regimes, rules
from derive.closed.pasting import rules as pasting
from derive.model import elaborate
from derive.model.scan import Scan, Span
from derive.verification import prover
from derive.verification.findings import CONDITIONS, Finding
from ruinlab.reports.module import module_source
from ruinlab.reports.numbers import solution_report, solution_text

PAID_AT_A_RATE = {"kind": "reward", "running": "u", "at_ruin": 0, "discount": 0.1}
SHARE = sp.Symbol("share")


@pytest.fixture
def fresh_memory(monkeypatch):
    monkeypatch.setattr(elaborate, "_ALIVE", {})


def outcomes(answer):
    return {name: finding.outcome for name, finding in answer.verification.items()}


def advertising(cost, money=1):
    dynamics = "k*(0.2 + (u/k)^2/(1 + (u/k)^2) - cost*u/k)*dt + k*dW"
    return surplus(dynamics, {"cost": cost, "k": money}, None, {"u": [0, "10*k"]})


def paused(premium):
    return surplus(
        "(c - u)*dt - Y*dN",
        {"c": premium},
        PAID_AT_A_RATE,
        {"u": [0, 15]},
        Y="Gamma(shape=2, rate=1)",
        N="Poisson(rate=10)",
    )


@pytest.mark.parametrize(
    "name", ["classical", "browne", "merton", "li-rong-zhao-reinsurer-utility", "mean-variance-insurer"]
)
def test_textbook_formulas_are_proved_by_algebra(name):
    found = outcomes(ruinlab.derive(ruinlab.load(name)))
    assert list(found) == list(CONDITIONS) and "open" not in found.values()
    assert found["optimality"] == found["boundary"] == "proved"


@pytest.mark.parametrize("name", ["dividends", "dividend-rate", "storm-seasons", "schmidli", "kasumo", "gamblers-ruin"])
def test_textbook_solutions_are_verified(name):
    solution = ruinlab.solve(ruinlab.load(name))
    assert solution.verified and not any("not verified" in note for note in solution.notes)


def test_a_local_optimum_of_a_trial_solution_is_not_published():
    rate = "Poisson(rate=0.5 + 1.5/(1 + (e/1.5)^4))"
    model = surplus("(3 - e)*dt - 1.2*Y*dN", None, utility("-exp(-0.4*x)"), {"e": [0, 10]}, N=rate)
    assert "value" not in ruinlab.derive(model)
    assert ruinlab.solve(model).policy(1)["e"] == pytest.approx(2.148308, abs=1e-3)


@pytest.mark.parametrize("money", [1, 10_000])
def test_a_local_optimum_is_not_published(money):
    derivation = ruinlab.derive(advertising(0.42, money))
    assert not {"value", "policy.u", "adjustment_coefficient", "bound_policy.u"} & set(derivation)
    assert "another peak" in derivation.refusals["adjustment_coefficient"]


def test_a_test_is_repeated_for_new_values():
    """The formula with u = 0 is right for dear advertising. It must not be remembered for cheap advertising."""
    dear = advertising(0.6)
    assert outcomes(ruinlab.derive(dear))["optimality"] == "tested"
    assert ruinlab.solve(dear.replace(cost=0.42)).policy(1)["u"] == pytest.approx(1.16357, abs=1e-3)
    swept = ruinlab.sweep(dear, {"cost": [0.6, 0.55, 0.42]}, at=[1]).columns["value"]
    assert swept == pytest.approx([np.exp(-0.4), np.exp(-0.4), 0.563862], abs=1e-4)


def test_a_narrow_gain_between_the_points_of_a_scan_is_found():
    """The response peaks at u = 1 with the slope 1/2, so just below that cost it pays to advertise."""
    assert ruinlab.solve(advertising(0.5001)).policy(1)["u"] == 0
    assert ruinlab.solve(advertising(0.4999)).policy(1)["u"] == pytest.approx(1, abs=0.01)


def test_a_threshold_that_should_pause_publishes_nothing():
    derivation = ruinlab.derive(paused(21.4))
    assert "against u" in derivation.refusals["value"]
    assert not {"switch_level", "barrier", "policy.u"} & set(derivation)


@pytest.mark.parametrize("factor", [sp.Rational(98, 100), sp.Rational(102, 100)])
def test_a_threshold_that_is_two_percent_off_is_not_published(factor, monkeypatch, fresh_memory):
    """The pieces are pasted anew at the wrong level, so only optimality can tell."""
    honest = pasting.Root
    monkeypatch.setattr(pasting, "Root", lambda *given: factor * honest(*given))
    derivation = ruinlab.derive(surplus("(1 - u)*dt + dW", None, PAID_AT_A_RATE, {"u": [0, 0.8]}))
    assert "the optimality of the controls" in derivation.refusals["value"] and "switch_level" not in derivation


def test_a_wrong_mode_is_not_published(monkeypatch, fresh_memory):
    honest = regimes._by_modes
    monkeypatch.setattr(regimes, "_by_modes", lambda record: [value * 999 / 1000 for value in honest(record)])
    assert "does not satisfy the equation" in ruinlab.derive(ruinlab.load("storm-seasons")).refusals["value"]


def test_a_control_beyond_its_bound_is_not_published(monkeypatch, fresh_memory):
    """The formula for a free control solves the equation, and is stationary."""
    free = rules.closed_form(surplus("(b - 0.75)*dt + b*dW", None, None, {"b": [0, 5]}).facts())
    (rule,) = (rule for rule in rules.RULES if rule.name == free.rule)
    spelled = [
        replace(part, value=part.value.xreplace(free.names), policy={sp.Symbol("b"): sp.Rational(3, 2)})
        for part in free.intervals
    ]
    monkeypatch.setattr(rule, "apply", lambda *given: spelled)
    monkeypatch.setattr(rules, "RULES", (rule,))
    refusal = ruinlab.derive(surplus("(b - 0.75)*dt + b*dW", None, None, {"b": [0, 1]})).refusals["value"]
    assert "the optimality of the controls" in refusal


def steered(running):
    return ruinlab.Model(
        state="x",
        dynamics="-0.1*x*dt + 0.1*dW",
        controls={"u": [-INF, INF]},
        states={"y": {"dynamics": "u*dt", "start": 1, "range": [0, INF]}},
        objective={"kind": "cost", "running": running, "discount": 0.1},
    )


def test_a_policy_that_leaves_a_range_is_not_published():
    assert "the reflection of y at 0" in ruinlab.derive(steered("(y + 1)^2 + u^2")).refusals["value"]
    assert ruinlab.solve(steered("(y - 2)^2 + u^2"), method="closed-form").verified


def test_a_formula_is_not_published_if_a_reflection_would_pay():
    """Spending earns at once and pushes y down. At zero it would earn the same, and push nothing."""
    assert "the optimality of the controls" in ruinlab.derive(steered("(y - 20)^2/100 + u^2 + 2*u")).refusals["value"]


def test_a_gain_without_a_bound_is_refused_for_good():
    model = ruinlab.Model(
        state="x",
        dynamics="p*z*dt + 0.2*p*dW1",
        controls={"p": [0, INF]},
        states={"z": {"dynamics": "0.5*(0.05 - z)*dt + 0.05*dW2", "start": -0.02}},
        objective={"kind": "reward", "terminal": "x", "horizon": 5},
    )
    assert "infinite" in ruinlab.derive(model).refusals["value"]
    with pytest.raises(ruinlab.RuinlabError, match="infinite") as refusal:
        ruinlab.solve(model)
    assert "general solver" not in str(refusal.value)


def test_a_formula_need_not_hold_where_the_model_has_no_meaning():
    """Below zero the bounds of the amount would cross."""
    model = surplus(
        "(x/50 + A/20)*dt + A/5*dW", None, {"kind": "reward", "terminal": "x", "horizon": 2}, {"A": [0, "x"]}
    )
    assert outcomes(ruinlab.derive(model))["optimality"] == "proved"


def test_an_open_condition_comes_first(monkeypatch, fresh_memory):
    monkeypatch.setattr(prover, "growth", lambda *given: Finding("open", "It remains to show a moment."))
    model = surplus("(1 + A/10)*dt + A/4*dW", None, utility("-exp(-x)"), {"A": [-INF, INF]})
    solution, derivation = ruinlab.solve(model), ruinlab.derive(model)
    assert not solution.verified and solution.status == "exact" and "a moment" in solution.notes[0]
    assert solution_text(solution_report(solution, [1], 0, [], {})).startswith("Not verified: the condition of growth")
    assert repr(solution).startswith("<Solution: not verified") and repr(solution.table([1])).startswith("Not verified")
    assert derivation.show("value").text().lstrip().startswith("Not verified")
    assert "Growth (open). It remains to show a moment." in derivation.text()
    assert "Not verified: the condition of growth is open. Exact" in module_source(derivation)
    assert ruinlab.optimize(model, {"A": (0, 3)}, at=1).notes[0].startswith("not verified")


def test_a_derivation_without_a_formula_states_what_is_to_be_shown():
    found = outcomes(ruinlab.derive(ruinlab.load("schmidli")))
    assert found["equation"] == found["optimality"] == "open" and found["growth"] == "proved"


@pytest.mark.parametrize(("height", "passes"), [(-1e-6, True), (1e-6, False)])
def test_a_scan_looks_closely_at_a_peak(height, passes):
    peak = sp.Float(height) - (SHARE - sp.Rational(4321, 10_000)) ** 2
    assert Scan(peak, sp.Tuple(SHARE), sp.Tuple(), sp.Tuple()).passes(surplus("dt + dW").facts()) is passes


def test_a_scan_of_what_has_no_value_does_not_pass():
    assert Scan(sp.log(-SHARE), sp.Tuple(SHARE), sp.Tuple(), sp.Tuple()).passes(surplus("dt + dW").facts()) is None


def duopoly(weight, horizon=None):
    def player(control, running):
        ending = {"discount": 0.1} if horizon is None else {"horizon": horizon}
        return {"controls": [control], "objective": {"kind": "cost", "running": running, **ending}}

    players = {"one": player("u", "x^2 + u^2"), "two": player("w", f"{weight}*x^2 + w^2")}
    controls = {"u": [-INF, INF], "w": [-INF, INF]}
    return ruinlab.solve(
        ruinlab.Model(state="x", dynamics="(3*x + u + w)*dt + 0.4*dW", controls=controls, players=players)
    )


def test_identical_players_get_the_equilibrium_that_finite_horizons_approach():
    game = duopoly(1)
    assert game.value(1) == pytest.approx(game.player("two").value(1), rel=1e-12)
    # In V = A x^2 + C the symmetric A solves 3 A^2 - 5.9 A = 1.
    assert game.value(1) - game.value(0) == pytest.approx((5.9 + np.sqrt(5.9**2 + 12)) / 6, rel=1e-9)
    assert any("several equilibria" in note for note in game.notes)


def test_a_game_with_a_horizon_says_that_its_equilibrium_is_unique():
    assert any("is unique" in note for note in duopoly(2, horizon=1).notes)


@pytest.mark.parametrize("seed", range(12))
def test_a_scan_finds_a_bump_whatever_stands_beside_it(seed):
    """Beside it stand what has no quick estimate: a zero under a power, two roots, and a function taken pointwise."""
    draw, x, zero = np.random.default_rng(seed), sp.Symbol("x"), sp.Symbol("zero")
    place, unit = (sp.Rational(f"{10 ** draw.uniform(-reach, reach):.3g}") for reach in (2, 6))
    first, second = (RootPart(index, 0, *sp.S([1, -3, 2])) for index in (1, 2))
    beside = [zero**2, first - second + 1, -(sp.Max(x - 1000 * unit, 0) ** 2), sp.sin(x / unit / 1000) / 100]
    floor = beside[seed % len(beside)] - 1
    meanings = sp.Tuple((x, Span(sp.S.Zero, sp.oo, unit).at(SHARE)), (zero, 0))
    for height, passes in ((0.9, True), (1.1, False)):
        bump = floor + sp.Float(height) * sp.exp(-(sp.log(x / (place * unit)) ** 2) * 4)
        assert Scan(bump, sp.Tuple(SHARE), meanings, sp.Tuple()).passes(surplus("dt + dW").facts()) is passes


def test_a_formula_may_hold_on_the_side_of_zero_that_the_surplus_keeps():
    """Below zero the cost of investment turns into a reward, and the formula's policy is the worst."""
    objective = {"kind": "reward", "running": "x*(0.004 - u^2/2)", "discount": 0.1}
    model = ruinlab.Model(state="x", dynamics="u*x*dt + 0.1*x*dW", controls={"u": [0, 0.08]}, objective=objective)
    solution = ruinlab.solve(model)
    assert solution.verified
    assert "closed form" in solution.method
    assert solution.value(1.0) == pytest.approx(0.1 - 0.002**0.5, rel=1e-10)
    with pytest.raises(ruinlab.RuinlabError, match="where x < 0"):
        solution.value(-1.0)


def test_the_regimes_coefficients_keep_their_sign_by_algebra():
    model = ruinlab.Model(
        state="x",
        dynamics="A*mu[i]*dt + A*dW",
        parameters={"mu": [0.06, 0.01]},
        controls={"A": [-INF, INF]},
        states={"i": {"values": [1, 2], "generator": [[-1, 1], [2, -2]], "start": 1}},
        objective=utility("-exp(-x)"),
    )
    assert outcomes(ruinlab.derive(model))["optimality"] == "proved"
