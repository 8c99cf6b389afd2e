"""What the coefficients say before anything is solved: how fast each state moves, and where the surplus can live."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, product

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

from derive.algebra.exact import finite_at
from derive.errors import UnsupportedError
from derive.model.pieces import linear_parts
from derive.model.structure import VALUE
from numeric.compile.lambdify import Array
from numeric.operators.grid.formula import Point
from numeric.operators.grid.gauge import AMOUNT, lower_edge
from numeric.operators.grid.system import CompiledSystem
from numeric.operators.grid.terms import Terms
from numeric.spaces.frame import Frame

MOST_CORNERS = 81
LEAVES_DOMAIN = "under every policy the expected utility is infinite, or the surplus can leave the utility's domain."


class Motion:
    """Of one state, at one point and under given controls."""

    def __init__(self, terms: Terms, i: int, point: Point) -> None:
        generator, self.jumps, self.rate = terms.generator, [0.0], 0.0
        self.drift = float(generator.drifts[i](point))
        self.diffusion = float(generator.diffusions[i, i](point)) if (i, i) in generator.diffusions else 0.0
        for jump in generator.jumps:
            self.rate += (rate := float(jump.rate(point)))
            if i in jump.changes and rate != 0:
                claims = {claim.variable: claim.typical(point) for claim in jump.claims}
                self.jumps.append(jump.changes[i]({**point, **claims}).item())

    @property
    def is_risky(self) -> bool:
        return self.diffusion > 0 or min(self.jumps) < 0

    def reach(self, time: float) -> float:
        """How far the state moves in this time."""
        return abs(self.drift) * time + np.sqrt(2 * abs(self.diffusion) * time) + max(map(abs, self.jumps))


def mildest(system: CompiledSystem, regime: int, point: Point) -> Point:
    """The point, with each control as near to zero as it can be."""
    return {**point, **system.named(np.array([np.clip(0, *ends) for ends in system.bounds(regime, point)]))}


def corners(system: CompiledSystem, regime: int, point: Point, size: float = 0.0) -> Iterator[Point]:
    """With each control at zero or at a bound. For a bound that is infinite, `size` stands in."""
    choices = []
    for low, high in system.bounds(regime, point):
        ends = (end if np.isfinite(end) else np.copysign(size, end) for end in (low, high))
        choices.append(dict.fromkeys(float(np.clip(value, low, high)) for value in np.array([0, *ends])))
    for controls in islice(product(*choices), MOST_CORNERS):
        yield {**point, **system.named(np.array(controls))}


def typical_time(system: CompiledSystem, point: Point) -> float:
    """The horizon, or else the time over which the discount acts, or the wait for a jump."""
    if system.horizon is not None:
        return system.horizon
    terms, point = system.terms[0], mildest(system, 0, point)
    discount = float(terms.discount(point))
    return next(1 / rate for rate in (discount, Motion(terms, 0, point).rate, 1.0) if 0 < rate < np.inf)


def frame_of(system: CompiledSystem, centres: Sequence[float]) -> Frame:
    """`centres` are values of the further states."""
    if system.boundary.has_floor:
        return Frame()

    def motions(x: float, t: float, size: float) -> list[list[Motion]]:
        point = system.point([x, *centres], t)
        firsts = [system.terms[index] for index in next(iter(system.unknowns.values()))]
        return [[Motion(terms, 0, at) for at in corners(system, terms.regime, point, size)] for terms in firsts]

    def safe_drift(t: float, x: float) -> float:
        """The most that can be earned without risk, in the worst regime."""
        drifts = [max((m.drift for m in regime if not m.is_risky), default=np.nan) for regime in motions(x, t, 0.0)]
        if np.isnan(drifts).any():
            raise UnsupportedError(LEAVES_DOMAIN)
        return min(drifts)

    edge, end = _edge_of_payoff(system), system.horizon or 0.0
    is_held_at_zero = not any(motion.is_risky for regime in motions(0.0, end, 1.0) for motion in regime)
    if is_held_at_zero and (edge or 0) <= 0 and safe_drift(end, 0.0) >= 0:
        return Frame(is_edge=True)
    if edge is None:
        return Frame()
    if system.horizon is None:
        at_zero = safe_drift(0, 0.0)
        level = at_zero and -at_zero * abs(at_zero) / (safe_drift(0, abs(at_zero)) - at_zero)
        return Frame(lambda _: level, is_edge=True) if np.isfinite(level) else Frame()
    if not any(drifts := [safe_drift(t, edge) for t in np.linspace(0, end, 5)]):
        return Frame(lambda _: edge, is_edge=True)
    accuracy = 1e-13 * (abs(edge) + max(map(abs, drifts)) * end)
    path = solve_ivp(
        lambda t, x: [safe_drift(t, x[0])], (end, 0), [edge], "DOP853", dense_output=True, rtol=1e-12, atol=accuracy
    ).sol
    origin = lru_cache(maxsize=4)(lambda t: float(path(t)[0]))
    _require_straight_edge(system, system.point([origin(0.0), *centres], 0.0))
    return Frame(origin, lru_cache(maxsize=4)(lambda t: safe_drift(t, origin(t))), True, True)


def _require_straight_edge(system: CompiledSystem, point: Point) -> None:
    """An income that follows a further state lets the surplus borrow more at some of its values than at others."""
    point, drift = mildest(system, 0, point), system.terms[0].generator.drifts[0]
    for state in system.states[1:]:
        if drift({**point, state: 2 * point[state] + 1}) != drift(point):
            raise UnsupportedError(
                f"the least surplus at which the utility is defined depends on {state}, and a grid has straight edges. "
                f"It takes bounds that rule out debt, such as an amount to invest between 0 and {system.states[0]}."
            )


def _edge_of_payoff(system: CompiledSystem) -> float | None:
    """The least surplus at which all payoffs are defined."""
    facts, x, edges = system.facts, system.states[0], []
    for terms in system.terms:
        gauge, terminal = terms.gauge, terms.boundary.terminal
        if terminal is None:
            edges += [0.0] if gauge.is_positive else []
        elif (edge := lower_edge(facts, terminal.payoff, x)) is not None:
            edges.append(facts.number(edge))
        elif gauge.is_positive and gauge.terminal is not None and gauge.terminal.has(x):
            line = linear_parts(gauge.terminal, x)
            if line is None or line[0] != 0:
                raise UnsupportedError(f"the payoff's domain must be a range of {x} alone. Let {x} be its argument.")
            edges.append(0.0)
        # A weight such as the aversion gamma/x has a pole.
        edges += [0.0] if finite_at(terms.weight.expression, x, sp.S.Zero) is None else []
    return max(edges, default=None)


def saturates(system: CompiledSystem, row: int, point: Point, size: float) -> bool:
    """Whether a control ceases to matter as it grows, as a cap on the claims does."""
    terms, point = system.terms[0], mildest(system, 0, point)
    others = {u: np.clip(size, *ends) for u, ends in zip(system.controls, system.bounds(0, point), strict=True)}
    found: list[Array] = []
    for huge in (1e30, 1e40):
        at = {
            **point,
            **others,
            system.controls[row]: np.array(huge * size),
            AMOUNT: np.array(size),
            VALUE: np.array(size),
        }
        motions = [Motion(terms, i, at) for i in range(len(system.states))]
        found.append(
            np.array([float(terms.rest(at)), *(part for m in motions for part in (m.drift, m.reach(1), m.rate))])
        )
    return bool(np.allclose(found[0], found[1], rtol=1e-3, atol=0))
