"""Finite differences along one axis, in two orders.

A drift b and a diffusion a are discretised as

    b first + a second + e damping,    with  e = p coth(p/a) - a  and  p = |b| h/2,

for cells of the width h. On three nodes, with the second difference for damping, this is exponential fitting: it is
monotone, central where the diffusion prevails, and upwind where there is none. On five nodes, with a fourth difference
for damping, it is of the fourth order, or of the third where there is no diffusion.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy import sparse

from numeric.compile.lambdify import Array
from numeric.spaces.axis import Axis, Closure


@dataclass(frozen=True)
class Differences:
    first: sparse.csr_array
    second: sparse.csr_array
    damping: sparse.csr_array


def derivative(nodes: Array, order: int, width: int, before: int | None = None) -> sparse.csr_array:
    """Exact for polynomials through `width` nodes, of which `before` lie below the row's own where there is room."""
    size, width = nodes.size, min(width, nodes.size)
    if order >= width:
        return sparse.csr_array((size, size))
    starts = np.clip(np.arange(size) - (width // 2 if before is None else before), 0, size - width)
    columns = starts[:, None] + np.arange(width)
    span = nodes[columns[:, -1]] - nodes[starts]
    offsets = (nodes[columns] - nodes[:, None]) / span[:, None]
    moments = np.linalg.inv(offsets[:, None, :] ** np.arange(width)[:, None])
    weights = factorial(order) * moments[:, :, order] / span[:, None] ** order
    return sparse.csr_array((weights.ravel(), columns.ravel(), width * np.arange(size + 1)), (size, size))


def on_rows(rows: Array, matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row times its factor."""
    scaled = matrix.copy()
    scaled.data *= np.repeat(rows, np.diff(matrix.indptr))
    scaled.eliminate_zeros()
    return scaled


def monotone(axis: Axis) -> Differences:
    inside, curved, straight = _rows(axis)
    first, second = derivative(axis.nodes, 1, 3), derivative(axis.nodes, 2, 3)
    return Differences(
        on_rows(inside | curved, first) + on_rows(straight, derivative(axis.nodes, 1, 2)),
        on_rows(inside | curved, second),
        on_rows(inside & (not axis.is_polynomial), second),
    )


def high_order(axis: Axis) -> Differences:
    """Next to an end that stops short, stability matters more than accuracy, so the rows there are monotone."""
    nodes, rough = axis.nodes, monotone(axis)
    inside, smooth = _rows(axis)[0], np.ones(axis.size, bool)
    if axis.low.limit is not None:
        smooth[:2] = False
    if axis.high.limit is not None or axis.high.closure is Closure.FROZEN:
        smooth[-2:] = False
    # With this weight, no diffusion gives the third-order difference that leans upwind.
    damping = on_rows(-(axis.cells**2) / 6 * (smooth & inside), derivative(nodes, 4, 5))
    return Differences(
        on_rows(smooth, derivative(nodes, 1, 5)) + on_rows(~smooth, rough.first),
        on_rows(smooth & inside, derivative(nodes, 2, 5)) + on_rows(~smooth, rough.second),
        damping + on_rows(~smooth, rough.damping),
    )


def _rows(axis: Axis) -> tuple[Array, Array, Array]:
    """The inner nodes, the ends that have a second difference, and those that have a first one alone."""
    inside, curved, straight = np.ones(axis.size, bool), np.zeros(axis.size, bool), np.zeros(axis.size, bool)
    for i, end in ((0, axis.low), (-1, axis.high)):
        inside[i] = False
        curved[i] = end.closure is Closure.CURVED
        straight[i] = end.closure in (Closure.STRAIGHT, Closure.WALL)
    return inside, curved, straight
