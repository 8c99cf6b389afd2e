import pytest
from helpers import surplus, utility

import ruinlab


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        ("(1 + 1/(x - 3))*dt + dW", "the drift has a pole at x = 3"),
        ("(1 + 1/(x - 3e6)^2)*dt + dW", "the drift has a pole at x = 3.0e\\+6"),
        ("(1 + 1/((x - 3)*(x - 3.0001)))*dt + dW", "the drift has a pole at x = 3"),
        ("(2 + log(abs(x - 0.7)))*dt - Y*dN", "the drift has a pole at x = 0.7"),
        ("2*dt + dW/(exp(x) - 2)", "the variance has a pole at x = 0.693147"),
        ("2*dt - Y/(x - 5)^2*dN", "the jump has a pole at x = 5"),
    ],
)
def test_a_pole_is_refused(dynamics, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.solve(surplus(dynamics))


def test_a_pole_in_the_drift_leaves_no_closed_form():
    assert "pole at x = 3" in ruinlab.derive(surplus("(1 + 1/(x - 3))*dt + dW")).refusals["value"]


def test_whether_there_is_a_pole_follows_the_values():
    model = surplus("(1 + 1/(x + a)^2)*dt + dW", {"a": 3})
    assert 0 < ruinlab.solve(model).value(1) < 1
    with pytest.raises(ruinlab.RuinlabError, match="pole at x = 3"):
        ruinlab.solve(model.replace(a=-3))


@pytest.mark.parametrize("drift", ["1 + 1/(x - 3) if x > 4 else 2", "1 + sin(x - 3)/(x - 3)", "1/(2 + sin(x))"])
def test_what_only_looks_like_a_pole_is_solved(drift):
    assert 0 < ruinlab.solve(surplus(f"({drift})*dt + dW")).value(1) < 1


def test_under_a_utility_a_pole_counts_where_the_surplus_can_go():
    dynamics = "x*(0.05 + 0.01/(1 + x))*dt + 0.2*x*dW"
    assert ruinlab.solve(surplus(dynamics, None, utility("log(x)"))).value(1) > 0
    with pytest.raises(ruinlab.RuinlabError, match="pole at x = -1"):
        ruinlab.solve(surplus(dynamics, None, utility("-exp(-x)")))
