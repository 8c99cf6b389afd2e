"""One equation at every node of a grid, for given values of the unknowns and any controls.

Where a state would cross a wall, the boundary condition enters with a weight so large that it prevails. So the controls
at a wall choose between crossing it and staying inside.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from derive.model.structure import VALUE
from numeric.compile.lambdify import Array
from numeric.operators.grid.formula import Point
from numeric.operators.grid.gauge import AMOUNT
from numeric.operators.grid.jumps import GridJump, JumpGain
from numeric.operators.grid.linear import Block
from numeric.operators.grid.terms import Generator, Terms
from numeric.spaces.axis import Closure
from numeric.spaces.grid import Grid, Name

WALL_WEIGHT = 1e7
# Below this ratio of a cell's drift to its diffusion, the fitting adds nothing but rounding.
LEAST_PECLET = 1e-5


class GridEquation:
    def __init__(self, terms: Sequence[Terms], index: int, grid: Grid, points: int, is_moving: bool) -> None:
        self.terms, self.grid = terms[index], grid

        def on_grid(owner: Terms, generator: Generator) -> list[GridJump]:
            return [GridJump(owner, jump, grid, points, is_moving) for jump in generator.jumps]

        self.jumps = on_grid(self.terms, self.terms.generator)
        self.spreads = [(other, moving, on_grid(terms[other], moving)) for other, moving in self.terms.spreads]
        # Each as its axis, its outward direction and its nodes.
        self.walls = [
            (i, outward, grid.at_end(i, outward > 0))
            for i, axis in enumerate(grid.axes)
            for outward, end in ((-1, axis.low), (1, axis.high))
            if end.closure is Closure.WALL
        ]


class Differenced(dict[Name, Array]):
    """The differences of one unknown, each taken when it is first needed."""

    def __init__(self, grid: Grid, values: Array, rough: Array) -> None:
        self._values = values
        orders = [(rough, lambda: grid.monotone), (~rough, lambda: grid.high_order)]
        self._orders = [(used, matrices()) for used, matrices in orders if used.any()]

    def __missing__(self, name: Name) -> Array:
        self[name] = sum(used * (matrices[name] @ self._values) for used, matrices in self._orders) + np.zeros(())
        return self[name]

    def blocks(self, name: Name, column: int, coefficient: Array) -> Iterator[Block]:
        for used, matrices in self._orders:
            if np.any(scale := coefficient * used):
                yield Block(column, scale, matrices[name])


class Hamiltonian:
    """`point` holds the states and the time, and `speed` is that of a grid that moves along the surplus."""

    def __init__(
        self, equation: GridEquation, point: Point, speed: float, values: Array, rough: Array, whole: Array
    ) -> None:
        self._equation, self._terms, self._grid = equation, equation.terms, equation.grid
        self._values, self._rough, self._speed = values, rough, speed
        self._own = values[self._terms.index]
        self._point = {**point, AMOUNT: self._own, VALUE: whole}
        self._differences = Differenced(self._grid, self._own, rough)
        self._spread = {other: Differenced(self._grid, values[other], rough) for other, _, _ in equation.spreads}
        self._bend = self._terms.bend(self._point)
        self._gains: dict[GridJump, tuple[Point, JumpGain]] = {}

    def __call__(self, controls: Point) -> Array:
        """The left side without the derivative in time. The controls may have leading axes, for several trials."""
        return self._evaluated({**self._point, **controls}, None)

    def linearised(self, controls: Point) -> tuple[Array, list[Block]]:
        """With its derivative in the values."""
        blocks: list[Block] = []
        return self._evaluated({**self._point, **controls}, blocks), blocks

    def _evaluated(self, point: Point, blocks: list[Block] | None) -> Array:
        terms, generator = self._terms, self._terms.generator
        total = terms.rest(point) + self._variances(point)
        drifts = [drift(point) for drift in generator.drifts]
        drifts[0] = drifts[0] - self._speed
        diffusions = {axes: coefficient(point) for axes, coefficient in generator.diffusions.items()}
        for jump in self._equation.jumps:
            rate, found = jump.jump.rate(point), self._gain(jump, point, blocks is not None)
            total = total + np.where(rate != 0, rate * found.gain, 0)
            for i, drift in found.drifts.items():
                drifts[i] = drifts[i] + rate * drift
                diffusions[i, i] = diffusions.get((i, i), 0) + rate * found.diffusions[i]
            if blocks is not None:
                blocks += [block.times(rate) for block in found.blocks]
        coefficients, squares = self._coefficients(drifts, diffusions)
        for name, coefficient in coefficients.items():
            total = total + coefficient * self._differences[name]
        # The first differences' coefficients hold the derivative of the squares, which is twice their size.
        total = total - self._bend * squares
        if blocks is not None:
            blocks.append(Block(terms.index, terms.rest_slope(point) + terms.bend_slope(point) * squares))
            for name, coefficient in coefficients.items():
                blocks += self._differences.blocks(name, terms.index, coefficient)
        for (i, outward, nodes), (miss, stops, wall_blocks) in zip(self._equation.walls, self._conditions, strict=True):
            # A drift that is pushed back earns the push at its own rate. All else prevails over the equation.
            drifting = np.maximum(outward * drifts[i], 0) * np.where(stops, WALL_WEIGHT, 1)
            weight = np.where(nodes, WALL_WEIGHT * 2 * diffusions.get((i, i), 0) / self._grid.cells[i][0] + drifting, 0)
            total = total + weight * miss
            if blocks is not None:
                blocks += [block.times(weight) for block in wall_blocks]
        return total

    def _gain(self, jump: GridJump, point: Point, is_linearised: bool) -> JumpGain:
        """Trials mostly differ in controls on which the jump does not depend, so the last gain often serves again."""
        own = {u: _without_repeats(point[u]) for u in jump.jump.controls}
        known, found = self._gains.get(jump, ({}, None))
        is_same = found is not None and all(np.array_equal(own[u], known[u]) for u in own)
        if found is None or not is_same or (is_linearised and not found.blocks):
            found = jump.gain({**self._point, **own}, self._values, self._rough, is_linearised)
            self._gains[jump] = own, found
        return found

    def _coefficients(
        self, drifts: list[Array], diffusions: Mapping[tuple[int, int], Array]
    ) -> tuple[dict[Name, Array], Array]:
        """Of each difference. With them, the sum of the diffusions times the products of the first differences."""
        coefficients: dict[Name, Array] = {}
        drifts, squares, frozen = list(drifts), np.zeros(()), self._grid.frozen
        for (i, k), diffusion in diffusions.items():
            if i == k:
                coefficients["second", i] = diffusion
            else:
                diffusion = np.where(frozen[i] | frozen[k], 0, diffusion)
                coefficients["rising", i, k] = np.maximum(diffusion, 0)
                coefficients["falling", i, k] = np.minimum(diffusion, 0)
            if not self._terms.bend.is_zero:
                slopes = self._differences["first", i], self._differences["first", k]
                squares = squares + diffusion * slopes[0] * slopes[1]
                drifts[i] = drifts[i] + self._bend * diffusion * slopes[1]
                drifts[k] = drifts[k] + self._bend * diffusion * slopes[0]
        for i, drift in enumerate(drifts):
            coefficients["first", i] = drift
            half = np.abs(drift) * np.where(drift > 0, *self._grid.cells[i][::-1]) / 2
            diffusion = np.maximum(diffusions.get((i, i), 0), 0)
            fitted = half / np.tanh(half / diffusion) - diffusion
            coefficients["damping", i] = np.where(half > LEAST_PECLET * diffusion, fitted, 0)
        return coefficients, squares

    def _variances(self, point: Point) -> Array:
        total = np.zeros(self._grid.size)
        for other, generator, jumps in self._equation.spreads:
            slopes = self._spread[other]
            for (i, k), diffusion in generator.diffusions.items():
                total = total + 2 * diffusion(point) * slopes["first", i] * slopes["first", k]
            for jump in jumps:
                total = total + jump.jump.rate(point) * jump.spread(point, self._values)
        return total

    @cached_property
    def _conditions(self) -> list[tuple[Array, Array, list[Block]]]:
        return [self._condition(i, outward, nodes) for i, outward, nodes in self._equation.walls]

    def _condition(self, i: int, outward: int, nodes: Array) -> tuple[Array, Array, list[Block]]:
        """What crossing the wall gains per unit of distance, where that is ruin, and the gain's derivative."""
        terms, point, cell = self._terms, self._point, self._grid.cells[i][0]
        is_floor, worth = outward < 0 and i in terms.floors, None
        if i == 0:
            worth = terms.injection if is_floor else terms.received
        pushed = (0 if worth is None else worth(point)) - outward * self._differences["first", i]
        stops, stopped = np.zeros(nodes.size, bool), (terms.charge(point) - self._own) / cell
        if is_floor and terms.boundary.absorbing is not None:
            stops = nodes if worth is None else stopped > pushed
        blocks = [Block(terms.index, -1.0 * stops / cell)]
        blocks += self._differences.blocks(("first", i), terms.index, -outward * (nodes & ~stops))
        return np.where(nodes, np.where(stops, stopped, pushed), 0), stops, blocks


def _without_repeats(trials: Array) -> Array:
    """Without the leading axes along which it does not change."""
    while trials.ndim > 1 and np.all(trials == trials[0]):
        trials = trials[0]
    return trials
