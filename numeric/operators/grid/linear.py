"""The linear equations of one Newton step, for one unknown in all regimes.

Their matrix is kept as a sum of blocks, and is factorised only when an earlier factorisation no longer serves. The
jumps across a grid of two states would fill the factors, so they are left to GMRES.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from numeric.compile.lambdify import Array
from numeric.spaces.grid import Grid

MOST_DENSE = 3000
# Jumps that reach no more nodes than this from each node are factorised as they are.
MOST_REACHED = 24
MOST_REFINEMENTS, KRYLOV_VECTORS, RESTARTS = 8, 150, 4


@dataclass(frozen=True)
class Block:
    """The derivative of an equation in the unknown of the equation `column`: a matrix, each row times its scale."""

    column: int
    scale: Array
    # None stands for the identity.
    matrix: sparse.csr_array | None = None
    is_far: bool = False

    def times(self, factor: Array) -> "Block":
        return replace(self, scale=self.scale * factor)


@dataclass(frozen=True)
class Accuracy:
    """Of a solution, in units of the values' sizes. A share of its largest entry, or else a root mean square."""

    relative: float
    absolute: float


# By equation.
Jacobian = Mapping[int, Sequence[Block]]


class LinearSolver:
    def __init__(self, grid: Grid, equations: Sequence[int]) -> None:
        self._grid, self._place = grid, {index: k for k, index in enumerate(equations)}
        self._inverse: Callable[[Array], Array] | None = None

    def solve(self, jacobian: Jacobian, right: Array, sizes: Array, accuracy: Accuracy) -> Array:
        product, target, units = partial(self._product, jacobian), right.ravel(), sizes.ravel()
        solution = None if self._inverse is None else self._refined(product, target, units, accuracy)
        if solution is None:
            self._inverse, is_exact = self._factorised(jacobian)
            solution = self._inverse(target) if is_exact else self._by_gmres(product, target, units, accuracy)
        return solution.reshape(right.shape)

    def _product(self, jacobian: Jacobian, flat: Array) -> Array:
        vectors = flat.reshape(len(self._place), -1)
        total = np.zeros(vectors.shape)
        for row, blocks in jacobian.items():
            for block in blocks:
                vector = vectors[self._place[block.column]]
                total[self._place[row]] += block.scale * (vector if block.matrix is None else block.matrix @ vector)
        return total.ravel()

    def _refined(
        self, product: Callable[[Array], Array], target: Array, units: Array, accuracy: Accuracy
    ) -> Array | None:
        """With the old factors, if each correction is a small part of the last."""
        assert self._inverse is not None
        solution = self._inverse(target)
        if np.sqrt(np.mean((solution / units) ** 2)) < accuracy.absolute:
            return solution
        size = last = np.abs(solution / units).max()
        for _ in range(MOST_REFINEMENTS):
            correction = self._inverse(target - product(solution))
            solution += correction
            if (change := np.abs(correction / units).max()) <= accuracy.relative * size:
                return solution
            if not change < last / 3:
                return None
            last = change
        return None

    def _by_gmres(self, product: Callable[[Array], Array], target: Array, units: Array, accuracy: Accuracy) -> Array:
        inverse = self._inverse
        assert inverse is not None
        operator = LinearOperator(
            (target.size,) * 2, lambda vector: inverse(product(vector * units)) / units, dtype=float
        )
        tolerances = {"rtol": accuracy.relative / 10, "atol": accuracy.absolute * np.sqrt(target.size)}
        found, _ = gmres(operator, inverse(target) / units, **tolerances, restart=KRYLOV_VECTORS, maxiter=RESTARTS)
        return found * units

    def _factorised(self, jacobian: Jacobian) -> tuple[Callable[[Array], Array], bool]:
        """An inverse, and whether it is exact."""
        size = self._grid.size
        total, is_exact, parts = size * len(self._place), True, []
        far = [block.matrix for blocks in jacobian.values() for block in blocks if block.is_far]
        is_dense = total <= MOST_DENSE and any(map(self._fills, far))
        for row, blocks in jacobian.items():
            for block in blocks:
                matrix = sparse.eye_array(size, format="csr") if block.matrix is None else block.matrix
                if block.is_far and not is_dense and self._fills(matrix):
                    is_exact, matrix = False, self._near_part(matrix)
                rows, columns = np.repeat(np.arange(size), np.diff(matrix.indptr)), matrix.indices
                entries = np.broadcast_to(block.scale, size)[rows] * matrix.data
                kept = entries != 0
                offsets = size * self._place[row], size * self._place[block.column]
                parts.append((entries[kept], rows[kept] + offsets[0], columns[kept] + offsets[1]))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        # The rows differ in size by many orders of magnitude, which would mislead the pivoting.
        scales = 1 / np.bincount(rows, np.abs(entries), total)
        whole = sparse.coo_array((entries * scales[rows], (rows, columns)), (total, total))
        if not np.isfinite(whole.data).all() or not np.isfinite(scales).all():
            raise np.linalg.LinAlgError
        if is_dense:
            factors, pivots, _ = linalg.lapack.dgetrf(whole.toarray("F"), overwrite_a=True)
            return lambda right: linalg.lu_solve((factors, pivots), scales * right, check_finite=False), True
        try:
            factored = splu(whole.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        return lambda right: factored.solve(scales * right), is_exact

    def _near_part(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The entries that join nodes which lie within the reach of a high-order difference."""
        reach = sparse.eye_array(1, dtype=bool, format="csr")
        for size in self._grid.shape:
            offsets = [offset for offset in range(-2, 3) if abs(offset) < size]
            band = sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))
            reach = sparse.kron(reach, band, "csr")
        return matrix.multiply(reach)

    def _fills(self, matrix: sparse.csr_array | None) -> bool:
        return matrix is not None and matrix.nnz > MOST_REACHED * self._grid.size
