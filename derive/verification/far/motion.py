"""One equation of the system, read as a process with payoffs: under a candidate's policy, or under any controls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import sympy as sp

from derive.algebra.monomials import Expander
from derive.algebra.nodes import Implicit
from derive.algebra.signs import Sign
from derive.criteria.boundary import Boundary
from derive.equations.building import system_of
from derive.equations.embedding import embedded
from derive.equations.system import Equation, System
from derive.language.expectation import Expectation
from derive.model.expect import spelled_out, support
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, settled
from derive.model.structure import TIME, VALUE
from derive.process.process import process_of
from derive.process.terms import Coupling, Derivative, JumpIntegral, RenewalJump, Source, Spread
from derive.verification.candidate import Candidate, Formulas, Piece
from derive.verification.far.region import EVERYWHERE, Range, Region

# Narrower bounds for some controls, such as those within which a numerical policy was seen to stay.
Limits = Mapping[sp.Symbol, Range]


class UnknownTermError(Exception):
    """The equation has a term or a condition that is no part of a process. The message describes it."""


@dataclass(frozen=True)
class Leap:
    """At the `rate`, the continuous states move, and the equation of the index `target` holds from then on."""

    rate: sp.Expr
    moves: Mapping[sp.Symbol, sp.Expr]
    target: int
    is_renewal: bool = False


@dataclass(frozen=True)
class Motion:
    # About the whole model. The region's facts are about one regime.
    facts: Facts
    # Of the equation in the system.
    index: int
    region: Region
    boundary: Boundary
    drifts: Mapping[sp.Symbol, sp.Expr]
    # For each pair of states, in both orders.
    covariances: Mapping[tuple[sp.Symbol, sp.Symbol], sp.Expr]
    leaps: tuple[Leap, ...]
    discount: sp.Expr
    running: sp.Expr
    # What is due at the horizon, and the candidate if there is one.
    terminal: sp.Expr
    value: sp.Expr | None
    # The derivatives in time of the symbols that stand for functions of it.
    rates: Formulas
    # The states that must stay positive, with what each stands for. The surplus may stand for a wealth.
    wealth: Formulas
    piece: Piece | None = None

    @property
    def is_left(self) -> bool:
        """Whether an action takes the surplus back at once from here."""
        return self.piece is not None and self.piece.landing is not None

    @property
    def states(self) -> tuple[sp.Symbol, ...]:
        return tuple(self.drifts)

    @property
    def floors(self) -> tuple[sp.Symbol, ...]:
        """The states whose fall ends the process, or is made good."""
        if self.boundary.absorbing is not None:
            return tuple(state for state, _ in self.boundary.absorbing.floors)
        return self.states[:1] if self.boundary.has_floor else ()

    @property
    def is_discounted(self) -> bool:
        return self.region.side(self.region.extent(self.discount)[0]) == 1

    def variance(self, state: sp.Symbol) -> sp.Expr:
        return self.covariances.get((state, state), sp.S.Zero)

    def coefficients(self, state: sp.Symbol) -> sp.Tuple:
        leaps = (part for leap in self.leaps if state in leap.moves for part in (leap.rate, leap.moves[state]))
        return sp.Tuple(self.drifts[state], self.variance(state), *leaps)

    def in_time(self, e: sp.Expr) -> sp.Expr:
        """Its derivative in the time."""
        return e.diff(TIME) + sp.Add(*(e.diff(name) * rate for name, rate in self.rates.items() if e.has(name)))

    def covariance_with(self, e: sp.Expr, state: sp.Symbol) -> sp.Expr:
        return sp.Add(*(c * e.diff(one) for (one, other), c in self.covariances.items() if other == state))

    def expanded(self, e: sp.Expr) -> sp.Expr:
        """With what cancels between its terms gone."""
        positive = [state for state in self.states if self.region.ranges[state][0] == 0]
        return Expander(self.region.ranges, positive, lambda coefficient: coefficient == 0).expanded(e)

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "Motion":
        leaps = tuple(
            replace(leap, rate=change(leap.rate), moves={state: change(move) for state, move in leap.moves.items()})
            for leap in self.leaps
        )
        return replace(
            self,
            drifts={state: change(drift) for state, drift in self.drifts.items()},
            covariances={pair: change(covariance) for pair, covariance in self.covariances.items()},
            leaps=leaps,
            discount=change(self.discount),
            running=change(self.running),
            terminal=change(self.terminal),
            value=None if self.value is None else change(self.value),
        )


def changed(motion: Motion, state: sp.Symbol, new: Mapping[int, sp.Expr], old: sp.Expr, extent: Range) -> Motion:
    """By Ito's formula, with the state's symbol for a new state: `new` in each equation, with the inverse `old`."""
    own = new[motion.index]
    drift = motion.in_time(own) + sp.Add(*(own.diff(one) * b for one, b in motion.drifts.items()))
    drift += sp.Add(*(c * own.diff(one, other) / 2 for (one, other), c in motion.covariances.items()))
    covariances = dict(motion.covariances)
    for other in motion.states:
        covariances[state, other] = covariances[other, state] = motion.covariance_with(own, other)
    covariances[state, state] = sp.Add(*(own.diff(one) * motion.covariance_with(own, one) for one in motion.states))
    leaps = []
    for leap in motion.leaps:
        after = new[leap.target].xreplace({one: one + move for one, move in leap.moves.items()})
        leaps.append(leap if after == own else replace(leap, moves={**leap.moves, state: after - own}))
    moved = replace(
        motion,
        region=motion.region.where({state: extent}),
        drifts={**motion.drifts, state: drift},
        covariances=covariances,
        leaps=tuple(leaps),
    )
    return moved.mapped(lambda e: moved.expanded(e.xreplace({state: old})) if e.has(state) or e == drift else e)


def motions_of(facts: Facts, candidate: Candidate | None, limits: Limits | None = None) -> list[list[Motion]]:
    """For each unknown, one for each regime and each piece. Of the pieces in a state, only the outer ones matter."""
    facts = embedded(facts)
    system, relied_on = system_of(facts), list[sp.Basic]()
    pieces: list[Piece | None] = [None] if candidate is None else list(candidate.pieces)
    if candidate is not None and candidate.variable != TIME:
        pieces = [piece for piece in candidate.pieces if piece.low.is_infinite or piece.high.is_infinite]
    found: dict[str, list[Motion]] = {equation.name: [] for equation in system.equations}
    for piece in pieces:
        motions = []
        for index, equation in enumerate(system.equations):
            view = facts.regimes()[system.stake_of(index).regime]
            motion = _read(facts, index, Region(view, _ranges(view, equation), {}, relied_on), piece is None)
            if piece is None:
                motions.append(_with_controls(motion, system, limits or {}))
            else:
                motions.append(_under(motion, system, piece, candidate is not None and candidate.variable == TIME))
        for name in found:
            own = [motion for motion in motions if system.equations[motion.index].name == name]
            found[name] += _in_wealth(own, system, candidate)
    return list(found.values())


def under_any_policy(motion: Motion) -> list[Motion]:
    """Those of the same unknown, with the controls left free. They add to the same conditions."""
    free = next(own for own in motions_of(motion.facts, None) if any(one.index == motion.index for one in own))
    return [replace(one, region=replace(one.region, relied_on=motion.region.relied_on)) for one in free]


def _ranges(facts: Facts, equation: Equation) -> dict[sp.Symbol, Range]:
    structure, boundary = facts.structure, equation.boundary
    ranges = {structure.state: (sp.S.Zero, sp.oo) if boundary.has_floor else EVERYWHERE}
    for state in (state for state in structure.further if not state.values):
        ranges[state.symbol] = spelled_out(facts, state.low), spelled_out(facts, state.high)
    for symbol, level in boundary.absorbing.others if boundary.absorbing is not None else ():
        ranges[symbol] = level, ranges[symbol][1]
    for claim, law in structure.laws.items():
        ends = support(facts, law)
        ranges[claim] = ends if sp.Tuple(*ends).free_symbols <= facts.values.keys() else EVERYWHERE
    return ranges


def _read(facts: Facts, index: int, region: Region, is_controlled: bool) -> Motion:
    system = system_of(facts)
    equation = system.equations[index]
    boundary, written = equation.boundary, _as_written(region.facts) if is_controlled else {}
    for condition in boundary.foreign:
        raise UnknownTermError(f"the condition {type(condition).__name__}")
    drifts = dict.fromkeys(system.states, sp.S.Zero)
    covariances: dict[tuple[sp.Symbol, sp.Symbol], sp.Expr] = {}
    leaps, discount, running = [], sp.S.Zero, sp.S.Zero
    for term in equation.terms:
        if isinstance(term, Derivative) and len(term.variables) == 1:
            if term.variables != (TIME,):
                drifts[term.variables[0]] += written.get(term.coefficient, term.coefficient)
        elif isinstance(term, Derivative) and len(term.variables) == 2:
            for pair in (term.variables, term.variables[::-1]):
                covariances[pair] = covariances.get(pair, 0) + written.get(term.coefficient, term.coefficient)
        elif isinstance(term, JumpIntegral):
            target = system.regime_after(equation, {state: state + move for state, move in term.moves})
            moves = {state: move for state, move in term.moves if state in drifts}
            leaps.append(Leap(term.rate, moves, target, isinstance(term, RenewalJump)))
        elif isinstance(term, Coupling):
            discount -= term.coefficient
        elif isinstance(term, Source):
            # A multiple of the value itself acts as a discount.
            line = linear_parts(term.amount, VALUE) if len(system.stake_of(index).weights) == 1 else None
            running += term.amount if line is None else line[0]
            discount -= 0 if line is None else line[1]
        elif not isinstance(term, Spread):
            raise UnknownTermError(term.description)
    terminal = sp.S.Zero if boundary.terminal is None else boundary.terminal.payoff
    timed = {} if boundary.terminal is None else {TIME: TIME}
    region = replace(region, timed=timed)
    return Motion(
        facts, index, region, boundary, drifts, covariances, (*leaps,), discount, running, terminal, None, {}, {}
    )


def _as_written(facts: Facts) -> dict[sp.Expr, sp.Expr]:
    """The coefficients in which a control caps a claim. E min(Y, d) is plainly bounded, which its formula may hide."""
    found, controls = {}, facts.structure.controls
    for term in process_of(facts.structure).terms:
        if isinstance(term, Derivative):
            kept = {
                mean: sp.Dummy() for mean in sp.S(term.coefficient).atoms(Expectation) if _is_capped(mean, controls)
            }
            if kept:
                meanings = {name: Expectation(spelled_out(facts, mean.args[0])) for mean, name in kept.items()}
                short = spelled_out(facts, term.coefficient.xreplace(kept)).xreplace(meanings)
                found[settled(facts, spelled_out(facts, term.coefficient))] = short
    return found


def _is_capped(mean: sp.Expr, controls: Mapping[sp.Symbol, Range]) -> bool:
    return any(part.has(*controls) for part in mean.atoms(sp.Min, sp.Max, sp.Piecewise))


def _with_controls(motion: Motion, system: System, limits: Limits) -> Motion:
    """Each control becomes a variable with a constant range. One whose bounds move is measured from them."""
    region, regime = motion.region, system.stake_of(motion.index).regime
    bounds = {u: ends for one in system.optimisations if one.stake.regime == regime for u, ends in one.bounds.items()}
    ranges, meanings = {}, {}
    for u, (low, high) in {**bounds, **limits}.items():
        if low == high:
            meanings[u] = low
        elif region.is_constant(sp.Tuple(low, high)):
            ranges[u] = low, high
        elif low.is_infinite or high.is_infinite:
            ranges[u], meanings[u] = (sp.S.Zero, sp.oo), high - u if low.is_infinite else low + u
        else:
            ranges[u], meanings[u] = (sp.S.Zero, sp.S.One), sp.factor_terms(low + sp.factor_terms(high - low) * u)
    return replace(motion.mapped(lambda e: e.xreplace(meanings)), region=region.where(ranges))


def _under(motion: Motion, system: System, piece: Piece, is_timed: bool) -> Motion:
    regime = system.stake_of(motion.index).regime
    policy = {u: sp.S(rule).xreplace(piece.levels) for u, rule in piece.policies[regime].items()}
    value, region = sp.S(piece.values[motion.index]).xreplace(piece.levels), motion.region
    whole, rates = system.stake_of(motion.index).combined(piece.values).xreplace(piece.levels), {}
    if is_timed:
        # A formula that is defined by its equations says nothing of its sign.
        plain = {name: name if formula.has(Implicit) else formula for name, formula in piece.coefficients.items()}
        region = replace(region, timed={TIME: TIME, **plain})
        rates = {name: rate.xreplace(piece.levels) for name, rate in piece.rates.items()}
    under = motion.mapped(lambda e: sp.S(e).xreplace({**policy, VALUE: whole}))
    return replace(under, region=region, value=value, rates=rates, piece=piece)


def _in_wealth(motions: list[Motion], system: System, candidate: Candidate | None) -> list[Motion]:
    """Where the formulas hold only while a wealth is positive, that wealth takes the place of a state."""
    found = {}
    for motion in motions:
        regime = system.stake_of(motion.index).regime
        given = candidate.domains[regime] if candidate is not None and candidate.domains else ()
        found[motion.index] = _wealth_of(motion, given)
    states = {state for wealth in found.values() for state in wealth}
    for state in (state for state in motions[0].states if state in states):
        new = {index: wealth.get(state, state) for index, wealth in found.items()}
        motions = [_with_wealth(motion, state, new) if state in found[motion.index] else motion for motion in motions]
    return motions


def _with_wealth(motion: Motion, state: sp.Symbol, new: Mapping[int, sp.Expr]) -> Motion:
    own, positive = new[motion.index], (sp.S.Zero, sp.oo)
    motion = replace(motion, wealth={**motion.wealth, state: own})
    if all(one == state for one in new.values()):
        return replace(motion, region=motion.region.where({state: positive}))
    shift, slope = own.xreplace({state: sp.S.Zero}), own.diff(state)
    # The payoff at the horizon is not needed beside a candidate, and its shift is that of the horizon alone.
    motion = motion if motion.value is None else replace(motion, terminal=sp.S.Zero)
    return changed(motion, state, new, (state - shift) / slope, positive)


def _wealth_of(motion: Motion, given: tuple[sp.Expr, ...]) -> dict[sp.Symbol, sp.Expr]:
    """The lines in a state without a floor, under a root or a logarithm, that the region does not keep positive."""
    payoffs = sp.Tuple(motion.terminal, motion.running) if motion.value is None else sp.Tuple(motion.value)
    roots = [power.base for power in payoffs.atoms(sp.Pow) if not (power.exp.is_Integer and power.exp > 0)]
    found: dict[sp.Symbol, sp.Expr] = {}
    for inside in (*sp.ordered([*roots, *(log.args[0] for log in payoffs.atoms(sp.log))]), *given):
        scale, line = inside.as_independent(*motion.states, as_Add=False)
        if not line.has(*motion.states) or line.has(*motion.region.facts.structure.controls):
            continue
        line = -line if motion.region.side(scale) == -1 else line
        state = next(state for state in motion.states if line.has(state))
        parts = linear_parts(line, state)
        if state in found or state in motion.floors or parts is None or parts[1].has(*motion.states):
            continue
        if not motion.region.proves(line, Sign.NONNEGATIVE):
            found[state] = line
    return found
