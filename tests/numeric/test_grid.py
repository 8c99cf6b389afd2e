"""The general solver, against formulas that it does not know and against the independent check."""

import math

import numpy as np
import pytest
from grid_models import INF, MODELS, RATE, RUIN, model, utility
from scipy.stats import norm

import ruinlab
from numeric.solvers.grid import runner, stepping
from numeric.solvers.grid.value import OnGrid
from numeric.spaces import differences
from numeric.spaces.axis import Axis, Closure, End

X = np.array([0, 0.3, 1, 4, 9])
SHARED = {
    "classical": {},
    "kasumo": {},
    "browne": {},
    "two-sided": {},
    "gerber-shiu": {},
    "finite-horizon": {},
    "dividends": {},
    "dividends-reinsurance": {},
    "eisenberg-schmidli-diffusion": {},
    "li-rong-zhao-insurer": {},
    "li-rong-zhao-reinsurer-utility": {},
    "storm-seasons": {},
    "stochastic-volatility": {},
    "mean-variance-insurer": {"committed": True, "q": 0},
}
QUICK = [
    "injections within a horizon",
    "dividends in the dual model",
    "ruin under a random rate",
    "heavy claims with interest",
    "consumption until ruin",
    "time in the red",
    "a quadratic regulator with bounds",
    "two exponentials",
    "income without borrowing",
    "income with two rates",
    "hara with a crash and a cap",
    "consumption with a bounded amount",
    "three states that separate",
    "two companies with a quota",
]


@pytest.mark.parametrize("name", SHARED)
def test_it_agrees_with_the_other_solvers_and_its_error_covers_the_gap(name):
    example = ruinlab.load(name, **SHARED[name])
    general, other = ruinlab.solve(example, method="grid"), ruinlab.solve(example)
    assert "grid" in general.method and "grid" not in other.method
    value, error = general.sketch(X)
    assert np.all(np.abs(value - other.value(X)) <= error + other.error(X))
    # At zero itself a value that starts like a fractional power is out of the grid's reach, and says so.
    assert np.all(error[1:] <= general.allowed_error(value)[1:])


@pytest.mark.parametrize("name", QUICK)
def test_its_answer_passes_the_check(name, first_run_only):
    solution = ruinlab.solve(MODELS[name]())
    assert "grid" in solution.method and ruinlab.check(solution, solution.default_points()[2]).agrees


@pytest.mark.parametrize("money", [1e-6, 1e9])
def test_the_unit_of_money_does_not_matter(money):
    def solved(m):
        dynamics = f"(0.4*{m} + 0.1*A - 0.03*max(A - x, 0))*dt + 0.3*A*dW + {m}*dW0"
        return ruinlab.solve(model(dynamics, controls={"A": [0, INF]}), method="grid")

    plain, scaled = solved(1), solved(money)
    assert np.all(np.abs(scaled.value(X * money) - plain.value(X)) <= 2 * plain.error(X))
    assert scaled.policy(money)["A"] / money == pytest.approx(plain.policy(1)["A"], rel=5e-3)


def test_independent_companies_survive_independently():
    states = {"y": {"dynamics": "0.3*dt + dW2", "start": 2}}
    solution = ruinlab.solve(model("0.5*dt + dW", RUIN | {"ruined": "x < 0 or y < 0"}, states=states), 1e-4)
    y = np.array([[0.2], [2], [50]])
    truth = 1 - np.expm1(-X) * np.expm1(-0.6 * y)
    assert np.all(np.abs(solution.value(X, given={"y": y}) - truth) <= solution.error(X, given={"y": y}))
    assert solution.value(3, given={"y": -1}) == 1


def test_both_parties_to_a_quota():
    states = {"y": {"dynamics": "0.48*dt - 0.4*Y*dN", "start": 4}}
    solution = ruinlab.solve(model("0.9*dt - 0.6*Y*dN", RUIN | {"ruined": "x < 0 or y < 0"}, states=states), 5e-3)
    # Where the reinsurer is the nearer to ruin, it stays so, and its ruin alone counts.
    assert abs(solution.value(9) - math.exp(-4 / 0.4 / 6) / 1.2) <= solution.error(9)


def test_a_time_close_to_the_horizon_gets_a_solve_of_its_own():
    solution, left = ruinlab.solve(model("dW", RUIN | {"horizon": 1}), method="grid"), 1e-3
    assert solution.value(0.02, 1 - left) == pytest.approx(2 * norm.sf(0.02 / left**0.5), abs=1e-5)


def test_a_coefficient_that_jumps_in_time():
    solution = ruinlab.solve(model("(2 if t < 0.7 else 0.5)*dW", RUIN | {"horizon": 1}))
    truth = 2 * norm.sf(X / math.sqrt(4 * 0.7 + 0.25 * 0.3))
    assert np.all(np.abs(solution.value(X) - truth) <= solution.error(X))


def test_renewal_arrivals_by_their_age():
    example = ruinlab.load("renewal")
    solution = ruinlab.solve(example, 3e-3, method="grid")
    assert np.all(np.abs(solution.value(X) - ruinlab.solve(example).value(X)) <= solution.error(X))
    assert solution.value(1, given={"age": 1}) > solution.value(1)


def test_the_far_boundary_is_in_the_error():
    """Ruin falls like the power -1/2, so no end is far enough to cost nothing."""
    solution = ruinlab.solve(model("(1 + x)*(0.75*dt + dW)"), method="grid")
    assert np.all(np.abs(solution.value(X) - (1 + X) ** -0.5) <= solution.error(X))


