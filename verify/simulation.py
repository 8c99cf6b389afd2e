"""Monte Carlo, built from the dynamics and never from an equation for the value.

Jumps fall at their exact times. Between them a step is as long as the coefficients allow, and the least surplus on the
way is drawn from the Brownian bridge, so no crossing of zero is missed. The policy is read from a fine table.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from derive.errors import UnsupportedError
from derive.expect import spelled_out
from derive.facts import Facts
from derive.language.structure import TIME
from derive.process import surplus_process
from numeric.claims import Quantiles
from numeric.lambdify import Array, vectorised
from verify.reference import Progress

# The coefficients may change by this share over a step.
CHANGE = 0.06
MOST_STEPS = 6000
# A path is dropped once what it may still add is below this share of the value at its start.
SPENT = 2e-3
HUGE = 1e20
Policy = Callable[[Array, float], Mapping[str, Array]]


@dataclass(frozen=True)
class Simulation:
    """`estimate` is what the paths had accrued when they were stopped, and `bias` what they had yet to accrue.

    The bias is the mean of the claimed value at the stopping points, so it is no independent figure. `total_error` is
    the standard error of estimate + bias. `samples` holds (times, surplus) for the first few paths.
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


def pooled(runs: Sequence[Simulation]) -> Simulation:
    """Independent runs from one start, as one."""
    paths = sum(run.paths for run in runs)
    shares = np.array([run.paths / paths for run in runs])
    estimate, bias = shares @ [(run.estimate, run.bias) for run in runs]
    errors = np.sqrt(shares**2 @ np.square([(run.standard_error, run.total_error) for run in runs])).tolist()
    latest = max(run.stopped_by for run in runs)
    return Simulation(runs[0].x, float(estimate), errors[0], float(bias), errors[1], paths, latest, runs[0].samples)


class Motion:
    """The coefficients of the surplus under a policy, tabulated over the states in `grid` and over time."""

    def __init__(self, facts: Facts, policy: Policy, grid: Array, horizon: float | None, shortest: float) -> None:
        process, structure = surplus_process(facts), facts.structure
        if process.coefficients.has(TIME):
            raise UnsupportedError("dynamics: coefficients that depend on the time t are not supported.")
        variables = (process.state, *structure.controls)
        self._grid, self._times = grid, np.linspace(0, horizon, 33) if horizon and structure.controls else np.zeros(1)
        tables = [policy(grid, float(t)) for t in self._times]
        self._tables = [np.clip([table[u.name] for table in tables], -HUGE, HUGE) for u in structure.controls]
        self.drift, self.variance = (vectorised(facts, c, *variables) for c in (process.drift, process.variance))
        self.rates = [vectorised(facts, jump.rate, *variables) for jump in process.jumps]
        self._claims = [[y for y in structure.laws if jump.loss.has(y)] for jump in process.jumps]
        self._losses = [
            vectorised(facts, j.loss, *variables, *ys) for j, ys in zip(process.jumps, self._claims, strict=True)
        ]
        self._quantiles = {y: Quantiles(facts, structure.laws[y]) for ys in self._claims for y in ys}
        self._radius = self._steady_radius(shortest)

    def controls(self, x: Array, t: Array) -> list[Array]:
        if self._times.size == 1:
            return [np.interp(x, self._grid, table[0]) for table in self._tables]
        row, column = (np.interp(at, axis, np.arange(axis.size)) for at, axis in ((t, self._times), (x, self._grid)))
        i, j = np.minimum(row.astype(int), self._times.size - 2), np.minimum(column.astype(int), self._grid.size - 2)
        p, q = row - i, column - j
        return [
            (1 - p) * ((1 - q) * u[i, j] + q * u[i, j + 1]) + p * ((1 - q) * u[i + 1, j] + q * u[i + 1, j + 1])
            for u in self._tables
        ]

    def _steady_radius(self, shortest: float) -> Array:
        """Around each state of the grid, how far the coefficients stay within CHANGE of themselves."""
        x, now = self._grid, np.zeros(self._grid.size)

        def coefficients(at: Array) -> Array:
            controls = self.controls(at, now)
            return np.array([c(at, *controls) for c in (self.drift, self.variance, *self.rates)])

        here, radius, steady = coefficients(x), np.maximum(np.gradient(x), shortest), np.ones(x.size, bool)
        sizes = np.abs(here) + 1e-300
        for _ in range(30):
            for side in (-2, 2):
                steady &= np.all(
                    np.abs(coefficients(np.maximum(x + side * radius, x[0])) - here) <= CHANGE * sizes, axis=0
                )
            radius = np.where(steady, 2 * radius, radius)
        return radius

    def longest_step(self, x: Array, drift: Array, variance: Array) -> Array:
        radius = np.interp(x, self._grid, self._radius)
        with np.errstate(divide="ignore"):
            return np.minimum(radius / np.abs(drift), radius**2 / variance)

    def losses(self, source: int, x: Array, t: Array, generator: np.random.Generator) -> Array:
        claims = [self._quantiles[y](1 - generator.random(x.size)) for y in self._claims[source]]
        return self._losses[source](x, *self.controls(x, t), *claims)


