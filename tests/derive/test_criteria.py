"""Mean-variance, ambiguity and games: their language, their equations, and results that are known otherwise."""

import numpy as np
import pytest
import sympy as sp
from criteria_models import COMMITTED, CONSISTENT, INSURER, MODELS, duel, model, utility
from matplotlib.figure import Figure
from state_models import EXPONENTIAL, FREE, merton

import ruinlab
from ruinlab.reports.formulas import text

DUEL = MODELS["a duel with a bound"]
ONE, TWO = DUEL["players"].values()


def built(keys):
    return ruinlab.Model(state="x", **keys)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"objective": EXPONENTIAL}, "not both"),
        ({"players": {"one": ONE}}, r"controls\.q2: no player lists it"),
        ({"players": {"one": ONE, "two": TWO | {"controls": ["q1", "q2"]}}}, "already belongs to one"),
        ({"players": {"one": ONE, "two": TWO | {"controls": ["q3"]}}}, r"players\.two: unknown control"),
        ({"players": {"one": ONE | {"leads": True}, "two": TWO | {"leads": True}}}, "one may lead"),
        ({"players": {"one": ONE, "two": TWO | {"objective": TWO["objective"] | {"horizon": 1}}}}, "same horizon"),
        ({"players": {"one": ONE, "two": TWO | {"objective": {"kind": "utilty"}}}}, r"players\.two\.objective\.kind"),
        ({"adversary": {"h": FREE}}, r"adversary\.h: it must stand in the running term"),
    ],
)
def test_a_bad_game_is_named(change, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        built(DUEL | change)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (CONSISTENT | {"aversion": -1}, "must be positive"),
        (CONSISTENT | {"committed": "yes"}, "true or false"),
        (CONSISTENT | {"discount": 0.1}, "a discount"),
        (COMMITTED | {"running": "-pi^2"}, "committed: it cannot be combined with a running term"),
        (EXPONENTIAL | {"utility": "x", "aversion": 1}, "an aversion"),
    ],
)
def test_a_bad_criterion_is_named(objective, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.derive(built(merton(objective)))


def test_both_frontiers_of_one_stock():
    """Zhou and Li's has exp(S T) - 1 where that of Basak and Chabakauri has S T."""
    sure, reward = 2 * np.exp(0.03 * 5), 0.3**2 * 5
    for objective, slope in ((COMMITTED, np.expm1(reward)), (CONSISTENT, reward)):
        problem = built(merton(objective))
        assert ruinlab.derive(problem).evaluate("frontier", 2, 0, 4) == pytest.approx(
            (4 - sure) ** 2 / slope, rel=1e-12
        )
        table = ruinlab.solve(problem).frontier(2)
        assert table["variance"] == pytest.approx((table["mean"] - sure) ** 2 / slope, rel=1e-9)
    assert len(ruinlab.solve(problem).plot_frontier(2, Figure().subplots()).lines) == 2


def test_commitment_is_worth_something_and_keeps_its_target():
    consistent, committed = (ruinlab.solve(built(INSURER | {"objective": kind})) for kind in (CONSISTENT, COMMITTED))
    assert committed.value(1) > consistent.value(1)
    target = {"target": committed.target(1)}
    assert committed.policy(1, given=target) == committed.policy(1)
    # Nearer to a fixed target less is risked, while a fresh commitment risks the same at any surplus.
    poorer, richer = committed.policy([1, 2], 1, target)["pi"]
    assert poorer > richer and np.ptp(committed.policy([1, 2], 1)["pi"]) < 1e-12


def test_distrust_of_a_drift_acts_as_more_aversion():
    """Maenhout's result: the robust investor holds what one with the aversion gamma + beta would."""
    robust = ruinlab.solve(model("robust, with a power utility"))
    assert robust.policy(3)["pi"] == pytest.approx(3 * 0.06 / (0.04 * (2.5 + 0.8)), rel=1e-13)
    derivation = ruinlab.derive(robust.model)
    assert derivation["worst_case"].has(sp.Symbol("beta")) and not derivation["worst_case"].has(sp.Symbol("h"))
    assert len(derivation["second_order"]) == 2 and "foc.h" in derivation


def test_ambiguity_under_ruin_gets_its_saddle():
    robust = ruinlab.Model(
        state="x",
        dynamics="(q - 0.2)*dt + q*(dW - h*dt)",
        controls={"q": [0, 1]},
        adversary={"h": FREE},
        objective={"kind": "ruin", "running": "-h^2/2"},
    )
    derivation = ruinlab.derive(robust)
    assert text(derivation["stationary.q"]) == "-V'(x)/(V'(x)^2 + V''(x))"
    assert "inf over q of [sup over h" in derivation.text()
    assert ruinlab.solve(robust).policy(1)["q"] == pytest.approx(0.4, rel=1e-3)


def test_steep_responses_may_have_several_equilibria():
    steep = duel(utility("-exp(-(x - 3*y))"), utility("-exp(-(y - 3*x))"))
    assert "may be several equilibria" in " ".join(ruinlab.solve(built(steep), method="closed-form").notes)


def test_the_leader_gains_from_knowing_the_response():
    game = ruinlab.load("priced-treaty")
    solution = ruinlab.solve(game)
    price = solution.policy(1, t=2)["eta"]
    fixed = [ruinlab.solve(game.replace(eta=float(price * factor))).player("reinsurer") for factor in (0.8, 1, 1.2)]
    lower, same, higher = (one.value(1) for one in fixed)
    assert max(lower, higher) < same < solution.player("reinsurer").value(1)
    assert solution.value(1) == solution.player("insurer").value(1)
    assert {"value.reinsurer", "policy.h"} <= set(ruinlab.sweep(game, {"beta": [0.1, 0.2]}, at=[1]).columns)
    assert "policy.eta" in ruinlab.diff(game, game.replace(h=0)).changed


def test_a_papers_guess_at_the_value_and_the_mean():
    trial = {"value": "a(t)*x + b(t)/gamma", "mean": "c(t)*x + d(t)/gamma"}
    derivation = ruinlab.derive(built(merton(CONSISTENT, trial=trial)))
    assert derivation.evaluate("coefficient.d", 0) == pytest.approx(0.3**2 * 5, rel=1e-12)
    assert derivation.evaluate("coefficient.b", 0) == pytest.approx(0.3**2 * 5 / 2, rel=1e-12)


def test_latex_has_no_double_subscript():
    assert "}_{x" in (latex := ruinlab.derive(ruinlab.load("priced-treaty")).latex())
    assert r"V_{\mathit{insurer}}_" not in latex


def test_the_conditions_say_which_bounds_bind():
    """They hold at the model's values, and some fail at values for which the other bounds do."""
    keys = duel(utility("-exp(-m*(x - 0.3*y))"), utility("-exp(-0.7*(y - 0.3*x))"), parameters={"T": 5, "m": 0.9})
    conditions = ruinlab.derive(built(keys)).conditions("value.one")
    for m, holds in ((0.9, True), (0.1, False)):
        assert all(bool(condition.subs({"m": m, "T": 5})) for condition in conditions) is holds
