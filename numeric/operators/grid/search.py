"""The best controls at every node at once, for an objective that takes several trials along a leading axis.

A scan of each control's range finds the peaks, and Newton steps on a fitted quadratic find their tops. The first
step is exact if the objective is quadratic, as it mostly is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from numeric.compile.lambdify import Array
from numeric.operators.shapes import FINE_MULTIPLES, FINE_SHARES, joint_trials

# The controls run along the first axis, and the nodes along the last. It is to be made largest.
Objective = Callable[[Array], Array]

SHARES_OF_RANGE = np.linspace(0, 1, 9)
MULTIPLES = np.array([0.25, 0.6, 1.6, 4])
CLOSE_MULTIPLES, SHORT_OF_MARK = (0.4, 0.8, 1.25), (0.98, 0.92, 0.8)
NEIGHBOURS = (-4, -1, 1, 4)
# Between two peaks the objective falls by at least this share of its distance from the top.
DIP = 1e-3
MULTIPLES_OF_UNIT = 4.0 ** np.arange(-4, 2)
# Without a unit yet, a control is tried at every size.
ALL_MULTIPLES = 4.0 ** np.arange(-7, 8)
# A Newton step goes at most this many times the control's size, as a nearly flat objective would send it far astray.
LONGEST_STEP = 4
# The most numbers that one call of the objective is given, before it multiplies them by its claims.
MOST_AT_ONCE = 20_000


@dataclass(frozen=True)
class Range:
    """Of one control, at every node."""

    # Its place among the controls.
    row: int
    low: Array
    high: Array
    # A typical size, or several sizes to try if none is known yet.
    units: Array
    # Values at which the objective has a kink or a jump.
    marks: Sequence[Array]
    # Whether the bounds are the model's own, and near enough for even steps between them to be of use.
    is_narrow: bool
    # Whether the objective may have several peaks, as where the control shapes a jump.
    has_peaks: bool
    # Whether it may have them anywhere, so that the scan must be a fine one.
    is_shaped: bool
    # Where such a curve turns.
    landmarks: Array
    # Whether it acts through another control, so that neither may gain alone.
    is_entangled: bool

    def size(self, control: Array) -> Array:
        return np.minimum(self.high - self.low, np.maximum(np.abs(control), self.units.min() * 1e-2))

    def candidates(self, control: Array) -> Iterator[Array]:
        width, unit = self.high - self.low, self.units.max()
        if self.is_narrow:
            yield from (self.low + share * width for share in (FINE_SHARES if self.is_shaped else SHARES_OF_RANGE))
        if np.any(width > 2 * unit) or self.units.size > 1:
            multiples = FINE_MULTIPLES if self.is_shaped else MULTIPLES_OF_UNIT
            sizes = np.unique(np.outer(self.units, ALL_MULTIPLES if self.units.size > 1 else multiples))
            nearest = np.clip(0, self.low, self.high)
            for sign, end in ((1, self.high), (-1, self.low)):
                if np.any(end != nearest):
                    yield from (nearest + sign * size for size in sizes)
        yield from (multiple * control for multiple in MULTIPLES)
        yield from self.marks
        yield from self.landmarks
        if self.has_peaks:
            yield from (share * control for share in CLOSE_MULTIPLES)
            yield from (share * mark for mark in self.marks for share in SHORT_OF_MARK)


def _values(objective: Objective, trials: Array) -> Array:
    """A trial at which the objective has no value is the worst."""
    count = max(MOST_AT_ONCE // trials[0, 0].size, 1)
    parts = (trials[:, start : start + count] for start in range(0, trials.shape[1], count))
    values = np.concatenate([np.broadcast_to(objective(part), part.shape[1:]) for part in parts])
    return np.where(np.isnan(values), -np.inf, values)


def _best(trials: Array, values: Array) -> Array:
    """The first trial wins a tie, so a control stays where it is unless it gains."""
    return np.take_along_axis(trials, values.argmax(axis=0)[None, None], 1)[:, 0]


def scanned(objective: Objective, controls: Array, ranges: Sequence[Range]) -> list[Array]:
    """The best trial; and for each control that shows another peak anywhere, the trial at the second highest."""
    others = []
    if together := [own for own in ranges if own.is_entangled]:
        controls = _scanned_together(objective, controls, together)
    for own in ranges:
        current = controls[own.row]
        # Where nothing is at stake, the control nearest to zero wins the tie.
        candidates = [np.clip(0, own.low, own.high), current, *own.candidates(current)]
        trials = np.repeat(controls[:, None], len(candidates), axis=1)
        for trial, candidate in zip(trials[own.row], candidates, strict=True):
            trial[...] = np.clip(np.where(np.isfinite(candidate), candidate, trial), own.low, own.high)
        values = _values(objective, trials)
        controls = _best(trials, values)
        if own.has_peaks and (second := _second_peak(trials[own.row], values)) is not None:
            others.append((own.row, second))
    starts = [controls]
    for row, second in others:
        starts.append(controls.copy())
        starts[-1][row] = second
    return starts


def _scanned_together(objective: Objective, controls: Array, ranges: Sequence[Range]) -> Array:
    shape = controls.shape[1:]
    ends = [(np.broadcast_to(own.low, shape), np.broadcast_to(own.high, shape)) for own in ranges]
    # Without a unit yet, each size that it may have gets a scan.
    for place in range(max(own.units.size for own in ranges)):
        joint = joint_trials(ends, [own.units[place % own.units.size] for own in ranges])
        trials = np.repeat(controls[:, None], joint.shape[1] + 1, axis=1)
        trials[[own.row for own in ranges], 1:] = joint
        controls = _best(trials, _values(objective, trials))
    return controls


def _second_peak(candidates: Array, values: Array) -> Array | None:
    order = candidates.argsort(axis=0)
    candidates, values = (np.take_along_axis(part, order, 0) for part in (candidates, values))
    top = values.argmax(axis=0)[None]
    # On the way up from either end, the top's own slopes reach a new height at each step. Another peak does not.
    from_left, from_right = np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1]
    heights = np.where(np.arange(len(values)).reshape(-1, *(1,) * (values.ndim - 1)) < top, from_left, from_right)
    dips = heights - values > DIP * (np.take_along_axis(values, top, 0) - values)
    if not dips.any():
        return None
    highest = np.where(dips, heights, -np.inf).max(axis=0)
    chosen = np.where(dips.any(axis=0), (values == highest).argmax(axis=0), top[0])
    return np.take_along_axis(candidates, chosen[None], 0)[0]


def searched(
    objective: Objective, controls: Array, ranges: Sequence[Range], radii: Sequence[float], stride: int
) -> Array:
    """Peaks are compared only once each has been climbed. Else the one held so far would win when it should not.

    A peak that a node's own scan misses may be held by a neighbour, `stride` nodes on along the surplus.
    """
    starts = np.stack(scanned(objective, controls, ranges), axis=1)
    tops = list(polished(objective, starts, ranges, radii).swapaxes(0, 1))
    if any(own.has_peaks for own in ranges):
        tops += _of_neighbours(tops[0], ranges, stride)
    return _best_of(objective, tops)


def followed(objective: Objective, controls: Array, ranges: Sequence[Range], stride: int) -> Array:
    """A switch of the policy that moves with time reaches a node from its neighbours, or lands on a kink."""
    rivals = [controls, *_of_neighbours(controls, ranges, stride)]
    for own in ranges:
        for mark in own.marks:
            rivals.append(controls.copy())
            rivals[-1][own.row] = np.clip(np.where(np.isfinite(mark), mark, controls[own.row]), own.low, own.high)
    return _best_of(objective, rivals)


def _of_neighbours(controls: Array, ranges: Sequence[Range], stride: int) -> list[Array]:
    found, nodes = [controls.copy() for _ in NEIGHBOURS], np.arange(controls.shape[-1])
    for trial, shift in zip(found, NEIGHBOURS, strict=True):
        others = nodes + shift * stride
        others = np.where((others >= 0) & (others < nodes.size), others, nodes)
        for own in ranges:
            trial[own.row] = np.clip(controls[own.row][..., others], own.low, own.high)
    return found


def _best_of(objective: Objective, rivals: list[Array]) -> Array:
    if len(rivals) == 1:
        return rivals[0]
    trials = np.stack(rivals, axis=1)
    return _best(trials, _values(objective, trials))


def polished(
    objective: Objective, controls: Array, ranges: Sequence[Range], radii: Sequence[float], is_bold: bool = False
) -> Array:
    """One step for each radius of the fit, which is relative to the controls' sizes. A bold step has no limit."""
    rows, count = [own.row for own in ranges], len(ranges)
    low, high = (
        np.array([np.broadcast_to(getattr(own, end), controls.shape[1:]) for own in ranges]) for end in ("low", "high")
    )
    units, pairs = np.eye(count), list(combinations(range(count), 2))
    offsets = np.array([np.zeros(count), *units, *-units, *(units[i] + units[k] for i, k in pairs)]).T
    offsets = offsets.reshape(*offsets.shape, *(1,) * (controls.ndim - 1))
    for radius in radii:
        sizes = np.array([own.size(controls[own.row]) for own in ranges])
        steps = radius * sizes
        centre = np.minimum(np.maximum(controls[rows], low + steps), high - steps)
        trials = np.repeat(controls[:, None], offsets.shape[1] + 2, axis=1)
        trials[rows, 2:] = np.clip(centre[:, None] + offsets * steps[:, None], low[:, None], high[:, None])
        fitted = _values(objective, trials[:, 2:])
        reach = np.array([np.maximum(size, own.units.min()) for size, own in zip(sizes, ranges, strict=True)])
        reach *= np.inf if is_bold else LONGEST_STEP
        ends = np.maximum(low - centre, -reach) / steps, np.minimum(high - centre, reach) / steps
        move = _top_of_quadratic(fitted, pairs, *(np.nan_to_num(end, posinf=np.inf, neginf=-np.inf) for end in ends))
        trials[rows, 1] = np.clip(np.where(np.isfinite(move), centre + move * steps, controls[rows]), low, high)
        if np.array_equal(centre, controls[rows]):
            values = np.concatenate([fitted[:1], _values(objective, trials[:, 1:2]), fitted])
        else:
            values = np.concatenate([_values(objective, trials[:, :2]), fitted])
        # Within rounding the fit is trusted over the values, which keeps a response smooth in what it responds to.
        values[1] += 1e-9 * np.nan_to_num(np.ptp(fitted, axis=0), posinf=0)
        controls = _best(trials, values)
    return controls


