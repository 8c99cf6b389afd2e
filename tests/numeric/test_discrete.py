"""Discrete time, against answers that are known in closed form."""

import numpy as np
import pytest

import ruinlab

WALK = "Discrete(values=[0, 2], probabilities=[0.6, 0.4])"


def model(step, law=WALK, **objective):
    return ruinlab.Model(state="x", step=step, random={"X": law}, objective={"kind": "ruin", **objective})


def test_the_bracket_holds_the_gambler_s_ruin():
    x = np.array([0, 1, 7.5])
    low, high = ruinlab.solve(model("x + 1 - X")).bracket(x)
    truth = (2 / 3) ** (np.floor(x) + 1)
    assert np.all((low <= truth) & (truth <= high) & (high - low <= 1e-3 * truth))


def test_a_long_horizon_nears_ultimate_ruin():
    assert ruinlab.solve(model("x + 1 - X", horizon=2000)).value(1) == pytest.approx(4 / 9, rel=1e-3)


def test_a_continuous_law():
    walk = model("x + 2 - X", "Exponential(mean=1)")
    rate, (low, high) = ruinlab.derive(walk).evaluate("adjustment_coefficient"), ruinlab.solve(walk).bracket(1)
    assert low <= (1 - rate) * np.exp(-rate) <= high


@pytest.mark.parametrize(("ruined", "want"), [("x < 0", 0), ("x <= 0", 0.4)])
def test_a_surplus_of_exactly_zero(ruined, want):
    assert ruinlab.solve(model("x + 0.2 - 0.15*X", horizon=1, ruined=ruined)).value(0.1) == pytest.approx(want)


@pytest.mark.parametrize(("premium", "want", "word"), [(0.5, 1, "certain"), (2, 0, "impossible")])
def test_certain_and_impossible_ruin(premium, want, word):
    walk = model(f"x + {premium} - X")
    assert ruinlab.solve(walk).value(3) == want
    assert word in ruinlab.derive(walk).refusals["adjustment_coefficient"]


def test_probabilities_must_sum_to_one():
    with pytest.raises(ruinlab.RuinlabError, match=r"sum to 1\.1"):
        model("x - X", WALK.replace("0.4", "0.5"))


def test_the_check_rejects_a_wrong_answer(monkeypatch):
    solution = ruinlab.solve(model("1.02*x + 0.7 - 0.8*min(X, 1.5)", horizon=6))  # quota share on excess of loss
    assert solution.value(1) > 0 and ruinlab.check(solution, [1]).passed
    monkeypatch.setattr(solution, "value", lambda x, t=0, true=solution.value: true(x, t) * (1 + 1e-9))
    assert not ruinlab.check(solution, [1]).passed


def test_treaties():
    treaty = ruinlab.Treaty(
        *(ruinlab.load(f"chung-{party}", I="Constant(value=0)") for party in ("cedent", "reinsurer"))
    )
    kept, claims, premium = 1.103245 * (1 - 0.390703), 2 * 0.469651 + 4 * 0.139646, 0.366128 + 5 * 0.42876
    assert treaty.profitable({"alpha": (0, 1)}) == pytest.approx((kept / premium, 1 - (claims - kept) / premium))
    cedent, reinsurer = treaty.balance({"alpha": (0.3, 0.6)}, [12.1, 10.5]).values
    assert cedent == pytest.approx(reinsurer, rel=1e-3)
    assert max(treaty.within(0.03, {"M": (2, 3)}, [2.1, 1.5]).values) <= 0.03
