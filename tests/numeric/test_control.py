import numpy as np
import pytest
from helpers import INF, LOMAX, assert_covers, injections, surplus, utility

import ruinlab
from numeric.operators.collocation import Collocation
from numeric.operators.equation import NumericEquation
from numeric.operators.improvement import Policy
from numeric.spaces.mesh import Mesh


def capped(premium, price, law, rest="", **objective):
    dynamics = f"({premium} - {price}*E(max(Y - M, 0)))*dt - min(Y, M)*dN{rest}"
    return surplus(dynamics, None, {"kind": "ruin"} | objective, {"M": [0, INF]}, Y=law)


def shared(premium, price, law, discount):
    objective = {"kind": "ruin", "discount": discount}
    return surplus(f"({premium} - {price}*(1 - b))*dt - b*Y*dN", None, objective, {"b": [0, 1]}, Y=law)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda: ruinlab.load("browne"), [0.5, 3, 60]),
        (lambda: ruinlab.load("eisenberg-schmidli-diffusion"), [0, 0.2, 1, 5, 15, 17]),
        (lambda: ruinlab.load("li-rong-zhao-insurer"), [0.1, 0.5, 3]),
        (lambda: ruinlab.load("li-rong-zhao-insurer", r=0), [0.1, 0.5]),
        (lambda: ruinlab.load("li-rong-zhao-reinsurer-ruin"), [0.1, 0.5]),
        (lambda: ruinlab.load("li-rong-zhao-reinsurer-utility", T=1), [-1, 0, 2]),
        (lambda: ruinlab.load("classical", discount=0.05), [0, 1, 150]),
        (lambda: ruinlab.load("eisenberg-schmidli-classical", b=1, delta=0), [0, 1, 20]),
        (lambda: surplus("(0.02*x + 1 + 0.04*q)*dt + 0.2*q*dW", None, utility("log(x)"), {"q": [-INF, INF]}), [0.5, 8]),
    ],
)
def test_the_solver_reproduces_closed_forms(model, x):
    solved, formula = (ruinlab.solve(model(), method=method) for method in ("adaptive", "closed-form"))
    assert np.all(np.abs(solved.value(x) - formula.value(x)) <= solved.error(x) + formula.error(x))
    for name, rule in formula.policy(x).items():
        np.testing.assert_allclose(solved.policy(x)[name], rule, rtol=5e-3, atol=1e-9)


def test_seven_digits_on_request():
    solution = ruinlab.solve(ruinlab.load("qian-lin"), tol=1e-7)
    assert abs(solution.value(10) - 0.22768415685) <= solution.error(10) + 3e-9 <= 1e-7
    assert solution.value(10) < solution.bound(10)


@pytest.mark.parametrize(("size", "order"), [(1, 1), (3, 3), (4, 4)])
def test_order_of_convergence(size, order):
    model = ruinlab.load("classical", discount=0.05)
    truth, errors = ruinlab.solve(model), []
    for panels in (20, 40):
        mesh = Mesh(np.linspace(0, 20, panels + 1), size)
        scheme, ends = Collocation(NumericEquation(model.facts(), 1e-12), mesh), truth.value(mesh.edges)
        field = scheme.evaluated(Policy(np.empty((0, mesh.nodes.size)), mesh.nodes), ends[-1] / ends[-2], ends)
        errors.append(np.abs(field.at_edges - ends).max())
    assert np.log2(errors[0] / errors[1]) > order - 0.4


def test_switches():
    assert ruinlab.solve(ruinlab.load("eisenberg-schmidli-diffusion"), method="adaptive").switches == pytest.approx(
        [0.4451199, 50 / 3], rel=1e-3
    )
    capped = ruinlab.solve(ruinlab.load("eisenberg-schmidli-excess-of-loss"))
    first, second, _ = capped.switches
    assert capped.policy(0.99 * first)["b"] == INF and capped.policy((first + second) / 2)["b"] == (first + second) / 2


def test_a_dynamic_retention_beats_every_fixed_one_and_a_users_rule():
    model, x = ruinlab.load("kasumo-dynamic"), [1, 10]
    best = ruinlab.solve(model).value(x)
    for rule in (0.46623, 1, "min(1, 5/u)"):
        assert np.all(best < ruinlab.solve(model.replace(k=rule)).value(x))


def test_investment_grows_like_a_square_root_without_other_diffusion():
    solution = ruinlab.solve(surplus("(1.2 + 0.05*q)*dt + 0.2*q*dW - Y*dN", controls={"q": [-INF, INF]}))
    amounts = solution.policy([0.004, 0.016])["q"]
    assert amounts[1] / amounts[0] == pytest.approx(2, rel=0.1) and solution.value(0) < 1 / 1.2
    assert solution.policy(0)["q"] == 0 and ruinlab.check(solution, [0.05]).passed


def test_two_lines_of_business_settle_at_the_constant_controls():
    model = surplus(
        "(1.5*a + 1.8*b - 0.5)*dt - a*Y*dN - b*Z*dM",
        controls={"a": [0, 1], "b": [0, 1]},
        M="Poisson(rate=0.5)",
        Z="Exponential(mean=2)",
    )
    policy, derivation = ruinlab.solve(model).policy(40), ruinlab.derive(model)
    assert policy == pytest.approx({u: derivation.evaluate(f"bound_policy.{u}") for u in "ab"}, rel=5e-3)


