"""The value over all surpluses and all times to the horizon, by the method of lines.

On a mesh the equation is dV/ds = A V + f in the time left, s, with V = 0 at s = 0. The matrix of a short step is
squared again and again, so a long horizon costs only its logarithm, and stiffness costs nothing.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from derive.errors import UnsupportedError
from numeric.control.howard import Equation
from numeric.control.mesh import Field, Mesh
from numeric.lambdify import Array
from numeric.value import ValueFunction

MOST_ROUNDS, MOST_NODES = 10, 1100
# The first steps are this many halvings shorter than the time between jumps.
HALVINGS = 14
# A pole of the two-stage Radau rule's amplification, and its residue.
POLE = 2 + np.sqrt(2) * 1j
RESIDUE = (1 + POLE / 3) / (2 * POLE.imag * 1j / 6)


class Surface:
    """`steps` states are kept for each doubling of the time left, and a spline passes through them."""

    def __init__(self, equation: Equation, mesh: Mesh, horizon: float, pace: float, steps: int) -> None:
        self.mesh, scheme = mesh, equation.scheme(mesh)
        size, controls = mesh.nodes.size, np.empty((0, mesh.nodes.size))
        rows, generator = scheme.operator(controls), np.zeros((size + 1, size + 1))
        # The state is V at the nodes, and a 1 that carries the constant terms. V is zero at the far end.
        generator[:size] = np.column_stack([rows[:, :size] @ mesh.from_nodes[:, :size], rows[:, -1]])
        state = np.r_[np.zeros(size), 1]
        if equation.is_absorbed(controls):
            generator[0], state[0] = 0, equation.creeping
        doublings = max(int(np.log2(horizon * pace / steps)) + HALVINGS, 4)
        step = horizon / steps / 2**doublings
        # The step's matrix less the identity, which keeps its small changes from being rounded away.
        z = step * generator
        change = 2 * (RESIDUE / POLE * np.linalg.solve(z - POLE * np.eye(size + 1), z)).real
        times, states = [0.0], [state]
        for level in range(doublings + 1):
            for _ in range(steps // 2 if level else steps):
                times.append(times[-1] + step)
                states.append(states[-1] + change @ states[-1])
            if level < doublings:
                change[np.abs(change) < 1e-120] = 0
                change, step = 2 * change + change @ change, 2 * step
        self.times, self.values = np.array(times), np.array(states)
        self.values[:, -1] = 0
        if not np.isfinite(self.values).all():
            raise UnsupportedError("the solve in time is unstable; a coefficient may be singular.")
        self._spline = make_interp_spline(self.times, self.values, k=7)

    def field(self, left: float) -> Field:
        return Field(self.mesh, (self.mesh.from_nodes @ self._spline(left)).reshape(self.mesh.count, -1), 0.0)

    def unresolved(self, since: float) -> Array:
        """On each panel, the most that its last coefficients add to V at any time left from `since` on."""
        series = (self.values[self.times >= since] @ self.mesh.from_nodes.T).reshape(
            -1, self.mesh.count, self.mesh.size
        )
        return (
            np.max(np.abs(series[..., -1]) + 0.2 * np.abs(series[..., -2]), axis=0) * self.mesh.widths / self.mesh.size
        )


class WithinHorizon(ValueFunction):
    """The error is the gap to a solve of two degrees less with other steps, and what the panels leave unresolved."""

    method, keeps_tail = "the method of lines", False
    horizon: float

    def __init__(self, equation: Equation, horizon: float, kinks: Array) -> None:
        self.kind, self.tolerance, self.scale, self.horizon = equation.kind, equation.tolerance, equation.scale, horizon
        self.penalty = equation.penalty
        size, (edges, pace) = int(np.clip(1 - np.log10(self.tolerance), 5, 10)), _first_edges(equation, horizon, kinks)
        for _ in range(MOST_ROUNDS):
            self._coarse = Surface(equation, Mesh(edges, size), horizon, pace, 96)
            self.magnitude = 1.0 if self.kind == "ruin" else float(np.abs(self._coarse.values).max()) or 1.0
            allowed, mesh = self.tolerance * self.magnitude, self._coarse.mesh
            excess = self._coarse.unresolved(min(horizon / 1000, 0.01 / pace)) / (allowed / 4)
            shares = np.where(excess[:, None] > [1, 300, 300], [0.5, 0.25, 0.75], 0)
            farther = edges[-1] * 3.0 ** np.arange(1, 6) if self._beyond(self._coarse) > allowed / 30 else []
            edges = np.unique(np.r_[edges, (edges[:-1, None] + mesh.widths[:, None] * shares).ravel(), farther])
            if edges.size == mesh.edges.size or edges.size * (size + 2) > MOST_NODES:
                break
        self._fine = Surface(equation, Mesh(mesh.edges, size + 2), horizon, pace, 128)
        self._far = 2 * self._beyond(self._fine)

    @staticmethod
    def _beyond(surface: Surface) -> float:
        """V is set to zero at the far end. Its size two panels before shows what that leaves out."""
        return float(np.abs(surface.values[:, -1 - 2 * surface.mesh.size :]).max())

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        if t == self.horizon:
            return np.zeros(x.shape), np.zeros(x.shape)
        fine, coarse = (surface.field(self.horizon - t) for surface in (self._fine, self._coarse))
        mesh = fine.mesh
        inside = np.minimum(x, mesh.edges[-1])
        gaps = np.abs(fine.value(mesh.nodes) - coarse.value(mesh.nodes)).reshape(mesh.count, -1).max(axis=1)
        gaps = np.pad(gaps + fine.roughness * mesh.widths / mesh.size, 1)
        error = 1.5 * np.max([gaps[:-2] / 2, gaps[1:-1], gaps[2:] / 2], axis=0) + self._far + 1e-10 * self.magnitude
        value = fine.value(inside)
        return np.clip(value, 0, 1) if self.kind == "ruin" else value, error[mesh.locate(inside)[0]]


def _first_edges(equation: Equation, horizon: float, kinks: Array) -> tuple[Array, float]:
    """Panels that grow from the thinnest layer at zero to where ruin is out of reach; and the pace of events."""
    scale, chooser = equation.scale, equation.chooser
    a, b, rate = float(chooser.diffusion(0.0)), float(chooser.drift(0.0)), float(equation.kernel.tail(scale, 1e-300))
    pace = max(rate, abs(b) / scale, a / scale**2, equation.discount, 1 / horizon)
    layer = min(np.sqrt(a * min(horizon / 1000, 0.01 / pace)), a / abs(b) if b else np.inf) if a > 0 else scale
    sizes = scale * 2.0 ** np.arange(90)
    # Far enough for the drift, for the spread of many jumps, and for one large jump.
    felt = np.abs(equation.outside(sizes, np.empty((0, sizes.size)))) * horizon > equation.tolerance / 100
    reach = max(4 * scale * (8 + 4 * np.sqrt(pace * horizon)), -2 * b * horizon, 9 * sizes[felt].max(initial=0))
    edges = [0.0, min(layer, scale / 2)]
    while edges[-1] < reach:
        edges.append(edges[-1] * (1.7 if scale / 4 < edges[-1] < 100 * scale else 2.5))
    spaced = np.array(edges)
    apart = np.abs(spaced[:, None] - kinks).min(axis=1, initial=np.inf) >= 0.05 * spaced
    return np.unique(np.r_[spaced[apart], kinks[kinks < spaced[-3]], spaced[-3:]]), pace
