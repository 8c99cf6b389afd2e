"""The limits on one run. They count nodes and steps, not seconds, so an answer is the same on every machine."""

from numeric.operators.grid.system import CompiledSystem
from numeric.solvers.grid.run import Resolution, Run

MOST_NODES, MOST_POINTS = 250_000, 32
# In Newton steps at one node that has no jumps and no controls. It comes to about ten seconds. A run that was
# expected to keep within this is given up at so many times as much.
MOST_COST, OVERRUN = 4e6, 3
# Each Newton step has a fixed cost like that of this many nodes, and a stationary one counts as this many in time.
OVERHEAD, STATIONARY = 300, 4
PANELS = 16
# The cost of one node that one outcome of a jump draws on: to set up, and then in each Newton step.
TO_ASSEMBLE, IF_CONTROLLED, IF_CHANGING, IF_STEADY = 0.025, 0.08, 0.02, 0.001


def affordable_updates(system: CompiledSystem, resolution: Resolution) -> float:
    """The number of Newton steps that the limit allows."""
    size, weight = resolution.grid.size, STATIONARY if system.horizon is None else 1
    each, left = weight * len(system.terms) * (OVERHEAD + size * (1 + len(system.controls) / 2)), MOST_COST
    for jump in system.jumps:
        reached = size * (PANELS * resolution.points) ** len(jump.claims) * 4 ** len(jump.changes)
        left -= reached * TO_ASSEMBLE
        if jump.is_controlled:
            each += reached * IF_CONTROLLED * weight
        else:
            each += reached * (IF_STEADY if jump.is_plain and not jump.is_timed else IF_CHANGING)
    return left / each


def is_affordable(system: CompiledSystem, resolution: Resolution, like: Run) -> bool:
    """If it needs as many Newton steps for each step in time as another run did."""
    is_small = resolution.grid.size * len(system.terms) <= MOST_NODES and resolution.points <= MOST_POINTS
    return is_small and like.updates * resolution.steps / like.resolution.steps <= affordable_updates(
        system, resolution
    )
