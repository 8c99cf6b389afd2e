"""The papers' formulas appear here only as the things being checked."""

import numpy as np
import pytest
import sympy as sp
from helpers import INF, injections, same, surplus, utility

import ruinlab

x, a, b, r, mu, sigma, rho0, theta, eta = sp.symbols("x a b r mu sigma rho0 theta eta")
V = sp.Function("V")(x)


def derived(name, **overrides):
    return ruinlab.derive(ruinlab.load(name, **overrides))


def test_hjb_and_its_conditions():
    d = derived("eisenberg-schmidli-diffusion")
    lam, mu2, m, delta = sp.symbols("lambda mu2 m delta")
    drift = m * x + lam * mu * (b * theta - theta + eta)
    assert same(d["hjb"], lam * mu2 * b**2 * V.diff(x, 2) / 2 + drift * V.diff(x) - delta * V)
    assert same(d["foc.b"], lam * mu2 * b * V.diff(x, 2) + lam * mu * theta * V.diff(x))
    assert d["second_order"][0].lhs == lam * mu2 * V.diff(x, 2)
    assert same(d["reduced.b_high"].lhs, d["hjb"].subs(b, 1))


def test_first_order_conditions_are_solved_jointly():
    d = derived("li-rong-zhao-insurer")
    stationary = {sp.Symbol(u): d[f"stationary.{u}"] for u in ("p", "pi1")}
    assert all(same(d[f"foc.{u}"].subs(stationary), 0) for u in ("p", "pi1"))
    printed = (mu - r) ** 2 / sigma**2 + (a * sigma * eta - b * rho0 * (mu - r)) ** 2 / (
        b**2 * sigma**2 * (1 - rho0**2)
    )
    assert same(d["squared_sharpe_ratio"], printed)


@pytest.mark.parametrize(
    ("overrides", "even", "odd"),
    [({}, 64.276006, -15.322639), ({"b": 0.5, "theta": 0.5}, 4.084921159, -1.947322693)],
)
def test_series_constants(overrides, even, odd):
    d = derived("eisenberg-schmidli-diffusion", **overrides)
    assert [d.evaluate("constant.even"), d.evaluate("constant.odd")] == pytest.approx([even, odd], rel=2e-8)
    coefficients, centre = [even, odd], -(0.3 if not overrides else 0.05) / 0.03
    for k in range(120):
        coefficients.append(coefficients[k] * d.evaluate("series_ratio", k))
    assert np.polynomial.polynomial.polyval(0.2 - centre, coefficients) == pytest.approx(
        d.evaluate("value", 0.2), rel=1e-4
    )


def test_the_distance_to_the_safe_level_is_a_geometric_brownian_motion():
    d = derived("eisenberg-schmidli-diffusion", theta=0.5)
    distances = [d.evaluate("safe_level") - point for point in (1, 4)]
    for name, power in (("optimal_drift", 1), ("optimal_variance", 2)):
        assert d.evaluate(name, 1) / distances[0] ** power == pytest.approx(d.evaluate(name, 4) / distances[1] ** power)


def test_the_tilt_for_an_exponential_and_a_general_law():
    alpha, lam, c1 = sp.symbols("alpha lambda c1")
    assert derived("qian-lin")["tilt.a"] == alpha - sp.sqrt(alpha * lam / c1)
    general = derived("qian-lin", Y="Any()")
    assert general["tilt.a"].has(sp.Function("M_Y")) and isinstance(general["bound_policy.a"], sp.Piecewise)
    assert {"adjustment_coefficient.interior", "adjustment_coefficient.a_high"} <= set(general)


def test_with_jumps_the_exponential_is_only_a_bound():
    d = derived("qian-lin")
    assert d.status("bound") == "bound" and "no rule matches" in d.refusals["value"] and "hjb" in d


def test_a_cap_as_a_control():
    d = ruinlab.derive(surplus("(1.5*E(min(Y, b)) - 0.2)*dt - min(Y, b)*dN", controls={"b": [0, INF]}))
    assert d.evaluate("tilt.b") == pytest.approx(np.log(1.5))


def test_a_control_in_both_the_jumps_and_a_correlated_diffusion():
    model = surplus("(1.6*b - 0.3)*dt + (1 + b)*dW - b*Y*dN", controls={"b": [0, 1]})
    best = ruinlab.optimize(model, {"b": (0.3, 1)})
    assert ruinlab.derive(model).evaluate("adjustment_coefficient") == pytest.approx(best.value, rel=1e-9)


