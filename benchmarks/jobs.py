"""The six jobs, and the independent reference against which every contestant's error is measured."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

import ruinlab
from numeric.compile.lambdify import Array

POINTS = 1000
LOMAX = "Lomax(shape=3, scale=2)"


def surplus(claims: str, **parameters: float) -> Any:
    random = {"N": "Poisson(rate=lambda)", "Y": claims}
    keys = {"dynamics": "(c + r*x)*dt - Y*dN", "objective": {"kind": "ruin"}, "random": random}
    return ruinlab.Model(state="x", parameters={"r": 0} | parameters, **keys)


@dataclass(frozen=True)
class Job:
    title: str
    model: Callable[[], Any]
    # Each timed run gives this parameter a value that it has not had before.
    parameter: str
    upto: float
    tol: float
    # How many times faster than the peer we aim to be.
    target: float

    @property
    def x(self) -> Array:
        return np.linspace(0, self.upto, POINTS)

    def timed(self, x: Array | None = None, tol: float | None = None) -> Callable[[], tuple[Array, Array]]:
        model, points, generator = self.model(), self.x if x is None else x, np.random.default_rng()
        usual = float(model.parameters[self.parameter])

        def run() -> tuple[Array, Array]:
            changed = model.replace(**{self.parameter: usual * (1 - 1e-3 * generator.random())})
            solution = ruinlab.solve(changed, tol or self.tol)
            return solution.value(points), solution.error(points)

        return run

    def truth(self, x: Array) -> Array:
        """The check's reference in mpmath, which no solver has a part in. Job F has none."""
        check = ruinlab.check(ruinlab.solve(self.model(), self.tol / 100), x)
        return np.array([float(row.reference) for row in check.rows])


HYPEREXPONENTIAL = "Mixture(laws=[Exponential(rate=3), Exponential(rate=7)], weights=[0.5, 0.5])"
JOBS = {
    "A": Job(
        "two exponentials", lambda: ruinlab.load("classical", Y=HYPEREXPONENTIAL, loading=0.4), "loading", 10, 1e-8, 10
    ),
    "B": Job("Lomax claims", lambda: surplus(LOMAX, c=3, lambda_=2), "c", 100, 1e-8, 3),
    "C": Job("Lomax claims, interest", lambda: surplus(LOMAX, c=3, lambda_=2, r=0.05), "c", 100, 1e-8, 10),
    "D": Job("Kasumo's full model", lambda: ruinlab.load("kasumo", Y=LOMAX), "k", 100, 1e-8, 100),
    "E": Job("controlled diffusion", lambda: ruinlab.load("eisenberg-schmidli-diffusion"), "delta", 16, 1e-7, 10),
    "F": Job("controlled jumps", lambda: ruinlab.load("eisenberg-schmidli-classical"), "delta", 6, 1e-5, 20),
}


def seconds(run: Callable[[], object], budget: float = 0.3) -> list[float]:
    """The times of as many runs as fit in the budget, and of one at the least."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return times


def typical(run: Callable[[], object]) -> float:
    run()
    return median(seconds(run, 1))
