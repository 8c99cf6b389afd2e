"""Checks in discrete time, straight from the model's step and its laws: by listing every path, or by simulation."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import product

import mpmath as mp
import numpy as np
import sympy as sp
from scipy import sparse

from derive.algebra.exact import exact
from derive.algebra.walk import Walk, real
from derive.laws import Composite, MarkovChain
from derive.model.facts import Facts
from numeric.compile.lambdify import Function, vectorised
from verify.checks.result import Check, Row, held_to, needed_accuracy, simulated_row
from verify.claimed import Claimed
from verify.reference import DIGITS, Progress
from verify.simulation.motion import Graded
from verify.simulation.remainder import SAFETY, Bound, expected_cost, spread
from verify.simulation.result import Simulation
from verify.stated import number, written_out
from verify.variables import Variable, joint_rule

MOST_MOVES = 150_000
PATHS = 200_000
LONGEST_RUN = 5000
# A path is stopped once it may add less than this share of the estimate.
SPENT = 2e-3
# Of the coarse chain that bounds what stopped paths leave out.
SPACING, LENGTH, PANELS = 0.01, 1e6, 12


def _periods(claimed: Claimed) -> float:
    return math.inf if claimed.horizon is None else claimed.horizon - claimed.t


def _chain(facts: Facts, step: sp.Expr) -> MarkovChain | None:
    return next((law for y, law in facts.structure.laws.items() if isinstance(law, MarkovChain) and step.has(y)), None)


def enumerated(facts: Facts, x: float, periods: float) -> mp.mpf | None:
    """None if a law is not discrete, or if the paths are too many."""
    structure = facts.structure
    step = written_out(facts, structure.step)
    ruined = written_out(facts, structure.objective.ruined)
    laws = [law for y, law in structure.laws.items() if step.has(y)]
    chain = _chain(facts, step)
    if math.isinf(periods) or not all(isinstance(law, Composite) and law.is_finite for law in laws):
        return None
    base, ruin = Walk(facts.values), mp.mpf(0)
    standing = {(chain.start if chain else 0, Fraction(*map(int, exact(x).as_numer_denom()))): mp.mpf(1)}
    branches = math.prod([len(law.components()) for law in laws if isinstance(law, Composite)])
    for left in range(int(periods), 0, -1):
        if len(standing) * branches * left > MOST_MOVES:
            return None
        ahead: dict[tuple[int, object], mp.mpf] = {}
        for (state, surplus), mass in standing.items():
            options = [enumerate(chain.after(state) if chain and law is chain else law.components()) for law in laws]  # type: ignore[attr-defined]
            for draw in product(*options):
                values = {
                    law.variable: base(written_out(facts, v)) for law, (_, (_, v)) in zip(laws, draw, strict=True)
                }
                weight = mass * mp.fprod(real(base(written_out(facts, p))) for _, (p, _) in draw)
                after = Walk({structure.state: surplus, **values}, base)(step)
                key = draw[laws.index(chain)][0] if chain else 0, after
                if Walk({structure.state: after}, base)(ruined):
                    ruin += weight
                elif weight:
                    ahead[key] = ahead.get(key, 0) + weight
        standing = ahead  # type: ignore[assignment]
    return ruin


def _remainder_bound(facts: Facts, scale: float) -> Bound:
    """From the step's coarse chain, as in `verify.simulation.remainder`, and from the worst state of a MarkovChain."""
    structure = facts.structure
    step, x = written_out(facts, structure.step), Graded(scale, SPACING, LENGTH).nodes
    chain = _chain(facts, step)
    variables = [y for y, law in structure.laws.items() if step.has(y) and law is not chain]
    values, chances = joint_rule([Variable(facts, y) for y in variables], PANELS if len(variables) < 3 else 3)
    transition, regimes = np.ones((1, 1)), [step]
    if chain is not None:
        transition = np.array([[number(facts, p) for p in row] for row in chain.transition])
        regimes = [step.xreplace({chain.variable: written_out(facts, value)}) for _, value in chain.components()]
    moves, ruin = [], []
    for regime in regimes:
        ends = vectorised(facts, regime, structure.state, *variables)(x[:, None], *values)
        is_ruined = _ruin_test(facts)(ends) > 0
        moves.append(spread(x, ends, chances * ~is_ruined))
        ruin.append(is_ruined @ chances)
    changes = sparse.kron(transition, sparse.eye_array(x.size))
    costs = expected_cost(changes @ sparse.block_diag(moves), np.ones(changes.shape[0]), changes @ np.concatenate(ruin))
    bound = np.minimum(SAFETY * costs.reshape(-1, x.size).max(axis=0), 1)
    return lambda surplus: np.interp(surplus, x, bound, left=1)


