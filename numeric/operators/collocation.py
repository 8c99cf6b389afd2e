"""Collocation of the equation for w = -V' on one mesh, and the value of a policy by it.

Inside a panel the equation is collocated. At an edge, the drift takes the slope from the side that it points to, and
the diffusion feels the kink in V as a curvature. So the drift may have either sign and the diffusion may vanish, node
by node. With one coefficient a panel this is the monotone upwind scheme, which converges from any start.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from numeric.compile.lambdify import Array
from numeric.operators.discretisation import Assembler, Diffusion, Discount, Discretisation, Drift, Jumps
from numeric.operators.equation import NumericEquation
from numeric.operators.improvement import RIGHT_OF, Policy, View, improved_policy
from numeric.spaces.mesh import Field, Mesh


class Collocation(Discretisation):
    """The equation on one mesh. Each linear map acts on w's coefficients, followed by V at the far end and 1."""

    def __init__(self, equation: NumericEquation, mesh: Mesh) -> None:
        self.equation, self.mesh = equation, mesh
        size, count, widths = mesh.size, mesh.count, mesh.widths
        self.x = mesh.nodes * RIGHT_OF
        self.jumps, self.gains = (equation.jump_integral(mesh, self.x, direction) for direction in (-1, 1))

        def diagonal(block: Array, factors: Array) -> Array:
            return np.pad(np.kron(np.diag(factors), block), ((0, 0), (0, 2)))

        self.right = diagonal(mesh.basis(mesh.shares), np.ones(count))
        self.left = self.right.copy()
        self.left[::size] = np.pad(np.kron(np.eye(count, k=-1), np.ones(size)), ((0, 0), (0, 2)))
        self.left[0, -1] = 1  # below zero, injections grow one for one
        lumped = np.repeat((widths + np.r_[0, widths[:-1]]) / (size * (size + 1)), size)
        self.bend = diagonal(-mesh.basis_slope(mesh.shares), 1 / widths) + (self.left - self.right) / lumped[:, None]
        self.value = diagonal(mesh.basis_beyond(mesh.shares), widths)
        self.value[:, : count * size : size] += np.repeat(np.triu(np.tile(widths, (count, 1)), 1), size, axis=0)
        self.value[:, -2] = 1
        self.one = np.eye(1, self.value.shape[1], self.value.shape[1] - 1)[0]
        self.gap = self.one - self.value[0]

    def _unknowns(self, field: Field) -> Array:
        return np.r_[field.series.ravel(), field.top, 1]

    def improved(self, field: Field, policy: Policy, steps: int) -> Policy:
        if not self.equation.chooser.names:
            return policy
        y = self._unknowns(field)
        view = View(self.x, self.right @ y, self.left @ y, self.bend @ y, True)
        better = improved_policy(self.equation, field, self.jumps, view, policy, steps)
        if self.equation.discount and self.mesh.size > 1:
            return Policy(np.where(self._overshot(policy, better), policy.controls, better.controls), better.aversion)
        return better

    def _overshot(self, old: Policy, new: Policy) -> Array:
        """A point where opposite drifts meet is mirrored about its best place, so it should move only half way."""
        x, chooser = self.x, self.equation.chooser
        rose, rises = (chooser.drift(x, *policy.controls) > 0 for policy in (old, new))
        turned, beyond = rose != rises, np.zeros(x.size, bool)
        for first, end in np.flatnonzero(np.diff(np.r_[False, turned, False])).reshape(-1, 2):
            if first > 1 and end < x.size and rose[first - 1] and not rose[end]:
                middle = (x[first] + x[end - 1]) / 2
                beyond[first:end] = x[first:end] < middle if rose[first] else x[first:end] > middle
        return beyond

    @property
    def assemblers(self) -> Mapping[type, Assembler]:
        return {Diffusion: self._diffusion, Drift: self._drift, Discount: self._discount, Jumps: self._jumps}

    def _diffusion(self, term: Diffusion, controls: Array) -> Array:
        return term.coefficient(self.x, *controls)[:, None] * self.bend

    def _drift(self, term: Drift, controls: Array) -> Array:
        drift = term.coefficient(self.x, *controls)[:, None]
        return -drift * np.where(drift > 0, self.right, self.left)

    def _discount(self, term: Discount, controls: Array) -> Array:
        return -term.rate * self.value

    def _jumps(self, term: Jumps, controls: Array) -> Array:
        equation, x, rows = self.equation, self.x, np.zeros(self.value.shape)
        integral = self.jumps if term.direction < 0 else self.gains
        assert integral is not None
        rows[:, :-2] = -term.direction * integral.matrix(controls).reshape(x.size, -1)
        if term.direction < 0:
            rows[:, -1] = equation.outside(x, controls)
            if equation.is_ruin:
                ruinous = rows[:, -1] if equation.penalty is None else term.kernel.tail(x, np.maximum(x, 1e-300))
                rows -= np.outer(ruinous, self.value[0])
        return rows

    def operator(self, controls: Array) -> Array:
        """The equation's left side at the nodes."""
        return self.assembled(self.equation.terms, controls)

    @cached_property
    def _fixed_operator(self) -> Array:
        return self.operator(np.empty((0, self.x.size)))

    def evaluated(self, policy: Policy, decay: float, sizes: Array) -> Field:
        """The value of a policy. V falls by the factor `decay` over the last panel; `sizes` is about V at the edges."""
        equation, mesh = self.equation, self.mesh
        # Without controls, only the closure changes from one iteration to the next.
        rows = self.operator(policy.controls) if equation.chooser.names else self._fixed_operator.copy()
        if equation.is_absorbed(policy.controls) or (equation.is_ruin and not rows[0].any()):
            rows[0] = equation.creeping * self.one - self.value[0]
        closure = -decay * self.value[-mesh.size]
        closure[-2] += 1
        rows = np.vstack([rows, closure])
        # Scaling keeps the relative accuracy where V is tiny.
        columns = np.r_[np.repeat(sizes[:-1] / mesh.widths, mesh.size), sizes[-1]]
        matrix = rows[:, :-1] * columns
        norms = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
        y = np.linalg.solve(matrix / norms[:, None], -rows[:, -1] / norms) * columns
        return Field(mesh, y[:-1].reshape(mesh.count, mesh.size), float(y[-1]))
