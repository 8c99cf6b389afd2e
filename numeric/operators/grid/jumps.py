"""The mean gain from one jump, E[V(x + change)] - V(x), at every node.

The value after the jump is interpolated: by a line at the monotone nodes, and by a cubic at the others. A line would
blur a jump that is shorter than its cell, so at a monotone node such a jump counts as a drift and a diffusion.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from derive.model.structure import TIME
from numeric.compile.lambdify import Array
from numeric.operators.grid.claims import Claim, Cut, Rule
from numeric.operators.grid.formula import Formula, Point, by_claim
from numeric.operators.grid.gauge import AFTER, AMOUNT
from numeric.operators.grid.linear import Block
from numeric.operators.grid.terms import Jump, Terms
from numeric.spaces.grid import Grid
from numeric.spaces.interpolation import CUBIC, LINEAR, averaging

# If the last panel of a claim's range holds more than this share of a mean, the mean is taken to be infinite.
REMOTE_SHARE = 1e-4
# The panel's chance is far below this, so a mean that is smaller still comes from no divergence.
LEAST_DIVERGENT = 1e-25
# The value changes fastest next to a floor. The claims are cut where they lead to these distances from it, in scales.
LEVELS = 0.05 * 6.0 ** np.arange(10)
ZERO = np.zeros(1)


@dataclass
class Landing:
    """Where a jump leads from some nodes. The arrays run over trials of the controls, these nodes, and the claims."""

    grid: Grid
    rows: Array
    # By axis.
    changes: dict[int, Array]
    places: dict[int, Array]
    # The chance of each outcome, if the process goes on after it.
    chances: Array
    remote: Array
    # The mean of what is due at once: the charge at ruin, an injection or a dividend.
    due: Array
    width: int = CUBIC
    # Per unit of the jump's rate, by axis.
    drifts: dict[int, Array] = field(default_factory=dict)
    diffusions: dict[int, Array] = field(default_factory=dict)

    def at(self, used: Array) -> "Landing":
        """From those of its nodes that are used."""
        if used.all():
            return self
        changes, places = ({i: _of_nodes(part, used) for i, part in own.items()} for own in (self.changes, self.places))
        chances, remote = _of_nodes(self.chances, used), _of_nodes(self.remote, used)
        return Landing(self.grid, self.rows[used], changes, places, chances, remote, self.due[..., used])

    def values(self, after: Array) -> Array:
        interpolant = self.grid.interpolant(after, self.width, list(self.places))
        return interpolant(self.places, [index[self.rows, None] for index in self.grid.indices])

    def averaging(self, factors: Array | float = 1.0) -> sparse.csr_array:
        """A row for every node of the grid."""
        indices = [index[self.rows] for index in self.grid.indices]
        shares = np.where(self.chances > 0, self.chances * factors, 0)
        own = averaging(self.grid.pieces[self.width], self.grid.shape, indices, self.places, shares)
        counts = np.zeros(self.grid.size + 1, own.indptr.dtype)
        counts[self.rows + 1] = np.diff(own.indptr)
        return sparse.csr_array((own.data, own.indices, np.cumsum(counts, dtype=counts.dtype)), (self.grid.size,) * 2)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        matrix = self.averaging()
        matrix.sum_duplicates()
        return matrix

    def mean(self, outcomes: Array) -> Array:
        return _mean(self.chances, outcomes, self.remote)


def _of_nodes(array: Array, used: Array) -> Array:
    return array[..., used, :] if array.ndim > 1 and array.shape[-2] > 1 else array


def _mean(chances: Array, outcomes: Array, remote: Array) -> Array:
    """Not a number where it is infinite."""
    if not outcomes.ndim:
        return chances.sum(axis=-1) * outcomes
    parts = np.where(chances > 0, chances * outcomes, 0)
    if not remote.any():
        return parts.sum(axis=-1)
    sizes = np.abs(parts)
    diverges = (sizes * remote).sum(axis=-1) > REMOTE_SHARE * sizes.sum(axis=-1) + LEAST_DIVERGENT
    return np.where(diverges, np.nan, parts.sum(axis=-1))


@dataclass
class JumpGain:
    """Per unit of the jump's rate, at every node."""

    gain: Array
    drifts: dict[int, Array]
    diffusions: dict[int, Array]
    # The derivative of the gain in the values, if it was asked for.
    blocks: list[Block]


