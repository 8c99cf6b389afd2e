"""An upper bound on what a path may still cost when it is stopped. It owes nothing to the value that is checked.

The surplus is replaced by a Markov chain on a coarse grid. The chain has the same drift and a larger variance, as each
move is spread over the two nodes around its end, so it comes back from far out more easily than the surplus does. Its
expected cost solves a linear system, and is then multiplied by SAFETY. This is a numerical bound, not a proved one.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from derive.model.facts import Facts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE
from numeric.compile.lambdify import Array, vectorised
from verify.simulation.motion import Motion
from verify.stated import stated

SAFETY = 3
# The grid's spacing, as a share of the distance from zero, and its length in units of its first nodes' scale.
SPACING, LENGTH = 0.025, 1e10
PANELS = 30

Bound = Callable[[Array], Array]


def graded_nodes(scale: float, spacing: float, length: float) -> Array:
    return scale * np.expm1(np.arange(0, np.log(length), spacing))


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


def remainder_bound(facts: Facts, motion: Motion, scale: float) -> Bound:
    """As a function of the surplus at which the path is stopped."""
    aim = stated(facts).aim
    discount = facts.number(aim.discount)
    if aim.pays_dividends:
        # No more can be paid than the surplus and all future income.
        x = np.linspace(0, motion.barrier, 1000)
        income = max(motion.drift(x, *motion.controls(x, 0 * x)).max(), 0)
        return lambda surplus: surplus + income / discount
    x = graded_nodes(scale, SPACING, LENGTH)
    ends, rates = _moves(motion, x)
    is_short = ends < -1e-9 * x[:, None]
    shortfall = np.maximum(-ends, 0)
    if aim.charge is None:
        charges, staying = shortfall, rates
    else:
        charge = vectorised(facts, aim.charge, SURPLUS_BEFORE, DEFICIT)
        charges = np.abs(charge(x[:, None], shortfall))
        staying = np.where(is_short, 0, rates)
    cost = np.sum(np.where(is_short & (rates > 0), rates * charges, 0), axis=1)
    bound = SAFETY * expected_cost(spread(x, ends, staying), rates.sum(axis=1) + discount, cost)
    bound = np.minimum(np.nan_to_num(bound, nan=np.inf), 1 if aim.charge == 1 else np.inf)
    return lambda surplus: np.interp(surplus, x, bound)


def _moves(motion: Motion, x: Array) -> tuple[Array, Array]:
    """The ends and the rates of the chain's moves, shaped (node, move)."""
    controls = motion.controls(x, 0 * x)
    drift, variance = motion.drift(x, *controls), motion.variance(x, *controls)
    pace = 1.0
    if motion.wait is not None:
        # Claims come at the same mean rate, and the spread of the waits acts as a further diffusion.
        waits, chances = motion.wait.rule(PANELS)
        pace = 1 / (chances @ waits)
        variance = variance + drift**2 * pace * (chances @ np.minimum((waits - 1 / pace) ** 2, 400 / pace**2))
    up = np.diff(x, append=2 * x[-1] - x[-2])
    down = np.r_[up[0], up[:-1]]
    ends, rates = [], []
    for source in range(len(motion.rates)):
        losses, chances = motion.loss_rule(source, x, PANELS)
        # A jump that is shorter than a cell enters by its mean and its variance.
        is_small = np.abs(losses) < down[:, None]
        drift = drift - pace * np.sum(chances * losses * is_small, axis=1)
        variance = variance + pace * np.sum(chances * np.where(is_small, losses, 0) ** 2, axis=1)
        ends.append(x[:, None] - losses)
        rates.append(pace * chances * ~is_small)
    ends.append(np.column_stack([x + up, x - down]))
    diffusing = variance / (up + down)
    rates.append(np.column_stack([(diffusing + np.maximum(drift, 0)) / up, (diffusing + np.maximum(-drift, 0)) / down]))
    # A coefficient that overflows far out ends the chain there.
    return np.nan_to_num(np.hstack(ends)), np.nan_to_num(np.hstack(rates), posinf=0)
