"""What a probability of ruin does far out. A constant solves its equation, so the equation cannot tell."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from numeric.compile.lambdify import Array
from verify.claimed import Claimed
from verify.reference import Condition, Progress
from verify.simulation.motion import Motion
from verify.simulation.paths import Paths

# The starts, in extents; the paths from each; and the steps before and in which their growth is measured.
FAR, PATHS, STEPS = (1e4, 1e8), 1000, (40, 120)
STANDARD_ERRORS, MOST_POLICIES = 6, 25


def is_certain(claimed: Claimed) -> bool:
    """Whether the solution says that ruin is certain, from any surplus."""
    aim, structure = claimed.aim, claimed.facts.structure
    is_probability = (aim.charge, aim.running, aim.discount, claimed.horizon, structure.step) == (1, 0, 0, None, None)
    return is_probability and bool(np.all(claimed.value(claimed.extent * np.array([1, 10])) == 1))


def certainty(claimed: Claimed, progress: Progress) -> Iterator[Condition]:
    """Ruin is not certain if, under some policy, paths that start far out keep moving away from it."""
    if is_certain(claimed) and not claimed.aim.maximises and not claimed.facts.structure.parties[0].adversary:
        progress("looking for an escape from ruin")
        is_refuted = any(_escapes(other) for other in islice(_policies(claimed), MOST_POLICIES))
        yield Condition("the certainty of ruin", float(is_refuted), not is_refuted)


def _policies(claimed: Claimed) -> Iterator[Claimed]:
    """The solution's own; and those in which each control is constant, or in proportion to the surplus."""
    yield claimed
    text, names = claimed.text, claimed.text.controls
    # For each control, (share of its range, if that is finite; else a constant; and a multiple of the surplus).
    choices = [(1, claimed.extent, 0), (0, 0, 0), (0.5, 0, 0.1), (0.75, 1, 0), (0.25, 0, 1), (0.1, 0, -0.1)]

    def following(rules: tuple[tuple[float, float, float], ...]) -> Claimed:
        def policy(x: Array, t: float, given: dict[str, Array] | None = None) -> dict[str, Array]:
            states = [x, *((given or {})[name] for name in claimed.further), 0 * x]
            bounds = text.bounds(np.array([*states, *[0 * x] * len(names)])).reshape(len(names), 2, *x.shape)
            return {
                name: np.where(np.isfinite(high - low), low + share * (high - low), np.clip(a + b * x, low, high))
                for name, (low, high), (share, a, b) in zip(names, bounds, rules, strict=True)
            }

        return replace(claimed, _policy=policy)

    yield from map(following, product(choices, repeat=len(names)) if names else ())


def _escapes(claimed: Claimed) -> bool:
    """Whether the distance from the nearest floor grows beyond doubt, on a logarithmic scale."""
    text, starts = claimed.text, claimed.states(claimed.extent * np.array(FAR))
    starts[text.normals.any(axis=0)] = starts[0]
    paths = Paths(Motion(claimed, starts, 1e4), PATHS, 0, 0)
    alive, distances = paths.start, np.full((len(STEPS), len(FAR) * PATHS), np.nan)
    with np.errstate(all="ignore"):
        for row, steps in enumerate(STEPS):
            for _ in range(steps):
                goes_on = paths.step(alive, 0.0, np.inf)
                if not goes_on.all():
                    # Ruin from so far out speaks for its certainty.
                    return bool(np.all(text.margins(paths.table(alive, 0.0)) > claimed.extent))
            distances[row] = np.log(text.margins(paths.table(alive, 0.0)).min(axis=0))
    growth = np.diff(distances, axis=0).reshape(len(FAR), PATHS)
    return bool(np.all(growth.mean(axis=1) > STANDARD_ERRORS * growth.std(axis=1) / np.sqrt(PATHS)))
