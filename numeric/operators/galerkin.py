"""The equation's operator on panels, by the discontinuous Galerkin method.

V is a Legendre series on each panel, and may jump between them. The drift takes those jumps from the side that it
points to, the diffusion penalises them, and the claims act on them as on the slope. Unlike collocation, this damps
every error as time goes on, however long the horizon and however uneven the panels.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from numeric.compile.lambdify import Array
from numeric.operators.collocation import Equation
from numeric.operators.jumps import Kernel
from numeric.quadrature.rules import composite, gauss
from numeric.spaces.mesh import Mesh


def _weighted_by_tail(kernel: Kernel, spans: Array, points: int) -> Array:
    """Gauss weights that hold a sample's tail, from its exact integral over many small cells."""
    cells = 5 * points**2
    edges, (nodes, _) = np.linspace(0, 1, cells + 1), gauss(points)
    means = np.diff(legendre.legval(2 * edges - 1, legendre.legint(np.eye(points)))).T * cells / 2
    masses = np.diff(kernel.integrated(0.0, spans[:, :1] + np.diff(spans) * edges))
    return masses @ (means @ np.linalg.inv(legendre.legvander(2 * nodes - 1, points - 1)))


class Galerkin:
    """dv/ds = matrix v + source, for the coefficients v of all panels in a row. V is zero beyond the mesh.

    `whole` is [matrix, source], and `gliding` the same without the jumps.
    """

    def __init__(self, equation: Equation, mesh: Mesh) -> None:
        self._equation, self._mesh, size = equation, mesh, mesh.size
        count, nothing = mesh.count, np.empty((0, 1))
        # The last column stands for the constant 1.
        self._rows = np.zeros((count, size, count * size + 1))
        self._blocks = np.zeros((count, size, count, size))
        self._left, self._right = (self._traces(side, mesh.basis) for side in (1.0, 0.0))
        self._steps = self._right - self._left
        self._local(equation.is_absorbed(nothing))
        self.gliding = self._assembled()
        for kernel, direction in ((equation.kernel, -1), (equation.gains, 1)):
            for panel in range(count) if kernel.exists else ():
                self._jumps(kernel, direction, panel)
        self.whole = self._assembled()

    def _assembled(self) -> Array:
        masses = np.outer(self._mesh.widths, 1 / (2 * np.arange(self._mesh.size) + 1)).reshape(-1, 1)
        rows = self._rows.reshape(masses.size, -1) + np.pad(self._blocks.reshape(masses.size, -1), ((0, 0), (0, 1)))
        return rows / masses - self._equation.discount * np.eye(*rows.shape)

    def _traces(self, side: float, basis: Callable[[Array], Array]) -> Array:
        """At each edge, the basis of the panel that has this side there, as a row."""
        count = self._mesh.count
        return np.pad(np.kron(np.eye(count + 1, count, -int(side)), basis(np.array([side]))), ((0, 0), (0, 1)))

    def _local(self, absorbed: bool) -> None:
        mesh, chooser, (shares, weights) = self._mesh, self._equation.chooser, gauss(self._mesh.size + 2)
        x, widths, panels = (
            mesh.edges[:-1, None] + np.outer(mesh.widths, shares),
            mesh.widths[:, None, None],
            np.arange(mesh.count),
        )
        tested, slopes = mesh.basis(shares).T * weights, mesh.basis_slope(shares)
        bends = 4 * legendre.legval(2 * shares - 1, legendre.legder(np.eye(mesh.size), 2)).T
        self._blocks[panels, :, panels] += tested @ (
            chooser.drift(x)[..., None] * slopes + chooser.diffusion(x)[..., None] * bends / widths
        )

        steps, inner = self._steps.copy(), np.r_[0, np.ones(mesh.count - 1), 0][:, None]
        steps[0, -1] = -self._equation.creeping
        steps[0] *= absorbed
        per_width = np.r_[np.repeat(1 / mesh.widths, mesh.size), 0]
        before, after = (self._traces(side, mesh.basis_slope) * per_width for side in (1.0, 0.0))
        near = [mesh.edges[:, None] * (1 + side * 1e-13) for side in (-1, 1)]
        (a_left, a_right), (b_left, b_right) = ([c(at) for at in near] for c in (chooser.diffusion, chooser.drift))
        penalty = 2 * mesh.size**2 / np.minimum(np.r_[np.inf, mesh.widths], np.r_[mesh.widths, np.inf])[:, None]
        carried = np.maximum(b_left, 0) * self._left + np.minimum(b_right, 0) * self._right
        held = (1 - inner / 2) * (a_left * before + a_right * after) + penalty * np.maximum(
            a_left, a_right
        ) * self._steps
        kinked = inner * (a_left * self._left + a_right * self._right) / 2
        self._rows += ((carried - held).T @ steps + kinked.T @ (after - before))[:-1].reshape(self._rows.shape)

    def _jumps(self, kernel: Kernel, direction: int, panel: int) -> None:
        """The mean change at a jump is the tail against dV, from x in the jump's direction.

        The double integral is taken over the jump's size outside, so that it can be cut where the tail breaks.
        """
        mesh, scale = self._mesh, self._equation.scale
        (low, high), width, (shares, weights) = mesh.edges[panel : panel + 2], mesh.widths[panel], gauss(mesh.size + 1)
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
        self._rows[panel] += direction * felt.T @ self._steps
        if direction < 0 and self._equation.penalty is None:
            self._rows[panel, :, -1] += felt[0]
        elif direction < 0:
            x, dx = composite(np.unique(np.clip(np.r_[cuts, low, high], low, high)), mesh.size + 2)
            self._rows[panel, :, -1] += (dx * self._equation.outside(x, np.empty((0, x.size)))) @ mesh.basis(
                (x - low) / width
            )

        ends = np.column_stack([offsets[:-1], offsets[1:]])
        owner, z, dz = rule(direction * np.hstack([ends, ends - width]))
        start = offsets[owner, None] - direction * z
        first, last = np.clip(start, 0, width), np.clip(start + mesh.widths[owner, None], 0, width)
        inside = first[..., None] + (last - first)[..., None] * shares
        masses = (dz * (last - first))[..., None] * weights * tail(low + inside, z[..., None])
        shape, other = (owner.size, z.shape[1] * shares.size, mesh.size), mesh.widths[owner, None, None]
        tested = (mesh.basis(inside / width) * (masses / other)[..., None]).reshape(shape)
        slopes = mesh.basis_slope(np.clip((inside - start[..., None]) / other, 0, 1)).reshape(shape)
        np.add.at(self._blocks[panel].transpose(1, 0, 2), owner, direction * tested.transpose(0, 2, 1) @ slopes)
