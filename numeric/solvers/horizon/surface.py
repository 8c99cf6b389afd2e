"""The value over all surpluses and all times to the horizon, by the method of lines, in the time left.

With s the time left and A the generator, V_s = A V - discount V, from V = 0 at s = 0.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from derive.errors import RuinlabError, UnsupportedError
from numeric.compile.lambdify import Array
from numeric.operators.equation import NumericEquation
from numeric.operators.galerkin import Galerkin
from numeric.solvers.horizon.stepping import evolved
from numeric.solvers.value import ValueFunction
from numeric.spaces.mesh import Mesh

MOST_NODES, LONGEST = 900, 1e15


@dataclass(frozen=True)
class Descent:
    """A surplus that falls at a constant `speed` between jumps, which come at the `rate`.

    The paths without a jump put a travelling step into V. That part is known, so it is taken out of the solve.
    """

    speed: float
    rate: float


class Surface:
    """A spline passes through the states in time."""

    def __init__(
        self, equation: NumericEquation, horizon: float, pace: float, descent: Descent | None, mesh: Mesh, steps: int
    ) -> None:
        self.mesh, operator = mesh, Galerkin(equation, mesh)
        self.times, states = evolved(operator.whole, horizon, pace, steps)
        if descent is not None:
            states -= evolved(operator.gliding - descent.rate * np.eye(*operator.gliding.shape), horizon, pace, steps)[
                1
            ]
        self.series = states.reshape(-1, mesh.count, mesh.size)
        if not np.isfinite(self.series).all():
            raise UnsupportedError("the solve in time failed; a coefficient may be singular.")
        self._spline = make_interp_spline(self.times, self.series, k=7)

    def at(self, x: Array, left: float) -> Array:
        panel, share = self.mesh.locate(x)
        return np.sum(self.mesh.basis(share) * self._spline(left)[panel], axis=-1)

    def unresolved(self, since: float) -> Array:
        """On each panel, the most that its last coefficients add to V at any time left from `since` on."""
        sizes = np.abs(self.series[self.times >= since])
        return np.max(sizes[..., -1] + 0.1 * sizes[..., -2], axis=0)

    def uncertainty(self, left: float, start: float | None) -> Array:
        """On each panel: the coefficients left out, if they fade as slowly as a kink's, and V's steps at its edges."""
        series, signs = self._spline(left), (-1) ** np.arange(self.mesh.size)
        starts = series @ signs
        steps = np.abs(np.r_[starts, 0] - np.r_[starts[0] if start is None else start, series.sum(axis=1)])
        return np.abs(series[:, -2:]) @ [3, 8] + 1.5 * np.maximum(steps[:-1], steps[1:])

    @property
    def beyond(self) -> float:
        """V is zero beyond the far end. Its size on the last two panels shows what that leaves out."""
        return float(np.abs(self.series[:, -2:]).sum(axis=-1).max())


class WithinHorizon(ValueFunction):
    """The error is the gap to a solve of two degrees less with other steps, and what the panels leave unresolved."""

    method, keeps_tail = "the method of lines", False
    horizon: float
    magnitude: float
    compared_with = "a solve of lower degree with other steps in time"

    def __init__(self, equation: NumericEquation, horizon: float, kinks: Array, descent: Descent | None) -> None:
        self.boundary, self.horizon = equation.boundary, horizon
        self.tolerance, self.scale = equation.tolerance, equation.scale
        self.penalty = equation.penalty
        self._start = equation.creeping if equation.is_absorbed(np.empty((0, 1))) else None
        size = int(np.clip(2 - np.log10(self.tolerance), 5, 11))
        (edges, pace) = _first_edges(equation, horizon, kinks)
        if horizon * pace > LONGEST:
            raise RuinlabError(
                f"objective.horizon: it is over {LONGEST:g} times the time in which the surplus changes. "
                "Leave it out, to ask for ultimate ruin."
            )
        self._descent = descent
        self._discount = equation.discount
        solve = partial(Surface, equation, horizon, pace, descent)
        # A moving kink may take all the panels that there are. The later times, at which it has faded, come first.
        self._coarse = solve(Mesh(edges, size), 96)
        for since in (horizon / 2, min(horizon / 1000, 0.01 / pace)):
            while (edges := self._refined(since)).size > self._coarse.mesh.edges.size:
                self._coarse = solve(Mesh(edges, size), 96)
        self._fine = solve(Mesh(self._coarse.mesh.edges, size + 2), 128)
        # Both solves blur a travelling kink, and two more degrees take away only a quarter or so of that.
        kinked = equation.kernel.breaks or equation.is_rough or self._start is not None
        self._caution = 8 if kinked and not equation.chooser.diffusion(self.scale) else 1
        # The two solves share the rounding, and much of the error in a sample's integrals.
        self._floor = 2 * self._fine.beyond + (0.1 if equation.is_rough else 1e-3) * self.tolerance * self.magnitude

    def _refined(self, since: float) -> Array:
        surface, mesh = self._coarse, self._coarse.mesh
        self.magnitude = (
            1.0
            if self.boundary.is_probability
            else max(np.abs(surface.series[..., 0]).max(), abs(self._start or 0)) or 1.0
        )
        allowed = self.tolerance * self.magnitude
        excess = surface.unresolved(since) / (allowed / 2)
        farther = mesh.edges[-1] * 3.0 ** np.arange(1, 6) if surface.beyond > allowed / 30 else np.empty(0)
        room = max(MOST_NODES // (mesh.size + 2) - mesh.count, 0)
        worst = np.argsort(-excess)[: min(np.sum(excess > 1), max(room - farther.size, 0))]
        return np.sort(np.r_[mesh.edges, mesh.edges[worst] + mesh.widths[worst] / 2, farther[:room]])

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        if (left := self.horizon - t) == 0:
            return np.zeros(x.shape), np.zeros(x.shape)
        mesh = self._fine.mesh
        inside = np.minimum(x, mesh.edges[-1])
        start = self._start if self._descent is None else 0
        gaps = np.abs(self._fine.at(mesh.nodes, left) - self._coarse.at(mesh.nodes, left)).reshape(mesh.count, -1)
        gaps = np.pad(self._caution * gaps.max(axis=1) + self._fine.uncertainty(left, start) * self._caution**0.5, 1)
        errors = np.max([gaps[:-2] / 2, gaps[1:-1], gaps[2:] / 2], axis=0) + self._floor
        value, error = self._fine.at(inside, left), errors[mesh.locate(inside)[0]]
        if self._descent is not None and self._start:
            times = x / self._descent.speed
            value += self._start * np.exp(-(self._descent.rate + self._discount) * times) * (times <= left)
        if self._start is not None:
            value[x == 0], error[x == 0] = self._start, 0
        return self.within_range(value, error)


def _first_edges(equation: NumericEquation, horizon: float, kinks: Array) -> tuple[Array, float]:
    """Panels that grow from the thinnest layer at zero to where ruin is out of reach; and the pace of events."""
    scale, chooser = equation.scale, equation.chooser
    a = float(chooser.diffusion(0.0))
    b = float(chooser.drift(0.0))
    rate = equation.jump_rate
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