def test_it_takes_over_when_a_fast_solver_fails(monkeypatch):
    example, honest = ruinlab.load("schmidli"), ruinlab.solve(ruinlab.load("schmidli"))

    def broken(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("numeric.solvers.stationary.tiers.solve_stationary", broken)
    solution = ruinlab.solve(example, 1e-3)
    assert "grid" in solution.method and solution.value(X) == pytest.approx(honest.value(X), abs=1e-3)


def test_it_answers_at_the_points_where_a_fast_solver_misses(monkeypatch):
    solution = ruinlab.solve(ruinlab.load("two-sided"), 1e-4)
    truth = solution.value(X)
    monkeypatch.setattr(solution._function, "evaluate", lambda x, t=0: (0 * x, 0 * x + 1))
    assert solution.value(X) == pytest.approx(truth, abs=2e-4)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (
            lambda: model(
                "(0.5 + 0.1*A)*dt + 0.2*A*dW + dW0", {"kind": "dividends", "discount": 0.1}, controls={"A": [0, INF]}
            ),
            "infinite|waiting always pays",
        ),
        (lambda: model("0.1*dt + dW", utility("sqrt(x)")), "leave the utility's domain"),
        (
            lambda: model("(1 + y)*dt + dW", states=RATE | {"y": {"dynamics": "-y*dt + dW3", "start": 1}}),
            "x, r, y do not separate",
        ),
        (lambda: model("dt + dW", RUIN | {"ruined": "x + r < 0"}, states=RATE), "distances from ruin"),
    ],
)
def test_what_has_no_answer_is_refused(build, reason):
    with pytest.raises(ruinlab.RuinlabError, match=reason):
        ruinlab.solve(build())


def test_a_grid_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(runner, "MOST_NODES", 100)
    with pytest.raises(ruinlab.RuinlabError, match="the limit is 100"):
        ruinlab.solve(MODELS["ruin under a random rate"]())


def test_a_given_policy_in_three_states_is_simulated():
    states = {"y": {"dynamics": "dW2", "start": 1}, "z": {"dynamics": "dW3", "start": 1}}
    three = model("dW", RUIN | {"ruined": "x < 0 or y < 0 or z < 0", "horizon": 1}, states=states)
    run = ruinlab.simulate(three, 1, paths=3000)
    assert abs(run.estimate - (1 - (1 - 2 * norm.sf(1)) ** 3)) < 4 * run.standard_error


@pytest.mark.parametrize("spoil", ["value", "policy"])
def test_the_check_rejects_a_wrong_answer(spoil, monkeypatch):
    solution = ruinlab.solve(MODELS["consumption until ruin"]())
    evaluate, policy = OnGrid.evaluate, OnGrid.policy
    if spoil == "value":
        monkeypatch.setattr(OnGrid, "evaluate", lambda *at: (1.02 * evaluate(*at)[0], evaluate(*at)[1]))
    else:
        monkeypatch.setattr(OnGrid, "policy", lambda *at: {"c": 1.5 * policy(*at)["c"]})
    assert ruinlab.check(solution, [5]).verdict == "failed"


def test_the_monotone_scheme_has_no_negative_rate():
    nodes = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 30))
    rough = differences.monotone(Axis(nodes, End(Closure.WALL), End(Closure.WALL), 0, 1))
    for drift, diffusion in [(3, 0.01), (-3, 0.01), (0.1, 2)]:
        half = abs(drift) * np.pad(np.diff(nodes), 1, "edge")[slice(1, None) if drift > 0 else slice(-1)] / 2
        fitted = half / np.tanh(half / diffusion)
        rates = (drift * rough.first.toarray() + fitted[:, None] * rough.second.toarray())[1:-1]
        assert min(rates.diagonal().min(), rates.diagonal(2).min()) > -1e-12


def test_the_high_order_is_the_fourth():
    errors = []
    for count in (40, 80):
        nodes = np.sinh(np.linspace(0, 2, count))
        smooth = differences.high_order(Axis(nodes, End(Closure.WALL), End(Closure.WALL), 0, 1))
        errors.append(np.abs((smooth.first + smooth.second) @ np.exp(-nodes))[2:-2].max())
    assert 3.7 < math.log2(errors[0] / errors[1]) < 4.3


def test_the_runge_kutta_method_is_of_the_fourth_order():
    a = np.array([[*row, *[0] * (6 - len(row))] for row in ((), *stepping.RUNGE_KUTTA)])
    b, c = a[-1], a.sum(axis=1)
    sums = [b.sum(), b @ c, b @ c**2, b @ a @ c, b @ c**3, (b * c) @ a @ c, b @ a @ c**2, b @ a @ a @ c]
    assert sums == pytest.approx([1, 1 / 2, 1 / 3, 1 / 6, 1 / 4, 1 / 8, 1 / 12, 1 / 24], abs=1e-14)


def test_maps_show_the_value_and_the_policy():
    solution = ruinlab.solve(MODELS["two companies with a quota"](), 1e-2)
    value, quota = (solution.plot_map(of).collections[0].get_array() for of in ("value", "q"))
    assert value.max() == pytest.approx(1, abs=1e-3) and 0 <= quota.min() < quota.max() <= 1
    with pytest.raises(ruinlab.RuinlabError, match="unknown quantity to map"):
        solution.plot_map("p")