def simulate(
    facts: Facts,
    motion: Motion,
    value: Callable[[Array], Array],
    start: tuple[float, float],
    paths: int,
    seed: int,
    kept: int,
    progress: Progress,
) -> Simulation:
    """From the surplus and the time in `start`. `value` only decides when to stop, and sizes what is left out."""
    objective, generator = facts.structure.objective, np.random.default_rng(seed)
    discount, kind = facts.number(spelled_out(facts, objective.discount)), objective.kind
    horizon = np.inf if objective.horizon is None else facts.number(spelled_out(facts, objective.horizon))
    longest = min(
        0.01 / discount if discount and kind != "utility" else np.inf,
        horizon / 32 if facts.structure.controls else np.inf,
    )
    x, t, alive = np.full(paths, start[0]), np.full(paths, start[1]), np.arange(paths)
    accrued, left_out, latest = np.zeros(paths), np.zeros(paths), start[1]
    spent = SPENT * float(value(np.array([start[0]]))[0]) if np.isinf(horizon) else -np.inf
    tracks: list[list[tuple[float, float]]] = [[(start[1], start[0])] for _ in range(min(kept, paths))]

    def weight(time: Array) -> Array:
        return np.exp(-discount * (time - start[1]))

    def note(positions: Array) -> None:
        for i in np.flatnonzero(alive[: len(tracks)] < len(tracks)):
            tracks[alive[i]].append((float(t[i]), float(positions[i])))

    for count in range(MOST_STEPS):
        if not alive.size:
            break
        progress(f"simulating from {start[0]:g}: {alive.size:,} paths left")
        controls = motion.controls(x, t)
        drift, variance = motion.drift(x, *controls), motion.variance(x, *controls)
        rates = np.cumsum([np.zeros(x.size), *(rate(x, *controls) for rate in motion.rates)], axis=0)
        with np.errstate(divide="ignore"):
            wait = generator.exponential(size=x.size) / rates[-1]
        dt = np.minimum(np.minimum(wait, horizon - t), np.minimum(motion.longest_step(x, drift, variance), longest))
        dt = np.minimum(dt, 1e30)
        halfway = x + drift * dt / 2 if kind == "utility" else np.maximum(x + drift * dt / 2, 0)
        controls = motion.controls(halfway, t + dt / 2)
        spread = motion.variance(halfway, *controls) * dt
        moved = x + motion.drift(halfway, *controls) * dt + np.sqrt(spread) * generator.standard_normal(x.size)
        least = (x + moved - np.sqrt((moved - x) ** 2 - 2 * spread * np.log(1 - generator.random(x.size)))) / 2
        crossed, middle, t = least < -1e-12 * np.abs(x), weight(t + dt / 2), t + dt
        if kind == "capital_injections":
            accrued[alive] += middle * np.maximum(-least, 0)
            moved = moved + np.maximum(-least, 0)
        elif kind == "ruin":
            accrued[alive[crossed]] = middle[crossed]
            moved = np.where(crossed, 0, moved)
        note(moved)
        ruined = crossed & (kind == "ruin")
        pick = generator.random(x.size) * rates[-1]
        x = moved.copy()
        for source in range(len(motion.rates)):
            hit = np.flatnonzero((dt == wait) & ~ruined & (pick >= rates[source]) & (pick < rates[source + 1]))
            x[hit] -= motion.losses(source, moved[hit], t[hit], generator)
        note(x)
        # A cap set at the surplus itself leaves exactly zero, which rounding must not turn into ruin.
        short = (x < -1e-9 * np.abs(moved)) & (kind != "utility")
        accrued[alive[short]] += weight(t[short]) * (1 if kind == "ruin" else -x[short])
        ruined |= short & (kind == "ruin")
        x = x if kind == "utility" else np.maximum(x, 0)
        ended = ~ruined & (t >= horizon)
        if kind == "utility":
            accrued[alive[ended]] = weight(t[ended]) * vectorised(
                facts, spelled_out(facts, objective.utility), facts.structure.state
            )(x[ended])
        if count == MOST_STEPS - 1 and np.isfinite(horizon) and not (ended | ruined).all():
            raise UnsupportedError(f"the simulation needs more than {MOST_STEPS:,} steps to reach the horizon.")
        remaining = weight(t) * value(x) if np.isinf(horizon) else np.zeros(x.size)
        dropped = ~ruined & (
            (remaining <= spent) | (count == MOST_STEPS - 1) | (remaining[~ruined].sum() <= 5 * spent * paths)
        )
        left_out[alive[dropped]] = remaining[dropped]
        latest, going = max(latest, float(t.max())), ~(ruined | ended | dropped)
        x, t, alive = x[going], t[going], alive[going]
    errors = (float(np.std(part, ddof=1) / np.sqrt(paths)) for part in (accrued, accrued + left_out))
    samples = tuple((np.array(track)[:, 0], np.array(track)[:, 1]) for track in tracks)
    return Simulation(
        start[0], float(accrued.mean()), next(errors), float(left_out.mean()), next(errors), paths, latest, samples
    )
