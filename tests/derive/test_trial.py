"""The trial-solution engine: its bases, its ODEs and their closed forms, and what it says when it fails."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from state_models import (
    CLAIMS,
    CONSUMED,
    EXPONENTIAL,
    FREE,
    INF,
    MODELS,
    POWER,
    heston,
    merton,
    model,
    premium,
    regime_ruin,
)

import ruinlab
from derive.algebra.flows import Propagated, Solved
from derive.trial import controls, odes, reduction, stages
from derive.trial.results import trial_solution
from ruinlab.reports.formulas import text

t, v, z, r = sp.symbols("t v z r")


def built(keys):
    return ruinlab.Model(state="x", **keys)


@pytest.mark.parametrize(
    ("name", "basis"),
    [("no interest", {v}), ("mean-reverting premium", {z, z**2}), ("Vasicek", {r}), ("three halves", {1 / v})],
)
def test_the_basis_is_found(name, basis):
    (exponential,) = ruinlab.derive(model(name))["trial"].atoms(sp.exp)
    terms = {term.as_independent(v, z, r)[1] for term in sp.Add.make_args(sp.expand(exponential.exp))}
    assert terms - {1} == basis


@pytest.mark.parametrize(
    ("values", "case"),
    [
        ({"gamma": 3}, "Delta > 0"),
        ({"gamma": 0.5, "k": 0.1, "nu": 0.4, "rho": 0, "T": 1}, "Delta < 0"),
        ({"gamma": 0.5, "k": 0.4, "nu": 0.4, "rho": 0}, "Delta = 0"),
    ],
)
def test_each_case_of_the_discriminant(values, case):
    """The coefficient of z^2 in Kim and Omberg's problem, against its equation typed anew."""
    problem = built(premium(POWER, **values))
    gamma, k, nu, rho, horizon = (float(problem.parameters[name]) for name in ("gamma", "k", "nu", "rho", "T"))

    def slope(_, c):
        return 2 * nu**2 * c**2 - 2 * k * c + (1 - gamma) / (2 * gamma) * (1 + 2 * rho * nu * c) ** 2

    want = solve_ivp(slope, (0, horizon), [0.0], rtol=1e-12, atol=1e-14).y[0, -1]
    derivation = ruinlab.derive(problem)
    name = next(
        f.func for f in derivation["trial"].atoms(sp.core.function.AppliedUndef) if derivation["trial"].has(f * z**2)
    )
    assert derivation.evaluate(f"coefficient.{name}", 0) == pytest.approx(want, rel=1e-9)
    assert case in map(text, derivation.result("value").branch.shown)
    assert not derivation[f"coefficient.{name}"].has(Solved, sp.Integral)


def test_a_blow_up_is_dated():
    problem = built(premium(POWER, gamma=0.5, k=0.1, nu=0.4, rho=0, T=10))
    # With c' = 0.32 c^2 - 0.2 c + 0.5 in the time left, the pole is that of a tangent.
    root = np.sqrt(4 * 0.32 * 0.5 - 0.04)
    want = 10 - (np.pi + 2 * np.arctan(0.2 / root)) / root
    assert ruinlab.derive(problem).evaluate("blow_up_time") == pytest.approx(want, rel=1e-12)
    with pytest.raises(ruinlab.RuinlabError, match=f"blows up at t = {want:.4f}"[:-1]):
        ruinlab.solve(problem)


def test_a_switch_has_a_formula():
    problem = ruinlab.load("stochastic-volatility")
    switch = ruinlab.derive(problem).evaluate("switch_time.1")
    assert switch == pytest.approx(5 - np.log((1 - 1.4**-0.5) / (0.28 * 0.5)) / 0.04, rel=1e-12)
    early, late = ruinlab.solve(problem).policy(1, t=[switch - 0.01, switch + 0.01])["q"]
    assert early < late == 1


def test_a_chain_gives_a_matrix_exponential():
    keys = MODELS["consumption under regimes"]
    dynamics = keys["dynamics"].replace(" - c)", ")")
    objective = POWER | {"horizon": 3}
    problem = built(keys | {"dynamics": dynamics, "controls": {"pi": FREE}, "objective": objective})
    assert ruinlab.derive(problem)["value"].has(Propagated)


def test_a_basis_that_does_not_close_leaves_an_equation():
    scott = ruinlab.Model(
        state="x",
        dynamics="(0.02*x + pi*mu)*dt + pi*exp(y)*dW1",
        states={"y": {"dynamics": "-y*dt + nu*dW2", "start": -1}},
        parameters={"mu": 0.05, "nu": 0.3, "m": 1, "T": 2},
        controls={"pi": FREE},
        objective=EXPONENTIAL,
    )
    derivation = ruinlab.derive(scott)
    y, mu, nu = sp.symbols("y mu nu")
    g = sp.Function("g")(y, t)
    want = g.diff(t) - y * g.diff(y) + nu**2 * g.diff(y, 2) / 2 - mu**2 * sp.exp(-2 * y) * g / 2
    assert sp.expand(derivation["reduced_equation"] - want) == 0
    assert "does not cancel" in derivation.refusals["value"]


