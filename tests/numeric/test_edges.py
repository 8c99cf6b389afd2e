"""What happens at one place only: at the end of a range, at a bound of a control, or at the safe level."""

import numpy as np
import pytest
from grid_models import INF, QUOTA, RUIN, SEASONS, model, utility
from scipy.linalg import solve_banded

import ruinlab
from verify.simulation.result import Estimate

REFLECTED = {"y": {"dynamics": "0.3*dt + dW", "start": 1.5, "range": [-INF, 2]}}
ROOTS = -0.3 + np.array([1, -1]) * np.sqrt(0.29)


def assert_covered(solution, x, exact):
    assert np.all(np.abs(solution.value(x) - exact) <= solution.error(x))


def test_a_fee_for_any_reinsurance_is_not_due_without_it():
    solution = ruinlab.solve(model("(0.3*q - 0.1 - (0.05 if q < 1 else 0))*dt + q*dW", controls=QUOTA))
    assert solution.value(1) == pytest.approx(np.exp(-0.4), abs=1e-5) and solution.policy(1)["q"] == 1


def test_a_bonus_from_some_amount_on_beats_the_stationary_point():
    bonus = model("(0.05*A + (0.23 if A >= 6 else 0))*dt + 0.2*A*dW", utility("-exp(-x/2)"), controls={"A": [0, 10]})
    assert_covered(ruinlab.solve(bonus), 0, -np.exp(-0.17))


@pytest.mark.parametrize(("cost", "value"), [("0.04*max(A - 1, 0)", -0.04), ("0.06*abs(A)", 0)])
def test_an_optimum_at_a_kink(cost, value):
    investor = model(f"(0.05*A - {cost})*dt + 0.2*A*dW", utility("-exp(-x/2)"), controls={"A": [-INF, INF]})
    assert_covered(ruinlab.solve(investor), 0, -np.exp(value))


def test_one_month_in_thirty_years_counts():
    objective = {"kind": "reward", "running": "12 if 10 < t < 10 + 1/12 else 0", "terminal": "x", "horizon": 30}
    assert_covered(ruinlab.solve(model("0.1*dt + dW", objective)), 0, 4)


@pytest.mark.parametrize("dynamics", ["(2*i - 0.01*x)*dt + dW", "(2*i + 0.015*x)*dt + 0.2*x*dW - Y*dN"])
def test_a_surplus_that_keeps_coming_back_is_ruined(dynamics):
    solution = ruinlab.solve(model(dynamics, states=SEASONS))
    assert solution.value(10) == 1 == solution.value(10, given={"i": 2})


def test_certain_ruin_under_regimes_passes_the_check():
    assert ruinlab.check(ruinlab.solve(model("(i - x)*dt + dW", states=SEASONS)), [1]).passed


def test_large_claims_near_zero_are_no_valley():
    quota = model("(1.5*q - 0.2)*dt - q*Y*dN", controls=QUOTA)
    assert_covered(ruinlab.solve(quota, 1e-2, method="grid"), 3, ruinlab.solve(quota).value(3))


def test_a_valley_beyond_the_grid_is_refused():
    with pytest.raises(ruinlab.RuinlabError, match="drifts down again"):
        ruinlab.solve(model("(-1 if 20 < x < 42 else 1)*dt + dW", states=SEASONS))


def test_a_tax_is_paid_while_the_drawdown_rests_at_zero():
    """Survival is the power 1/(1 - tax) of that without the tax."""
    drawdown = {"d": {"dynamics": "(-1.5 if d > 0 else 0)*dt + Y*dN", "start": 0, "range": [0, INF]}}
    solution, x = ruinlab.solve(model("(1.05 if d <= 0 else 1.5)*dt - Y*dN", states=drawdown), 1e-3), np.array([0, 2])
    assert_covered(solution, x, 1 - (1 - np.exp(-x / 3) / 1.5) ** (1 / 0.7))


def test_a_reflected_state_has_no_trial_solution(first_run_only):
    solution = ruinlab.solve(model("1*dt", {"kind": "cost", "running": "y", "discount": 0.1}, states=REFLECTED))
    assert_covered(solution, 1, 45 - 10 / ROOTS[0] * np.exp(-ROOTS[0] / 2))
    assert ruinlab.check(solution, [1]).agrees


