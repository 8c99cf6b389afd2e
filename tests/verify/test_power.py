"""The check rejects answers that solve the equation where it is easy to look, and passes only what it has confirmed."""

from dataclasses import replace

import pytest
from helpers import INF, surplus, utility

import ruinlab
from ruinlab.api import as_claimed
from verify.checks import formula, simulated
from verify.checks.routes import check_values

OPTIMALITY = "optimality against other controls"
PAID_AT_A_RATE = {"kind": "reward", "running": "u", "at_ruin": 0, "discount": 0.1}
SEASONS = {"i": {"values": [1, 2], "generator": [[-1, 1], [1, -1]], "start": 1}}


@pytest.fixture(autouse=True)
def few_paths(monkeypatch, first_run_only):
    """None of these faults needs a fine simulation."""
    monkeypatch.setattr(formula, "PATHS", 2000)


def model(dynamics, objective=None, **keys):
    return ruinlab.Model(state="x", dynamics=dynamics, objective=objective or {"kind": "ruin"}, **keys)


def failures(true, other, at, **changes):
    """With the solution of the other model passed off as that of the true one."""
    claimed, points = as_claimed(ruinlab.solve(other), at, 0)
    return failing(check_values(replace(claimed, model=true, **changes), points, lambda _: None))


def failing(check):
    return [condition.name for condition in check.conditions if not condition.holds]


def test_a_local_optimum_of_the_drift_is_caught():
    def advertising(most):
        return model("(0.2 + u^2/(1 + u^2) - 0.42*u)*dt + dW", controls={"u": [0, most]})

    assert failures(advertising(10), advertising(0.1), [1]) == [OPTIMALITY]


def test_a_local_optimum_of_the_rate_of_claims_is_caught():
    def prevention(most):
        rate = "Poisson(rate=0.5 + 1.5/(1 + (e/1.5)^4))"
        claims = "Exponential(mean=1.2)"
        return surplus("(3 - e)*dt - Y*dN", None, utility("-exp(-0.4*x)", 3), {"e": [0, most]}, N=rate, Y=claims)

    assert failures(prevention(10), prevention(0.2), [1]) == [OPTIMALITY]


def test_a_missed_pause_is_caught_far_from_the_point_checked():
    claims = {"N": "Poisson(rate=10)", "Y": "Gamma(shape=2, rate=1)"}
    rate = surplus("(21.4 - u)*dt - Y*dN", None, PAID_AT_A_RATE, {"u": [0, 15]}, **claims)
    assert failures(rate, rate.replace(u=15), [200], formulas=dict) == [OPTIMALITY]


def test_a_bound_that_is_best_only_at_the_start_of_another_state_is_caught():
    premium = {"z": {"dynamics": "0.5*(0.05 - z)*dt + 0.05*dW2", "start": -0.02}}
    goal = {"kind": "reward", "terminal": "x", "horizon": 5}
    investor = model("p*z*dt + 0.2*p*dW1", goal, states=premium, controls={"p": [0, INF]})
    assert failures(investor, investor.replace(p=0), [1], formulas=dict) == [OPTIMALITY]


def test_a_policy_that_steers_a_state_out_of_its_range_is_caught():
    def steered(least):
        states = {"y": {"dynamics": "u*dt", "start": 1, "range": [least, INF]}}
        cost = {"kind": "cost", "running": "(y + 1)^2 + u^2", "discount": 0.1}
        return model("-0.1*x*dt + 0.1*dW", cost, states=states, controls={"u": [-INF, INF]})

    (name,) = failures(steered(0), steered(-INF), [1])
    assert name.startswith("the simulation of value")


@pytest.mark.parametrize("factor", [0.98, 1, 1.02])
@pytest.mark.parametrize("dynamics", ["(1 - u)*dt + dW", "(2 - u)*dt - Y*dN"])
def test_a_threshold_that_is_off_by_two_percent_is_caught(dynamics, factor):
    """The value is that of the policy, so only the smooth fit is lost."""
    rate = surplus(dynamics, None, PAID_AT_A_RATE, {"u": [0, 0.8]})
    level = factor * ruinlab.solve(rate).switches[0]
    found = failures(rate, rate.replace(u=f"0.8 if x >= {level!r} else 0"), [1], formulas=dict, switches=(level,))
    assert found == [OPTIMALITY] * (factor != 1)


