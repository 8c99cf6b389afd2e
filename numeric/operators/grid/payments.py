"""Dividends as an obstacle: the value is at least that of paying out now,

    V(x) >= V(y) + received (x - y) - fixed cost,   for each y < x.

Without a fixed cost, a payment goes to the next node down, and on from there. No barrier is assumed, so bands
are found.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from numeric.compile.lambdify import Array
from numeric.operators.grid.formula import Point
from numeric.operators.grid.linear import Block
from numeric.operators.grid.terms import Terms
from numeric.spaces.grid import Grid


@dataclass(frozen=True)
class Payment:
    """The best one from each node: what it gains over the present value, and the node that it leads to."""

    gain: Array
    targets: Array
    # What the best payment of any size gains. Judged by the next node alone, a band would grow by one node a step.
    best_gain: Array

    def blocks(self, column: int, paying: Array) -> list[Block]:
        size = paying.size
        moves = sparse.csr_array((np.ones(size), self.targets, np.arange(size + 1)), (size, size))
        return [Block(column, 1.0 * paying, moves), Block(column, -1.0 * paying)]


def best_payment(terms: Terms, grid: Grid, point: Point, values: Array) -> Payment:
    assert terms.received is not None and terms.fixed_cost is not None
    # What is kept beyond the worth of paying everything out. A row for each surplus.
    kept = (values - terms.received(point) * grid.places[0]).reshape(grid.shape[0], -1)
    levels, columns = np.indices(kept.shape)
    records = np.maximum.accumulate(np.where(kept >= np.maximum.accumulate(kept), levels, 0))
    best = np.vstack([records[:1], records[:-1]])
    targets = np.maximum(levels - 1, 0) if terms.fixed_cost.is_zero else best
    cost = terms.fixed_cost(point)

    def gain(down_to: Array) -> Array:
        gains = (kept[down_to, columns] - kept).ravel() - cost
        return np.where(grid.at_end(0, False), -np.inf, gains)

    return Payment(gain(targets), (targets * kept.shape[1] + columns).ravel(), gain(best))


def paid_out(terms: Terms, grid: Grid, point: Point, values: Array) -> Array:
    """The values at the horizon, once all that is worth paying has been paid."""
    assert terms.received is not None and terms.fixed_cost is not None
    worth = terms.received(point) * grid.places[0]
    best = np.maximum.accumulate((values - worth).reshape(grid.shape[0], -1)).ravel()
    return np.maximum(values, best + worth - terms.fixed_cost(point))