def test_a_state_may_be_ruined_at_one_end_and_reflected_at_the_other():
    objective = RUIN | {"ruined": "x < 0 or y < 0", "discount": 0.1}
    weights = np.linalg.solve([[1, 1], ROOTS * np.exp(2 * ROOTS)], [1, 0])
    assert_covered(ruinlab.solve(model("1*dt", objective, states=REFLECTED)), 1, weights @ np.exp(1.5 * ROOTS))


def test_bankruptcy_at_a_rate_below_zero():
    rate = "1 if x < 0 else 0"
    solution = ruinlab.solve(model("0.5*dt + dW", {"kind": "cost", "running": rate, "discount": rate}))
    assert_covered(solution, [-1, 0, 2], [1 - np.exp(-1) / 2, 0.5, np.exp(-2) / 2])
    assert ruinlab.check(solution, [0]).verdict == "inconclusive"


def test_absolute_ruin_is_certain_where_the_interest_takes_the_whole_premium():
    debit = model("(c + d*min(x - c/d, 0))*dt - Y*dN", parameters={"c": 1.2, "d": 0.1})
    assert ruinlab.solve(debit).value(0) == pytest.approx(1)


def test_an_aversion_that_falls_with_the_surplus_keeps_the_grid_above_zero():
    objective = {"kind": "mean_variance", "aversion": "3/x", "horizon": 2}
    investor = model("(0.03*x + 0.06*A)*dt + 0.2*A*dW", objective, controls={"A": [-INF, INF]})
    assert_covered(ruinlab.solve(investor, method="grid"), [1, 5], ruinlab.solve(investor).value([1, 5]))


def ruin_in_the_moving_frame(cells):
    """At x = 0.4, for the model below. The nodes count the distance from the safe level, and each step adds one."""
    h, value = 1 / cells, np.array([0.0, 1.0])
    for inner in range(1, cells):
        old, value, q = value[1:], np.r_[value, 1.0], np.ones(inner)
        for _ in range(6):
            drift, diffusion = 0.6 * q / (2 * h), q**2 / (2 * h**2)
            bands = [
                np.r_[0, (drift - diffusion)[:-1]],
                1 / (4 * h) + 2 * diffusion,
                np.r_[-(drift + diffusion)[1:], 0],
            ]
            known = old / (4 * h) + np.r_[np.zeros(inner - 1), diffusion[-1] - drift[-1]]
            value[1:-1] = solve_banded((1, 1), bands, known)
            slope, bend = (value[2:] - value[:-2]) / (2 * h), np.maximum(np.diff(value, 2) / h**2, 1e-12)
            q = np.clip(0.6 * slope / bend, 0.6 * h, 1)
    return value[round(0.6 * cells)]


def test_the_kink_at_a_moving_safe_level_costs_no_accuracy():
    solution = ruinlab.solve(model("(0.6*q - 0.25)*dt + q*dW", RUIN | {"horizon": 4}, controls=QUOTA))
    reference = 2 * ruin_in_the_moving_frame(1000) - ruin_in_the_moving_frame(500)
    assert solution.value(0.4) == pytest.approx(reference, abs=2e-5) and solution.error(0.4) < 1e-5
    assert solution.value(0.3, 3) == 0 == solution.policy(0.3, 3)["q"] < solution.policy(0.2, 3)["q"]


def test_a_supremum_at_an_open_end_is_approached():
    bonus = model("(0.05*A + (0.23 if A > 6 else 0))*dt + 0.2*A*dW", utility("-exp(-x/2)"), controls={"A": [0, 10]})
    assert_covered(ruinlab.solve(bonus), 0, -np.exp(-0.17))


def test_an_optimum_that_leaps_between_peaks_in_time():
    dynamics = "(0.04*A*t + 0.1*sin(2*A))*dt + 0.2*A*dW"
    solution = ruinlab.solve(model(dynamics, utility("-exp(-x/2)"), controls={"A": [0, 10]}), method="grid")
    amounts, times = np.linspace(0, 10, 4001)[:, None], np.linspace(0, 2, 2001)
    rates = (0.04 * amounts * times + 0.1 * np.sin(2 * amounts) - 0.01 * amounts**2).max(axis=0)
    assert_covered(solution, 0, -np.exp(-np.trapezoid(rates, times) / 2))


def test_a_simulation_cannot_refute_a_ruin_that_comes_very_late():
    check = ruinlab.check(ruinlab.solve(model("(i - 0.01*x)*dt + dW", states=SEASONS)), [1])
    assert check.verdict == "inconclusive"


