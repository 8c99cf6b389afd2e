"""Paths of any model in continuous time, built from its dynamics and never from an equation for the value.

Each path takes its own steps. A step ends at the next jump, or once the coefficients may have changed. Whether a path
touched a floor or a barrier within a step is drawn from the Brownian bridge, so no crossing is missed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from numeric.compile.lambdify import Array
from verify.coefficients import ROUNDING
from verify.simulation.motion import Motion
from verify.simulation.step import Step

# In standard deviations of a step, the distance from zero within which a step might cross it.
CLOSE = 2
# Where nothing will ever happen, one step of this length is the last.
FOR_EVER = 1e30


@dataclass
class Alive:
    """Some paths that go on. Each array has a column for each."""

    index: Array
    states: Array
    time: Array
    # The discount factor for each player, times the weight that a path has gained as others were dropped.
    factor: Array
    # For each kind of event, how much of its rate must still accrue before it happens.
    clocks: Array
    # What the policy needs beside the states.
    memory: Array

    def kept(self, chosen: Array) -> Self:
        places = np.flatnonzero(chosen)
        return type(self)(*(part.take(places, axis=-1) for part in vars(self).values()))

    @classmethod
    def joined(cls, groups: list[Self]) -> Self:
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*(vars(g).values() for g in groups), strict=True)))


class Paths:
    """`count` paths from each of the motion's starts, and what they have accrued. Steps are shortened by `care`."""

    def __init__(self, motion: Motion, count: int, seed: int, keep: int, care: float = 1) -> None:
        self.motion, self._text, self._claimed, self._care = motion, motion.text, motion.claimed, care
        self.generator = np.random.default_rng(seed)
        states, remembered = np.repeat(motion.starts, count, axis=1), motion.remembered_at_start()
        size, events = states.shape[1], range(len(self._text.regimes[0].events))
        self._names = list(remembered)
        self.totals = np.zeros((len(self._text.aims), size))
        self.start = Alive(
            np.arange(size),
            states,
            np.full(size, self._claimed.t),
            np.ones(self.totals.shape),
            np.array([self._wound(event, size) for event in events]).reshape(-1, size),
            np.repeat(np.reshape(list(remembered.values()), (-1, motion.starts.shape[1])), count, axis=1),
        )
        # The times and the surplus of the first few.
        self.tracks: list[list[tuple[float, float]]] = [[] for _ in range(min(keep, count))]
        self._record(self.start)

    def _wound(self, event: int, size: int) -> Array:
        wait = self._text.waits.get(event)
        return self.generator.exponential(size=size) if wait is None else wait.draws(self.generator, size)

    def _remembered(self, alive: Alive) -> dict[str, Array]:
        return dict(zip(self._names, alive.memory, strict=True))

    def table(self, alive: Alive, t: float) -> Array:
        return self.motion.table(alive.states, alive.time, t, self._remembered(alive))

    def add(self, alive: Alive, amounts: Array) -> None:
        for total, factor, amount in zip(self.totals, alive.factor, amounts, strict=True):
            total[alive.index] += factor * amount

    def _record(self, alive: Alive) -> None:
        for i in np.flatnonzero(alive.index < len(self.tracks)) if self.tracks else ():
            self.tracks[alive.index[i]].append((float(alive.time[i]), float(alive.states[0, i])))

    def step(self, alive: Alive, t: float, end: float) -> Array:
        """One step under the policy of the time t, which may end in a jump. It returns which paths go on."""
        text, table = self._text, self.table(alive, t)
        drifts, volatilities, rates = text.drifts(table), text.volatilities(table), text.rates(table)
        waits = np.where(rates > 0, np.maximum(alive.clocks, 0) / rates, np.inf)
        longest = self.motion.longest_step(table, drifts, np.sum(volatilities**2, axis=1)) / self._care
        left = end - alive.time
        step = np.fmin(np.minimum(waits.min(axis=0, initial=FOR_EVER), left), longest)

        def halfway(states: Array) -> Array:
            return self.motion.table(states, alive.time + step / 2, t, self._remembered(alive))

        ruined = self._glide(
            alive, t, table, Step(text, alive.states, drifts, volatilities, step, halfway, self.generator)
        )
        alive.time = np.where(step == left, end, alive.time + step)
        self._record(alive)
        for event, wait in enumerate(waits):
            if (is_due := (wait == step) & ~ruined).any():
                ruined[is_due] = self._jump(event, alive, is_due, t)
        return ~ruined & (step < FOR_EVER)

    def _glide(self, alive: Alive, t: float, table: Array, step: Step) -> Array:
        """The move between two jumps. It returns which paths it ruined."""
        text, aim, x = self._text, self._claimed.aim, alive.states[0]
        moved, share, ruined = table.copy(), np.ones(x.size), np.zeros(x.size, bool)
        moved[: text.count] = alive.states + step.move
        discounts, running = step.integral(text.discount), step.integral(text.running)
        # What the rates' change within the step adds or leaves is carried over to the next event.
        alive.clocks -= step.mean(text.rates) * step.length
        if self.motion.age is not None:
            alive.memory[self._names.index(self.motion.age)] += step.length
        due = np.zeros(alive.factor.shape)
        if self.motion.rebounds:
            moved[0] = self._rebounded(moved[0], x + step.mean(text.drifts)[0] * step.length, step.spread(text.normals))
        elif text.has_floor:
            before, after = text.margins(table), text.margins(moved)
            least = self._least(before, after, step.spread(text.normals))
            touched = np.any(least < -ROUNDING * np.abs(before), axis=0)
            ruined = touched & ~self._is_rescued(alive, np.full(x.size, -ROUNDING * self.motion.extents[0]), t)
            if aim.injects:
                injected = np.where(touched & ~ruined, -least[0], 0)
                due, moved[0] = text.amount(table, injected), moved[0] + injected
            if ruined.any():
                # A path that crosses a floor does so the sooner, the closer it started.
                gaps, is_crossed = before[:, ruined], least[:, ruined] < 0
                shares = np.where(is_crossed, gaps / (gaps + np.abs(after[:, ruined]) + np.finfo(float).tiny), 1)
                share[ruined], at_floor = shares.min(axis=0), table[:, ruined]
                at_floor[: text.count] -= text.normals.T @ (gaps * is_crossed)
                moved[:, ruined] = at_floor
                due[:, ruined] = text.charge(at_floor, at_floor) * np.exp(-discounts[:, ruined] * share[ruined] / 2)
        if aim.pays:
            highest = -self._least(-x, -moved[0], step.spread(text.normals)[0])
            paid = self._dividend(alive, highest, t) * ~ruined
            due, moved[0] = due + text.amount(table, -paid), np.maximum(moved[0] - paid, 0)
        self.add(alive, np.exp(-discounts * share / 2) * (running * share + due))
        alive.factor, alive.states = alive.factor * np.exp(-discounts), self._within_ranges(moved)
        return ruined

    def _least(self, start: Array, end: Array, variance: Array) -> Array:
        """The lowest point of a Brownian bridge."""
        if not self._text.brownians:
            return np.minimum(start, end)
        # In this form nothing cancels, however long the step.
        rise, swing = np.abs(end - start), variance * self.generator.exponential(size=end.shape)
        return np.minimum(start, end) - swing / (np.sqrt(rise**2 + 2 * swing) + rise + np.finfo(float).tiny)

    def _rebounded(self, moved: Array, mean: Array, variances: Array) -> Array:
        """Reflecting a move at zero would raise its mean. A gamma law keeps the mean and the variance."""
        (variance,) = variances
        is_close = (mean > 0) & (mean**2 < CLOSE**2 * variance)
        mean, variance = mean[is_close], variance[is_close]
        moved[is_close] = self.generator.gamma(mean**2 / variance, variance / mean)
        return np.maximum(moved, 0)

    def _within_ranges(self, table: Array) -> Array:
        """The states after a step. One that diffuses across an end of its range is mirrored, and one that drifts
        across is put back. One that the dynamics bring back by themselves, as a variance at zero, is left alone.
        """
        text, states = self._text, table[: self._text.count]
        if text.count == 1:
            return states
        ends = np.clip(states, text.low[:, None], text.high[:, None])
        if (crossed := np.flatnonzero((states != ends).any(axis=0))).size:
            beyond, ends = states[:, crossed], ends[:, crossed]
            there = np.vstack([ends, table[text.count :, crossed]])
            volatilities = text.volatilities(there)
            diffuses = volatilities.any(axis=1) & np.isfinite(volatilities).all(axis=(0, 1))
            returns = text.drifts(there) * (ends - beyond) > 0
            states[:, crossed] = np.where(diffuses, 2 * ends - beyond, np.where(returns, beyond, ends))
        return states

    def _jump(self, event: int, alive: Alive, is_due: Array, t: float) -> Array:
        """It returns which of the paths that are due it ruined."""
        text, jumping = self._text, alive.kept(is_due)
        before = self.table(jumping, t)
        for jump, inside in text.jumps(event, before):
            claims = [claim.draws(self.generator, inside.size) for claim in jump.claims]
            jumping.states[:, inside] += jump.changes(before[:, inside], *claims)
        alive.clocks[event, is_due] += self._wound(event, jumping.index.size)
        if event in text.waits and self.motion.age is not None:
            jumping.memory[self._names.index(self.motion.age)] = 0
        self._record(jumping)
        after = np.vstack([jumping.states, before[text.count :]])
        ruined = is_short = text.is_short(before, after)
        if is_short.any():
            ruined = is_short & ~self._is_rescued(jumping, after[0], t)
            due = np.where(ruined, text.charge(before, after), text.amount(after, -after[0]))
            self.add(jumping, np.where(is_short, due, 0))
            jumping.states[0, is_short & ~ruined] = 0
        self.pay(jumping, t)
        alive.states[:, is_due], alive.memory[:, is_due] = jumping.states, jumping.memory
        return ruined

    def _move(self, alive: Alive, x: Array, t: float) -> Array:
        """That of the policy's action, if the surplus were x."""
        states = np.clip([x, *alive.states[1:]], self._text.low[:, None], self._text.high[:, None])
        return self._claimed.move(states, t, self._remembered(alive))

    def _is_rescued(self, alive: Alive, x: Array, t: float) -> Array:
        aim = self._claimed.aim
        return self._move(alive, x, t) > 0 if aim.injects and aim.charge is not None else np.array(aim.injects)

    def _dividend(self, alive: Alive, x: Array, t: float) -> Array:
        return np.maximum(-self._move(alive, x, t), 0)

    def pay(self, alive: Alive, t: float) -> None:
        """What the policy pays at once."""
        if self._claimed.aim.pays and alive.index.size:
            paid = self._dividend(alive, alive.states[0], t)
            self.add(alive, self._text.amount(np.vstack([alive.states, alive.time]), -paid))
            alive.states[0] -= paid
