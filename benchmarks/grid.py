"""The general solver: its time and memory, plain finite differences beside it, and its growth with the nodes."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ruinlab
from benchmarks.growth import peak_memory
from numeric.compile.lambdify import Array
from numeric.operators.grid.system import CompiledSystem
from numeric.solvers.grid.layout import Layout
from numeric.solvers.grid.run import Resolution
from numeric.solvers.grid.runner import Runner
from numeric.spaces.grid import Grid
from numeric.table import aligned

T = TypeVar("T")
RUIN, INF = {"kind": "ruin"}, float("inf")
CLAIMS = {"N": "Poisson(rate=1)", "Y": "Exponential(mean=1)"}
DRIFTS = 0.5, 0.3
# Where the plain differences are compared: on their grids, whose ends lie where ruin is below 1e-7.
POINTS, SECOND, ENDS = np.array([0.5, 2, 6]), 3.0, (20, 30)


def _companies(rho: float, **objective: float) -> ruinlab.Model:
    return ruinlab.Model(
        state="x",
        dynamics=f"{DRIFTS[0]}*dt + dW1",
        states={"y": {"dynamics": f"{DRIFTS[1]}*dt + dW2", "start": SECOND}},
        correlations={"W1, W2": rho},
        objective=RUIN | {"ruined": "x < 0 or y < 0"} | objective,
    )


def _models() -> dict[str, ruinlab.Model]:
    def one(dynamics: str, objective: dict = RUIN, **keys: dict) -> ruinlab.Model:
        return ruinlab.Model(state="x", dynamics=dynamics, objective=objective, **keys)

    return {
        "1: investment with a crash": one(
            "(0.4 + 0.1*A)*dt + 0.25*A*dW1 + 1.5*dW2 - 0.2*A*dN",
            random={"N": "Poisson(rate=0.1)"},
            controls={"A": [0, INF]},
        ),
        "1: seasonal claims, horizon": one("1.2*(1 + sin(t)/2)*dt - Y*dN", RUIN | {"horizon": 5}, random=CLAIMS),
        "1: a quota, horizon": one("(0.5*q - 0.3)*dt + q*dW", RUIN | {"horizon": 4}, controls={"q": [0.3, 1]}),
        "1: a quota of claims": one("(1.5*q - 0.2)*dt - q*Y*dN", random=CLAIMS, controls={"q": [0, 1]}),
        "2: Heston, separated": ruinlab.load("stochastic-volatility"),
        "2: two companies": _companies(-0.5),
        "2: two companies, horizon": _companies(0.6, horizon=3),
        "2: both parties to a quota": one(
            "0.9*dt - 0.6*Y*dN",
            RUIN | {"ruined": "x < 0 or y < 0"},
            random=CLAIMS,
            states={"y": {"dynamics": "0.48*dt - 0.4*Y*dN", "start": 4}},
        ),
    }


def _timed(run: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def plain_differences(rho: float, cells: int) -> Array:
    """Central differences for survival, with this many cells a unit, and with the exact values at the far ends."""
    x, y = (np.arange(end * cells + 1) / cells for end in ENDS)

    def along(size: int, weights: list[float]) -> sparse.csr_array:
        return sparse.diags_array(weights, offsets=[0, 1, 2], shape=(size - 2, size), format="csr")

    same, first, second = (
        [along(axis.size, weights) for axis in (x, y)]
        for weights in ([0.0, 1, 0], [-cells / 2, 0, cells / 2], [cells**2, -2.0 * cells**2, cells**2])
    )
    operator = sparse.kron(DRIFTS[0] * first[0] + second[0] / 2, same[1]) + rho * sparse.kron(*first)
    operator = (operator + sparse.kron(same[0], DRIFTS[1] * first[1] + second[1] / 2)).tocsc()
    survival = np.outer(-np.expm1(-2 * DRIFTS[0] * x), -np.expm1(-2 * DRIFTS[1] * y))
    inner = np.arange(survival.size).reshape(survival.shape)[1:-1, 1:-1].ravel()
    survival.ravel()[inner] -= spsolve(operator[:, inner], operator @ survival.ravel(), "MMD_AT_PLUS_A")
    return 1 - survival[(POINTS * cells).astype(int), int(SECOND * cells)]


def _beside_plain_differences() -> str:
    model, rows = _companies(-0.5), []
    truth = ruinlab.solve(model, 1e-6).sketch(POINTS)[0]
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        values, seconds = _timed(lambda: ruinlab.solve(model, tolerance).value(POINTS))  # noqa: B023
        rows.append([f"ruinlab, tol {tolerance:g}", f"{seconds:.2f}", f"{np.abs(values - truth).max():.0e}"])
    for cells in (2, 4, 8, 16):
        (coarse, fine), seconds = _timed(lambda: [plain_differences(-0.5, n) for n in (cells, 2 * cells)])  # noqa: B023
        error = np.abs((4 * fine - coarse) / 3 - truth).max()
        rows.append([f"plain, {cells} and {2 * cells} cells a unit", f"{seconds:.2f}", f"{error:.0e}"])
    return aligned(["two companies", "s", "error"], rows)


def _with_ten_times_the_nodes(model: ruinlab.Model, fewer: int) -> float:
    """The time of one run, as a multiple of that on a grid with `fewer` nodes."""
    system, seconds = CompiledSystem(model.facts(), True), []
    runner = Runner(system, Layout(system, None, None), [0] * len(system.states), system.horizon, lambda _: None)
    axes = [span.axis(1, {}) for span in runner.spans]
    first = runner.run(Resolution(Grid(axes), 16, 4), None, 1e-5, True)
    for nodes in (fewer, 10 * fewer):
        factor = (nodes / first.grid.size) ** (1 / len(axes))
        grid = Grid([axis.refined(np.ones(1), factor) for axis in axes])
        seconds.append(_timed(lambda: runner.run(Resolution(grid, 16, 4), first, 1e-5))[1])  # noqa: B023
    return seconds[1] / seconds[0]


def general_solver() -> Iterator[str]:
    rows, models = [], _models()
    for name, model in models.items():
        solution, seconds = _timed(lambda: ruinlab.solve(model, method="grid"))  # noqa: B023
        rows.append([name, f"{solution.tol:g}", f"{seconds:.1f}"])
    yield aligned(["states: model", "tolerance", "s"], rows)
    yield from peak_memory()
    yield _beside_plain_differences()
    with np.errstate(all="ignore"):
        for name, fewer in (
            ("1: investment with a crash", 200),
            ("1: a quota of claims", 40),
            ("2: two companies", 8000),
        ):
            ratio = _with_ten_times_the_nodes(models[name], fewer)
            yield f"{name}: {10 * fewer:,} nodes take {ratio:.0f} times as long as {fewer:,}"
