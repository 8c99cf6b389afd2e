"""Monte Carlo, built from the dynamics and never from an equation for the value.

Jumps fall at their exact times. Between them a step is as long as the coefficients allow, and the least surplus on the
way is drawn from the Brownian bridge, so no crossing of zero is missed. The policy is read from a fine table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import sympy as sp

from derive.errors import UnsupportedError
from derive.expect import spelled_out
from derive.facts import Facts
from derive.language.structure import DEFICIT, SURPLUS_BEFORE
from derive.questions.penalty import charged
from numeric.lambdify import Array, vectorised
from numeric.table import Table, Tabular
from verify.motion import Motion
from verify.reference import Progress

MOST_STEPS = 6000
# A path is dropped once what it may still add is below this share of the value at its start.
SPENT = 2e-3


@dataclass(frozen=True)
class Simulation(Tabular):
    """`estimate` is what the paths had accrued when they were stopped, and `bias` what they had yet to accrue.

    The bias is the mean of the claimed value at the stopping points, so it is no independent figure. `total_error` is
    the standard error of estimate + bias. `samples` holds (times, surplus) for the first few paths, and
    `stopped_by` is the latest time that any path reached.
    """

    x: float
    estimate: float
    standard_error: float
    bias: float
    total_error: float
    paths: int
    stopped_by: float
    samples: tuple[tuple[Array, Array], ...]

    def __repr__(self) -> str:
        return (
            f"<Simulation {self.estimate:.5g} ± {self.standard_error:.1e} from {self.paths:,} paths; "
            f"left out by stopping: {self.bias:.1e}>"
        )

    def _table(self) -> Table:
        keys = ("x", "estimate", "standard_error", "bias", "total_error", "paths")
        note = "the bias is what the paths had yet to accrue when they were stopped, by the solution's own value."
        return Table({key: [getattr(self, key)] for key in keys}, "simulation", [note] * bool(self.bias))

    @classmethod
    def pooled(cls, runs: Sequence["Simulation"]) -> Self:
        """Independent runs from one start, as one."""
        paths = sum(run.paths for run in runs)
        shares = np.array([run.paths / paths for run in runs])
        estimate, bias = (shares @ [(run.estimate, run.bias) for run in runs]).tolist()
        errors = np.sqrt(shares**2 @ np.square([(run.standard_error, run.total_error) for run in runs])).tolist()
        latest = max(run.stopped_by for run in runs)
        return cls(runs[0].x, estimate, errors[0], bias, errors[1], paths, latest, runs[0].samples)


class Paths:
    """The paths that are still going, from the surplus and the time in `start`, and what all have accrued."""

    def __init__(
        self, facts: Facts, motion: Motion, start: tuple[float, float], count: int, seed: int, kept: int
    ) -> None:
        objective, state = facts.structure.objective, facts.structure.state
        self.motion, self.kind, self.start, self.generator = motion, objective.kind, start, np.random.default_rng(seed)
        self.discount = facts.number(spelled_out(facts, objective.discount))
        self.horizon = np.inf if objective.horizon is None else facts.number(spelled_out(facts, objective.horizon))
        self.penalty = vectorised(facts, charged(facts, SURPLUS_BEFORE, DEFICIT), SURPLUS_BEFORE, DEFICIT)
        self.utility = vectorised(facts, spelled_out(facts, objective.utility or sp.S.Zero), state)
        self.longest = min(
            0.01 / self.discount if self.discount and self.kind != "utility" else np.inf,
            self.horizon / 32 if facts.structure.controls else np.inf,
        )
        self.x, self.t = np.full(count, min(start[0], motion.barrier)), np.full(count, start[1])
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
        with np.errstate(divide="ignore"):
            if motion.waits is None:
                wait, total = generator.exponential(size=x.size) / rates[-1], rates[-1]
                dt = np.minimum(motion.longest_step(x, drift, variance), self.longest)
            else:
                dt, wait, total = np.full(x.size, np.inf), motion.waits[0](generator, x.size), motion.waits[1]
        dt = np.minimum(np.minimum(wait, self.horizon - self.t), np.minimum(dt, 1e30))
        ruined = self._glide(drift, dt)
        return ruined | self._jump((dt == wait) & ~ruined, generator.random(x.size) * total, rates)

    def _glide(self, drift: Array, dt: Array) -> Array:
        motion, x, generator = self.motion, self.x, self.generator
        halfway = np.clip(x + drift * dt / 2, -np.inf if self.kind == "utility" else 0, motion.barrier)
        controls = motion.controls(halfway, self.t + dt / 2)
        spread = motion.variance(halfway, *controls) * dt
        moved = x + motion.drift(halfway, *controls) * dt + np.sqrt(spread) * generator.standard_normal(x.size)

        def swing() -> Array:
            return np.sqrt((moved - x) ** 2 - 2 * spread * np.log(1 - generator.random(x.size)))

        least, middle, self.t = (x + moved - swing()) / 2, self.weight(self.t + dt / 2), self.t + dt
        if motion.rebounds and self.kind != "utility":
            least, moved = np.maximum(least, 0), np.abs(moved)
        crossed = (least < -1e-12 * np.abs(x)) & (self.kind in ("ruin", "dividends"))
        if self.kind == "capital_injections":
            self.accrued[self.alive] += middle * np.maximum(-least, 0)
            moved = moved + np.maximum(-least, 0)
        elif self.kind == "dividends":
            paid = np.maximum((x + moved + swing()) / 2 - motion.barrier, 0) * ~crossed
            self.accrued[self.alive] += middle * paid
            moved = moved - paid
        elif crossed.any():
            self.accrued[self.alive[crossed]] = middle[crossed] * self.penalty(0.0, 0.0)
        self.x = np.where(crossed, 0, moved)
        self._note()
        return crossed

    def _jump(self, due: Array, pick: Array, rates: Array) -> Array:
        before = self.x.copy()
        for source in range(len(self.motion.rates)):
            hit = np.flatnonzero(due & (pick >= rates[source]) & (pick < rates[source + 1]))
            self.x[hit] -= self.motion.losses(source, before[hit], self.t[hit], self.generator)
        self._note()
        if self.kind == "utility":
            return np.zeros(due.size, bool)
        # A cap set at the surplus itself leaves exactly zero, which rounding must not turn into ruin.
        short = self.x < -1e-9 * np.abs(before)
        if self.kind != "dividends":
            cost = self.penalty(before[short], -self.x[short]) if self.kind == "ruin" else -self.x[short]
            self.accrued[self.alive[short]] += self.weight(self.t[short]) * cost
        self.x = np.maximum(self.x, 0)
        return short & (self.kind != "capital_injections")

    def keep(self, going: Array) -> None:
        self.x, self.t, self.alive = self.x[going], self.t[going], self.alive[going]


def simulate(paths: Paths, value: Callable[[Array], Array], progress: Progress) -> Simulation:
    """`value` only decides when to stop, and sizes what is left out."""
    count, (x, latest), endless = paths.alive.size, paths.start, np.isinf(paths.horizon)
    left_out, most = np.zeros(count), MOST_STEPS if endless else 5 * MOST_STEPS
    spent = SPENT * abs(float(value(np.array([x]))[0]))
    for step in range(1, most + 1):
        if not paths.alive.size:
            break
        progress(f"simulating from {x:g}: {paths.alive.size:,} paths left")
        stopped = ruined = paths.advance()
        if endless:
            sizes = np.abs(remaining := paths.weight(paths.t) * value(paths.x))
            stopped = ruined | (sizes <= spent) | (step == most) | (sizes[~ruined].sum() <= 5 * spent * count)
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
