"""The states under a solution's policy: the controls at many paths at once, and how long a step may be."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np

from derive.errors import UnsupportedError
from derive.model.structure import TIME
from numeric.compile.lambdify import Array
from verify.claimed import Claimed

# The coefficients of a plain surplus may change by this share over a step. Over one that may reach zero they change
# less, as the Brownian bridge takes them to be constant.
CHANGE, CHANGE_NEAR_ZERO = 0.25, 0.04
# Any other state may move by this share of its size.
STRIDE = 0.15
# The time up to a horizon is cut into this many spans. Within each the policy is that of its middle.
SPANS = 40
# The most by which a step may discount, with a floor and without one.
DISCOUNT_A_STEP = {True: 0.025, False: 0.1}


class Graded:
    """Nodes from zero whose distances grow geometrically, so that the cell of a point is found without a search."""

    def __init__(self, scale: float, spacing: float, length: float) -> None:
        """They are about evenly spaced up to `scale`, and end at `length` times that."""
        self._scale, self._spacing = scale, spacing
        self.nodes = scale * np.expm1(np.arange(0, np.log(length), spacing))

    def interpolant(self, values: Array) -> Callable[[Array], Array]:
        """Linear between the nodes, and constant beyond them."""
        slopes = np.r_[np.diff(values) / np.diff(self.nodes), 0]

        def at(x: Array) -> Array:
            x = np.fmin(np.fmax(x, 0), self.nodes[-1])
            cells = (np.log1p(x / self._scale) / self._spacing).astype(int)
            return values[cells] + slopes[cells] * (x - self.nodes[cells])

        return at


class Motion:
    """The policy of one state is read from a table that ends at `reach` times the range of interest."""

    def __init__(self, claimed: Claimed, starts: Array, reach: float) -> None:
        self.claimed, self.text, self.starts = claimed, claimed.text, starts
        text, aim = self.text, claimed.aim
        # The size of each state.
        self.extents = np.abs(starts).max(axis=1)
        self.extents[0] = max(self.extents[0], claimed.extent)
        self.extents[self.extents == 0] = 1
        # Under renewal arrivals a policy depends on the time since the last claim.
        self.age = claimed.facts.structure.fresh_name("age") if text.waits and (text.controls or aim.pays) else None
        self.is_one_state = text.count == 1 and text.has_floor and self.age is None
        self.is_steady = not any(rows.whole.has(TIME) for rows in text.terms)
        # Whether all that accrues does so at ruin or by an action, so that steps may be long elsewhere.
        self.is_plain = len(text.normals) == 1 and text.running.is_zero and not text.discount.vary
        self.grid = Graded(self.extents[0] / 1e4, 0.005, 1e4 * reach)
        self._tables: dict[float, list[Callable[[Array], Array]]] = {}
        # How many states the coefficients were taken at. Asking a solution on a grid for its policy counts twice.
        self.work = 0
        # The coefficients are taken within these. One may be singular at the very end of a range.
        inset = 1e-12 * self.extents
        self._low, self._high = text.low + inset, text.high - inset
        if claimed.facts.structure.state in text.margins.whole.args:
            self._low[0] = 0

    def spans(self, horizon: float) -> list[tuple[float, float]]:
        """For each, the time whose policy is followed, and its end."""
        text = self.text
        is_cut = text.controls or self.claimed.aim.pays or not (self.is_steady and text.has_floor)
        ends = np.linspace(self.claimed.t, horizon, SPANS + 1 if is_cut else 2).tolist()
        if text.running.is_zero or not text.controls:
            return [((early + late) / 2, late) for early, late in pairwise(ends)]
        # What is consumed may grow without bound as the time runs out, so the last span is halved again and again.
        ends[-1:] = [horizon - (horizon - ends[-2]) / 2**n for n in range(1, 7)]
        return [*(((early + late) / 2, late) for early, late in pairwise(ends)), (ends[-1], horizon)]

    def remembered_at_start(self) -> dict[str, Array]:
        """What the policy needs beside the states, for each start."""
        claimed, remembered = self.claimed, {}
        if claimed.target is not None:
            remembered[claimed.target.name] = claimed.quantity("target", self.starts, claimed.t)
        if self.age is not None:
            remembered[self.age] = np.zeros(self.starts.shape[1])
        return remembered

    def table(self, states: Array, times: Array | float, t: float, remembered: Mapping[str, Array]) -> Array:
        """At the paths' own `times`, with the policy of the time t."""
        count = self.text.count
        table = np.empty((count + 1 + len(self.text.controls), *states.shape[1:]))
        for row, state, low, high in zip(table, states, self._low, self._high, strict=False):
            np.clip(state, low, high, out=row)
        table[count] = times
        is_costly = self.claimed.is_on_grid and self.text.controls and not self.is_one_state
        self.work += states[0].size * (2 if is_costly else 1)
        if not self.is_one_state:
            table[count + 1 :] = self.claimed.controls(table[:count], t, remembered)
        elif self.text.controls:
            if t not in self._tables:
                self._tables[t] = list(map(self.grid.interpolant, self.claimed.controls(self.grid.nodes[None], t)))
            table[count + 1 :] = [control(table[0]) for control in self._tables[t]]
        return table

    def along_surplus(self, x: Array) -> Array:
        """The table of a model of one state, at the start."""
        return self.table(x[None], self.claimed.t, self.claimed.t, {})

    @cached_property
    def rebounds(self) -> bool:
        """A variance that fades at zero, as under optimal investment, lets the surplus touch zero but not cross it."""
        if not (self.is_one_state and self.text.brownians):
            return False
        at_zero = self.along_surplus(np.zeros(1))
        return bool(self.text.volatilities(at_zero).item() == 0 and self.text.drifts(at_zero).item() > 0)

    def longest_step(self, table: Array, drifts: Array, variances: Array) -> Array:
        text = self.text
        longest = DISCOUNT_A_STEP[text.has_floor] / np.abs(text.discount(table)).max(axis=0)
        for i in text.continuous:
            if (radius := self._radius(i, table[i])) is not None:
                longest = np.fmin(longest, np.fmin(radius / np.abs(drifts[i]), radius**2 / variances[i]))
        return longest if text.has_floor else np.minimum(longest, self._relaxation)

    def _radius(self, index: int, values: Array) -> Array | float | None:
        """How far a state may move in a step, or None if it does not matter."""
        text, width = self.text, self.text.high[index] - self.text.low[index]
        if not text.has_floor:
            return STRIDE * width if np.isfinite(width) else None
        if self.is_plain and self.is_one_state and self.is_steady:
            return self._radii(values)
        if self.is_plain and not self.claimed.aim.pays and not any(rows.vary for rows in text.terms):
            return None
        return STRIDE * np.minimum(np.abs(values) + self.extents[index] / 10, width)

    @cached_property
    def _radii(self) -> Callable[[Array], Array]:
        """Around each node of the grid, how far the coefficients stay as they are, but for the change allowed."""
        x, text, shortest = self.grid.nodes, self.text, self.extents[0] / 400
        table = self.along_surplus(x)
        here = np.vstack([text.drifts(table), np.sum(text.volatilities(table) ** 2, axis=1), text.rates(table)])
        if self.rebounds:
            # The surplus lingers at zero, where its coefficients change like a square root.
            least = np.clip(x / 2, shortest / 10, shortest)
        else:
            # If the variance fades at zero, the distance from there sets the scale.
            least = shortest if here[1, 0] else np.minimum(x / 7, shortest)
        # Without noise every path meets a jump of the drift alike, so the errors there do not average out. Short
        # steps cost little, unless the drift turns and holds the paths.
        passes = (here[1] == 0) & (np.interp(x - shortest, x, here[0]) * np.interp(x + shortest, x, here[0]) > 0)
        radius = np.maximum(np.gradient(x), np.where(passes, shortest / 10, least))
        is_steady = np.ones(x.size, bool)
        for _ in range(30):
            allowed = np.where((here[1] > 0) & (6 * radius > x), CHANGE_NEAR_ZERO, CHANGE) * np.abs(here)
            for side in (-2, 2):
                there = np.array([np.interp(x + side * radius, x, row) for row in here])
                is_steady &= np.all(np.abs(there - here) <= allowed, axis=0)
            radius = np.where(is_steady, 2 * radius, radius)
        if self.claimed.aim.pays:
            # One step must not reach two of the levels at which the path ends or payments start.
            pays = self.claimed.move(x[None], self.claimed.t) < 0
            levels = np.r_[0, x[1:-1][np.diff(pays[1:])], np.inf]
            radius = np.minimum(radius, np.maximum(np.sort(np.abs(x[:, None] - levels))[:, 1] / 5, shortest))
        return self.grid.interpolant(radius)

    @cached_property
    def _relaxation(self) -> float:
        """A step is unstable unless it is short beside the time in which a state's own size changes its motion."""
        text, t, pace = self.text, self.claimed.t, 0.0
        remembered = self.remembered_at_start()
        here = self.table(self.starts, t, t, remembered)
        if self.claimed.horizon is None and not text.discount(here).min() > 0:
            raise UnsupportedError("without a horizon or a discount, the paths have no time at which to stop.")
        for i in text.continuous:
            shift = STRIDE * self.extents[i]
            there = self.table(self.starts + shift * np.eye(text.count)[:, [i]], t, t, remembered)
            pull = np.abs(text.drifts(there)[i] - text.drifts(here)[i]) / shift
            spread = np.sum((text.volatilities(there)[i] - text.volatilities(here)[i]) ** 2, axis=0) / shift**2
            pace = max(pace, np.nan_to_num(pull + spread).max())
        return CHANGE / pace if pace else np.inf
