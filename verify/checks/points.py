"""Where a solution is tried: the points of a check by default, and a survey of all its states and controls."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from numeric.compile.lambdify import Array
from verify.claimed import Claimed

# By default a check is made where the value has made these shares of its change.
CHANGES = (0.1, 0.4, 0.7, 0.9)
# In extents. Nearer to zero, a solution's values may be right to its tolerance while their derivatives are not.
NEAREST = 1e-4
# The survey tries these shares of the extent, and of each region between two switches.
SCALES, WITHIN = np.geomspace(1e-3, 1, 13), np.array([0.01, 0.3, 0.7, 0.99])
# Its times, as shares of the horizon. A difference in time needs room on both sides.
TIMES = (0.04, 0.5, 0.9)
# It moves a further state by these multiples of its spread.
SPREADS = np.array([-2, -1, -0.4, 0.4, 1, 2])
# A rival control differs from the given one by these shares of its size, or lies anywhere in its range.
NEARBY = np.array([-0.3, -0.03, 0.03, 0.3])
GOLDEN = (np.sqrt(5) - 1) / 2


def default_points(claimed: Claimed, spread: Array) -> list[float]:
    """Points that follow the value's change over the `spread`, and one in each region between two switches."""
    if claimed.facts.structure.step is not None or not claimed.text.has_floor:
        points = spread.tolist()
    else:
        x = np.r_[0, claimed.extent * np.geomspace(NEAREST, 1, 200)]
        change = np.r_[0, np.cumsum(np.abs(np.diff(claimed.value(x))))]
        is_flat = change[-1] <= claimed.error(x).max()
        points = (
            spread.tolist() if is_flat else [0, *(_rounded(x[np.argmax(change >= s * change[-1])]) for s in CHANGES)]
        )
    for low, high in _regions(claimed):
        if not any(low < x and (x < high or low == claimed.switches[-1]) for x in points):
            middle = (low + high) / 2
            points.append(_rounded(middle) if low < _rounded(middle) < high else middle)
    return sorted(set(map(float, points)))


def _regions(claimed: Claimed) -> list[tuple[float, float]]:
    """Between each two switches, and as far again beyond the last."""
    levels = [level for level in claimed.switches if level > NEAREST * claimed.extent]
    return list(pairwise([0, *levels, 2 * levels[-1]])) if levels else []


def _rounded(x: float) -> float:
    return float(f"{x:.2g}")


def first_time(claimed: Claimed) -> float:
    return max(claimed.t, TIMES[0] * (claimed.horizon or 0))


def survey(claimed: Claimed, points: Sequence[float]) -> Iterator[tuple[Array, float]]:
    """States and times that cover every scale of the surplus, every region of the policy and every regime."""
    regions = (low + (high - low) * WITHIN for low, high in _regions(claimed))
    surpluses = np.concatenate([max(claimed.lowest, 0) + claimed.extent * SCALES, *regions])
    further = np.array(list(product(*(_values(claimed, i, points) for i in range(1, claimed.text.count)))), float)
    times = [0.0] if claimed.horizon is None else [share * claimed.horizon for share in TIMES]
    # Each surplus and each choice of the further states is taken at least once, but not in every combination.
    generator, count = np.random.default_rng(0), int(np.clip(2 * len(further), surpluses.size, 4 * surpluses.size))
    for t in times:
        chosen = np.resize(generator.permutation(len(further)), count)
        yield np.vstack([np.resize(surpluses, count), further[chosen].T]), t


def _values(claimed: Claimed, index: int, points: Sequence[float]) -> list[float]:
    """Of one further state: all that it has, or some around its start, as far as it may wander."""
    text, state = claimed.text, claimed.facts.structure.further[index - 1]
    if state.values:
        return [float(value) for value in state.values]
    table = claimed.table(claimed.states([max(points) or claimed.extent / 10]), claimed.t)
    start, low, high = table[index, 0], text.low[index], text.high[index]
    if np.any((text.normals[:, index] > 0) & (np.count_nonzero(text.normals, axis=1) == 1)):
        low = max(low, 0)
    duration = claimed.horizon or 1
    spread = max(abs(start) / 2, np.sqrt(duration * np.sum(text.volatilities(table)[index] ** 2)) / 2) or 1
    return [
        start,
        *np.clip(
            start + spread * SPREADS,
            low + (start - low) / 5 if low > -np.inf else low,
            high - (high - start) / 5 if high < np.inf else high,
        ),
    ]


def rivals(claimed: Claimed, table: Array, controls: Array, rows: list[int]) -> Iterator[Array]:
    """Other choices for these rows of the controls, shaped (control, point, choice).

    Each control is moved a little and across its whole range, and then all are moved together. The values that are
    tried across a range shift from point to point, so that together they lie close.
    """
    text, count = claimed.text, table.shape[1]
    lows, highs = text.bounds(table).reshape(-1, 2, count, 1).swapaxes(0, 1)
    sizes = np.minimum(highs - lows, np.where(controls == 0, claimed.extent / 10, np.abs(controls)))

    def across(row: int, shares: Array) -> Array:
        """A range without an end is covered scale by scale, as a control may be a share or an amount of money."""
        low, high = lows[row], highs[row]
        least, most = 1e-2 * min(1, claimed.extent), 1e2 * max(1, claimed.extent)
        if np.isfinite(high - low).all():
            return low + (high - low) * shares
        if np.isfinite(low).all() or np.isfinite(high).all():
            distance = least * (most / least) ** shares
            return np.where(np.isfinite(low), low + distance, high - distance)
        return np.sign(shares - 0.5) * least * (most / least) ** np.abs(2 * shares - 1)

    for row in rows:
        # A control that enters a jump takes a quadrature for each of its values.
        control = list(claimed.facts.structure.controls)[row]
        many = 12 if any(event.changes_with(control) for regime in text.regimes for event in regime.events) else 64
        shares = (np.arange(many) + np.arange(1, count + 1)[:, None] * GOLDEN % 1) / many
        ends = np.hstack([lows[row], highs[row], table[0, :, None]])
        values = np.hstack(
            [controls[row] + NEARBY * sizes[row], across(row, shares), np.where(np.isinf(ends), controls[row], ends)]
        )
        found = np.repeat(controls, values.shape[1], axis=2)
        found[row] = np.clip(values, lows[row], highs[row])
        yield found
    if len(rows) > 1:
        found, shares = np.repeat(controls, 12, axis=2), np.random.default_rng(0).random((len(controls), count, 12))
        for row in rows:
            nearby = controls[row] + (shares[row, :, :4] - 0.5) * sizes[row] / 5
            found[row] = np.clip(np.hstack([nearby, across(row, shares[row, :, 4:])]), lows[row], highs[row])
        yield found
