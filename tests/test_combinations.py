"""The product is held to the table of what combines with what."""

from pathlib import Path

import numpy as np
import pytest
from helpers import surplus

import ruinlab
from numeric.solvers import combinations

CELLS = [
    (row, column, cell)
    for row in combinations.ROWS
    for column in combinations.COLUMNS
    if (cell := combinations.cell(row, column))
]
OBJECTIVES = {
    "horizon": {"horizon": 1},
    "discount": {"discount": 0.2},
    "penalty": {"penalty": "1 + deficit"},
    "capital_injections": {"kind": "capital_injections"},
    "utility": {"kind": "utility", "utility": "-exp(-x/4)", "horizon": 1},
    "dividends": {"kind": "dividends", "discount": 0.2},
    "barrier": {"kind": "dividends", "discount": 0.2, "barrier": 2},
}
TERMS = {"controls": " + (b - 0.5)*dt + b*dW2", "upward": " + Y*dM", "diffusion": " + dW", "varying": " + 0.05*x*dt"}


def model_with(*names, jumps=True):
    objective = {"kind": "ruin"} | {key: value for name in names for key, value in OBJECTIVES.get(name, {}).items()}
    dynamics = ("2*dt - Y*dN" if jumps else "dW") + "".join(TERMS.get(name, "") for name in names)
    random = {"M": "Poisson(rate=1)"}
    if "renewal" in names:
        random["N"], dynamics = "Renewal(wait=Gamma(shape=2, rate=2))", dynamics.replace("- Y*dN + Y*dM", "- Z*dN")
        random["Z"] = "Mixture(laws=[Exponential(mean=1), Constant(value=-1)], weights=[0.8, 0.2])"
    return surplus(dynamics, objective=objective, controls={"b": [0, 1]} if "controls" in names else None, **random)


@pytest.mark.parametrize(("row", "column", "cell"), CELLS)
def test_cell(row, column, cell):
    if cell != "no":
        model = model_with(row, column, jumps=cell == "yes")
        assert "equation" in (derivation := ruinlab.derive(model)) or "hjb" in derivation
        assert np.isfinite(ruinlab.solve(model, 1e-3).value(1))
    if cell != "yes":
        with pytest.raises(ruinlab.RuinlabError, match="cannot be combined") as refusal:
            ruinlab.solve(model_with(row, column))
        assert combinations.COLUMNS[column] in str(refusal.value)


def test_the_manual_shows_the_registry():
    assert combinations.markdown() in (Path(__file__).parents[1] / "docs" / "questions.md").read_text()
