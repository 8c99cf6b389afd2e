"""Monte Carlo, built from the dynamics and never from an equation for the value.

Jumps fall at their exact times. Between them a step is as long as the coefficients allow, and the least surplus on the
way is drawn from the Brownian bridge, so no crossing of zero is missed. The policy is read from a fine table.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import sympy as sp

from derive.errors import UnsupportedError
from derive.model.facts import Facts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE
from numeric.compile.lambdify import Array, vectorised
from numeric.table import Table, Tabular
from verify.reference import Progress
from verify.simulation.motion import Motion
from verify.simulation.remainder import Bound
from verify.stated import stated

# For up to FEW_PATHS paths; more paths get fewer steps, down to a quarter of these.
MOST_STEPS, FEW_PATHS = 24_000, 2500
# In standard deviations of a step, the distance from zero within which a step might cross it.
CLOSE = 2
# A path is dropped once the bound on what it may still add is below this share of what a path has accrued on average.
SPENT = 2e-3


@dataclass(frozen=True)
class Simulation(Tabular):
    """What the paths from one start have accrued. `ruinlab.Simulation` describes its fields."""

    x: float
    estimate: float
    standard_error: float
    bias: float
    total_error: float
    paths: int
    stopped_by: float
    samples: tuple[tuple[Array, Array], ...]
    # False where the bias is an estimate, which may err either way.
    is_bounded: bool = True

    def __repr__(self) -> str:
        bias = "left out by stopping: at most" if self.is_bounded else "bias from the step and from stopping: about"
        return (
            f"<Simulation {self.estimate:.5g} ± {self.standard_error:.1e} from {self.paths:,} paths; "
            f"{bias} {self.bias:.1e}>"
        )

    def _table(self) -> Table:
        keys = ("x", "estimate", "standard_error", "bias", "total_error", "paths")
        note = "the bias is a bound on what the paths had yet to accrue when they were stopped."
        if not self.is_bounded:
            note = "the bias is an estimate of the errors from the time step and from stopping."
        return Table({key: [getattr(self, key)] for key in keys}, "simulation", ([note] if self.bias else []))

    @classmethod
    def pooled(cls, runs: Sequence["Simulation"]) -> Self:
        """Independent runs from one start, as one."""
        paths = sum(run.paths for run in runs)
        shares = np.array([run.paths / paths for run in runs])
        estimate, bias = (shares @ [(run.estimate, run.bias) for run in runs]).tolist()
        errors = np.sqrt(shares**2 @ np.square([(run.standard_error, run.total_error) for run in runs])).tolist()
        latest = max(run.stopped_by for run in runs)
        return cls(runs[0].x, estimate, errors[0], bias, errors[1], paths, latest, runs[0].samples, runs[0].is_bounded)


class Paths:
    """The paths that are still going, from the surplus and the time in `start`, and what all have accrued."""

    def __init__(
        self, facts: Facts, motion: Motion, start: tuple[float, float], count: int, seed: int, kept: int
    ) -> None:
        self.motion, self.start, self.generator = motion, start, np.random.default_rng(seed)
        self.aim = aim = stated(facts).aim
        self.discount = facts.number(aim.discount)
        self.horizon = np.inf if aim.horizon is None else facts.number(aim.horizon)
        self.has_floor = aim.utility is None
        self.charge = vectorised(facts, aim.charge or sp.S.Zero, SURPLUS_BEFORE, DEFICIT)
        self.utility = vectorised(facts, aim.utility or sp.S.Zero, facts.structure.state)
        self.longest = min(
            0.01 / self.discount if self.discount and self.has_floor else np.inf,
            self.horizon / 32 if facts.structure.controls else np.inf,
        )
        self.x = np.full(count, min(start[0], motion.barrier))
        self.t = np.full(count, start[1])
        self.alive, self.accrued = np.arange(count), start[0] - self.x
        self.tracks: list[list[tuple[float, float]]] = [[(start[1], start[0])] for _ in range(min(kept, count))]

    def weight(self, time: Array) -> Array:
        return np.exp(-self.discount * (time - self.start[1]))

    def _note(self) -> None:
        for i in np.flatnonzero(self.alive[: len(self.tracks)] < len(self.tracks)):
            self.tracks[self.alive[i]].append((float(self.t[i]), float(self.x[i])))

    def advance(self) -> Array:
        """One step, which may end in a jump. Returns which paths it ruined."""
        motion, x, generator = self.motion, self.x, self.generator
        controls = motion.controls(x, self.t)
        drift, variance = motion.drift(x, *controls), motion.variance(x, *controls)
        rates = np.cumsum([np.zeros(x.size), *(rate(x, *controls) for rate in motion.rates)], axis=0)
        if motion.wait is None:
            wait, total = generator.exponential(size=x.size) / rates[-1], rates[-1]
            dt = np.minimum(motion.longest_step(x, drift, variance), self.longest)
        else:
            wait, total = motion.wait.draws(generator, x.size), 1
            dt = wait
        dt = np.minimum(np.minimum(wait, self.horizon - self.t), np.minimum(dt, 1e30))
        ruined = self._glide(drift, variance, dt)
        return ruined | self._jump((dt == wait) & ~ruined, generator.random(x.size) * total, rates)

    def _moved(self, drift: Array, variance: Array, dt: Array) -> tuple[Array, Array]:
        """The surplus after dt without a jump, and the variance of that move.

        The coefficients are read half way through the step, on either side of the mean path. Their averages and their
        slopes give the move's first three moments to second order in dt.
        """
        motion, floor = self.motion, 0 if self.has_floor else -np.inf
        halfway = np.clip(self.x + drift * dt / 2, floor, motion.barrier)
        aside = np.minimum(np.sqrt(variance * dt / 2), halfway - floor)
        sides = [(at, *motion.controls(at, self.t + dt / 2)) for at in (halfway - aside, halfway + aside)]
        drifts, variances = (
            np.array([coefficient(*at) for at in sides]) for coefficient in (motion.drift, motion.variance)
        )
        drift_slope, variance_slope = (
            np.where(aside > 0, (pair[1] - pair[0]) / (2 * aside), 0) for pair in (drifts, variances)
        )
        mean = self.x + drifts.mean(axis=0) * dt
        spread = variances.mean(axis=0) * dt * np.exp(np.clip(drift_slope * dt, -1, 1))
        # Milstein's term skews the move. It takes its share of the variance, and never more than half.
        skew = np.clip(variance_slope * dt / 4, -np.sqrt(spread) / 2, np.sqrt(spread) / 2)
        noise = self.generator.standard_normal(self.x.size)
        moved = mean + np.sqrt(spread - 2 * skew**2) * noise + skew * (noise**2 - 1)
        if motion.rebounds and self.has_floor:
            # Reflecting the move would raise its mean. A gamma law keeps the mean and the variance.
            is_close = (mean > 0) & (mean**2 < CLOSE**2 * spread)
            moved[is_close] = self.generator.gamma((mean**2 / spread)[is_close], (spread / mean)[is_close])
            moved = np.maximum(moved, 0)
        return moved, spread

    def _glide(self, drift: Array, variance: Array, dt: Array) -> Array:
        motion, x, generator = self.motion, self.x, self.generator
        moved, spread = self._moved(drift, variance, dt)
        rebounds = motion.rebounds and self.has_floor

        def swing() -> Array:
            return np.sqrt((moved - x) ** 2 - 2 * spread * np.log(1 - generator.random(x.size)))

        least = np.zeros(x.size) if rebounds else (x + moved - swing()) / 2
        middle = self.weight(self.t + dt / 2)
        # A path that crosses zero does so sooner the closer it started.
        at_crossing = self.weight(self.t + dt * x / (x + np.abs(moved) + np.finfo(float).tiny))
        self.t = self.t + dt
        crossed = (least < -1e-12 * np.abs(x)) & (self.aim.charge is not None)
        if self.aim.injects_capital:
            self.accrued[self.alive] += middle * np.maximum(-least, 0)
            moved = moved + np.maximum(-least, 0)
        elif self.aim.pays_dividends:
            paid = np.maximum((x + moved + swing()) / 2 - motion.barrier, 0) * ~crossed
            self.accrued[self.alive] += middle * paid
            moved = moved - paid
        elif crossed.any():
            self.accrued[self.alive[crossed]] = at_crossing[crossed] * self.charge(0.0, 0.0)
        self.x = np.where(crossed, 0, moved)
        self._note()
        return crossed

    def _jump(self, due: Array, pick: Array, rates: Array) -> Array:
        before = self.x.copy()
        for source in range(len(self.motion.rates)):
            hit = np.flatnonzero(due & (pick >= rates[source]) & (pick < rates[source + 1]))
            self.x[hit] -= self.motion.losses(source, before[hit], self.t[hit], self.generator)
        self._note()
        if not self.has_floor:
            return np.zeros(due.size, bool)
        # A cap set at the surplus itself leaves exactly zero, which rounding must not turn into ruin.
        short = self.x < -1e-9 * np.abs(before)
        cost = -self.x[short] if self.aim.injects_capital else self.charge(before[short], -self.x[short])
        self.accrued[self.alive[short]] += self.weight(self.t[short]) * cost
        self.x = np.maximum(self.x, 0)
        return short & (not self.aim.injects_capital)

    def keep(self, going: Array) -> None:
        self.x, self.t, self.alive = self.x[going], self.t[going], self.alive[going]


def simulate(paths: Paths, remainder: Bound | None, progress: Progress) -> Simulation:
    """Without a horizon, `remainder` bounds what a path may still add, and so decides when to stop it."""
    count, (x, latest), endless = paths.alive.size, paths.start, np.isinf(paths.horizon)
    left_out = np.zeros(count)
    most = int(MOST_STEPS * np.clip(FEW_PATHS / count, 0.25, 1)) if endless else 2 * MOST_STEPS
    # Until something has accrued, the yardstick is what a single path could.
    least = 0.0 if remainder is None else float(remainder(np.zeros(1))[0]) / count
    for step in range(1, most + 1):
        if not paths.alive.size:
            break
        progress(f"simulating from {x:g}: {paths.alive.size:,} paths left")
        stopped = ruined = paths.advance()
        if remainder is not None:
            remaining = paths.weight(paths.t) * remainder(paths.x)
            spent = SPENT * max(np.abs(paths.accrued).mean(), 10 * least)
            is_over = step == most or remaining[~ruined].sum() <= 2 * spent * count
            # Beyond its table the policy is not known.
            stopped = ruined | (remaining <= spent) | (paths.x > paths.motion.reach) | is_over
            left_out[paths.alive[stopped & ~ruined]] = remaining[stopped & ~ruined]
        else:
            ended = ~ruined & (paths.t >= paths.horizon)
            paths.accrued[paths.alive[ended]] += paths.weight(paths.t[ended]) * paths.utility(paths.x[ended])
            stopped = ruined | ended
        latest = max(latest, float(paths.t.max()))
        paths.keep(~stopped)
    if paths.alive.size:
        raise UnsupportedError(f"the simulation needs more than {most:,} steps to reach the horizon.")
    errors = (float(np.std(part, ddof=1) / np.sqrt(count)) for part in (paths.accrued, paths.accrued + left_out))
    samples = tuple((np.array(track)[:, 0], np.array(track)[:, 1]) for track in paths.tracks)
    mean, bias = float(paths.accrued.mean()), float(left_out.mean())
    return Simulation(x, mean, next(errors), bias, next(errors), count, latest, samples)