@pytest.mark.parametrize("factor", [0.98, 1.02])
def test_a_barrier_that_is_off_by_two_percent_is_caught(factor):
    dividends = ruinlab.load("dividends", delta=0.1)
    given = dividends.replace(barrier=factor * ruinlab.solve(dividends).barrier)
    assert failures(dividends, given, [1]) == ["the variational inequality"]


@pytest.mark.parametrize("keys", [{"dynamics": "0.5*dt + dW"}, {"dynamics": "0.5*i*dt + dW", "states": SEASONS}])
def test_a_far_value_on_a_grid_that_is_off_by_a_little_is_caught(keys):
    solution = ruinlab.solve(model(**keys), method="grid")
    assert not failing(ruinlab.check(solution, [1]))
    honest = solution.value
    solution.value = lambda *at, **given: 0.002 + 0.998 * honest(*at, **given)
    (name,) = failing(ruinlab.check(solution, [1]))
    assert "at infinity" in name


def test_a_wrong_certain_ruin_is_caught_though_the_policy_makes_it_certain():
    def quota(most):
        return surplus("(1.5*b - 0.3)*dt - b*Y*dN", None, None, {"b": [0, most]})

    assert ruinlab.check(ruinlab.solve(quota(0.4)), [1]).passed
    assert failures(quota(1), quota(0.4), [1]) == ["the certainty of ruin"]


def test_a_wrong_certain_ruin_under_regimes_is_caught():
    growing, returning = (model(f"(i - {pull}*x)*dt + dW", states=SEASONS) for pull in (0, 1))
    assert failures(growing, returning, [1]) == ["the certainty of ruin"]


def test_the_default_points_follow_the_value_and_meet_every_region():
    solution = ruinlab.solve(surplus("(1 - u)*dt + dW", None, PAID_AT_A_RATE | {"discount": 1e-3}, {"u": [0, 0.8]}))
    points, (level,) = as_claimed(solution, None, 0)[1], solution.switches
    assert any(0 < x < level for x in points) and max(points) > level
    assert solution.value(points[1]) < solution.value(max(points)) / 2


def test_paths_are_added_until_the_value_is_confirmed(monkeypatch):
    solution = ruinlab.solve(ruinlab.load("dividends", delta=0.1))
    coarse = ruinlab.check(solution, [1])
    assert coarse.verdict == "inconclusive" and coarse.agrees and "too coarse" in coarse.rows[0].findings
    monkeypatch.setattr(simulated, "MOST_WORK", 1e8)
    fine = ruinlab.check(solution, [1])
    assert fine.passed and fine.accuracy <= 0.025 * solution.value(1)


def test_a_value_of_zero_can_be_confirmed(monkeypatch):
    monkeypatch.setattr(simulated, "MOST_WORK", 1e8)
    solution = ruinlab.solve(surplus("dt + dW", None, {"kind": "dividends", "discount": 0.1}))
    assert solution.value(0) == pytest.approx(0) and ruinlab.check(solution, [0]).passed


def test_a_formula_that_cannot_be_simulated_is_inconclusive(monkeypatch):
    monkeypatch.setattr(simulated, "MOST_DOMINANCE", 0)
    check = ruinlab.check(ruinlab.solve(ruinlab.load("merton")), [1])
    assert check.verdict == "inconclusive" and not check.agrees and "no simulation" in check.method


def test_no_point_is_needed_at_which_the_value_does_not_exist():
    quota = surplus("(2 - 2.15*(1 - q))*dt - q*dN", None, utility("2*sqrt(x)", 1), {"q": [0, 1]}, N="Poisson(rate=2)")
    assert ruinlab.check(ruinlab.solve(quota), [1]).agrees
    merton = ruinlab.solve(ruinlab.load("merton"))
    assert ruinlab.check(merton).passed
    with pytest.raises(ruinlab.RuinlabError, match="not finite at any"):
        ruinlab.check(merton, [0])
