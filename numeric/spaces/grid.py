"""The product of the axes of all continuous states. A function on it is a flat array, with a value for each node."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import combinations

import numpy as np
from scipy import sparse

from numeric.compile.lambdify import Array
from numeric.spaces import differences
from numeric.spaces.axis import Axis, Closure
from numeric.spaces.interpolation import CUBIC, LINEAR, Interpolant, Pieces

# Where the fourth difference exceeds this share of the first two, the grid does not resolve the function. For an
# exponential, that is where it falls to a third within a cell.
ROUGH = 0.6
ROUNDING = 1e-13
# The five-point second difference errs by the sixth difference over this.
SIXTH = 90

# A difference is named by its kind and its axes, as ("first", 0) or ("rising", 0, 1).
Name = tuple[str | int, ...]


class Grid:
    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self.shape = tuple(axis.size for axis in axes)
        self.size = int(np.prod(self.shape))
        # For each axis, every node's index along it and its place.
        self.indices = np.unravel_index(np.arange(self.size), self.shape)
        self.places = [axis.nodes[index] for axis, index in zip(axes, self.indices, strict=True)]
        self._undivided: dict[tuple[int, int], sparse.csr_array] = {}

    @cached_property
    def pieces(self) -> dict[int, list[Pieces]]:
        return {width: [Pieces(axis, width) for axis in self.axes] for width in (LINEAR, CUBIC)}

    def with_axis(self, i: int, axis: Axis) -> "Grid":
        return Grid([*self.axes[:i], axis, *self.axes[i + 1 :]])

    @cached_property
    def cells(self) -> list[tuple[Array, Array]]:
        """For each axis, the widths of the cells below and above every node."""
        widths = [np.pad(np.diff(axis.nodes), 1, "edge") for axis in self.axes]
        return [(width[index], width[index + 1]) for width, index in zip(widths, self.indices, strict=True)]

    def at_end(self, i: int, is_high: bool) -> Array:
        return self.indices[i] == (self.shape[i] - 1 if is_high else 0)

    @cached_property
    def frozen(self) -> list[Array]:
        """For each axis, the nodes at which its state does not move."""
        return [self.at_end(i, True) & (axis.high.closure is Closure.FROZEN) for i, axis in enumerate(self.axes)]

    def along(self, matrices: dict[int, sparse.csr_array]) -> sparse.csr_array:
        """The operator that applies each matrix along its axis."""
        factors = [matrices.get(i, sparse.eye_array(size, format="csr")) for i, size in enumerate(self.shape)]
        return reduce(lambda left, right: sparse.kron(left, right, "csr"), factors)

    @cached_property
    def monotone(self) -> dict[Name, sparse.csr_array]:
        """A mixed derivative runs along the diagonal that rises or falls with the two states' correlation."""
        found = self._by_axis([differences.monotone(axis) for axis in self.axes])
        up, down = ([differences.derivative(axis.nodes, 1, 2, before) for axis in self.axes] for before in (0, 1))
        for i, k in combinations(range(len(self.axes)), 2):
            found["rising", i, k] = (self.along({i: up[i], k: up[k]}) + self.along({i: down[i], k: down[k]})) / 2
            found["falling", i, k] = (self.along({i: up[i], k: down[k]}) + self.along({i: down[i], k: up[k]})) / 2
        return found

    @cached_property
    def high_order(self) -> dict[Name, sparse.csr_array]:
        found = self._by_axis(own := [differences.high_order(axis) for axis in self.axes])
        for i, k in combinations(range(len(self.axes)), 2):
            found["rising", i, k] = found["falling", i, k] = self.along({i: own[i].first, k: own[k].first})
        return found

    def _by_axis(self, own: list[differences.Differences]) -> dict[Name, sparse.csr_array]:
        return {(kind, i): self.along({i: matrix}) for i, one in enumerate(own) for kind, matrix in vars(one).items()}

    def difference(self, values: Array, i: int, order: int) -> Array:
        """The size of a derivative along an axis, times that power of the cell."""
        if (i, order) not in self._undivided:
            axis = self.axes[i]
            matrix = differences.derivative(axis.nodes, order, max(order + 1, 5))
            self._undivided[i, order] = differences.on_rows(axis.cells**order, matrix)
        return np.abs(_applied(self._undivided[i, order], values.reshape(self.shape), i)).ravel()

    def unresolved(self, values: Array, share: float = ROUGH) -> Array:
        """The nodes at which a high order would do no good."""
        error, change = ROUNDING * np.abs(values), np.zeros(self.size)
        for i in range(len(self.axes)):
            error += self.difference(values, i, 4)
            change += self.difference(values, i, 1) + self.difference(values, i, 2)
        return error >= share * change

    def local_errors(self, values: Array, i: int) -> Array:
        """About what each cell adds to the high-order scheme's error. A kink adds far more than its own height."""
        axis, index = self.axes[i], self.indices[i]
        lengths = (np.abs(axis.nodes - axis.centre) + axis.scale) / axis.cells
        return np.maximum(self.difference(values, i, 6) - 10 * ROUNDING * np.abs(values), 0) * lengths[index] / SIXTH

    def resampled(self, values: Array, other: "Grid", width: int = CUBIC) -> Array:
        """At the nodes of another grid. Any leading axes of the values stay."""
        table = values.reshape(-1, *self.shape)
        for i, (axis, pieces) in enumerate(zip(other.axes, self.pieces[width], strict=True), 1):
            if axis is not self.axes[i - 1]:
                table = _applied(pieces.matrix(axis.nodes), table, i)
        return table.reshape(*values.shape[:-1], other.size)

    def interpolant(self, values: Array, width: int = CUBIC, moved: Sequence[int] | None = None) -> Interpolant:
        axes = range(len(self.axes)) if moved is None else moved
        return Interpolant(self.pieces[width], values.reshape(self.shape), axes)


def _applied(matrix: sparse.csr_array, table: Array, i: int) -> Array:
    """The matrix times each line of the table along the axis i."""
    lines = table.swapaxes(0, i)
    return (matrix @ lines.reshape(len(lines), -1)).reshape(matrix.shape[0], *lines.shape[1:]).swapaxes(0, i)
