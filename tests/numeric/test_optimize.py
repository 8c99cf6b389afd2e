import numpy as np
import pytest
from helpers import CLASSICAL, surplus

import ruinlab


def classical(**overrides):
    return ruinlab.load("kasumo", **CLASSICAL | overrides)


def test_largest_adjustment_coefficient():
    best = ruinlab.optimize(classical(), over={"k": (0.01, 1)})
    assert best.parameters["k"] == pytest.approx((1 - 0.5 / 0.8) * (1 + 1 / np.sqrt(1.8)), abs=1e-6)
    assert best.value == ruinlab.derive(best.model).evaluate("adjustment_coefficient")


def test_an_optimum_on_the_boundary_beyond_a_wide_flat_region():
    best = ruinlab.optimize(classical(theta=50), over={"k": (0, 1)}, at=5)
    assert best.parameters == {"k": 1} and best.on_boundary == ("k",)
    assert any("does not hold" in note for note in best.notes)


def test_a_narrow_valley_in_a_flat_region():
    model = surplus("(1.1 - 1000*(p - 0.41)^2)*dt - Y*dN", {"p": 0})
    assert ruinlab.optimize(model, over={"p": (0, 1)}, at=5).parameters["p"] == pytest.approx(0.41, abs=1e-5)


def test_two_parameters():
    best = ruinlab.optimize(classical(), over={"k": (0.1, 1), "theta": (0.8, 2)}, at=10)
    assert best.parameters == pytest.approx({"k": 0.7009, "theta": 0.8}, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": {"k": (0.1, 0.3)}, "at": 1}, "ruin is certain"),
        ({"over": {"kk": (0.1, 1)}}, "Did you mean 'k'"),
        ({"over": {"k": (1, 0.1)}}, "low then high"),
        ({"over": {"k": (2, 3)}}, "does not hold"),
        ({"over": {"r": (0.1, 0.2)}}, "no adjustment coefficient"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.optimize(classical(), **arguments)