def test_twenty_assets():
    generator = np.random.default_rng(0)
    matrix = np.round(np.diag(generator.uniform(0.15, 0.3, 20)) + generator.uniform(0, 0.02, (20, 20)), 3)
    returns, links = np.round(generator.uniform(0.01, 0.05, 20), 3), np.round(generator.uniform(-0.1, 0.1, 20), 2)
    d = derived("qian-lin-assets", mu=returns, sigma=matrix, rho=links)
    rate, price = d.evaluate("adjustment_coefficient"), np.linalg.solve(matrix, returns)
    amounts = np.linalg.solve(matrix @ matrix.T, returns) / rate - 3 * np.linalg.solve(matrix.T, links)
    assert [d.evaluate(f"bound_policy.theta_{i}") for i in (1, 20)] == pytest.approx(amounts[[0, 19]])
    lundberg = (
        4.5 * (1 - links @ links) * rate**2
        + (3 * price @ links - 5) * rate
        - price @ price / 2
        + 2 * rate / (0.5 - rate)
    )
    assert lundberg == pytest.approx(0, abs=1e-12)


def test_a_correlation_matrix_among_the_assets():
    matrix = np.array([[1, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 1]])
    model = ruinlab.Model(
        state="x",
        dynamics="dt + dW0 + u @ (m*dt + diag(s) @ dW)",
        parameters={"m": [0.1, 0.2, 0.1], "s": [1, 2, 0.5], "K": matrix},
        vectors={"u": 3, "W": "m"},
        correlations={"W, W": "K"},
        controls={"u": [-INF, INF]},
        objective={"kind": "ruin"},
    )
    merton = np.linalg.solve(np.outer([1, 2, 0.5], [1, 2, 0.5]) * matrix, [0.1, 0.2, 0.1])
    rate = 1 + np.sqrt(1 + merton @ [0.1, 0.2, 0.1])
    assert ruinlab.solve(model).policy(1)["u"] == pytest.approx(merton / rate)
    with pytest.raises(ruinlab.RuinlabError, match="sizes 2 and 3|sizes 3 and 2|do not fit"):
        model.replace(s=[1, 2])


def test_without_interest_the_reinsurers_two_objectives_agree():
    ruin = derived("li-rong-zhao-reinsurer-ruin", r=0)
    averse = derived("li-rong-zhao-reinsurer-utility", r=0, m=ruin.evaluate("adjustment_coefficient"))
    assert averse.evaluate("policy.pi2", 3, 5) == pytest.approx(ruin.evaluate("policy.pi2", 1))


def test_the_reinsurers_formula_takes_the_insurers_share():
    share = derived("li-rong-zhao-insurer").evaluate("policy.p", 3)
    formula = derived("li-rong-zhao-reinsurer-utility")["policy.pi2"](0, 10)
    values = {
        sp.Symbol(name): value
        for name, value in ruinlab.load("li-rong-zhao-reinsurer-utility", p=share).parameters.items()
    }
    assert float(formula.subs(values)) == pytest.approx(0.2 / 0.09 + 0.5 * share / 0.3)


