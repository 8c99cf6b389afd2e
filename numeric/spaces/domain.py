"""The far end of the mesh: how V goes on beyond it, and where to put further panels.

Far out V is close to a power: of the surplus, or of the distance to the safe level once that is the nearer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from numeric.compile.lambdify import Array, Function
from numeric.spaces.mesh import Field

# The decay of log w over a new panel.
FOLDS_A_PANEL = 1.6
MOST_NEW = 6
CLOSEST = 1e-11
# The range of decay rates.
SLOWEST, FASTEST = 1e-3, 1e5


@dataclass(frozen=True)
class Domain:
    safe: float
    # The controls at the safe level, as functions of the state.
    riskless: Sequence[Function]
    # Whether V tends to a constant instead, as a penalty does where ruin is certain.
    levels_off: bool = False
    # Upward jumps feel the far end, so V bends well before it.
    has_gains: bool = False

    def closeness(self, x: Array, start: float) -> Array:
        """The distance to the safe level, as a share of that from `start`."""
        return np.ones(x.shape) if np.isinf(self.safe) else np.maximum(self.safe - x, 0) / (self.safe - start)

    def toward_riskless(self, controls: Array, x: Array, share: Array) -> Array:
        """Close to the safe level, a policy is a straight line to the riskless controls."""
        return (
            share * controls + (1 - share) * np.array([rule(x) for rule in self.riskless])
            if self.riskless
            else controls
        )

    def coordinate(self, x: Array, end: float) -> Array:
        """A logarithmic coordinate, growing toward the far end, in which a power of the distance is an exponential."""
        with np.errstate(all="ignore"):
            return -np.log(np.maximum(self.safe - x, 0)) if end > self.safe / 2 else np.log(x)

    def rate(self, field: Field, back: int) -> float:
        """The decay of V in that coordinate, from the masses of two panels that lie `back` before the last."""
        edges, end = field.mesh.edges, field.mesh.edges[-1]
        last = field.mesh.count - 1 - back
        coordinate = self.coordinate(edges[last - 1 : last + 2], end)
        steps = np.diff(coordinate)
        masses = field.series[last - 1 : last + 1, 0] * field.mesh.widths[last - 1 : last + 1]
        if self.levels_off:
            return 0.0
        if not (masses * np.sign(field.at_edges[last]) > 0).all():
            return 30.0 if field.sizes[last] < 1e-3 * field.sizes[0] else 0.05
        # Solve (exp(r s0) - 1) / (1 - exp(-r s1)) = m0 / m1 for r.
        ratio, (first, second) = math.log(masses[0] / masses[1]), map(float, steps)

        def gap(r: float) -> float:
            return r * first + math.log(math.expm1(-r * first) / math.expm1(-r * second)) - ratio

        return SLOWEST if gap(SLOWEST) >= 0 else FASTEST if gap(FASTEST) <= 0 else brentq(gap, SLOWEST, FASTEST)

    def decay(self, edges: Array, rate: float) -> float:
        """Over the last panel."""
        return float(np.exp(-min(rate * np.diff(self.coordinate(edges[-2:], edges[-1]))[0], 30)))

    def beyond(self, field: Field, rate: float, x: Array) -> Array:
        end = field.mesh.edges[-1]
        ahead = self.coordinate(x, end) - self.coordinate(np.array(end), end)
        return np.where(x < self.safe, field.top * np.exp(-rate * ahead), 0)

    def extended(self, field: Field, edges: Array, folds: float) -> Array:
        """With panels added over which log w falls by about `folds`.

        The length over which w falls by e is continued as a straight line: level for an exponential tail, rising for
        a power, and falling toward a safe level.
        """
        if self.levels_off:
            return np.r_[edges, edges[-1] * 2.0 ** np.arange(1, 5)]
        centres = (field.mesh.edges[:-1] + field.mesh.widths / 2)[-4:-1]
        falls = -np.diff(np.log(np.maximum(field.series[-4:-1, 0] * np.sign(field.at_edges[-4]), 1e-300)))
        lengths = np.diff(centres) / np.maximum(np.abs(falls), 1e-9)
        trend = np.clip(np.diff(lengths)[0] / (centres[2] - centres[0]) * 2, -1, 1) if (falls > 0).all() else 0
        if self.has_gains:
            end = field.mesh.edges[-1]
            inner = np.log(np.maximum(np.abs(field.value(end * np.array([0.4, 0.7]))), 1e-300))
            lengths = np.maximum(lengths, 0.3 * end / max(inner[0] - inner[1], 0.3))
            trend = max(trend, 0)
        added, fallen = list(edges), 0.0
        while len(added) - edges.size < (MOST_NEW if falls[-1] > 0 else 4) and not self.is_exhausted(x := added[-1]):
            if fallen >= folds and len(added) - edges.size >= 2:
                break
            length = lengths[1] + 0.9 * trend * (x - centres[1:].mean())
            if trend < 0:
                length = max(
                    length, lengths[1] * (0.3 if np.isinf(self.safe) else (self.safe - x) / (self.safe - centres[1]))
                )
            width = min(FOLDS_A_PANEL * length, x, (self.safe - x) / 2, 2.5 * (x - added[-2]))
            added.append(x + width)
            fallen += width / length
        return np.array(added)

    def is_exhausted(self, end: float) -> bool:
        return end > self.safe * (1 - CLOSEST) or end > 1e60
