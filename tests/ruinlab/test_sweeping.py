import csv
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import LOMAX
from matplotlib.figure import Figure

import ruinlab
from ruinlab import sweeping
from ruinlab.scenarios import Request

X = [0, 1, 5]


@pytest.fixture
def one_at_a_time(monkeypatch):
    """The scenarios that were solved singly."""
    seen, outcome = [], Request.outcome
    monkeypatch.setattr(Request, "outcome", lambda self, scenario: seen.append(scenario) or outcome(self, scenario))
    return seen


@pytest.mark.parametrize(
    ("name", "fixed", "grid", "derived", "t"),
    [
        ("classical", {}, {"loading": [-0.1, 0, 0.1, 0.2, 0.3, 0.4], "lambda": [1, 2, 3]}, [], 0),
        ("classical", {}, {"loading": np.linspace(0.1, 0.9, 9)}, ["adjustment_coefficient", "bound"], 0),
        ("kasumo", {"sigma1": 0, "sigma2": 0}, {"k": [0.6, 0.8, 1], "r": [0, 0.05, 0.1]}, [], 0),
        ("eisenberg-schmidli-diffusion", {}, {"theta": [0.5, 0.6, 0.8, 0.9], "m": [0.03, 0.05]}, ["exponent"], 0),
        ("li-rong-zhao-reinsurer-utility", {}, {"r": np.linspace(0.02, 0.06, 6)}, [], 2),
    ],
)
def test_closed_forms_are_broadcast_and_agree_with_single_solves(one_at_a_time, name, fixed, grid, derived, t):
    model = ruinlab.load(name, **fixed)
    table = ruinlab.sweep(model, grid, X, derived=derived, t=t)
    assert len(one_at_a_time) <= len(table) / len(X) / 4 and not table.failures
    for row in table.to_dataframe().to_dict("records"):
        changed, x = model.replace(**{key: row[key] for key in grid}), row[model.state]
        solution = ruinlab.solve(changed)
        assert abs(row["value"] - solution.value(x, t)) <= row["error"] + solution.error(x, t)
        for control, rule in solution.policy(x, t).items():
            assert row[f"policy.{control}"] == pytest.approx(rule, rel=1e-9)
        for key in derived:
            assert row[key] == pytest.approx(ruinlab.derive(changed).evaluate(key, *[x] * (key == "bound")), rel=1e-9)


def test_a_failed_point_keeps_its_reason_and_the_rest_go_on():
    table = ruinlab.sweep(ruinlab.load("kasumo", sigma1=0, sigma2=0), {"k": np.arange(5, 13) / 10}, [1])
    assert table["status"].tolist() == ["exact"] * 6 + ["failed"] * 2
    assert table.failures[0][0] == {"k": 1.1} and "0 < k <= 1" in table.failures[0][1]
    assert np.isnan(table.grid()[:, 0]).tolist() == [False] * 6 + [True] * 2


def test_laws_are_swept_and_a_missing_quantity_is_noted():
    laws = ["Exponential(mean=1)", LOMAX]
    table = ruinlab.sweep(ruinlab.load("classical"), {"Y": laws}, [0], derived="adjustment_coefficient")
    assert table["value"] == pytest.approx(1 / 1.2)
    assert table["adjustment_coefficient"][0] == pytest.approx(1 / 6) and "heavy tail" in table["note"][1]


def lomax_sweep(**options):
    return ruinlab.sweep(ruinlab.load("classical", Y=LOMAX), {"loading": np.arange(-1, 9) / 8}, X, **options)


def test_threads_and_processes_give_the_same_table(monkeypatch, one_at_a_time):
    alone = lomax_sweep(workers=1).to_csv()
    with ThreadPoolExecutor(2) as pool:
        assert lomax_sweep(executor=pool).to_csv() == alone
    one_at_a_time.clear()
    monkeypatch.setattr(sweeping, "WORTH_PROCESSES", 0)
    assert lomax_sweep(workers=2)["value"] == pytest.approx(lomax_sweep(workers=1)["value"], abs=1e-12)
    assert len(one_at_a_time) <= 12


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_serves_sweeps_and_simulations():
    from distributed import Client, LocalCluster

    model = ruinlab.load("classical", Y=np.random.default_rng(0).exponential(1, 50))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        table = lomax_sweep(executor=client.get_executor())
        run = ruinlab.simulate(model.replace(loading=2), 1, paths=30_000, executor=client)
    assert table["value"] == pytest.approx(lomax_sweep()["value"], abs=1e-12)
    assert run.estimate == ruinlab.simulate(model.replace(loading=2), 1, paths=30_000).estimate
    assert run.paths == 30_000 and len(run.samples) == 10


def test_finished_rows_survive_an_interrupt(monkeypatch):
    outcome = Request.outcome

    def interrupted(self, scenario):
        if scenario["loading"] > 0.5:
            raise KeyboardInterrupt
        return outcome(self, scenario)

    monkeypatch.setattr(Request, "outcome", interrupted)
    with pytest.warns(ruinlab.AccuracyWarning, match="6 of 10 scenarios"):
        table = lomax_sweep(workers=1)
    assert table.interrupted and len(table) == 18 and np.isnan(table.grid()[6:]).all()


def test_solutions_pickle():
    solution = ruinlab.solve(ruinlab.load("classical", Y=LOMAX), 1e-6)
    copy = pickle.loads(pickle.dumps(solution))
    assert (copy.tol, copy.value(3)) == (1e-6, solution.value(3))


def test_text_stays_text():
    table = ruinlab.sweep(ruinlab.load("classical"), {"loading": ["=1+<b>", "1/4"]}, [0])
    assert next(csv.DictReader(io.StringIO(table.to_csv())))["loading"] == "'=1+<b>"
    assert "<b>" not in table._repr_html_()


def test_lines_and_heat_maps():
    table = ruinlab.sweep(ruinlab.load("classical"), {"loading": [0.1, 0.2]}, np.arange(20))
    ax = table.plot(Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["loading = 0.1", "loading = 0.2"] and ax.get_xlabel() == "x"
    assert table.plot(Figure().subplots(), heat=True).collections[0].get_array().shape == (2, 20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"lodaing": [1]}, [0]), "Did you mean 'loading'"),
        (({"loading": 0.2}, [0]), "give a list"),
        (({"loading": []}, [0]), "1 to 2,000,000 rows"),
        (({"loading": range(10**9)}, [0]), "1 to 2,000,000 rows"),
        (({"loading": [1]},), "give surplus values"),
        (({"loading": [1]}, [0], "pool"), "executor"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.sweep(ruinlab.load("classical"), *arguments)


def test_a_formula_is_not_broadcast_beyond_its_wealth():
    model = ruinlab.Model(
        state="x",
        dynamics="(c + A/10)*dt + A/4*dW",
        parameters={"c": 1},
        controls={"A": [-np.inf, np.inf]},
        objective={"kind": "utility", "utility": "-1/x", "horizon": 2},
    )
    table = ruinlab.sweep(model, {"c": [-2, -1, 0.5, 1, 2, 3]}, [1])
    assert table["status"].tolist() == ["failed"] * 2 + ["exact"] * 4
