"""An upper bound on what a path may still cost when it is stopped. It owes nothing to the value that is checked.

The surplus is replaced by a Markov chain on a coarse grid. The chain has the same drift and a larger variance, as each
move is spread over the two nodes around its end, so it comes back from far out more easily than the surplus does. Its
expected cost solves a linear system, and is then multiplied by SAFETY. This is a numerical bound, not a proved one.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from numeric.compile.lambdify import Array
from verify.simulation.motion import Graded, Motion
from verify.variables import joint_rule

SAFETY = 3
# The grid's spacing, as a share of the distance from zero, and its length in units of its first nodes' scale.
SPACING, LENGTH = 0.025, 1e10
PANELS = 30

Bound = Callable[[Array], Array]


def spread(nodes: Array, ends: Array, weights: Array) -> sparse.csr_array:
    """Row i holds the weights of the moves from node i, each shared between the two nodes around its end.

    Both arrays are shaped (node, move). A move to beyond the last node counts as an escape, and is left out.
    """
    ends, weights = np.broadcast_arrays(ends, weights)
    below = np.clip(np.searchsorted(nodes, ends, "right") - 1, 0, nodes.size - 2)
    share = np.clip((ends - nodes[below]) / np.diff(nodes)[below], 0, 1)
    weights = np.where(ends > nodes[-1], 0, weights)
    rows = np.broadcast_to(np.arange(nodes.size)[:, None], ends.shape)
    places = np.tile(rows.ravel(), 2), np.r_[below.ravel(), below.ravel() + 1]
    entries = np.r_[(weights * (1 - share)).ravel(), (weights * share).ravel()]
    return sparse.csr_array((entries, places), shape=(nodes.size, nodes.size))


def expected_cost(moves: sparse.csr_array, leaving: Array, cost: Array) -> Array:
    """Solves leaving * R = moves @ R + cost. From a node that is never left nothing more accrues."""
    leaving = np.where(leaving > 0, leaving, 1)
    steps = sparse.diags_array(1 / leaving) @ moves
    # A trace of killing keeps the system regular where the chain is trapped.
    return np.abs(spsolve((sparse.eye_array(cost.size) * (1 + 1e-14) - steps).tocsc(), cost / leaving))


def remainder_bound(motion: Motion) -> Bound:
    """For a plain model of one state, as a function of the surplus at which the path is stopped."""
    text, aim = motion.text, motion.claimed.aim
    grid = Graded(motion.extents[0] / 20, SPACING, LENGTH)
    x = grid.nodes
    table = motion.along_surplus(x)
    discount = text.discount(table)[0]
    if aim.pays:
        # No more can be paid than the surplus and all future income, which is earned below the last level.
        is_kept = x <= max([x[1], *motion.claimed.switches])
        drift, _, jumps = _local(motion, table[:, is_kept])
        income = np.maximum(drift, 0) + sum(np.sum(r * np.maximum(changes, 0), axis=1) for changes, r in jumps)
        return lambda surplus: surplus + income.max() / discount[0]
    ends, rates = _moves(motion, table)
    before = np.repeat(table[:, :, None], ends.shape[1], axis=2)
    after = np.concatenate([ends[None], before[1:]])
    is_short = text.is_short(before, after)
    if aim.charge is None:
        charges, staying = text.amount(after, -ends)[0], rates
    else:
        charges, staying = text.charge(before, after)[0], np.where(is_short, 0, rates)
    cost = np.sum(np.where(is_short & (rates > 0), rates * np.abs(charges), 0), axis=1)
    bound = SAFETY * expected_cost(spread(x, ends, staying), rates.sum(axis=1) + discount, cost)
    bound = np.minimum(np.nan_to_num(bound, nan=np.inf), 1 if aim.charge == 1 else 1e100)
    return grid.interpolant(bound)


def _local(motion: Motion, table: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """The drift, the variance, and for each event its changes and their rates, shaped (node, move)."""
    text, jumps = motion.text, []
    drift, variance = text.drifts(table)[0], np.sum(text.volatilities(table)[0] ** 2, axis=0)
    for event, rate in enumerate(text.rates(table)):
        if event in text.waits:
            # Claims come at the same mean rate, and the spread of the waits acts as a further diffusion.
            waits, chances = text.waits[event].rule(PANELS)
            mean = chances @ waits
            rate = rate / mean
            variance = variance + drift**2 / mean * (chances @ np.minimum((waits - mean) ** 2, 400 * mean**2))
        for jump, _ in text.jumps(event, table):
            claims, chances = joint_rule(jump.claims, PANELS if len(jump.claims) < 2 else 3)
            changes = jump.changes(np.repeat(table[:, :, None], chances.size, axis=2), *claims)[0]
            jumps.append((changes, rate[:, None] * chances))
    return drift, variance, jumps


def _moves(motion: Motion, table: Array) -> tuple[Array, Array]:
    """The ends and the rates of the chain's moves, shaped (node, move)."""
    x, (drift, variance, jumps) = table[0], _local(motion, table)
    up = np.diff(x, append=2 * x[-1] - x[-2])
    down = np.r_[up[0], up[:-1]]
    ends, rates = [], []
    for changes, own in jumps:
        # A jump that is shorter than a cell enters by its mean and its variance.
        small = np.where(is_small := np.abs(changes) < down[:, None], changes, 0)
        drift, variance = drift + np.sum(own * small, axis=1), variance + np.sum(own * small**2, axis=1)
        ends.append(x[:, None] + changes)
        rates.append(own * ~is_small)
    ends.append(np.column_stack([x + up, x - down]))
    diffusing = variance / (up + down)
    rates.append(np.column_stack([(diffusing + np.maximum(drift, 0)) / up, (diffusing + np.maximum(-drift, 0)) / down]))
    # A coefficient that overflows far out ends the chain there.
    return np.nan_to_num(np.hstack(ends)), np.nan_to_num(np.hstack(rates), posinf=0)