class GridJump:
    def __init__(self, terms: Terms, jump: Jump, grid: Grid, points: int, is_moving: bool) -> None:
        """`points` is the number of Gauss points in a panel, and `is_moving` whether the grid moves with time."""
        self._terms, self.jump, self._grid, self._points = terms, jump, grid, points
        self._may_inject = terms.injection is not None and terms.boundary.absorbing is not None
        # A steady jump leads to the same places throughout a solve.
        self._is_steady = not (jump.is_controlled or jump.is_timed or is_moving or self._may_inject)
        self._steady: dict[int, Landing] = {}

    def gain(self, point: Point, values: Array, rough: Array, is_linearised: bool = False) -> JumpGain:
        own, after, size = values[self._terms.index], values[self.jump.target], self._grid.size
        found = JumpGain(np.zeros(size), {}, {}, [])
        # A search needs less accuracy, as an error in the controls costs only its square.
        is_search = self.jump.is_plain and self.jump.is_controlled and not is_linearised
        points = self._points // 2 + 1 if is_search else self._points
        for used, landing in self._landings(point, after, rough, points):
            if self._is_steady and self.jump.is_plain:
                gain = (landing.matrix @ after - own)[landing.rows] + landing.due
                blocks = self._plain_blocks(landing.matrix, used)
            else:
                gain, blocks = self._gain(landing, point, own, after, used if is_linearised else None)
            found.blocks += blocks
            found.gain = _placed(found.gain, gain, landing.rows, used)
            for whole, parts in ((found.drifts, landing.drifts), (found.diffusions, landing.diffusions)):
                whole.update({i: _placed(np.zeros(size), part, landing.rows, used) for i, part in parts.items()})
        return found

    def spread(self, point: Point, values: Array) -> Array:
        """The mean square of the gain."""
        after = values[self.jump.target]
        ((_, landing),) = self._landings(point, after, np.zeros(self._grid.size, bool), self._points)
        return landing.mean((landing.values(after) - values[self._terms.index][:, None]) ** 2)

    def _plain_blocks(self, matrix: sparse.csr_array, used: Array) -> list[Block]:
        return [Block(self.jump.target, 1.0 * used, matrix, is_far=True), Block(self._terms.index, -1.0 * used)]

    def _gain(
        self, landing: Landing, point: Point, own: Array, after: Array, used: Array | None
    ) -> tuple[Array, list[Block]]:
        jump, reached = self.jump, landing.values(after)
        if jump.is_plain:
            gain = (landing.chances * reached).sum(axis=-1) + landing.due - own[landing.rows]
            return gain, [] if used is None else self._plain_blocks(landing.averaging(), used)
        if jump.needs_positive:
            reached = np.where(reached > 0, reached, np.nan)
        amounts = {AMOUNT: own[landing.rows, None], AFTER: reached, TIME: point[TIME]}
        gain = landing.mean(jump.gain(amounts))
        if used is None:
            return gain, []
        by_own = _mean(landing.chances, jump.gain_by_own(amounts), np.array(False))
        diagonal = _placed(np.zeros(own.size), by_own, landing.rows, used)
        matrix = landing.averaging(jump.gain_by_after(amounts))
        return gain, [Block(jump.target, 1.0 * used, matrix, is_far=True), Block(self._terms.index, diagonal)]

    def _landings(self, point: Point, after: Array, rough: Array, points: int) -> list[tuple[Array, Landing]]:
        """For each order of interpolation that is in use, its nodes and where the jump leads from them."""
        orders = [(width, used) for width, used in ((LINEAR, rough), (CUBIC, ~rough)) if used.any()]
        if not self._is_steady:
            whole = self._land(point, after, np.arange(rough.size), points)
            return [(used, self._with_order(whole.at(used), width)) for width, used in orders]
        for width, used in orders:
            if width not in self._steady or used.sum() > used[self._steady[width].rows].sum():
                # With a horizon, the nodes at which each order is used change from step to step.
                is_final = width not in self._steady and self._terms.boundary.terminal is None and self.jump.is_plain
                rows = np.flatnonzero(used | (not is_final))
                self._steady[width] = self._with_order(self._land(point, after, rows, points), width)
        return [(used, self._steady[width]) for width, used in orders]

    def _land(self, whole: Point, after: Array, rows: Array, points: int) -> Landing:
        grid, terms = self._grid, self._terms
        point: Point = by_claim({name: part[..., rows] if np.ndim(part) else part for name, part in whole.items()})
        lowest = self._lowest(point, after, rows)
        point, rule = self._rule(point, rows, lowest, points)
        changes = {i: self._change(i, point, rows) for i in self.jump.changes}
        shape = np.broadcast_shapes((rows.size, 1), rule.chances.shape, *(part.shape for part in changes.values()))
        places = {i: grid.places[i][rows, None] + change for i, change in changes.items()}
        ruined = np.zeros(shape)
        for i in places.keys() & lowest.keys():
            ruined = np.maximum(ruined, self._share_below(lowest[i], places[i], changes[i], i, rows))
        chances = rule.chances * (1 - ruined)
        due = _mean(rule.chances * ruined, self.jump.charge(point), rule.remote)
        if 0 in places and terms.injection is not None:
            due = due + _mean(chances, terms.injection(point) * np.maximum(-places[0], 0), rule.remote)
        if 0 in places and terms.received is not None:
            due = due + _mean(
                chances, terms.received(point) * np.maximum(places[0] - grid.axes[0].nodes[-1], 0), rule.remote
            )
        return Landing(grid, rows, changes, places, chances, rule.remote, due)

    def _with_order(self, landing: Landing, width: int) -> Landing:
        """Under the linear order, a jump that is shorter than its cell counts in part as a drift and a diffusion."""
        grid, rows, landing.width = self._grid, landing.rows, width
        if width == LINEAR and self.jump.target == self._terms.index:
            for i in landing.places.keys() & self._terms.floors.keys():
                change, (below, above) = landing.changes[i], (cells[rows, None] for cells in grid.cells[i])
                # The share that counts so falls to zero at the cell's width, which keeps it smooth in the controls.
                share = np.maximum(1 - (change / np.where(change < 0, below, above)) ** 2, 0)
                short = change * share * (grid.indices[i][rows, None] > 0)
                landing.places[i] = landing.places[i] - short
                landing.drifts[i] = (landing.chances * short).sum(axis=-1)
                landing.diffusions[i] = (landing.chances * short * change).sum(axis=-1) / 2
        return landing

    def _lowest(self, point: Point, after: Array, rows: Array) -> dict[int, Array]:
        """By axis, the level below which a jump ends in ruin. Capital is injected for as long as that pays."""
        terms, grid = self._terms, self._grid
        lowest = {i: np.array(level) for i, level in terms.floors.items() if terms.boundary.absorbing is not None}
        if self._may_inject and terms.injection is not None:
            at_zero = after.reshape(grid.shape[0], -1)[0][rows % (grid.size // grid.shape[0])]
            lowest[0] = np.maximum(at_zero, 0)[:, None] / terms.injection(point)
        return lowest

    def _change(self, i: int, point: Point, rows: Array) -> Array:
        return self.jump.changes[i](point) * ~self._grid.frozen[i][rows, None]

    def _share_below(self, level: Array, places: Array, change: Array, i: int, rows: Array) -> Array:
        """A jump of a fixed size ruins from a part of a node's cell, and that part counts."""
        if self.jump.is_controlled or (self.jump.claims and self.jump.claims[-1].sample is None):
            return places < level
        cell = np.minimum(np.add(*self._grid.cells[i])[rows, None] / 2, np.abs(change))
        return np.where(cell > 0, np.clip(0.5 + (level - places) / cell, 0, 1), 0)

    def _rule(self, point: Point, rows: Array, lowest: dict[int, Array], points: int) -> tuple[Point, Rule]:
        """The product of the claims' rules, and the point with their values. Each is cut as if later ones were nil."""
        whole = Rule(np.zeros(1), np.ones(1), np.zeros(1, bool))
        for count, claim in enumerate(self.jump.claims, 1):
            point = by_claim(point)
            nil = {later.variable: np.zeros(()) for later in self.jump.claims[count:]}
            stages = self._cuts({**point, **nil}, claim, rows, lowest)
            rule = claim.rule(point, points, stages)
            shape = np.broadcast_shapes(rule.chances.shape, (*whole.chances.shape, 1))
            flat = partial(_flattened, counts=shape[-2:])
            point = {name: flat(part) for name, part in {**point, claim.variable: rule.claims}.items()}
            chances, remote = whole.chances[..., None] * rule.chances, whole.remote[..., None] | rule.remote
            whole = Rule(rule.claims, flat(chances), flat(remote))
        return point, whole

    def _cuts(self, point: Point, claim: Claim, rows: Array, lowest: dict[int, Array]) -> list[list[Cut]]:
        jump, grid, variable = self.jump, self._grid, claim.variable

        def cut(formula: Formula, is_linear: bool, levels: Array = ZERO) -> Cut:
            return Cut(lambda claims: formula({**point, variable: claims}), levels, is_linear)

        later = [cut(*kink) for kink in jump.charge_kinks]
        for i in jump.changes.keys() & self._terms.floors.keys():
            axis = grid.axes[i]
            # Under a light tail, the panels are narrow enough without the far levels.
            distances = (
                axis.scale * LEVELS[LEVELS * axis.scale < (np.ptp(axis.nodes) if claim.is_heavy else 3 * axis.scale)]
            )
            here = grid.places[i][rows, None, None]
            later.append(cut(jump.changes[i], jump.is_linear, axis.nodes[0] + np.r_[0, distances] - here))
            if self._may_inject and i == 0:
                later.append(cut(jump.changes[i], jump.is_linear, lowest[0][..., None] - here))
        return [*([cut(*kink)] for kink in jump.kinks if kink[0].holds(variable)), later]


def _flattened(array: Array, counts: tuple[int, ...]) -> Array:
    """With its last two axes, for the earlier claims and for the latest, made into one."""
    array = np.atleast_2d(array)
    if array.shape[-2:] == (1, 1):
        return array[..., 0]
    return np.broadcast_to(array, (*array.shape[:-2], *counts)).reshape(*array.shape[:-2], -1)


def _placed(whole: Array, part: Array, rows: Array, used: Array) -> Array:
    """`whole`, with the `part` at those of its rows that are used."""
    if rows.size == used.size:
        return np.where(used, part, whole)
    shape = np.broadcast_shapes(whole.shape, (*np.shape(part)[:-1], 1))
    whole = np.array(np.broadcast_to(whole, shape))
    whole[..., rows] = np.where(used[rows], part, whole[..., rows])
    return whole
