"""Derived formulas over a whole grid of parameters at once.

A derivation holds for all values that answer its questions alike. So the questions are put to the grid as arrays, and
the formulas are evaluated with a running error bound wherever the answers agree.
"""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from derive.algebra.estimate import Estimates, compiled
from derive.algebra.walk import symbols_of
from derive.model.facts import Facts, Guard, Test
from derive.model.structure import TIME
from derive.record.steps import Result
from numeric.compile.lambdify import Array

# Of a result, relative; anything less accurate is left to the solver.
ACCURACY = 1e-10


def broadcast(
    facts: Facts, results: Mapping[str, Result], grid: Mapping[sp.Symbol, Array], x: Array, t: float
) -> tuple[Array, dict[str, tuple[Array, ...]]]:
    """Which scenarios are served, and each result's values and errors, shaped (scenario, surplus).

    `facts` holds the questions on which the results rest, and `grid` a column of values for some parameters.
    """
    columns = {symbol: values[:, None] for symbol, values in grid.items()}
    known = {**facts.values, **columns, facts.structure.state: x[None], TIME: np.full((1, 1), t)}
    estimates, found = Estimates(known, arrays=True), {}
    shape = len(next(iter(grid.values()))), x.size
    served = np.ones(shape, bool)
    with np.errstate(all="ignore"):
        for question, answer in facts.answers.items():
            if isinstance(question, Test):
                served &= answer is True and question.passes_on_grid(estimates)
                continue
            # What was derived without knowing a sign holds whatever it is.
            generic = answer is None and not isinstance(question, Guard) and facts.sampled(question)
            if not (generic or symbols_of(question).isdisjoint(grid)):
                node, conclusive = facts.quick_test(question)
                wanted = {True: 1, False: -1, None: 0}[answer]
                served &= wanted in conclusive and estimates[node][0] == wanted
        for name, result in results.items() if served.any() else ():
            formula = result.shown.expr if isinstance(result.shown, sp.Lambda) else result.shown
            parts = estimates[compiled(formula, tuple(result.branch.names.items()))]
            value, error = found[name] = tuple(np.broadcast_to(part, shape) for part in parts)
            served &= np.isfinite(error) & (error <= ACCURACY * np.abs(value) + 1e-280)
    return np.all(served, axis=1), found