def _ruin_test(facts: Facts) -> Function:
    ruined = written_out(facts, facts.structure.objective.ruined)
    return vectorised(facts, sp.Piecewise((1, ruined), (0, True)), facts.structure.state)


def simulated(claimed: Claimed, x: float, paths: int, seed: int, kept: int, progress: Progress) -> Simulation:
    facts = claimed.facts
    generator = np.random.default_rng(seed)
    periods = _periods(claimed)
    structure = facts.structure
    step, state = written_out(facts, structure.step), structure.state
    chain = _chain(facts, step)
    variables = [y for y in structure.laws if step.has(y)]
    move = vectorised(facts, step, state, *variables)
    draws = {y: Variable(facts, y) for y in variables}
    ruined = _ruin_test(facts)
    # Without a horizon, a path stops at a level from which little is left to lose.
    remainder = _remainder_bound(facts, claimed.extent / 20) if np.isinf(periods) else np.zeros_like
    surplus = np.full(paths, x)
    states = np.full(paths, chain.start if chain else 0)
    alive = np.arange(paths)
    lost = 0
    left_out = 0.0
    count = 0
    tracks = [[x] for _ in range(min(kept, paths))]
    while alive.size and count < (LONGEST_RUN if np.isinf(periods) else periods):
        progress(f"simulating from {x:g}: {alive.size:,} paths left")
        values = {y: draws[y].draws(generator, alive.size) for y in variables}
        if chain:
            rows = np.cumsum([[number(facts, p) for p in row] for row in chain.transition], axis=1)
            states = np.sum(generator.random(alive.size)[:, None] >= rows[states, :-1], axis=1)
            values[chain.variable] = np.array([number(facts, v) for _, v in chain.components()])[states]
        # Rounding to twelve digits lets a surplus of exactly zero be seen as that.
        surplus = np.round(move(surplus, *values.values()), 12 - math.ceil(math.log10(claimed.extent)))
        count = count + 1
        for i in np.flatnonzero(alive[: len(tracks)] < len(tracks)):
            tracks[alive[i]].append(float(surplus[i]))
        down = ruined(surplus) > 0
        lost += int(down.sum())
        remaining = remainder(surplus) * ~down
        going = ~down & (np.isfinite(periods) | (remaining > SPENT * max(lost, 10) / paths))
        left_out += float(remaining[~going].sum())
        surplus, states, alive = surplus[going], states[going], alive[going]
    left_out += float(remainder(surplus).sum())
    share = lost / paths
    error = math.sqrt(share * (1 - share) / paths)
    samples = tuple((claimed.t + np.arange(len(track)), np.array(track)) for track in tracks)
    return Simulation(x, share, error, left_out / paths, error, paths, claimed.t + count, samples)


def check_in_steps(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    if claimed.facts.structure.step is None:
        return None
    rows, methods = [], set()
    for x in points:
        progress(f"listing the paths from {x:g}")
        value, error = float(claimed.value(np.array(x))), float(claimed.error(np.array(x)))
        if (reference := enumerated(claimed.facts, x, _periods(claimed))) is None:
            run = simulated(claimed, x, PATHS, 0, 0, progress)
            # A rare event may not show at all, which leaves the standard error at zero.
            rows.append(simulated_row(claimed, run, 4 * run.standard_error + 10 / PATHS))
            methods.add(f"simulation of {PATHS:,} paths")
            continue
        difference = float(value - reference)
        tests = {
            "the stated error exceeds the tolerance": error <= claimed.allowed_error(np.array(value)),
            "the difference exceeds the stated error": abs(difference) <= error + math.ulp(value),
        }
        faults = tuple(fault for fault, passed in tests.items() if not passed)
        accuracy = abs(difference) + math.ulp(value)
        rows.append(Row(x, value, error, reference, 0.0, difference, None, faults, accuracy=accuracy))
        methods.add("listing every path")
    digits = DIGITS if methods == {"listing every path"} else 0
    return Check(
        held_to(needed_accuracy(claimed, points), rows), " and ".join(sorted(methods)), digits, claimed.tolerance
    )
