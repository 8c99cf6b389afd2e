"""Paths of any model that has a floor: they end in ruin, or are kept from it by injections.

Each path takes its own steps. A step ends at the next jump, or once the coefficients may have changed. Whether a path
touched a floor within a step is drawn from the Brownian bridge. Dividends are paid at the ends of steps.
"""

from dataclasses import dataclass

import numpy as np

from numeric.compile.lambdify import Array
from verify.claimed import Claimed
from verify.reference import Progress
from verify.simulation.coefficients import PathCoefficients

# Within a step, a state moves by about this share of its distance from its floor, or of a tenth of its extent.
STRIDE = 0.07
# Up to a horizon, the policy is looked up at this many times.
TIMES = 50
# The most by which a step may discount.
DISCOUNT_A_STEP = 0.05
MOST_STEPS, FEWEST_THINNED = 2**14, 2000
# Paths are stopped once the last half of their steps has added less than this share of their standard error.
SPENT = 0.3
# A path whose discount factor is below this has nothing left to add.
LEAST_FACTOR = 1e-4
# In extents. Beyond this, the rounding in an adversary's penalty would add up over an endless time.
FARTHEST = 1e6

History = list[tuple[Array, Array]]


@dataclass
class _Alive:
    """The paths that go on. Each array has a column for each."""

    index: Array
    states: Array
    time: Array
    # The discount factor for each player, times the weight that a path has gained as others were dropped.
    factor: Array
    # Under renewal arrivals, the time since the last claim and that to the next.
    age: Array
    wait: Array

    def kept(self, chosen: Array) -> "_Alive":
        return _Alive(*(part[..., chosen] for part in vars(self).values()))