def _top_of_quadratic(values: Array, pairs: list[tuple[int, int]], low: Array, high: Array) -> Array:
    """Within the box, in units of the fit's steps. Where the fit is not concave, it goes uphill to the box's side."""
    count = len(low)
    middle, ups, downs = values[0], values[1 : count + 1], values[count + 1 : 2 * count + 1]
    slopes, bends = (ups - downs) / 2, ups + downs - 2 * middle
    move = np.clip(np.where(bends < 0, -slopes / bends, np.sign(slopes) * np.maximum(high, -low)), low, high)
    if not pairs:
        return move
    hessian = np.zeros((count, *bends.shape))
    hessian[range(count), range(count)] = bends
    for (i, k), corner in zip(pairs, values[2 * count + 1 :], strict=True):
        hessian[i, k] = hessian[k, i] = corner - ups[i] - ups[k] + middle
    hessian, slopes = np.nan_to_num(hessian, posinf=0, neginf=0), np.nan_to_num(slopes, posinf=0, neginf=0)
    # Each pass holds the controls that press against their bounds, and solves for the others.
    held = ~(bends < 0) | ((np.abs(move) <= 1.001) & ((move <= low) | (move >= high)))
    move = np.where(held, np.nan_to_num(move, posinf=0, neginf=0), 0)
    identity = np.eye(count).reshape(count, count, *(1,) * middle.ndim)
    for _ in range(count + 1):
        matrix = np.where(held[:, None], identity, hessian * (1 + 1e-12 * identity))
        right = np.where(held, move, -slopes)
        try:
            solved = np.linalg.solve(np.moveaxis(matrix, (0, 1), (-2, -1)), np.moveaxis(right, 0, -1)[..., None])
        except np.linalg.LinAlgError:
            break
        move = np.clip(np.moveaxis(solved[..., 0], -1, 0), low, high)
        uphill = slopes + (hessian * move).sum(axis=1)
        held = ~(bends < 0) | ((move <= low) & (uphill < 0)) | ((move >= high) & (uphill > 0))
    return move