def test_total_injections_under_a_heavy_tail():
    # From zero they are the mean of the all-time maximum loss: rate E(Y^2) / (2 * net drift).
    assert ruinlab.solve(surplus("1.2*dt - Y*dN", None, injections(0), Y=LOMAX)).value(0) == pytest.approx(10, rel=1e-8)


def test_ill_posed_problems():
    with pytest.raises(ruinlab.RuinlabError, match="ill-posed.*gain is unbounded"):
        ruinlab.solve(surplus("q*dt + dW", controls={"q": [-INF, INF]}))
    with pytest.raises(ruinlab.RuinlabError, match="injections are infinite"):
        ruinlab.solve(surplus("0.9*b*dt - b*Y*dN", None, injections(0), {"b": [0.5, 1]}))
    free = ruinlab.solve(surplus("1.2*b*dt - b*Y*dN", controls={"b": [0, 1]}))
    assert free.value(1) == 0 and free.policy(1)["b"] == 0 and "removed" in free.notes[0]
    hopeless = ruinlab.solve(surplus("(1.5*b - 0.7)*dt - b*Y*dN", controls={"b": [0, 1]}))
    assert hopeless.value(9) == 1 and "certain" in hopeless.notes[0]


@pytest.mark.parametrize("law", ["Pareto(shape=3, min=0.6)", "Uniform(min=0.5, max=1.5)"])
def test_a_cap_on_either_side_of_the_least_claim(law, first_run_only):
    solution = ruinlab.solve(ruinlab.load("eisenberg-schmidli-excess-of-loss", Z=law))
    assert solution.policy(0)["b"] >= 1.5 and solution.policy(4)["b"] < 0.5
    assert ruinlab.check(solution, [0.5]).agrees


@pytest.mark.parametrize(
    ("premium", "law"), [("1.3 - 1.6", "Exponential(mean=1)"), ("1.4 - 1.5", "Gamma(shape=3, rate=3)")]
)
def test_a_discount_does_not_make_the_policy_stall(premium, law):
    model = surplus(f"({premium}*(1 - b))*dt - b*Y*dN", None, injections(0.05), {"b": [0, 1]}, Y=law)
    solution = ruinlab.solve(model)
    assert solution.value(2) < solution.bound(2)
    assert solution.policy(15)["b"] == pytest.approx(ruinlab.derive(model).evaluate("bound_policy.b"), rel=5e-3)


def test_a_narrow_valley_is_found_beside_a_flat_one():
    # Under a diffusion that no control touches, the curvature is continuous where the optimal cap jumps.
    model = capped(1.4, 1.5, "Exponential(mean=1)", " + dW/4")
    solution = ruinlab.solve(model.replace(discount=0.05))
    (switch,) = solution.switches
    below, above = (np.diff(solution.value(switch + side * np.array([1e-3, 2e-3, 3e-3])), 2)[0] for side in (-1, 1))
    assert below == pytest.approx(above, rel=0.25)


@pytest.mark.parametrize(
    ("premium", "price", "discount", "law"), [(1.05, 1.09, 0.3, LOMAX), (1.05, 1.1, 0.05, "Exponential(mean=1)")]
)
def test_a_surplus_held_at_zero_by_opposite_drifts(premium, price, discount, law):
    model = shared(premium, price, law, discount)
    # The share of time uninsured that balances the drifts is also the rate of ruin.
    exposed, solution = 1 - premium / price, ruinlab.solve(model)
    assert_covers(solution, 0, exposed / (exposed + discount))
    assert solution.policy(0)["b"] == 1 and solution.policy(0.02)["b"] < exposed  # a downward drift


def test_a_control_does_not_stick_to_the_search_grid():
    caps = ruinlab.solve(capped(1.59, 2.36, LOMAX)).policy(np.linspace(2.6, 5, 25))["M"]
    assert np.abs(np.diff(caps)).max() < 0.04 and np.abs(np.diff(caps)).min() > 1e-7


def test_a_valley_between_grid_points_is_followed_from_across_the_leap():
    model = capped(1.42, 1.46, "Pareto(shape=3, min=2/3)")
    coarse, fine = (ruinlab.solve(model, tol=tol) for tol in (1e-5, 1e-6))
    assert coarse.switches == pytest.approx(fine.switches, rel=1e-4)


def test_a_thin_boundary_layer_does_not_derail_the_iteration():
    model = capped(1.13, 1.9, "Uniform(min=0, max=2)", " + dW/20")
    uninsured = ruinlab.solve(surplus("1.13*dt - Y*dN + dW/20", Y="Uniform(min=0, max=2)")).value(3)
    assert 0.95 * uninsured < ruinlab.solve(model).value(3) < uninsured


@pytest.mark.parametrize(
    "model", [capped(1.4, 1.6, LOMAX, discount=0.05), capped(1.22, 1.54, "Lomax(shape=2, scale=1)")]
)
def test_caps_under_heavy_tails(model, first_run_only):
    assert ruinlab.check(ruinlab.solve(model), [0.5]).agrees


def test_a_point_where_opposite_drifts_meet_settles():
    model = shared(1.25, 1.59, "Lomax(shape=2, scale=1)", 0.3)
    loose, tight = (ruinlab.solve(model, tol=tol) for tol in (1e-5, 1e-7))
    assert_covers(loose, 0, tight.value(0), slack=tight.error(0))