@pytest.mark.parametrize(("payoff", "verdict"), [("1 if x >= 1 else 0", "inconclusive"), ("min(x, 1)", "failed")])
def test_only_a_jump_of_the_payoff_excuses_a_simulation_that_differs(payoff, verdict, monkeypatch):
    monkeypatch.setattr(Estimate, "of", lambda *_: Estimate(0, 1e-3))
    goal = {"kind": "reward", "terminal": payoff, "at_ruin": 0, "horizon": 1}
    solution = ruinlab.solve(model("0.3*q*dt + dW", goal, controls=QUOTA), 1e-3)
    assert ruinlab.check(solution, [0.5]).verdict == verdict


def test_a_retention_with_two_peaks_takes_the_higher_at_every_node():
    """A narrow peak below the surplus rivals no reinsurance."""
    dynamics = "1.717*(1.476*E(min(Y, M)) - 0.127)*dt + 0.791*dW - min(Y, M)*dN"
    claims = {"N": "Poisson(rate=1.717)", "Y": "Pareto(shape=3, min=2/3)"}
    payout = model(dynamics, {"kind": "dividends", "discount": 0.094}, claims, controls={"M": [0, INF]})
    assert ruinlab.solve(payout).policy(0.64)["M"] < 0.64


def test_a_domain_whose_edge_follows_a_salary_is_refused():
    salary = {"y": {"dynamics": "0.03*y*dt + 0.1*y*dW2", "start": 1, "range": [0, INF]}}
    saver = model("(0.06*A + y)*dt + 0.2*A*dW1", utility("-1/x"), states=salary, controls={"A": [-INF, INF]})
    with pytest.raises(ruinlab.RuinlabError, match="depends on y"):
        ruinlab.solve(saver)


RETENTION = "(1.3 - 1.5*E(max(Y - M, 0)))*dt - min(Y, M)*dN"
TWO_SIZES = {"Y": "Discrete(values=[0.5, 3], probabilities=[0.8, 0.2])"}


def marched_dividends(step, discount=0.02):
    """V(0), from Euler's march of V' = min over M of ((1 + discount) V - E V(x - min(Y, M)))/premium."""
    caps = np.arange(round(1 / step), round(3 / step) + 1)
    premiums, top = 1.3 - 0.3 * (3 - caps * step), caps[-1]
    values = np.r_[np.zeros(top), np.ones(round(10 / step))]
    for i in range(top, values.size - 1):
        after = 0.8 * values[i - round(0.5 / step)] + 0.2 * values[i - caps]
        values[i + 1] = values[i] + step * np.min(((1 + discount) * values[i] - after) / premiums)
    return step / np.diff(values[top:]).min()


def test_the_best_retention_lands_on_a_kink_of_the_value():
    payout = model(RETENTION, {"kind": "dividends", "discount": 0.02}, TWO_SIZES, controls={"M": [1, 4]})
    coarse, middle, fine = map(marched_dividends, (0.004, 0.002, 0.001))
    assert_covered(ruinlab.solve(payout), 0, (8 * fine - 6 * middle + coarse) / 3)


def test_a_ruin_without_a_deficit_may_be_the_cheapest():
    penalty = model(RETENTION, RUIN | {"discount": 0.05, "penalty": "deficit"}, TWO_SIZES, controls={"M": [1, 4]})
    assert 2 < ruinlab.solve(penalty).policy(2)["M"] < 2 + 1e-9


def test_an_amount_near_what_a_crash_would_wipe_out():
    dynamics, crash = "0.1*A*dt + 0.15*A*dW - 0.6*A*dN", {"N": "Poisson(rate=0.02)"}
    investor = model(dynamics, utility("sqrt(x)"), crash, controls={"A": [0, INF]})
    assert_covered(ruinlab.solve(investor, method="grid"), 2, ruinlab.solve(investor).value(2))


def test_a_control_finds_its_unit_within_a_safe_level():
    def solved(money):
        dynamics = f"({money}*(0.5*q - 0.2) + 0.1*A)*dt + {money}*q*dW1 + 0.3*A*dW2"
        return ruinlab.solve(model(dynamics, RUIN | {"horizon": 2}, controls=QUOTA | {"A": [0, INF]}), 1e-3)

    assert solved(1e9).value(1e8) == pytest.approx(solved(1).value(0.1), abs=1e-3)


def test_a_partner_that_keeps_coming_back_is_ruined():
    partner = {"y": {"dynamics": "(1 - 0.01*y)*dt + dW2", "start": 3}}
    assert ruinlab.solve(model("0.5*dt + dW1", RUIN | {"ruined": "x < 0 or y < 0"}, states=partner)).value(2) == 1
