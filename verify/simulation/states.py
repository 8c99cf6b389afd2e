"""Monte Carlo for models of several states, built from their text.

Paths with a floor are in `verify.simulation.stopped`. Otherwise Euler's scheme runs twice
on the same noise, with a step and with half of it, and the two are extrapolated. What is left out by stopping, or by
the step, is estimated from the paths themselves, and is no bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from derive.errors import UnsupportedError
from derive.model.structure import derived_name
from numeric.compile.lambdify import Array
from verify.claimed import Claimed
from verify.reference import Progress
from verify.simulation.coefficients import PathCoefficients
from verify.simulation.paths import Simulation
from verify.simulation.stopped import SPENT, History, StoppedPaths

# Coarse steps up to a horizon or, without one, in each span of time over which the discount factor falls by e.
STEPS, STEPS_A_SPAN, MOST_SPANS = 100, 25, 40
MOST_EVENTS_A_STEP = 200


@dataclass(frozen=True)
class Estimate:
    mean: float
    standard_error: float
    bias: float
    # The largest share that one path has of the total variance. Where it is large, the standard error means little.
    dominance: float

    @classmethod
    def of(cls, totals: Array, bias: float) -> "Estimate":
        if not np.isfinite(totals).all():
            raise UnsupportedError("the steps of the simulation carried paths to where the payoff is not defined.")
        squares = (totals - totals.mean()) ** 2
        return cls(
            float(totals.mean()), _standard_error(totals), float(bias), float(squares.max() / (squares.sum() or 1))
        )


@dataclass(frozen=True)
class Run:
    simulation: Simulation
    # Each player's value, with its mean and variance where it has those, by their derived names.
    estimates: dict[str, Estimate]


class _Euler:
    def __init__(self, model: PathCoefficients, claimed: Claimed, start: Array, paths: int) -> None:
        self._model, self._claimed = model, claimed
        self.states = np.repeat(start[:, None], paths, axis=1)
        # A coefficient may be singular at the very end of a range.
        inset = 1e-12 * np.abs(start)
        self._low, self._high = (model.low + inset)[:, None], (model.high - inset)[:, None]
        self.total, self._factor = np.zeros((len(model.aims), paths)), np.ones((len(model.aims), paths))
        target, x = claimed.target, np.array(start[0])
        self._held = {} if target is None else {target.name: claimed.quantities["target"](x)}
        self._aversions = model.aversion(self.table(claimed.t))[:, 0]

    def table(self, t: float, controls: list[Array] | None = None) -> Array:
        """A step may overshoot a state's range; the coefficients are then taken at its end."""
        model = self._model
        states = np.clip(self.states, self._low, self._high)
        if controls is None:
            given = dict(zip(self._claimed.model.states, states[1:], strict=True)) | self._held
            policy = self._claimed.policy_at(states[0], t, given) if model.controls else {}
            controls = [np.clip(policy[name], -model.huge, model.huge) for name in model.controls]
        return np.vstack([states, np.full(states.shape[1], t), *controls])

    def advance(self, t: float, half: float, shocks: list[Array], seeds: list[list[int]]) -> None:
        """By as many half steps as there are shocks."""
        model, table, step = self._model, self.table(t), half * len(shocks)
        self.total += self._factor * model.running(table) * step
        self._factor *= np.exp(-model.discount(table) * step)
        volatilities = model.volatilities(table).reshape(model.count, model.brownians, table.shape[1])
        self.states += model.drifts(table) * step + np.sqrt(half) * np.einsum("ikp,kp->ip", volatilities, sum(shocks))
        self.states = model.within_ranges(np.vstack([self.states, table[model.count :]]))
        controls = list(table[model.count + 1 :])
        for seed in seeds if model.events else ():
            table = self._jumps(table, half, seed, controls)

    def _jumps(self, table: Array, duration: float, seed: list[int], controls: list[Array]) -> Array:
        """The events compete, one after another, as each may change the rates of all."""
        model, left = self._model, np.full(table.shape[1], duration)
        for count in range(MOST_EVENTS_A_STEP):
            generator, rates = np.random.default_rng([*seed, count]), np.cumsum(model.rates(table), axis=0)
            left -= generator.exponential(size=left.size) / rates[-1]
            if not (left > 0).any():
                return table
            chosen = (rates < rates[-1] * generator.random(left.size)).sum(axis=0)
            for index in range(model.events):
                if (hit := (left > 0) & (chosen == index)).any():
                    self.states += model.jump(index, table, hit, np.random.default_rng([*seed, count, index + 1]))
            table = self.table(table[model.count, 0], controls)
        raise UnsupportedError("the jumps are too frequent to simulate.")

    def outcomes(self, t: float) -> dict[str, Array]:
        """For each quantity, what each path adds to its estimate."""
        zeros, found = [np.zeros(self.states.shape[1])] * len(self._model.controls), {}
        payoffs = self._factor * self._model.payoff(self.table(t, zeros))
        for name, total, payoff, aversion in zip(self._model.aims, self.total, payoffs, self._aversions, strict=True):
            found[derived_name("value", name)] = total + payoff
            if aversion:
                spread = (payoff - payoff.mean()) ** 2
                found[derived_name("value", name)] -= aversion * spread / 2
                found |= {derived_name("mean", name): payoff, derived_name("variance", name): spread}
        return found


