"""The limits on one run. They count nodes and steps, not seconds, so an answer is the same on every machine."""

from numeric.solvers.grid.run import Resolution
from numeric.solvers.grid.runner import MOST_NODES, Runner

MOST_POINTS = 32
# In updates of one node that has no jumps and no controls. It comes to about ten seconds.
MOST_COST = 4e6
# A stationary solve takes about this many updates, and each update has a fixed cost like that of this many nodes.
STATIONARY_UPDATES, OVERHEAD = 8, 400
PANELS = 20
# The cost of one node that one outcome of a jump draws on: to set up, and then in each update.
TO_ASSEMBLE, IF_CONTROLLED, IF_CHANGING, IF_STEADY = 0.025, 0.1, 0.02, 0.001


def is_affordable(runner: Runner, resolution: Resolution) -> bool:
    system, size = runner.system, resolution.grid.size
    updates = STATIONARY_UPDATES if runner.duration is None else resolution.steps * (len(runner.ends) - 1)
    cost = updates * len(system.terms) * (OVERHEAD + size * (1 + len(system.controls)))
    for jump in system.jumps:
        is_steady = jump.is_plain and not jump.is_timed
        each = IF_CONTROLLED if jump.is_controlled else IF_STEADY if is_steady else IF_CHANGING
        cost += (
            size
            * (PANELS * resolution.points) ** len(jump.claims)
            * 4 ** len(jump.changes)
            * (TO_ASSEMBLE + updates * each)
        )
    return size * len(system.terms) <= MOST_NODES and resolution.points <= MOST_POINTS and cost <= MOST_COST
