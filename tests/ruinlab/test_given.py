"""Further states through the public calls and the command line."""

import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import ruinlab
from ruinlab.cli import app

MODEL = ruinlab.load("stochastic-volatility")


@pytest.fixture(scope="module")
def solution():
    return ruinlab.solve(MODEL)


def test_given_broadcasts_with_the_surplus_and_the_time(solution):
    values = solution.value([[1], [2]], t=[0, 1, 2], given={"v": [0.02, 0.04, 0.09]})
    assert values[1, 2] == solution.value(2, 2, {"v": 0.09}) != solution.value(2, 2)
    assert solution.value(1) == solution.value(1, given={"v": 0.04})
    assert pickle.loads(pickle.dumps(solution)).value(1) == solution.value(1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"v": -1}, "not in its range"),
        ({"w": 1}, "unknown further state"),
        ({"v": "a"}, "must be a number"),
        ([1], "must map"),
    ],
)
def test_a_bad_state_is_refused(solution, given, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        solution.value(1, given=given)


def test_a_model_of_one_state_takes_none():
    with pytest.raises(ruinlab.RuinlabError, match="no further state v"):
        ruinlab.solve(ruinlab.load("classical")).value(1, given={"v": 1})


def test_capital_depends_on_the_regime():
    storms = ruinlab.solve(ruinlab.load("storm-seasons"))
    needed = storms.capital(0.01, given={"i": 2})
    assert needed > storms.capital(0.01) and storms.value(needed, given={"i": 2}) == pytest.approx(0.01)
    with pytest.raises(ruinlab.RuinlabError, match="none of"):
        storms.value(1, given={"i": 3})


@pytest.mark.parametrize(("against", "at"), [("t", lambda t: {"t": t}), ("v", lambda v: {"given": {"v": v}})])
def test_plots_against_a_state_or_the_time(solution, against, at):
    grid, drawn = solution.plot(Figure().subplots(), against=against, x=3).lines[0].get_data()
    assert np.array_equal(drawn, solution.value(3, **at(grid)))
    assert len(solution.plot_policy(Figure().subplots(), against=against).lines) == 2


def test_a_sweep_takes_states_as_axes(solution):
    table = ruinlab.sweep(MODEL, {"rho": [-0.7, 0], "v": [0.02, 0.09]}, at=[1], derived=["coefficient.B"])
    assert table.grid()[0, 1, 0] == solution.value(1, given={"v": 0.09})
    assert table["coefficient.B"][0] == ruinlab.derive(MODEL).evaluate("coefficient.B", 0)


def test_the_best_constant_share_is_between_the_optimal_ones(solution):
    best = ruinlab.optimize(MODEL, {"q": (0.8, 1)}, at=1, given={"v": 0.09})
    assert solution.policy(1)["q"] < best.parameters["q"] <= 1 and best.value < solution.value(1, given={"v": 0.09})


def test_the_command_line(solution):
    result = CliRunner().invoke(app, ["solve", "stochastic-volatility", "--at", "1", "--given", "v=0.09", "--json"])
    report = json.loads(result.stdout)
    assert report["given"] == {"v": 0.09} and report["value"] == [solution.value(1, given={"v": 0.09})]
