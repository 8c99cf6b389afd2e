"""Checks in discrete time, straight from the model's step and its laws: by listing every path, or by simulation."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import product

import mpmath as mp
import numpy as np
import sympy as sp

from derive.evaluate import Walk, real
from derive.exact import exact
from derive.expect import law_formula, spelled_out
from derive.facts import Facts
from derive.laws import Composite, MarkovChain
from numeric.claims import sampler
from numeric.lambdify import vectorised
from verify.claimed import Claimed
from verify.reference import DIGITS, Progress
from verify.result import Check, Row
from verify.simulation import Simulation

MOST_MOVES = 150_000
PATHS = 200_000
LONGEST_RUN = 5000


def _periods(claimed: Claimed) -> float:
    return math.inf if claimed.horizon is None else claimed.horizon - claimed.t


def _chain(facts: Facts, step: sp.Expr) -> MarkovChain | None:
    return next((law for y, law in facts.structure.laws.items() if isinstance(law, MarkovChain) and step.has(y)), None)


def enumerated(facts: Facts, x: float, periods: float) -> mp.mpf | None:
    """None if a law is not discrete, or if the paths are too many."""
    structure = facts.structure
    step, ruined = spelled_out(facts, structure.step), spelled_out(facts, structure.objective.ruined)
    laws, chain = [law for y, law in structure.laws.items() if step.has(y)], _chain(facts, step)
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
                    law.variable: base(law_formula(facts, v)) for law, (_, (_, v)) in zip(laws, draw, strict=True)
                }
                weight = mass * mp.fprod(real(base(law_formula(facts, p))) for _, (p, _) in draw)
                after = Walk({structure.state: surplus, **values}, base)(step)
                key = draw[laws.index(chain)][0] if chain else 0, after
                if Walk({structure.state: after}, base)(ruined):
                    ruin += weight
                elif weight:
                    ahead[key] = ahead.get(key, 0) + weight
        standing = ahead  # type: ignore[assignment]
    return ruin


def simulated(claimed: Claimed, x: float, paths: int, seed: int, kept: int, progress: Progress) -> Simulation:
    facts, generator, periods = claimed.model.facts(), np.random.default_rng(seed), _periods(claimed)
    structure = facts.structure
    step, state = spelled_out(facts, structure.step), structure.state
    chain = _chain(facts, step)
    variables = [y for y in structure.laws if step.has(y)]
    move, draws = vectorised(facts, step, state, *variables), {y: sampler(facts, y) for y in variables}
    ruined = vectorised(facts, sp.Piecewise((1, spelled_out(facts, structure.objective.ruined)), (0, True)), state)
    # Without a horizon, a path stops at the level where little is left to lose.
    ladder = (x + claimed.extent / 100) * 1.15 ** np.arange(80)
    left = claimed.sketch(ladder[:1]) if np.isinf(periods) else None
    top, residue = math.inf, 0.0
    for level in ladder if left is not None else ():
        if (residue := float(claimed.sketch(np.array([level]))[0])) <= max(2e-3 * left[0], 0.1 / paths):  # type: ignore[index]
            top = level
            break
    surplus, states, alive = np.full(paths, x), np.full(paths, chain.start if chain else 0), np.arange(paths)
    lost, escaped, count, tracks = 0, 0, 0, [[x] for _ in range(min(kept, paths))]
    while alive.size and count < (LONGEST_RUN if np.isinf(periods) else periods):
        progress(f"simulating from {x:g}: {alive.size:,} paths left")
        values = {y: draws[y](generator, alive.size) for y in variables}
        if chain:
            rows = np.cumsum([[facts.number(law_formula(facts, p)) for p in row] for row in chain.transition], axis=1)
            states = np.sum(generator.random(alive.size)[:, None] >= rows[states, :-1], axis=1)
            values[chain.variable] = np.array([facts.number(law_formula(facts, v)) for _, v in chain.components()])[
                states
            ]
        # Rounding to twelve digits lets a surplus of exactly zero be seen as that.
        surplus, count = (
            np.round(move(surplus, *values.values()), 12 - math.ceil(math.log10(claimed.extent))),
            count + 1,
        )
        for i in np.flatnonzero(alive[: len(tracks)] < len(tracks)):
            tracks[alive[i]].append(float(surplus[i]))
        down = ruined(surplus) > 0
        going = ~down & (surplus < top)
        lost, escaped = lost + int(down.sum()), escaped + int((~down & ~going).sum())
        surplus, states, alive = surplus[going], states[going], alive[going]
    unfinished = float(claimed.sketch(surplus[:2000]).mean()) * alive.size if np.isinf(periods) and alive.size else 0.0
    share = lost / paths
    error = math.sqrt(share * (1 - share) / paths)
    samples = tuple((claimed.t + np.arange(len(track)), np.array(track)) for track in tracks)
    return Simulation(
        x, share, error, (escaped * residue + unfinished) / paths, error, paths, claimed.t + count, samples
    )


def check_in_steps(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    xs, rows, methods = np.array(points, float), [], set()
    for x, got, stated in zip(points, claimed.value(xs), claimed.error(xs), strict=True):
        progress(f"listing the paths from {x:g}")
        faults = ["the stated error exceeds the tolerance"] * bool(stated > claimed.allowed_error(got))
        if (reference := enumerated(claimed.model.facts(), x, _periods(claimed))) is not None:
            slack, allowed, left_out = 0.0, stated + math.ulp(got), 0.0
            methods.add("listing every path")
        else:
            run = simulated(claimed, x, PATHS, 0, 0, progress)
            reference, slack, left_out = mp.mpf(run.estimate + run.bias), run.standard_error, run.bias
            allowed = stated + 4 * max(slack, math.sqrt(got * max(1 - got, 0) / PATHS)) + left_out + 3 / PATHS
            methods.add(f"simulation of {PATHS:,} paths")
        difference = float(got - reference)
        faults += ["the difference exceeds the stated error"] * bool(abs(difference) > allowed)
        rows.append(Row(x, float(got), float(stated), reference, slack, difference, None, tuple(faults), left_out))
    return Check(tuple(rows), " and ".join(sorted(methods)), DIGITS, claimed.tolerance)
