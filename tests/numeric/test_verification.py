"""What a numerical answer says of the five conditions, and the refusals that name a cause."""

import numpy as np
import pytest
import sympy as sp

import ruinlab
from derive.verification.findings import CONDITIONS
from numeric.solvers.dividends.fixed import FixedPolicyDividends
from numeric.solvers.far_policy import Nodes, envelopes
from numeric.solvers.grid.diagnosis import require_sign
from numeric.solvers.options import Options
from numeric.solvers.solve import solve
from numeric.solvers.verification import verification_of

INF = float("inf")


@pytest.fixture(autouse=True)
def quietly():
    """As the public functions do, around the solvers that these tests call."""
    with np.errstate(all="ignore"):
        yield


def model(dynamics, objective=None, **keys):
    return ruinlab.Model(state="x", dynamics=dynamics, objective=objective, **keys)


def outcomes(problem, method="auto", tol=1e-3):
    verification = solve(problem, Options(tol, method)).verification
    assert tuple(verification) == CONDITIONS
    return " ".join(finding.outcome for finding in verification.values())


@pytest.mark.parametrize(
    ("name", "changes", "want"),
    [
        ("kasumo", {}, "tested tested proved proved proved"),
        ("schmidli", {}, "tested tested tested proved proved"),
        ("qian-lin", {}, "tested tested tested tested proved"),
        ("classical", {"c": 0.5}, "proved proved proved proved proved"),
        ("gamblers-ruin", {"horizon": 5}, "tested proved proved proved proved"),
    ],
)
def test_textbook_models_leave_nothing_open(name, changes, want):
    assert outcomes(ruinlab.load(name, **changes)) == want


def test_a_strict_local_martingale_stays_open_on_the_grid():
    bubble = model("x^2*dW", {"kind": "reward", "terminal": "x", "horizon": 1})
    assert outcomes(bubble, "grid") == "tested tested proved proved open"


def test_a_policy_without_bounds_is_tested_far_out():
    objective = {"kind": "cost", "running": "x^2 + u^2", "discount": 0.1}
    assert outcomes(model("(0.3*x + u)*dt + dW", objective, controls={"u": [-INF, INF]}), "grid").endswith(
        "tested tested"
    )


def test_a_tame_policy_does_not_settle_growth_where_a_wild_one_may_gain_more():
    objective = {"kind": "reward", "running": "x^2 - u^2", "horizon": 1}
    assert outcomes(model("u*dt", objective, controls={"u": [-INF, 0]}), "grid").endswith("open")


def test_a_constant_share_is_its_own_envelope():
    x, u = sp.symbols("x u")
    assert next(envelopes(Nodes({x: np.linspace(1, 9, 30)}, {u: np.full(30, 2.0)}, 0.0), u)) == (2, 2)


def test_an_envelope_holds_a_line_but_no_square():
    x, u = sp.symbols("x u")
    places = np.linspace(-1e4, 1e4, 101)
    low, high = next(envelopes(Nodes({x: places}, {u: -2 * places}), u))
    assert sp.limit(low / x, x, sp.oo) == sp.limit(high / x, x, sp.oo) == -2
    assert not list(envelopes(Nodes({x: places}, {u: places**2}), u))


def test_a_bound_says_that_optimality_is_open():
    random = {"N": "Poisson(rate=10)", "Y": "Gamma(shape=2, rate=1)"}
    bands = model("21.4*dt - Y*dN", {"kind": "dividends", "discount": 0.1}, random=random)
    barrier = FixedPolicyDividends(bands.facts(), 1e-6)
    assert barrier.status == "bound"
    assert verification_of(bands.facts(), barrier)["optimality"].outcome == "open"


@pytest.mark.parametrize("method", ["adaptive", "grid"])
def test_a_narrow_peak_of_the_response_is_found(method):
    drift = "0.2 + 0.01*x - 0.01*u + 0.5*exp(-(u - 6.55)^2/0.02)"
    problem = model(f"({drift})*dt + dW", {"kind": "ruin"}, controls={"u": [0, 10]})
    assert solve(problem, Options(1e-4, method)).policy(np.ones(1))["u"] == pytest.approx(6.55, abs=0.01)


def test_a_narrow_dip_of_the_claim_rate_is_found():
    random = {"N": "Poisson(rate=1.5 - exp(-(u - 6.8)^2/0.05))", "Y": "Exponential(mean=1)"}
    objective = {"kind": "utility", "utility": "-exp(-x/5)", "horizon": 1}
    problem = model("(2 - 0.01*u)*dt - Y*dN", objective, random=random, controls={"u": [0, 10]})
    assert solve(problem, Options(1e-3, "grid")).policy(np.ones(1))["u"] == pytest.approx(6.8, abs=0.01)


def test_an_answer_with_a_sign_that_no_payoff_has_is_refused():
    facts = model("-x*dt + dW", {"kind": "cost", "running": "x^2", "discount": 0.1}).facts()
    require_sign(facts, np.ones(2), np.array([3.0, -1e-9]), np.full(2, 1e-6))
    with pytest.raises(ruinlab.RuinlabError, match="fails the condition of growth"):
        require_sign(facts, np.ones(2), np.array([3.0, -1.0]), np.full(2, 1e-6))


def test_a_surplus_that_stays_positive_has_the_sign_of_the_payoffs_there():
    objective, errors = {"kind": "reward", "running": "x", "discount": 0.1}, np.full(2, 1e-6)
    staying, crossing = (model(dynamics, objective).facts() for dynamics in ("x*dW", "dW"))
    surpluses = np.array([-1.0, 1.0])
    require_sign(staying, surpluses, 10 * surpluses, errors)
    require_sign(crossing, surpluses, -10 * surpluses, errors)
    with pytest.raises(ruinlab.RuinlabError, match="fails the condition of growth"):
        require_sign(staying, surpluses, -10 * surpluses, errors)


def test_a_game_without_an_equilibrium_is_refused_as_such():
    players = {
        name: {"controls": [control], "objective": {"kind": kind, "terminal": "x", "horizon": 1}}
        for name, control, kind in (("hare", "u", "reward"), ("hound", "w", "cost"))
    }
    pursuit = model("(u - w)^2*dt + dW", controls={"u": [0, 1], "w": [0, 1]}, players=players)
    with pytest.raises(ruinlab.RuinlabError, match="no equilibrium"):
        ruinlab.solve(pursuit, method="grid")
