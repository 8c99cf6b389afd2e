"""The equation's operator on panels, by the discontinuous Galerkin method.

V is a Legendre series on each panel, and may jump between them. The drift takes those jumps from the side that it
points to, the diffusion penalises them, and the claims act on them as on the slope. Unlike collocation, this damps
every error as time goes on, however long the horizon and however uneven the panels.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.polynomial import legendre

from numeric.compile.lambdify import Array, Function
from numeric.operators.discretisation import Assembler, Diffusion, Discount, Discretisation, Drift, Jumps
from numeric.operators.equation import NumericEquation
from numeric.operators.jumps import Kernel
from numeric.quadrature.gauss import composite, gauss
from numeric.spaces.mesh import Mesh


def _weighted_by_tail(kernel: Kernel, spans: Array, points: int) -> Array:
    """Gauss weights that hold a sample's tail, from its exact integral over many small cells."""
    cells = 5 * points**2
    edges, (nodes, _) = np.linspace(0, 1, cells + 1), gauss(points)
    means = np.diff(legendre.legval(2 * edges - 1, legendre.legint(np.eye(points)))).T * cells / 2
    masses = np.diff(kernel.integrated(0.0, spans[:, :1] + np.diff(spans) * edges))
    return masses @ (means @ np.linalg.inv(legendre.legvander(2 * nodes - 1, points - 1)))