class StoppedPaths:
    def __init__(self, model: PathCoefficients, claimed: Claimed, starts: Array, seed: int, keep: int) -> None:
        """`starts` has a row for each state and a column for each path."""
        self._model, self._claimed, self._generator = model, claimed, np.random.default_rng(seed)
        count = starts.shape[1]
        times, ones = np.full(count, claimed.t), np.ones((len(model.aims), count))
        self._alive = _Alive(np.arange(count), starts.copy(), times, ones, np.zeros(count), self._waits(count))
        self.totals, self._keep = np.zeros((len(model.aims), count)), min(max(keep, 1), count)
        # What the last half of the steps added, which stands for what is left out.
        self.left_out = np.zeros(self.totals.shape)
        self.history: History = [(times[: self._keep].copy(), starts[0, : self._keep].copy())]
        self._extents = np.maximum(np.abs(starts).max(axis=1), np.r_[claimed.extent, np.zeros(len(starts) - 1)])
        has_adversary = any(party.adversary for party in model.facts.structure.parties)
        self._farthest = FARTHEST * self._extents.max() if has_adversary else np.inf

    def _waits(self, count: int) -> Array:
        renewal = self._model.renewal
        return np.full(count, np.inf) if renewal is None else renewal[1].draws(self._generator, count)

    def run(self, progress: Progress) -> None:
        horizon, start = self._claimed.horizon, self._claimed.t
        self._pay(self._alive, start)
        if horizon is None:
            self._without_end(progress)
            return
        ends = start + (horizon - start) * np.arange(TIMES + 1) / TIMES
        for early, late in zip(ends[:-1], ends[1:], strict=True):
            progress(f"t = {early:.3g}")
            waiting, done = self._alive, []
            while waiting.index.size:
                waiting = self._step(waiting, (early + late) / 2, late)
                done.append(waiting.kept(waiting.time >= late))
                waiting = waiting.kept(waiting.time < late)
            if done:
                columns = zip(*(vars(part).values() for part in done), strict=True)
                self._alive = _Alive(*(np.concatenate(parts, axis=-1) for parts in columns))
        alive = self._alive
        self._pay(alive, horizon)
        self.totals[:, alive.index] += alive.factor * self._model.payoff(self._table(alive, None))

    def _without_end(self, progress: Progress) -> None:
        before = self.totals.copy()
        for count in range(1, MOST_STEPS + 1):
            alive = self._step(self._alive, 0.0, np.inf)
            is_far = self._model.margins(self._table(alive, None)).min(axis=0, initial=np.inf) > self._farthest
            self._alive = alive = alive.kept((alive.factor.max(axis=0, initial=0) > LEAST_FACTOR) & ~is_far)
            if not alive.index.size:
                self.left_out[:] = 0
                return
            if count >= 64 and count & (count - 1) == 0:
                progress(f"{count} steps")
                self.left_out, before = self.totals - before, self.totals.copy()
                noise = self.totals.std(axis=1) / np.sqrt(self.totals.shape[1])
                if count >= 256 and np.all(np.abs(self.left_out.mean(axis=1)) <= SPENT * noise):
                    return
                if count >= 256 and alive.index.size >= FEWEST_THINNED:
                    # Half of the paths go on with twice the weight, which leaves the mean as it is.
                    self._alive = alive.kept(self._generator.random(alive.index.size) < 0.5)
                    self._alive.factor *= 2

    def _given(self, alive: _Alive) -> dict[str, Array]:
        model = self._model
        given = dict(zip(self._claimed.model.states, np.clip(alive.states.T, model.low, model.high).T[1:], strict=True))
        return given if model.renewal is None else given | {model.facts.structure.fresh_name("age"): alive.age}

    def _table(self, alive: _Alive, t: float | None) -> Array:
        """With the policy at the time t, or with none."""
        model = self._model
        controls = [np.zeros(alive.time.size)] * len(model.controls)
        if t is not None and model.controls:
            policy = self._claimed.policy_at(alive.states[0], t, self._given(alive))
            controls = [np.clip(policy[name], -model.huge, model.huge) for name in model.controls]
        return np.vstack([np.clip(alive.states.T, model.low, model.high).T, alive.time, *controls])

    def _longest_step(self, table: Array, drifts: Array, variances: Array, discounts: Array) -> Array:
        model = self._model
        longest = DISCOUNT_A_STEP / np.abs(discounts).max(axis=0)
        if model.is_uniform:
            return longest
        for i in model.continuous:
            stride = STRIDE * (np.abs(table[i]) + (self._extents[i] or 1) / 10)
            longest = np.fmin(longest, np.fmin(stride / np.abs(drifts[i]), stride**2 / variances[i]))
        return longest

    def _step(self, alive: _Alive, t: float, end: float) -> _Alive:
        model, generator, count = self._model, self._generator, alive.index.size
        table = self._table(alive, t)
        drifts, discounts = model.drifts(table), model.discount(table)
        volatilities = model.volatilities(table).reshape(model.count, model.brownians, count)
        rates = np.cumsum(np.vstack([model.poisson_rates(table), np.zeros(count)]), axis=0)
        wait = generator.exponential(size=count) / rates[-1]
        longest = np.fmin(self._longest_step(table, drifts, (volatilities**2).sum(axis=1), discounts), end - alive.time)
        # Where nothing will ever happen, one very long step is the last.
        step = np.fmin(np.fmin(wait, alive.wait), np.fmin(longest, 1e15))
        shocks = np.sqrt(step) * generator.standard_normal((model.brownians, count))
        margins = model.margins(table)
        moved = table.copy()
        moved[: model.count] = alive.states + drifts * step + np.einsum("ikp,kp->ip", volatilities, shocks)
        moved[model.count] += step
        # For each floor, the least distance from it during the step.
        spreads = (np.einsum("fi,ikp->fkp", model.normals, volatilities) ** 2).sum(axis=1) * step
        rises = model.margins(moved) - margins
        least = margins + (rises - np.sqrt(rises**2 + 2 * spreads * generator.exponential(size=margins.shape))) / 2
        touched = least.min(axis=0, initial=0) < 0
        middle = alive.factor * np.exp(-discounts * step / 2)
        is_rescued = touched & self._is_rescued(np.full(count, -1e-9 * (self._extents[0] or 1)), alive, t, touched)
        pushed = np.where(is_rescued, -least[:1].sum(axis=0), 0)
        moved[0] += pushed
        ruined = touched & ~is_rescued
        # The trapezoid rule, if the path lasts through the step.
        running, moved[: model.count] = model.running(table), model.within_ranges(moved)
        at_end = np.vstack([np.clip(moved[: model.count].T, model.low, model.high).T, moved[model.count :]])
        running = np.where(ruined | (step >= 1e15), running / 2, (running + model.running(at_end)) / 2)
        accrued = middle * (running * step + model.injection(table) * pushed)
        at_floor = table.copy()
        at_floor[: model.count] -= model.normals.T @ np.where(least < 0, margins, 0)
        self.totals[:, alive.index] += accrued + np.where(ruined, middle * model.charge(at_floor, at_floor), 0)
        alive.factor = alive.factor * np.exp(-discounts * step)
        alive.states, alive.time = (
            moved[: model.count].copy(),
            np.where(step >= end - alive.time, end, moved[model.count]),
        )
        is_renewed = (step == alive.wait) & ~ruined
        alive.age, alive.wait = alive.age + step, alive.wait - step
        alive.wait[is_renewed] = self._waits(int(is_renewed.sum()))
        chosen = np.where((step == wait) & ~ruined, (rates < rates[-1] * generator.random(count)).sum(axis=0), -1)
        if model.renewal is not None:
            chosen[is_renewed] = model.renewal[0]
        self._pay(alive, t, ~ruined)
        ruined |= self._jump(alive, t, chosen)
        self._record(alive, ruined & touched)
        return alive.kept(~ruined & (step < 1e15))

    def _jump(self, alive: _Alive, t: float, chosen: Array) -> Array:
        """Each path makes the jump that is chosen for it, if any. It returns those that this ruins."""
        model, ruined, hit = self._model, np.zeros(chosen.size, bool), np.flatnonzero(chosen >= 0)
        if not hit.size:
            return ruined
        jumping = alive.kept(hit)
        before = self._table(jumping, t)
        for event in np.unique(chosen[hit]).tolist():
            jumping.states += model.jump(event, before, chosen[hit] == event, self._generator)
        if model.renewal is not None:
            alive.age[hit] = jumping.age = np.where(chosen[hit] == model.renewal[0], 0, jumping.age)
        after = np.vstack([jumping.states, before[model.count :]])
        below = model.margins(after).min(axis=0, initial=0) < 0
        is_rescued = below & self._is_rescued(jumping.states[0], jumping, t, below)
        due = np.where(is_rescued, -model.injection(after) * after[0], model.charge(before, after))
        self.totals[:, jumping.index] += np.where(below, jumping.factor * due, 0)
        jumping.states[0, is_rescued] = 0
        self._pay(jumping, t, is_rescued | ~below)
        alive.states[:, hit], ruined[hit] = jumping.states, below & ~is_rescued
        return ruined

    def _is_rescued(self, x: Array, alive: _Alive, t: float, asked: Array) -> Array:
        aim = self._model.aims[self._claimed.player]
        if aim.injection is None or aim.charge is None or not asked.any():
            return np.array(aim.injection is not None)
        return self._claimed.payment_at(x, t, self._given(alive)) < 0

    def _pay(self, alive: _Alive, t: float, going: Array | bool = True) -> None:
        if self._model.aims[self._claimed.player].pays_dividends and alive.index.size:
            paid = going * np.maximum(
                self._claimed.payment_at(np.maximum(alive.states[0], 0), t, self._given(alive)), 0
            )
            table = self._table(alive, None)
            worth = self._model.received(table) * paid - self._model.fixed_cost(table) * (paid > 0)
            self.totals[:, alive.index] += alive.factor * worth
            alive.states[0] -= paid

    def _record(self, alive: _Alive, crept: Array) -> None:
        shown, is_kept = np.full((2, self._keep), np.nan), alive.index < self._keep
        if is_kept.any():
            shown[:, alive.index[is_kept]] = alive.time[is_kept], np.where(crept, 0, alive.states[0])[is_kept]
            self.history.append((shown[0], shown[1]))
