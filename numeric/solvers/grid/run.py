"""One solve at one resolution: a stationary one, or backward from the horizon by implicit steps.

The steps are backward differences of up to the third order. They start very short, at the horizon and after each jump
of a coefficient, since the value is not smooth there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from numeric.compile.lambdify import Array
from numeric.operators.grid.choice import Effort
from numeric.operators.grid.scheme import Iterate, Moment, Scheme
from numeric.solvers.grid.iteration import Iteration, UnsettledError
from numeric.spaces.grid import Grid
from numeric.spaces.interpolation import LINEAR

TIME_ORDER = 3
# The steps grow like a cube at first, and are about even beyond this share of their number.
GRADED_SHARE = 0.2
# A scan of the controls' whole ranges is made at every so many steps.
SCAN_EVERY = 4
# Newton's last step, as a multiple of the tolerance. It leaves an error of about its square. In time, each step may
# add its share of the second number, as what it leaves is part of the steps' error, and is measured with it.
STATIONARY_STEP, TIMED_STEPS = 0.02, 100


@dataclass(frozen=True)
class Resolution:
    grid: Grid
    # In time, between two jumps of the coefficients; and the Gauss points in a panel of claims.
    steps: int
    points: int


@dataclass(frozen=True)
class Run:
    resolution: Resolution
    # The time left to the horizon at each iterate, rising from zero. A stationary run has one iterate.
    durations: Array
    iterates: Sequence[Iterate]
    is_monotone: bool
    # The number of Newton steps that it took.
    updates: int

    @property
    def grid(self) -> Grid:
        return self.resolution.grid

    def values(self, duration: float, grid: Grid) -> Array:
        last = int(np.clip(self.durations.searchsorted(duration), 0, self.durations.size - 1))
        used = slice(max(last - TIME_ORDER, 0), last + 1)
        weights = _lagrange(self.durations[used], duration, 0)
        return self.grid.resampled(np.tensordot(weights, [one.values for one in self.iterates[used]], 1), grid)

    def controls(self, duration: float) -> Array:
        position = np.interp(duration, self.durations, np.arange(self.durations.size))
        before, share = int(position), position % 1
        after = min(before + 1, self.durations.size - 1)
        return (1 - share) * self.iterates[before].controls + share * self.iterates[after].controls

    def nearest(self, duration: float) -> Iterate:
        return self.iterates[int(np.abs(self.durations - duration).argmin())]

    def start_for(self, grid: Grid) -> Iterate:
        first = self.iterates[0]
        # Beyond this run's ends its policy goes on as it is at them.
        cut = Grid(
            [
                replace(a, nodes=np.clip(a.nodes, *b.nodes[[0, -1]]))
                for a, b in zip(grid.axes, self.grid.axes, strict=True)
            ]
        )
        paying = self.grid.resampled(1.0 * first.paying, cut, LINEAR) > 0.999
        return Iterate(
            self.grid.resampled(first.values, grid), self.grid.resampled(first.controls, cut, LINEAR), paying
        )


def _lagrange(nodes: Array, place: float, order: int) -> Array:
    """The weights that give an interpolant's value, or its first derivative, at a place."""
    span = np.ptp(nodes) or 1.0
    powers = ((nodes - place) / span) ** np.arange(nodes.size)[:, None]
    return np.linalg.solve(powers, np.eye(nodes.size)[order]) / span**order


def stationary(scheme: Scheme, iteration: Iteration, start: Iterate, pace: float, tolerance: float) -> list[Iterate]:
    accuracy = STATIONARY_STEP * tolerance
    try:
        return [iteration.settled(start, start.values, Moment(0.0), accuracy, Effort.THOROUGH)]
    except UnsettledError:
        return [iteration.approached(start, pace, accuracy)]


def graded_durations(ends: Sequence[float], steps: int) -> Iterator[Array]:
    shares = np.arange(1, steps + 1) / steps
    shares = shares**3 * ((1 + GRADED_SHARE) / (shares + GRADED_SHARE)) ** 2
    for first, last in pairwise(ends):
        yield first + (last - first) * shares


def backward(
    scheme: Scheme, iteration: Iteration, start: Iterate, ends: Sequence[float], steps: int, tolerance: float
) -> tuple[Array, list[Iterate]]:
    """`ends` are zero, the durations at which a coefficient jumps, and the longest duration."""
    horizon = scheme.system.horizon or 0.0
    durations, iterates = [0.0], [replace(start, values=scheme.terminal_values())]
    is_game = any(len(choosers) > 1 for choosers in scheme.system.choosers)
    for stretch in graded_durations(ends, steps):
        for count, duration in enumerate(stretch.tolist()):
            # The first steps grow too fast for a high order to be stable.
            order = min(count // 2 + 1, TIME_ORDER)
            weights = _lagrange(np.array([*durations[-order:], duration]), duration, 1)
            history = -np.tensordot(weights[:-1], [one.values for one in iterates[-order:]], 1)
            known = 1 if count < 4 else order + 1
            guess = np.tensordot(
                _lagrange(np.array(durations[-known:]), duration, 0), [one.values for one in iterates[-known:]], 1
            )
            # A coefficient is taken just before its jump, which is reached from later times.
            moment = Moment(horizon - duration * (1 - 1e-12), weights[-1], history)
            # Where a switch of the policy is on the move, only a scan keeps up with it.
            is_due = is_game or count % SCAN_EVERY == 0 or iteration.leaps(*iterates[-2:]).any()
            effort = Effort.THOROUGH if count == 0 else Effort.NEAR if is_due else Effort.QUICK
            last, accuracy = iterates[-1], tolerance * (STATIONARY_STEP + TIMED_STEPS * (duration - durations[-1]) / ends[-1])
            iterates.append(
                iteration.settled(replace(last, values=guess), last.values, moment, accuracy, effort)
            )
            durations.append(duration)
    if len(iterates) > 1:
        iterates[0] = replace(iterates[1], values=iterates[0].values)
    return np.array(durations), iterates
