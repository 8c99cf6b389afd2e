"""Values between the nodes of a grid, by a line or a cubic in each cell and along each axis."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from numeric.compile.lambdify import Array
from numeric.spaces.axis import Axis, Closure, End

LINEAR, CUBIC = 2, 4
# A weight below this is rounding, at a place that is a node.
NO_WEIGHT = 1e-14
# Weights that are formed at once. Most of them fall on the same nodes, and are merged before more are formed.
MOST_AT_ONCE = 500_000
# The number of nodes through which the unknown goes on beyond an end. Otherwise it stays at the end's value.
CONTINUED_THROUGH = {Closure.STRAIGHT: 2, Closure.CURVED: 3}


class Pieces:
    """For each cell of an axis, the polynomial through `width` nodes. One more cell lies beyond each end."""

    def __init__(self, axis: Axis, width: int) -> None:
        nodes, self.width = axis.nodes, min(width, axis.size)
        self._nodes = nodes
        self._origins = np.r_[nodes[0], nodes]
        starts = np.clip(np.arange(axis.size + 1) - width // 2, 0, axis.size - self.width)
        self.columns = (starts[:, None] + np.arange(self.width)).astype(np.int32)
        # By cell, node and power of the distance from the cell's origin.
        self.bases = _lagrange(nodes[self.columns] - self._origins[:, None])
        self._continue(0, axis.low)
        self._continue(-1, axis.high)

    def _continue(self, cell: int, end: End) -> None:
        count = min(CONTINUED_THROUGH.get(end.closure, 1), self.width)
        used = slice(count) if cell == 0 else slice(-count, None)
        self.bases[cell] = 0
        offsets = self._nodes[self.columns[cell, used]] - self._origins[cell]
        self.bases[cell, used, :count] = _lagrange(offsets[None])[0]

    def located(self, places: Array) -> tuple[Array, Array]:
        """The cell of each place, and the distance from its origin."""
        cells = self._nodes.searchsorted(places, "right")
        return cells, places - self._origins[cells]

    def weights(self, places: Array) -> tuple[Array, Array]:
        """The nodes that each place draws on, and their weights, along a last axis."""
        cells, distances = self.located(places)
        total = self.bases[:, :, -1].take(cells, axis=0)
        # One power at a time, as all of them at once would take several times the memory.
        for power in range(self.width - 2, -1, -1):
            total *= distances[..., None]
            total += self.bases[:, :, power].take(cells, axis=0)
        return self.columns.take(cells, axis=0), total

    def matrix(self, places: Array) -> sparse.csr_array:
        columns, weights = self.weights(places)
        rows = self.width * np.arange(places.size + 1)
        return sparse.csr_array((weights.ravel(), columns.ravel(), rows), (places.size, self._nodes.size))


def _lagrange(offsets: Array) -> Array:
    span, powers = np.abs(offsets).max(axis=1)[:, None, None], np.arange(offsets.shape[1])
    span = np.where(span > 0, span, 1)
    return np.linalg.inv((offsets[:, :, None] / span) ** powers).swapaxes(1, 2) / span**powers


def _horner(coefficients: Array, distances: Array) -> Array:
    """The powers run along the last axis."""
    distances = distances.reshape(distances.shape + (1,) * (coefficients.ndim - distances.ndim - 1))
    total = coefficients[..., -1].copy()
    for power in range(coefficients.shape[-1] - 2, -1, -1):
        total *= distances
        total += coefficients[..., power]
    return total


class Interpolant:
    """Of values at the nodes, for places that differ from a node along the `moved` axes only."""

    def __init__(self, pieces: Sequence[Pieces], values: Array, moved: Sequence[int]) -> None:
        self._pieces, self._moved = pieces, moved
        table = values
        for i in moved:
            windows = np.moveaxis(table, i, 0)[pieces[i].columns]
            table = np.moveaxis(np.einsum("cn...,cnp->c...p", windows, pieces[i].bases), 0, i)
        self._shape = table.shape[: len(pieces)]
        self._table = np.ascontiguousarray(table).reshape(-1, *table.shape[len(pieces) :])

    def __call__(self, places: Mapping[int, Array], indices: Sequence[Array] = ()) -> Array:
        """The `indices` give the node along each axis that has not moved."""
        flat, distances = np.zeros((), int), []
        for i, size in enumerate(self._shape):
            if i in self._moved:
                cells, distance = self._pieces[i].located(places[i])
                distances.append(distance)
            flat = flat * size + (cells if i in self._moved else indices[i])
        total = self._table.take(flat, axis=0)
        for distance in reversed(distances):
            total = _horner(total, np.broadcast_to(distance, flat.shape))
        return total


def averaging(
    pieces: Sequence[Pieces], shape: Sequence[int], indices: Sequence[Array], places: Mapping[int, Array], shares: Array
) -> sparse.csr_array:
    """The matrix that takes values at the nodes to the sum, along each row, of the shares times those at the places."""
    count = max(MOST_AT_ONCE // (shares.shape[1] * CUBIC ** len(places)), 1)
    if len(shares) <= count:
        return _averaging(pieces, shape, indices, places, shares)
    parts = []
    for rows in (slice(start, start + count) for start in range(0, len(shares), count)):
        own = {i: np.broadcast_to(part, shares.shape)[rows] for i, part in places.items()}
        parts.append(_averaging(pieces, shape, [index[rows] for index in indices], own, shares[rows]))
        parts[-1].sum_duplicates()
    return sparse.vstack(parts, "csr")


def _averaging(
    pieces: Sequence[Pieces], shape: Sequence[int], indices: Sequence[Array], places: Mapping[int, Array], shares: Array
) -> sparse.csr_array:
    rows, points = np.nonzero(shares)
    columns, weights = np.zeros((rows.size, 1), np.int32), np.ones((rows.size, 1))
    for i, size in enumerate(shape):
        if i in places:
            nodes, factors = pieces[i].weights(np.broadcast_to(places[i], shares.shape)[rows, points])
            factors[np.abs(factors) < NO_WEIGHT] = 0
        else:
            nodes, factors = indices[i][rows, None], np.ones((rows.size, 1))
        width = columns.shape[1] * nodes.shape[1]
        columns = (columns[:, :, None] * size + nodes[:, None, :].astype(np.int32, copy=False)).reshape(-1, width)
        weights = (weights[:, :, None] * factors[:, None, :]).reshape(-1, width)
    weights *= shares[rows, points, None]
    starts = (weights.shape[1] * np.searchsorted(rows, np.arange(len(shares) + 1))).astype(np.int32)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(shares), int(np.prod(shape))))
    matrix.eliminate_zeros()
    return matrix