def test_the_users_trial_keeps_its_names():
    derivation = ruinlab.derive(model("the user's trial"))
    assert "a'(t) = -r*a(t)" in text(derivation["odes"]) and "f(T) = 1" in text(derivation["odes"])
    own = ruinlab.solve(built(heston("", m=0.5))).value(1)
    assert derivation.evaluate("value", 1, 0.04, 0) == pytest.approx(own, rel=1e-12)


def test_a_wrong_trial_shows_its_term():
    derivation = ruinlab.derive(built(merton(EXPONENTIAL, trial={"V": "-exp(-m*(x + C(t)))/m"}, m=0.5)))
    assert derivation["uncancelled"] == (r * sp.Symbol("x"),)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (heston("+ dt - Y*dN", random=CLAIMS, m=1.9), "no finite mean"),
        (heston("+ dt - Y*dN", random=CLAIMS | {"Y": "Lomax(shape=3, scale=1)"}, m=0.5), "no finite mean"),
        (heston("", EXPONENTIAL | {"utility": "exp(x)"}), "grows without bound"),
        (heston("", {"kind": "reward", "terminal": "x", "horizon": 1}), "linear in pi"),
        (
            merton({"kind": "reward", "running": CONSUMED, "discount": 0.001}, {"c": [0, INF]}, "- c*dt", gamma=0.5),
            "infinite, as the coefficient g has no limit",
        ),
    ],
)
def test_what_has_no_value_is_refused(keys, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.solve(built(keys))


def test_a_spoiled_formula_is_not_published(monkeypatch):
    exactly = odes.Backward._exactly
    monkeypatch.setattr(
        odes.Backward, "_exactly", lambda *at: exactly(*at) and exactly(*at) * sp.Rational(1000001, 10**6)
    )
    assert "does not satisfy the equation" in ruinlab.derive(built(heston("+ 0.11*dt", m=0.5))).refusals["value"]


def test_a_spoiled_ode_is_not_published(monkeypatch):
    solved = reduction._solved_for_rates

    def spoiled(*arguments):
        found = solved(*arguments)
        return reduction.replace(
            found, rates={c: rate * sp.Rational(1000001, 10**6) for c, rate in found.rates.items()}
        )

    monkeypatch.setattr(reduction, "_solved_for_rates", spoiled)
    assert "does not satisfy the equation" in ruinlab.derive(built(heston("+ 0.12*dt", m=0.5))).refusals["value"]


def test_equal_regimes_are_the_classical_model():
    same = built(regime_ruin(claims="Gamma(shape=3, scale=mu[i]/3)", c=[2, 2], mu=[1, 1], **{"lambda": [1, 1]}))
    one = ruinlab.load("classical", Y="Gamma(shape=3, scale=1/3)", loading=1, lambda_=1)
    assert ruinlab.solve(same).value([0, 3, 30]) == pytest.approx(ruinlab.solve(one).value([0, 3, 30]), rel=1e-9)
    rates = (ruinlab.derive(m).evaluate("adjustment_coefficient") for m in (same, one))
    assert next(rates) == pytest.approx(next(rates), rel=1e-12)


def test_regimes_without_a_net_profit_end_in_ruin():
    assert ruinlab.solve(built(regime_ruin(c=[1, 1]))).value(100) == 1


@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_the_unit_of_money_does_not_matter(unit):
    problem, storms = ruinlab.load("stochastic-volatility"), ruinlab.load("storm-seasons")
    scaled = ruinlab.solve(problem.replace(mu=0.5 * unit, m=0.28 / unit))
    assert scaled.value(unit) == pytest.approx(unit * ruinlab.solve(problem).value(1), rel=1e-11)
    scaled = ruinlab.solve(storms.replace(c=2.5 * unit, mu=[unit, 1.5 * unit]))
    assert scaled.value(7 * unit) == pytest.approx(ruinlab.solve(storms).value(7), rel=1e-11)


@pytest.mark.parametrize("name", ["J", "J1", "J_1", "V"])
def test_the_names_of_a_regime_model_do_not_matter(name):
    keys = regime_ruin(claims="Gamma(shape=2, scale=mu[i]/2)")
    renamed = regime_ruin(claims=f"Gamma(shape=2, scale={name}[i]/2)", **{name: [1, 2]})
    assert ruinlab.solve(built(renamed)).value(3) == pytest.approx(ruinlab.solve(built(keys)).value(3), rel=1e-12)


def test_a_wrong_constant_of_integration_is_not_published(monkeypatch):
    linear = odes.Backward._linear

    def shifted(self, rate, source, start):
        return linear(self, rate, source, start + sp.Rational(1, 10**6))

    monkeypatch.setattr(odes.Backward, "_linear", shifted)
    assert "the condition at the horizon" in ruinlab.derive(built(heston("+ 0.15*dt", m=0.5))).refusals["value"]


def test_a_control_that_is_beaten_is_not_published(monkeypatch):
    vertex = controls.Choice._vertex
    monkeypatch.setattr(controls.Choice, "_vertex", lambda *at: vertex(*at) * sp.Rational(101, 100))
    assert "the optimality of the controls" in ruinlab.derive(built(heston("+ 0.16*dt", m=0.5))).refusals["value"]


def test_a_wrong_equilibrium_is_not_published(monkeypatch):
    found = stages._equilibrium
    monkeypatch.setattr(stages, "_equilibrium", lambda *at: {name: 2 * root for name, root in found(*at).items()})
    keys = merton({"kind": "reward", "running": CONSUMED, "discount": 0.07}, {"c": [0, INF]}, "- c*dt")
    assert "is not the equilibrium" in ruinlab.derive(built(keys)).refusals["value"]


def insurer(horizon=5, bound=2, **changes):
    """The amount that is invested meets its bound in time, if the horizon is long enough."""
    return ruinlab.Model(
        state="x",
        dynamics="(r*x + 1 + mu*A)*dt + 0.3*A*dW",
        parameters={"r": 0.05, "mu": 0.1, "T": horizon} | changes,
        controls={"A": [0, bound]},
        objective={"kind": "utility", "utility": "-exp(-x/2)", "horizon": "T"},
    )


def test_formulas_serve_other_values_with_the_same_stages():
    first, second = (trial_solution(insurer(mu=mu).facts()) for mu in (0.1, 0.101))
    assert first is second and len(first.stages) == 2


@pytest.mark.parametrize("changes", [{"mu": 0.105}, {"mu": 0.2}, {"mu": 0.05}, {"mu": -0.1}, {"r": -0.05}, {"T": 1}])
def test_formulas_do_not_serve_values_with_other_stages(changes):
    ruinlab.solve(insurer())
    problem, times = insurer(**changes), np.linspace(0, 1, 11)
    r, mu, horizon = (float(problem.parameters[name]) for name in ("r", "mu", "T"))
    want = np.clip(mu / (0.5 * 0.09) * np.exp(-r * horizon * (1 - times)), 0, 2)
    np.testing.assert_allclose(ruinlab.solve(problem).policy(1, t=horizon * times)["A"], want, rtol=1e-12)


def test_formulas_do_not_serve_a_horizon_beyond_a_blow_up():
    problem = built(premium(POWER, gamma=0.5, k=-1, nu=0.4, rho=0, T=0.5))
    assert "closed form" in ruinlab.solve(problem).method
    assert trial_solution(problem.facts()) is trial_solution(problem.replace(T=0.6).facts())
    assert "blows up" in trial_solution(problem.replace(T=5).facts()).reason


def test_many_assets_stay_in_matrices():
    excess, volatility = np.linspace(0.02, 0.05, 8), 0.2 * np.eye(8) + np.triu(np.full((8, 8), 0.01))
    problem = ruinlab.Model(
        state="x",
        dynamics="x/50*dt + A @ (mu*dt + sigma @ dW)",
        parameters={"mu": excess.tolist(), "sigma": volatility.tolist()},
        vectors={"A": "mu", "W": "mu"},
        controls={"A": FREE},
        objective={"kind": "utility", "utility": "-1/x", "horizon": 2},
    )
    solution = ruinlab.solve(problem)
    assert solution.method.startswith("closed form")
    want = 3 / 2 * np.linalg.solve(volatility @ volatility.T, excess)
    np.testing.assert_allclose(solution.policy(3)["A"], want, rtol=1e-10)


def test_a_retention_that_is_a_root_interacts_with_a_bounded_investment():
    problem = ruinlab.Model(
        state="x",
        dynamics="(x/20 + 1.7*b + A/10)*dt + (b/5 + 0.3*A)*dW1 + 0.3*b*dW2 - b*Y*dN",
        random={"N": "Poisson(rate=1)", "Y": "Exponential(mean=1)"},
        controls={"b": [0, 1], "A": [0, INF]},
        objective={"kind": "utility", "utility": "-exp(-x/2)", "horizon": 2},
    )
    policy, aversion = ruinlab.solve(problem).policy(1), np.exp(0.1) / 2
    b, common = policy["b"], policy["b"] / 5 + 0.3 * policy["A"]
    assert 0.3 * aversion * common == pytest.approx(0.1, rel=1e-10)
    assert aversion * (common / 5 + 0.09 * b) + 1 / (1 - aversion * b) ** 2 == pytest.approx(1.7, rel=1e-10)
    assert not ruinlab.derive(problem)["value"].has(sp.Integral, Solved)


def test_consumption_may_be_written_as_a_share_of_the_surplus():
    objective = {"kind": "reward", "running": "2*sqrt(c*x)", "discount": 0.1}
    dynamics = "(0.03 + 0.05*p - c)*x*dt + 0.2*p*x*dW"
    keys = {"dynamics": dynamics, "controls": {"p": FREE, "c": [0, INF]}, "objective": objective}
    solution = ruinlab.solve(built(keys))
    assert solution.verified and "closed form" in solution.method
    assert solution.policy(3.0) == pytest.approx({"p": 2.5, "c": 0.1075})
