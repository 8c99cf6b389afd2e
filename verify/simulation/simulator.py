"""The simulation of a solution's policy: how long the paths are followed, and what they come to.

Without a horizon a path must be stopped. What it had yet to accrue is bounded for a plain model of one state, and is
otherwise estimated from what the last steps added. The solution's values play no part.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from derive.errors import UnsupportedError
from derive.model.structure import derived_name
from numeric.compile.lambdify import Array
from verify.claimed import Claimed
from verify.reference import Progress
from verify.simulation.motion import Motion
from verify.simulation.paths import Alive, Paths
from verify.simulation.remainder import Bound, remainder_bound
from verify.simulation.result import Estimate, Simulation

MOST_STEPS = 8192
# A policy is tabulated up to the first of these multiples of the range of interest from which little can accrue.
REACHES = (3, 30, 300, 3000)
# With a bound, a path is stopped once it may add less than this share of what a path has accrued on average.
SPENT = 1e-3
# Without one, all are stopped once their last steps have added less than this share of the standard error.
SETTLED, FEWEST_STEPS, FEWEST_THINNED = 0.3, 256, 2000
# A path whose discount factor is below this has nothing left to add.
LEAST_FACTOR = 1e-4
# Without a floor the payoffs may outgrow the discount. Paths that have not settled by this factor never will.
ENDLESS = 1e-17
# In extents. Beyond this, the rounding in an adversary's penalty would add up over an endless time.
FARTHEST = 1e6


@dataclass(frozen=True)
class Run:
    """From one start."""

    simulation: Simulation
    # Each player's value, with its mean and variance where it has those, by their derived names.
    estimates: dict[str, Estimate]

    def joined(self, other: "Run") -> "Run":
        """With an independent run from the same start."""
        share = self.simulation.paths / (self.simulation.paths + other.simulation.paths)
        estimates = {name: one.joined(other.estimates[name], share) for name, one in self.estimates.items()}
        return Run(Simulation.pooled([self.simulation, other.simulation]), estimates)


class Simulator:
    def __init__(self, claimed: Claimed, points: Sequence[float]) -> None:
        self._claimed, self._text, starts = claimed, claimed.text, claimed.states(np.array(points))
        self.motion = Motion(claimed, starts, REACHES[-2] if self._text.controls else 1e7)
        self.remainder: Bound | None = None
        is_plain = self.motion.is_plain and self.motion.is_one_state and len(self._text.aims) == 1
        if is_plain and claimed.horizon is None and not claimed.facts.structure.parties[0].adversary:
            for reach in REACHES if self._text.controls else [1e7]:
                self.motion = Motion(claimed, starts, reach)
                self.remainder = remainder_bound(self.motion)
                last, start = self.remainder(np.array([self.motion.grid.nodes[-1], max(points)]))
                if claimed.aim.pays or last <= SPENT / 10 * start:
                    break

    def run(self, count: int, seed: int, keep: int, progress: Progress, care: float = 1) -> list[Run]:
        """With `count` paths from each point, of which `keep` are returned whole."""
        paths = Paths(self.motion, count, seed, keep, care)
        # What each path had yet to accrue, and the latest time that any reached.
        self._left_out, self._latest, self._count = np.zeros(paths.totals.shape), self._claimed.t, count
        with np.errstate(all="ignore"):
            paths.pay(paths.start, self._claimed.t)
            payoffs = np.zeros(paths.totals.shape)
            if self._claimed.horizon is not None:
                payoffs = self._until_horizon(paths, self._claimed.horizon, progress)
            elif self.remainder is not None:
                self._until_spent(paths, self.remainder, progress)
            else:
                self._until_settled(paths, progress)
            return [self._outcome(paths, payoffs, start) for start in range(self.motion.starts.shape[1])]

    def _advanced(self, paths: Paths, alive: Alive, progress: Progress) -> Array:
        progress(f"simulating: {alive.index.size:,} paths left")
        goes_on = paths.step(alive, 0.0, np.inf)
        self._latest = max(self._latest, float(alive.time.max()))
        return goes_on

    def _until_horizon(self, paths: Paths, horizon: float, progress: Progress) -> Array:
        """It returns what is due then, discounted."""
        alive, steps = paths.start, 0
        for t, late in self.motion.spans(horizon):
            progress(f"simulating: t = {t:.3g}")
            done = []
            while alive.index.size:
                if (steps := steps + 1) > 6 * MOST_STEPS:
                    raise UnsupportedError(f"the simulation needs more than {steps - 1:,} steps to reach the horizon.")
                goes_on = paths.step(alive, t, late)
                done.append(alive.kept(goes_on & (alive.time >= late)))
                alive = alive.kept(goes_on & (alive.time < late))
            alive = Alive.joined([alive, *done])
        paths.pay(alive, horizon)
        payoffs, self._latest = np.zeros(paths.totals.shape), horizon
        states = np.clip(alive.states, self._text.low[:, None], self._text.high[:, None])
        payoffs[:, alive.index] = alive.factor * self._text.terminal(np.vstack([states, alive.time]))
        return payoffs

    def _until_spent(self, paths: Paths, remainder: Bound, progress: Progress) -> None:
        alive, count = paths.start, self._count
        # Until something has accrued, the yardstick is what ten paths could.
        least = 10 * float(remainder(np.zeros(1))[0]) / count
        # Beyond its table the policy is not known.
        reach = self.motion.grid.nodes[-1] if self._text.controls else np.inf
        for step in range(1, MOST_STEPS + 1):
            goes_on = self._advanced(paths, alive, progress)
            if step % 4 == 0 or step == MOST_STEPS:
                start, remaining = alive.index // count, goes_on * alive.factor[0] * remainder(alive.states[0])
                accrued = np.abs(paths.totals[0]).reshape(-1, count).mean(axis=1)
                # Among several starts, one from which little accrues need not be followed to many digits.
                spent = SPENT * np.maximum(accrued, max(least, accrued.max() / 4))
                # The last few paths from a start may take very long, though together they can add little.
                is_over = np.bincount(start, remaining, spent.size) <= 2 * spent * count
                stops = (remaining <= spent[start]) | is_over[start] | (alive.states[0] > reach) | (step == MOST_STEPS)
                self._left_out[0, alive.index[stops]] = remaining[stops]
                goes_on &= ~stops
            if not (alive := alive.kept(goes_on)).index.size:
                return

    def _until_settled(self, paths: Paths, progress: Progress) -> None:
        text, alive, before, review = self._text, paths.start, paths.totals.copy(), 32
        has_adversary = any(party.adversary for party in text.facts.structure.parties)
        farthest = FARTHEST * self.motion.extents.max() if has_adversary and text.has_floor else np.inf
        for step in range(1, 2 * MOST_STEPS + 1):
            goes_on = self._advanced(paths, alive, progress)
            if text.has_floor:
                goes_on &= (alive.factor.max(axis=0) > LEAST_FACTOR) & (alive.states[0] < farthest)
            if not (alive := alive.kept(goes_on)).index.size:
                self._left_out[:] = 0
                return
            if alive.factor.max() < ENDLESS:
                return
            if step == review:
                # What is left falls quickly under a discount. Without one it may fall like a power of the time.
                is_discounted = alive.factor.max(axis=0).sum() < 0.05 * alive.index.size
                review = step + step // 4 if is_discounted or not text.has_floor else 2 * step
                self._left_out, before = paths.totals - before, paths.totals.copy()
                added, totals = (part.reshape(-1, self._count) for part in (self._left_out, paths.totals))
                noise = np.maximum(SETTLED * totals.std(axis=1) / np.sqrt(self._count), 1e-4 * np.abs(totals.mean(1)))
                if (is_discounted or step >= FEWEST_STEPS) and not np.any(np.abs(added.mean(axis=1)) > noise):
                    return
                if text.has_floor and not is_discounted and step >= FEWEST_STEPS and alive.index.size >= FEWEST_THINNED:
                    # Half of the paths go on with twice the weight, which leaves the mean as it is.
                    alive = alive.kept(paths.generator.random(alive.index.size) < 0.5)
                    alive.factor *= 2

    def _outcome(self, paths: Paths, payoffs: Array, start: int) -> Run:
        claimed, count = self._claimed, self._count
        estimates: dict[str, Estimate] = {}
        own = slice(start * count, (start + 1) * count)
        aversions = self._text.aversion(np.r_[self.motion.starts[:, start], claimed.t][:, None])[:, 0]
        for row, (name, aversion) in enumerate(zip(self._text.aims, aversions, strict=True)):
            payoff, bias = payoffs[row, own], abs(self._left_out[row, own].mean())
            parts = {"value": paths.totals[row, own] + payoff}
            if aversion:
                spread = (payoff - payoff.mean()) ** 2
                parts = {"value": parts["value"] - aversion * spread / 2, "mean": payoff, "variance": spread}
            estimates |= {derived_name(part, name): Estimate.of(totals, bias) for part, totals in parts.items()}
        value, row = estimates[derived_name("value", claimed.player)], list(self._text.aims).index(claimed.player)
        total_error = value.standard_error
        if self.remainder is not None:
            total_error = Estimate.of(paths.totals[row, own] + self._left_out[row, own], 0).standard_error
        samples = tuple((np.array(track)[:, 0], np.array(track)[:, 1]) for track in paths.tracks if not start)
        x, is_bounded = float(self.motion.starts[0, start]), self.remainder is not None or claimed.horizon is not None
        numbers = x, value.mean, value.standard_error, value.bias, total_error
        return Run(Simulation(*numbers, count, self._latest, samples, is_bounded), estimates)
