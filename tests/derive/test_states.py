"""The language of further states, and the equations that any such model gets."""

import pytest
import sympy as sp
from state_models import CHAIN, EXPONENTIAL, VARIANCE, heston, model, regime_ruin

import ruinlab
from ruinlab.reports.formulas import text


def with_state(keys, **state):
    (name,) = keys["states"]
    return ruinlab.Model(state="x", **keys | {"states": {name: state}})


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (VARIANCE | {"range": [1, 0]}, r"states\.v\.range: its lower end"),
        (VARIANCE | {"start": -1}, r"states\.v\.start: it must lie in the range"),
        (VARIANCE | {"generator": [[0]]}, r"states\.v\.generator: it needs `values`"),
        (VARIANCE | {"strat": 1}, "strat"),
    ],
)
def test_a_bad_continuous_state_is_named(state, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        with_state(heston("", m=1), **state)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (CHAIN | {"generator": [[-1, 2], [1, -1]]}, r"states\.i\.generator: row 1 must sum to zero"),
        (CHAIN | {"generator": [[1, -1], [1, -1]]}, r"states\.i\.generator: in row 1, a rate"),
        (CHAIN | {"generator": [[0]]}, r"states\.i\.generator: expected 2 rows"),
        (CHAIN | {"start": 3}, r"states\.i\.start: it must be one of"),
        (CHAIN | {"values": [1, 3]}, r"random\.N: .*the index 3 is out of range"),
    ],
)
def test_a_bad_finite_state_is_named(state, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        with_state(regime_ruin(), **state)


def test_the_generator_has_its_cross_term_and_the_control_its_hedge():
    derivation = ruinlab.derive(model("no interest"))
    x, v, t, pi, rho, sigma, xi = sp.symbols("x v t pi rho sigma xi")
    value = sp.Function("V")(x, v, t)
    assert derivation["generator"].coeff(value.diff(x, v)) == pi * rho * sigma * v
    myopic, hedging = -xi * value.diff(x), -rho * sigma * value.diff(x, v)
    assert set(derivation["stationary.pi"].args) == {myopic / value.diff(x, 2), hedging / value.diff(x, 2)}


def test_the_equations_stand_where_there_is_no_formula():
    two = ruinlab.Model(
        state="x",
        dynamics="c*dt - Y*dN",
        states={"y": {"dynamics": "(1 + sin(t))*dt - Y*dN/2 + dW", "start": 1}},
        parameters={"c": 2},
        random={"N": "Poisson(rate=1)", "Y": "Exponential(mean=1)"},
        objective={"kind": "ruin", "ruined": "x < 0 or y < 0", "horizon": 3},
    )
    derivation = ruinlab.derive(two)
    assert derivation["hjb"].has(sp.Integral) and "value" in derivation.refusals
    assert "or" in text(derivation["boundary_conditions"])
    with pytest.raises(ruinlab.RuinlabError, match="no closed form"):
        ruinlab.solve(two, method="closed-form")


def test_diff_shows_the_hedging_term_appear():
    new = heston("", m=0.5)
    old = {key: new[key] for key in ("dynamics", "controls")} | {"parameters": new["parameters"] | {"v": 0.04}}
    change = ruinlab.diff(ruinlab.Model(state="x", objective=EXPONENTIAL, **old), ruinlab.Model(state="x", **new))
    assert {"stationary.pi", "policy.pi"} <= set(change.changed)
    assert "rho*sigma*V_xv" in change.text() and "rho*sigma*B(t)/A(t)" in change.text()


def test_a_law_may_move_with_a_state_but_not_with_a_control():
    claims = {"N": "Poisson(rate=1)", "Y": "Exponential(rate=1 + v)"}
    assert ruinlab.derive(ruinlab.Model(state="x", **heston("- Y*dN", random=claims, m=0.5)))["hjb"].has(sp.Integral)
    with pytest.raises(ruinlab.RuinlabError, match="states and t only, not on pi"):
        ruinlab.Model(state="x", **heston("- Y*dN", random=claims | {"Y": "Exponential(rate=pi)"}, m=0.5))