class Galerkin(Discretisation):
    """dv/ds = matrix v + source, for the coefficients v of all panels in a row. V is zero beyond the mesh.

    `whole` is [matrix, source], and `gliding` the same without the jumps.
    """

    def __init__(self, equation: NumericEquation, mesh: Mesh) -> None:
        self._equation, self.mesh = equation, mesh
        no_controls = np.empty((0, 1))
        self._left, self._right = (self._traces(side, mesh.basis) for side in (1.0, 0.0))
        self._steps = self._right - self._left
        # The same steps, with the one at zero taken from the boundary value, if there is one.
        self._bounded_steps = self._steps.copy()
        self._bounded_steps[0, -1] = -equation.creeping
        self._bounded_steps[0] *= equation.is_absorbed(no_controls)
        self._masses = np.outer(mesh.widths, 1 / (2 * np.arange(mesh.size) + 1)).reshape(-1, 1)
        jumps = [term for term in equation.terms if isinstance(term, Jumps)]
        self.gliding = self.assembled([term for term in equation.terms if term not in jumps], no_controls)
        self.whole = self.gliding + self.assembled(jumps, no_controls) if jumps else self.gliding

    @property
    def assemblers(self) -> Mapping[type, Assembler]:
        return {Diffusion: self._diffusion, Drift: self._drift, Discount: self._discount, Jumps: self._jumps}

    def _over_masses(self, rows: Array, blocks: Array) -> Array:
        """`rows` has a last column for the constant 1, and `blocks` has none."""
        size = self._masses.size
        return (rows.reshape(size, -1) + np.pad(blocks.reshape(size, -1), ((0, 0), (0, 1)))) / self._masses

    def _traces(self, side: float, basis: Callable[[Array], Array]) -> Array:
        """At each edge, the basis of the panel that has this side there, as a row."""
        count = self.mesh.count
        return np.pad(np.kron(np.eye(count + 1, count, -int(side)), basis(np.array([side]))), ((0, 0), (0, 1)))

    def _within_panels(self, coefficient: Function, derivative: Callable[[Array], Array], factors: Array) -> Array:
        """The coefficient times a derivative of the basis, tested against the basis of the same panel."""
        mesh, (shares, weights) = self.mesh, gauss(self.mesh.size + 2)
        x = mesh.edges[:-1, None] + np.outer(mesh.widths, shares)
        blocks = np.zeros((mesh.count, mesh.size, mesh.count, mesh.size))
        panels = np.arange(mesh.count)
        applied = (coefficient(x) * factors[:, None])[..., None] * derivative(shares)
        blocks[panels, :, panels] = (mesh.basis(shares).T * weights) @ applied
        return blocks

    def _beside_edges(self, coefficient: Function) -> list[Array]:
        return [coefficient(self.mesh.edges[:, None] * (1 + side * 1e-13)) for side in (-1, 1)]

    def _drift(self, term: Drift, controls: Array) -> Array:
        left, right = self._beside_edges(term.coefficient)
        carried = np.maximum(left, 0) * self._left + np.minimum(right, 0) * self._right
        blocks = self._within_panels(term.coefficient, self.mesh.basis_slope, np.ones(self.mesh.count))
        return self._over_masses((carried.T @ self._bounded_steps)[:-1], blocks)

    def _diffusion(self, term: Diffusion, controls: Array) -> Array:
        mesh = self.mesh

        def curvature(shares: Array) -> Array:
            return 4 * legendre.legval(2 * shares - 1, legendre.legder(np.eye(mesh.size), 2)).T

        is_inner = np.r_[0, np.ones(mesh.count - 1), 0][:, None]
        per_width = np.r_[np.repeat(1 / mesh.widths, mesh.size), 0]
        before, after = (self._traces(side, mesh.basis_slope) * per_width for side in (1.0, 0.0))
        left, right = self._beside_edges(term.coefficient)
        penalty = 2 * mesh.size**2 / np.minimum(np.r_[np.inf, mesh.widths], np.r_[mesh.widths, np.inf])[:, None]
        flux = (1 - is_inner / 2) * (left * before + right * after) + penalty * np.maximum(left, right) * self._steps
        kinked = is_inner * (left * self._left + right * self._right) / 2
        rows = (kinked.T @ (after - before) - flux.T @ self._bounded_steps)[:-1]
        return self._over_masses(rows, self._within_panels(term.coefficient, curvature, 1 / mesh.widths))

    def _discount(self, term: Discount, controls: Array) -> Array:
        return -term.rate * np.eye(self._masses.size, self._masses.size + 1)

    def _jumps(self, term: Jumps, controls: Array) -> Array:
        count, size = self.mesh.count, self.mesh.size
        rows = np.zeros((count, size, count * size + 1))
        blocks = np.zeros((count, size, count, size))
        for panel in range(count):
            self._add_jumps(term.kernel, term.direction, panel, rows[panel], blocks[panel])
        return self._over_masses(rows, blocks)

    def _add_jumps(self, kernel: Kernel, direction: int, panel: int, rows: Array, blocks: Array) -> None:
        """The mean change at a jump is the tail against dV, from x in the jump's direction.

        The double integral is taken over the jump's size outside, so that it can be cut where the tail breaks.
        """
        mesh, scale = self.mesh, self._equation.scale
        (low, high) = mesh.edges[panel : panel + 2]
        width = mesh.widths[panel]
        (shares, weights) = gauss(mesh.size + 1)
        cuts = np.r_[
            scale * 2.0 ** np.arange(-24, 110), kernel.steep, [float(size(low + width / 2)) for size in kernel.breaks]
        ]
        is_stepped = self._equation.is_rough and kernel.is_fixed
        floor = 1e-17 * kernel.tail(low + width / 2, 1e-300)

        def rule(corners: Array) -> tuple[Array, Array, Array]:
            """For each row of sizes between which an integrand is smooth: its index, Gauss points and weights."""
            corners = np.maximum(corners, 0)
            ends = np.sort(
                np.hstack([corners, np.clip(cuts, *(f(corners, axis=1, keepdims=True) for f in (np.min, np.max)))])
            )
            owner, index = np.nonzero((np.diff(ends) > 0) & (kernel.tail(low + width / 2, ends[:, :-1]) > floor))
            spans = np.column_stack([ends[owner, index], ends[owner, index + 1]])
            z, dz = composite(spans, mesh.size + 2)
            return owner, z, _weighted_by_tail(kernel, spans, mesh.size + 2) if is_stepped else dz

        def tail(x: Array, z: Array) -> Array:
            return np.ones(1) if is_stepped else kernel.tail(x, z)

        offsets = mesh.edges - low
        owner, z, dz = rule(direction * (offsets[:, None] - [0, width]))
        inside = offsets[owner, None] - direction * z
        felt = np.zeros((mesh.count + 1, mesh.size))
        np.add.at(felt, owner, np.einsum("iq,iqk->ik", dz * tail(low + inside, z), mesh.basis(inside / width)))
        rows += direction * felt.T @ self._steps
        if direction < 0 and self._equation.penalty is None:
            rows[:, -1] += felt[0]
        elif direction < 0:
            x, dx = composite(np.unique(np.clip(np.r_[cuts, low, high], low, high)), mesh.size + 2)
            rows[:, -1] += (dx * self._equation.outside(x, np.empty((0, x.size)))) @ mesh.basis((x - low) / width)

        ends = np.column_stack([offsets[:-1], offsets[1:]])
        owner, z, dz = rule(direction * np.hstack([ends, ends - width]))
        start = offsets[owner, None] - direction * z
        first = np.clip(start, 0, width)
        last = np.clip(start + mesh.widths[owner, None], 0, width)
        inside = first[..., None] + (last - first)[..., None] * shares
        masses = (dz * (last - first))[..., None] * weights * tail(low + inside, z[..., None])
        shape = (owner.size, z.shape[1] * shares.size, mesh.size)
        other = mesh.widths[owner, None, None]
        tested = (mesh.basis(inside / width) * (masses / other)[..., None]).reshape(shape)
        slopes = mesh.basis_slope(np.clip((inside - start[..., None]) / other, 0, 1)).reshape(shape)
        np.add.at(blocks.transpose(1, 0, 2), owner, direction * tested.transpose(0, 2, 1) @ slopes)