def simulate_states(claimed: Claimed, x: float, paths: int, seed: int, keep: int, progress: Progress) -> Run:
    model = PathCoefficients(claimed)
    start = np.array([x, *claimed.further.values()], float)
    if model.needs_own_steps:
        (estimates,), history = _stopped(model, claimed, start[:, None], paths, seed, keep, progress)
    else:
        estimates, history = _by_steps(model, claimed, start, paths, seed, keep, progress)
    times, surplus = (np.array(part) for part in zip(*history, strict=True))
    samples = tuple((t[np.isfinite(s)], s[np.isfinite(s)]) for t, s in zip(times.T, surplus.T, strict=True))
    own, latest = estimates[derived_name("value", claimed.player)], float(np.nanmax(times, initial=claimed.t))
    error = own.standard_error
    return Run(Simulation(x, own.mean, error, own.bias, error, paths, latest, samples[:keep], False), estimates)


def estimates_from(
    model: PathCoefficients, claimed: Claimed, points: Sequence[float], paths: int, seed: int, progress: Progress
) -> list[dict[str, Estimate]]:
    """For each surplus."""
    starts = np.array([[x, *claimed.further.values()] for x in points], float)
    if model.needs_own_steps:
        return _stopped(model, claimed, starts.T, paths, seed, 0, progress)[0]
    return [_by_steps(model, claimed, start, paths, seed, 0, progress)[0] for start in starts]


def _standard_error(totals: Array) -> float:
    return float(totals.std(ddof=1) / np.sqrt(totals.size))


def _by_steps(
    model: PathCoefficients, claimed: Claimed, start: Array, paths: int, seed: int, keep: int, progress: Progress
) -> tuple[dict[str, Estimate], History]:
    if model.renewal is not None:
        raise UnsupportedError("mean-variance is not simulated under renewal arrivals.")
    fine, coarse = (_Euler(model, claimed, start, paths) for _ in range(2))
    generator, t, kept = np.random.default_rng(seed), claimed.t, min(max(keep, 1), paths)
    history, left_out = [(np.full(kept, t), fine.states[0, :kept].copy())], 0.0
    if claimed.horizon is not None:
        spans, steps, half = 1, STEPS, (claimed.horizon - t) / STEPS / 2
    elif (discount := model.discount(fine.table(t))[:, 0].min()) > 0:
        spans, steps, half = MOST_SPANS, STEPS_A_SPAN, 1 / discount / STEPS_A_SPAN / 2
    else:
        raise UnsupportedError("without a horizon or a discount, the paths have no time at which to stop.")
    previous = 1.0
    for span in range(spans):
        before = fine.total.mean()
        for step in range(span * steps, (span + 1) * steps) if half > 0 else ():
            progress(f"step {step + 1}")
            shocks = [generator.standard_normal((model.brownians, paths)) for _ in range(2)]
            seeds = [[seed, step, part] for part in range(2)]
            coarse.advance(t, half, shocks, seeds)
            for part in range(2):
                fine.advance(t + part * half, half, shocks[part : part + 1], seeds[part : part + 1])
            t = claimed.t + 2 * half * (step + 1)
            history.append((np.full(kept, t), fine.states[0, :kept].copy()))
        if claimed.horizon is None:
            added = abs(fine.total.mean() - before)
            # The spans' contributions are taken to fall geometrically.
            ratio = added / previous if span else 1.0
            previous, left_out = added or 1.0, added * ratio / (1 - ratio) if ratio < 1 else np.inf
            if left_out <= max(SPENT * _standard_error(fine.total), 1e-4 * abs(fine.total.mean())):
                break
    estimates = {}
    for (name, better), worse in zip(fine.outcomes(t).items(), coarse.outcomes(t).values(), strict=True):
        estimates[name] = Estimate.of(2 * better - worse, abs(np.mean(better - worse)) + left_out)
    return estimates, history


def _stopped(
    model: PathCoefficients, claimed: Claimed, starts: Array, paths: int, seed: int, keep: int, progress: Progress
) -> tuple[list[dict[str, Estimate]], History]:
    """From each column of `starts`, all at once."""
    run = StoppedPaths(model, claimed, np.repeat(starts, paths, axis=1), seed, keep)
    run.run(progress)
    totals, left_out = (part.reshape(len(model.aims), -1, paths) for part in (run.totals, run.left_out))
    names = [derived_name("value", name) for name in model.aims]
    return [
        {name: Estimate.of(totals[i, k], abs(left_out[i, k].mean())) for i, name in enumerate(names)}
        for k in range(starts.shape[1])
    ], run.history
