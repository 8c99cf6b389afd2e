"""Each entry of the table of combinations is solved, and compared with a simulation from the model's text."""

from pathlib import Path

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


def model_with(*names):
    objective = {"kind": "ruin"} | {key: value for name in names for key, value in OBJECTIVES.get(name, {}).items()}
    dynamics = "2*dt - Y*dN" + "".join(TERMS.get(name, "") for name in names)
    random = {"M": "Poisson(rate=1)"}
    if "renewal" in names:
        random["N"], dynamics = "Renewal(wait=Gamma(shape=2, rate=2))", dynamics.replace("- Y*dN + Y*dM", "- Z*dN")
        random["Z"] = "Mixture(laws=[Exponential(mean=1), Constant(value=-1)], weights=[0.8, 0.2])"
    return surplus(dynamics, objective=objective, controls={"b": [0, 1]} if "controls" in names else None, **random)


@pytest.mark.parametrize(("row", "column", "cell"), CELLS)
def test_cell(row, column, cell):
    if cell == "-":
        with pytest.raises(ruinlab.RuinlabError, match="cannot be combined with a penalty"):
            ruinlab.solve(model_with(row, column))
        return
    model = model_with(row, column)
    assert "equation" in (derivation := ruinlab.derive(model)) or "hjb" in derivation
    solution = ruinlab.solve(model, 1e-2)
    assert ("grid" in solution.method) == (cell == "grid") or row == "utility"
    run = ruinlab.simulate(solution, 1, paths=1500, keep=0)
    assert abs(solution.value(1) - run.estimate) < 4 * run.standard_error + run.bias + 0.02 * abs(run.estimate)
    assert run.standard_error < 0.1 * abs(run.estimate)


def test_the_manual_shows_the_registry():
    assert combinations.markdown() in (Path(__file__).parents[1] / "docs" / "questions.md").read_text()