# By words from the name of the method, which a remark may follow.
UNSEEN = {
    "a power": surplus(
        "(0.02*x + 0.04*q - 1)*dt + 0.2*q*dW", None, {"kind": "ruin", "discount": 0.04}, {"q": [-INF, INF]}
    ),
    "a power of the": surplus("(0.02*x + 0.04*q - 1)*dt + 0.2*q*dW", controls={"q": [0, "x + 1"]}),
    "an exponential": surplus(
        "(0.4*u + 0.6*v - 0.5)*dt + u*dW1 + 2*v*dW2", None, injections(0.05), {"u": [0, 1], "v": [0, 1]}
    ),
    "ratio": surplus("(1 + 0.03*x + 0.05*q)*dt + dW1 + 0.2*q*dW2", controls={"q": [0, 2]}),
    "pasted: a diffusion": surplus("(1 - 0.1*x)*dt + dW", None, injections(0.05)),
    "pasted: two kinds of claims": surplus(
        "3*dt + dW - Y*dN - Z*dM", None, injections(0.1), M="Poisson(rate=0.5)", Z="Exponential(mean=2)"
    ),
    "pasted: interest": surplus("(1.3 + 0.03*x)*dt - Y*dN", None, injections(0)),
    "pasted: a drift that starts downward": surplus("(0.3*x - 0.5 if x < 4 else 0.4*x)*dt - Y*dN"),
    "pasted: a deductible": surplus("(0.7 + 0.05*x)*dt - max(Y - 1, 0)*dN"),
    "pasted: eight poles": surplus(
        "1.3*dt - Y*dN", None, {"kind": "ruin", "penalty": "deficit^2"}, Y="Gamma(shape=8, rate=8)"
    ),
    "exponential trial: utility": surplus(
        "(0.05*x + 0.5*b - 0.2)*dt + b*dW", None, utility("-exp(-0.4*x)", 10), {"b": [0, 1]}
    ),
    "logarithmic trial: utility": surplus(
        "(0.02*x + 1 + 0.04*q)*dt + 0.2*q*dW", None, utility("log(x)"), {"q": [-INF, INF]}
    ),
    "power trial: utility": surplus("x*(0.02 + 0.04*q)*dt + 0.2*q*x*dW", None, utility("sqrt(x)"), {"q": [0, 1]}),
}


@pytest.mark.parametrize("rule", UNSEEN)
def test_a_model_from_no_paper_is_solved_checked_and_exported(rule):
    solution, points = ruinlab.solve(UNSEEN[rule]), np.array([0.5, 3])
    assert rule.partition(":")[0] in solution.method
    check = ruinlab.check(solution, points)
    assert check.passed, (check.rows, check.conditions)
    module = {}
    exec(ruinlab.derive(UNSEEN[rule]).numpy(), module)
    time = [0] * ("utility" in rule)
    np.testing.assert_allclose(module["value"](points, *time), solution.value(points), rtol=1e-10)
    for name, rule in solution.policy(points).items():
        np.testing.assert_allclose(module[f"policy_{name}"](points, *time), rule, rtol=1e-10)


def test_closed_forms_do_not_overflow():
    solution = ruinlab.solve(ruinlab.load("eisenberg-schmidli-diffusion", m=0.0001))
    assert "closed form" in solution.method and ruinlab.check(solution, [0, 1, 300]).passed


@pytest.mark.parametrize("law", ["Exponential(mean=1)", "Pareto(shape=3, min=2/3)", "Uniform(min=0, max=2)"])
def test_the_best_cap_under_exponential_utility_is_the_same_for_every_law(law):
    dynamics = "(1.5 - 1.7*E(max(Y - M, 0)))*dt - min(Y, M)*dN"
    solution = ruinlab.solve(surplus(dynamics, None, utility("-exp(-x/2)"), {"M": [0, INF]}, Y=law))
    assert solution.method.startswith("closed") and solution.policy(1)["M"] == pytest.approx(2 * float(sp.log(1.7)))


@pytest.mark.parametrize(
    ("dynamics", "objective", "bounds"),
    [
        # The interior equation has two positive roots.
        ("(0.3 + 0.2*u*(2 - u))*dt + sqrt(1 + u)*dW", None, [0, 2]),
        # Ceding everything solves the equation of its own regime, but is never best.
        ("(0.04*x + 0.3 - 1.2*(1 - u)^2)*dt + u*sqrt(2)*dW", {"kind": "capital_injections", "discount": 0.05}, [0, 1]),
    ],
)
def test_a_bound_is_not_taken_for_the_optimum(dynamics, objective, bounds):
    model = surplus(dynamics, None, objective, {"u": bounds})
    solution = ruinlab.solve(model)
    assert solution.policy(1)["u"] > 0.2
    assert solution.value(1) == pytest.approx(ruinlab.solve(model, method="adaptive").value(1), abs=1e-5)


def test_a_cap_under_a_utility_stops_at_the_largest_claim():
    dynamics = "(1.5 - 1.7*E(max(Y - M, 0)))*dt - min(Y, M)*dN"
    model = surplus(dynamics, None, utility("-exp(-x/10)"), {"M": [0, INF]}, Y="Uniform(min=0, max=2)")
    solution = ruinlab.solve(model)
    assert solution.method.startswith("closed") and solution.policy(1)["M"] == 2
    assert solution.value(0) == pytest.approx(-np.exp(2 * (np.expm1(0.2) / 0.2 - 1 - 0.15)), rel=1e-12)
