"""The equation from the model's text, for a solution that is known by its numbers alone.

Derivatives are central differences, and a jump's mean is a quadrature over the claim, with the jump exactly as the
dynamics state it. Each comes with an error, which says how far the result can be trusted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from derive.model.structure import derived_name
from numeric.compile.lambdify import Array
from verify.claimed import Claimed
from verify.coefficients import Jump
from verify.variables import joint_means

OFFSETS = np.arange(-3.0, 4)
FIRST, SECOND = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, np.array([2, -27, 270, -490, 270, -27, 2]) / 180
# The widest step of a difference, as a share of a state's size. It is halved this often to find the best, or once
# between the nodes of a grid and in time.
STEP, HALVINGS = 0.02, 12
# Relative: the rounding in a value, and what the mean over a claim aims at, off a grid and on one.
ROUNDING, ACCURACY = 1e-14, {False: 1e-9, True: 1e-5}
# Of the coarse and the fine rule over the wait for a claim.
WAIT_PANELS = (24, 40)


@dataclass(frozen=True)
class Terms:
    """The terms of the equation's left side, shaped (term, point, choice of the controls), and the error of each."""

    values: Array
    # An error that does not depend on the controls has a sign, so that it cancels between two choices.
    shifts: Array
    errors: Array

    @property
    def total(self) -> Array:
        return self.values.sum(axis=0)

    @property
    def size(self) -> Array:
        return np.abs(self.values).sum(axis=0)

    @property
    def error(self) -> Array:
        return np.abs(self.shifts).sum(axis=0) + self.errors.sum(axis=0)

    def gains(self) -> "Terms":
        """Over the first choice."""
        values, shifts = (part - part[..., :1] for part in (self.values, self.shifts))
        return Terms(values, shifts, self.errors + self.errors[..., :1])


def steps_at(claimed: Claimed, states: Array, t: float) -> Array:
    """For each state and the time. They keep within ranges and above floors, and are zero where nothing varies."""
    text = claimed.text
    steps = np.zeros((text.count + 1, states.shape[1]))
    margins = text.margins(np.vstack([states, steps[-1] + t]))
    for i in text.continuous:
        size = np.abs(states[i]) + (claimed.extent / 10 if i == 0 else states[i] == 0)
        low = claimed.lowest if i == 0 else text.low[i]
        room = np.min([states[i] - low, text.high[i] - states[i], *margins[text.normals[:, i] != 0]], axis=0)
        steps[i] = np.minimum(STEP * size, room / 6)
    if claimed.horizon:
        steps[-1] = min(STEP * claimed.horizon, t / 4, (claimed.horizon - t) / 6)
    return steps


class Equation:
    """At each column of `states`, all of which lie inside the ranges and above the floors."""

    def __init__(self, claimed: Claimed, states: Array, t: float, in_time: bool = True) -> None:
        """Two choices of the controls can be compared without the derivative `in_time`, which may be costly."""
        self.claimed, self._text, self.table = claimed, claimed.text, claimed.table(states, t)
        self._points, self._steps = self.table[: self._text.count + 1], steps_at(claimed, states, t)
        self._steps[-1] *= in_time
        self._known: dict[str, tuple[Array, Array, Array]] = {}

    def _at(self, name: str, points: Array) -> Array:
        return self.claimed.quantity(name, points[: self._text.count], points[self._text.count])

    def _derivatives(self, name: str) -> tuple[Array, Array, Array]:
        """The value; then the gradient in the states and the time, and the second derivatives, each with its error."""
        if name in self._known:
            return self._known[name]
        count, size = self._points.shape
        value, gradient, hessian = (
            self._at(name, self._points),
            np.zeros((2, count, size)),
            np.zeros((2, count, count, size)),
        )
        axes, best = np.eye(count)[:, :, None, None, None], np.zeros(self._steps.shape)
        for i in np.flatnonzero(self._steps.any(axis=1)).tolist():
            halvings = 1 if self.claimed.is_on_grid or i == count - 1 else HALVINGS
            steps = np.outer(0.5 ** np.arange(halvings + 1), self._steps[i])
            lines = self._at(name, self._points[:, None, :, None] + axes[i] * steps[..., None] * OFFSETS)
            noise = ROUNDING * np.abs(lines).max(axis=-1)
            gradient[:, i], _ = _steadiest(lines @ FIRST / steps, 2 * noise / steps, steps)
            hessian[:, i, i], best[i] = _steadiest(lines @ SECOND / steps**2, 6 * noise / steps**2, steps)
        for i, k in combinations(self._text.continuous, 2):
            mixed = []
            for steps in (best, 2 * best):
                moves = (
                    axes[i] * steps[i, :, None, None] * OFFSETS[:, None] + axes[k] * steps[k, :, None, None] * OFFSETS
                )
                mixed.append(
                    self._at(name, self._points[..., None, None] + moves) @ FIRST @ FIRST / (steps[i] * steps[k])
                )
            hessian[:, i, k] = hessian[:, k, i] = mixed[0], mixed[1] - mixed[0]
        self._known[name] = value, gradient, hessian
        return self._known[name]

    def tables(self, controls: Array) -> Array:
        """`controls` is shaped (control, point, choice)."""
        return np.concatenate([np.repeat(self._points[..., None], controls.shape[2], axis=2), controls])

    def terms(self, player: str, controls: Array) -> Terms:
        text, row, name = self._text, list(self._text.aims).index(player), derived_name("value", player)
        table = self.tables(controls)
        volatilities = text.volatilities(table)
        drifts = np.concatenate([text.drifts(table), np.ones(table[:1].shape)])
        covariances = np.einsum("ib...,kb...->ik...", volatilities, volatilities)

        def generator(quantity: str) -> list[Array]:
            """Each term, its shift and its error."""
            _, gradient, hessian = (part[..., None] for part in self._derivatives(quantity))
            local = [drifts[i] * gradient[:, i] for i in range(len(drifts))]
            local += [covariances[i, k] * hessian[:, i, k] / 2 for i in text.continuous for k in text.continuous]
            return [*(np.array([*term, zeros]) for term in local), *jump_terms(self.claimed, quantity, row, table)]

        zeros = np.zeros(table.shape[1:])
        value = self._derivatives(name)[0][:, None] + zeros
        terms = [np.array([text.accrual(table, value)[row], zeros, zeros])]
        if text.aims[player].aversion is None:
            terms += generator(name)
        else:
            # The aversion is that of the present state, so its own change is taken back out of the value's.
            mean, variance, half = (
                derived_name("mean", player),
                derived_name("variance", player),
                text.aversion(table)[row] / 2,
            )
            slope, shift = self._derivatives(mean)[1][:, :-1, :, None]
            spread, other = (
                np.sum(np.sum(volatilities * s[:, None], axis=0) ** 2, axis=0) for s in (slope, slope + shift)
            )
            against = [np.array([spread, other - spread, zeros]), *jump_terms(self.claimed, mean, row, table, 2)]
            if text.aims[player].running == 0:
                terms, against = generator(mean), against + generator(variance)
            else:
                terms += generator(name)
            terms += [-half * term for term in against]
        values, shifts, errors = np.stack(terms, axis=1)
        return Terms(values, shifts, np.abs(errors))


def _steadiest(estimates: Array, noise: Array, steps: Array) -> tuple[Array, Array]:
    """For each column, the estimate that differs least from that before it, with its signed error; and its step."""
    changes = -np.diff(estimates, axis=0)
    errors = np.copysign(np.abs(changes) + noise[1:], changes)
    best = np.argmin(np.nan_to_num(np.abs(errors), nan=np.inf), axis=0), np.arange(steps.shape[1])
    return np.array([estimates[1:][best], errors[best]]), steps[1:][best]


def jump_terms(claimed: Claimed, name: str, row: int, table: Array, power: int = 1) -> Iterator[Array]:
    """For each kind of event, its rate times the mean of a power of the quantity's change; with its shift and error."""
    text = claimed.text
    for event, rate in enumerate(text.rates(table)):
        if rate.any():
            # If the controls do not enter the jump, one mean serves every choice of them.
            is_shared = not any(r.events[event].changes_with(*r.bounds) for r in text.regimes)
            own = table[:, :, :1] if is_shared else table
            columns, found = own.reshape(len(own), -1), np.zeros((2, own[0].size))
            for jump, inside in text.jumps(event, columns):
                before = columns[:, inside]
                here = claimed.quantity(name, before[: text.count], before[text.count])
                change = partial(_change, claimed, name, row, jump, before, here, power)
                found[:, inside] = joint_means(jump.claims, change, inside.size, ACCURACY[claimed.is_on_grid])
            mean, error = np.where(rate != 0, rate * found.reshape(2, *own.shape[1:]), 0)
            yield np.array([mean, error, 0 * error] if is_shared else [mean, 0 * error, error])


def _change(
    claimed: Claimed,
    name: str,
    row: int,
    jump: Jump,
    table: Array,
    here: Array,
    power: int,
    owners: Array,
    *claims: Array,
) -> Array:
    """Of the quantity, at a jump from each of these columns of the table. It is NaN where there is no value."""
    text, before = claimed.text, table[:, owners]
    aim, after = list(text.aims.values())[row], before.copy()
    after[: text.count] += jump.changes(before, *claims)
    is_short, states = text.is_short(before, after), np.clip(after[: text.count].T, text.low, text.high).T
    if text.has_floor:
        states[0], is_asked = np.maximum(states[0], 0), ~is_short | aim.injects
    else:
        is_asked = (states[0] >= claimed.lowest) & np.all(text.bases(after) * text.bases(before) >= 0, axis=0)
    values, is_asked = np.full(owners.size, np.nan), is_asked & np.isfinite(states[0])
    if is_asked.any():
        values[is_asked] = claimed.quantity(name, states[:, is_asked], table[text.count, 0])
    if is_short.any():
        # A deficit is made good if that is allowed, and better than ruin.
        rescued = values + text.amount(after, -after[0])[row] if aim.injects else np.nan
        ruined = np.nan if aim.charge is None else text.charge(before, after)[row]
        values = np.where(is_short, (np.fmax if aim.maximises else np.fmin)(rescued, ruined), values)
    return (values - here[owners]) ** power


def renewal_terms(claimed: Claimed, x: Array) -> Terms:
    """Of V(x) = E V(x + c W - loss), for a steady income c and the wait W until the next claim."""
    text, (wait,) = claimed.text, claimed.text.waits.values()
    found = []
    for waits, chances in (wait.rule(panels) for panels in WAIT_PANELS):
        is_likely = chances > 1e-14
        before = x[:, None] + text.drifts(claimed.table(x[None], 0)).T * waits[is_likely]
        ((change, error, _),) = jump_terms(claimed, "", 0, claimed.table(before.reshape(1, -1, 1), 0))
        parts = (
            claimed.value(before) - claimed.value(x)[:, None],
            change.reshape(before.shape),
            error.reshape(before.shape),
        )
        found.append(np.array(parts) @ chances[is_likely])
    coarse, fine = (part[..., None] for part in found)
    return Terms(fine[:2], (fine[:2] - coarse[:2]).sum(axis=0, keepdims=True), fine[2:])
