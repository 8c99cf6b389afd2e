"""Ruin under a Markov regime, with coefficients that are constant within each regime.

On h_k exp(-r x) the equations give a matrix F(r) times h. The adjustment coefficient is the positive r at which its
largest eigenvalue vanishes. Where a claim's transform is rational, the mean value after the claim solves a linear ODE.
With those means as further unknowns the system is y' = M y, and the value is its solution that decays.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import sympy as sp

from derive.algebra.flows import Decaying, LargestEigenvalue
from derive.algebra.linear import linear_split
from derive.algebra.nodes import Entry, Inverse, NamedMatrix, Root
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.closed.pasting.claims import jump_transform
from derive.equations.building import is_ruin_at_zero, system_of
from derive.equations.system import Equation
from derive.errors import UnsupportedError
from derive.model.expect import expectation
from derive.model.facts import Facts, Guard, remembered
from derive.model.roots import is_rational_in
from derive.process.surplus import Jump, Surplus, loss_of
from derive.process.terms import Coupling, Derivative, JumpIntegral, Term, Trial
from derive.record.regimes import by_regime
from derive.record.steps import Record, Section, equation
from derive.verification.candidate import Candidate, Piece
from derive.verification.findings import NotTheValueError
from derive.verification.prover import verify

MOST_UNKNOWNS = 40


@dataclass(frozen=True)
class RegimeRuin:
    section: Section
    # One for each regime, or else the reason why there are none.
    values: tuple[sp.Expr, ...] = ()
    reason: str = ""
    notes: tuple[str, ...] = ()


def _losses(facts: Facts, one: Equation) -> list[Jump]:
    jumps = (term for term in one.terms if isinstance(term, JumpIntegral))
    return [Jump(jump.rate, -change) for jump in jumps if (change := dict(jump.moves).get(facts.structure.state))]


def _is_constant(term: Term, x: sp.Symbol) -> bool:
    if isinstance(term, JumpIntegral):
        return not sp.Tuple(term.rate, *(change for _, change in term.moves)).has(x)
    return isinstance(term, Derivative | Coupling) and not term.coefficient.has(x)


@remembered
def regime_ruin(facts: Facts) -> RegimeRuin:
    record, system = Record(facts, "Ruin under the regimes"), system_of(facts)
    names = ["adjustment_coefficient", "value"]
    try:
        if not all(_is_constant(term, system.states[0]) for one in system.equations for term in one.terms):
            raise NoClosedFormError("the coefficients depend on the surplus.")
        if not is_ruin_at_zero(facts):
            raise NoClosedFormError("ruin is not the surplus falling below zero.")
        if _is_certain(record):
            _publish(record, ones := [sp.S.One] * len(system.equations), is_certain=True)
            note = "ruin is certain, as the surplus has no positive drift in the long run."
            return RegimeRuin(record.refuse(note, names[0]), tuple(ones), notes=(note,))
        try:
            _adjustment(record)
        except (NoClosedFormError, UnsupportedError) as reason:
            record.refuse(str(reason), names[0])
        _publish(record, values := _by_modes(record))
    except (NoClosedFormError, NotTheValueError, UnsupportedError) as reason:
        missing = [name for name in names if name not in record.section.refusals]
        return RegimeRuin(record.refuse(f"there is no closed form: {reason}", *missing), reason=str(reason))
    return RegimeRuin(record.section, tuple(values))


def _publish(record: Record, values: list[sp.Expr], is_certain: bool = False) -> None:
    piece = Piece(sp.S.Zero, sp.oo, tuple(values), ({},) * len(values))
    candidate = Candidate(record.facts.structure.state, (piece,), is_ruin_certain=is_certain)
    value = by_regime(record.facts, values)
    verify(record, candidate, equation(sp.Symbol("V"), value.expr))
    record.result("value", value)


def _applied(facts: Facts, shape: sp.Expr) -> list[list[sp.Expr]]:
    """The matrix of the equations at zero, on a multiple of the shape in each regime."""
    system, x = system_of(facts), facts.structure.state
    weights = sp.symbols(f"_h:{len(system.equations)}")
    rows = []
    for view, one in zip(facts.regimes(), system.equations, strict=True):
        trial = system.trial(one, [h * shape for h in weights], lambda after: expectation(view, after.subs(x, 0)))  # noqa: B023
        parts = linear_split(one.applied(trial).subs(x, 0), weights) or {}
        rows.append([tidy(parts.get(h, sp.S.Zero)) for h in weights])
    return rows


def _is_certain(record: Record) -> bool:
    """By the mean drift under the chain's stationary law. A discount leaves nothing certain."""
    facts, x = record.facts, record.facts.structure.state
    generator = _applied(facts, sp.S.One)
    if not all(facts.vanishes(tidy(sum(row))) for row in generator):
        return False
    drifts = [tidy(sum(row)) for row in _applied(facts, x)]
    if any(drift.has(sp.oo, -sp.oo) for drift in drifts):
        raise NoClosedFormError("a claim has no finite mean.")
    # The stationary law solves the balance equations, with one of them replaced by its sum being 1.
    balance = [[sp.S.One] * len(drifts), *list(zip(*generator, strict=True))[1:]]
    first = [[sp.Integer(k == 0)] for k in range(len(drifts))]
    if len(drifts) <= 3:
        matrix = sp.Matrix(balance)
        mean = tidy((sp.Matrix([drifts]) * matrix.adjugate() * sp.Matrix(first))[0]) / tidy(matrix.det())
    else:
        mean = Entry(
            0,
            NamedMatrix.of("drifts", [drifts]),
            Inverse(NamedMatrix.of("balance", balance)),
            NamedMatrix.of("e", first),
        )
    if mean.has(sp.nan, sp.zoo) or (profit := facts.truth(sp.Gt(mean, 0, evaluate=False))) is None:
        raise NoClosedFormError("the regimes have more than one stationary law.")
    note = "The mean drift in each regime, claims included, under the stationary law of the regimes."
    record.result("net_profit", record.step("Net profit", sp.Tuple(*drifts), sp.Gt(mean, 0, evaluate=False), note))
    return not profit


def _adjustment(record: Record) -> None:
    facts, system, r = record.facts, system_of(record.facts), record.unused("r")
    pairs = zip(facts.regimes(), system.equations, strict=True)
    limits = [loss_of(view, jump).mgf_limit(view) for view, one in pairs for jump in _losses(view, one)]
    limit = min(limits, key=facts.number, default=sp.oo)
    for other in limits:
        facts.truth(limit <= other)
    if limit == 0:
        raise NoClosedFormError("a claim has a heavy tail, so it has no exponential moment.")
    rows = _applied(facts, sp.exp(-r * facts.structure.state))
    matrix = NamedMatrix.of(facts.structure.fresh_name("F", "K"), rows)
    shown = equation(sp.Symbol(str(matrix)), sp.ImmutableMatrix(rows))
    note = f"The equations applied to exp(-{r} {facts.structure.state}), with a weight for each regime."
    record.step("Lundberg's matrix", sp.Tuple(), shown, note)
    record.result("lundberg_matrix", sp.Tuple(shown))
    root = Root(sp.Lambda(r, LargestEigenvalue(matrix)), sp.S.Zero, limit)
    if not facts.holds(Guard(sp.Gt(root, 0, evaluate=False))):
        raise NoClosedFormError("the largest eigenvalue of Lundberg's matrix has no positive root.")
    note = "The probability of ruin decays at this rate."
    record.step("Adjustment coefficient", shown, equation(sp.Symbol("R"), root), note)
    record.result("adjustment_coefficient", root)


class _FirstOrder:
    """The unknowns of y' = M y, each with its derivative, and the values of some at zero."""

    def __init__(self, facts: Facts) -> None:
        self._system, self._x, self._fresh = system_of(facts), facts.structure.state, facts.structure.fresh
        self.values = [self._fresh(str(one.unknown.func)) for one in self._system.equations]
        self.slopes: dict[sp.Symbol, sp.Expr] = dict.fromkeys(self.values, sp.S.Zero)
        self.at_zero: dict[sp.Symbol, sp.Expr] = {}
        self._means: dict[tuple[int, sp.Expr], sp.Symbol] = {}
        for view, one, value in zip(facts.regimes(), self._system.equations, self.values, strict=True):
            self._add_regime(view, one, value)

    def _add_regime(self, facts: Facts, one: Equation, value: sp.Symbol) -> None:
        first, second, x = sp.Symbol(f"{value}'"), sp.Symbol(f"{value}''"), self._x
        local = value + first * x + second * x**2 / 2
        applied = one.applied(Trial(local, lambda after: after, partial(self._mean_after, facts, one))).subs(x, 0)
        parts = linear_split(applied, [first, second]) or {}
        diffusion, drift, rest = (parts.get(key, sp.S.Zero) for key in (second, first, sp.S.One))
        if diffusion != 0:
            self.slopes |= {value: first, first: -(drift * first + rest) / diffusion}
        elif facts.vanishes(drift):
            raise NoClosedFormError("in one regime the surplus stands still between jumps.")
        else:
            self.slopes[value] = -rest / drift
        # Ruin is immediate from zero, unless the surplus rises from there.
        if diffusion != 0 or facts.holds(drift < 0):
            self.at_zero[value] = sp.S.One

    def _mean_after(self, facts: Facts, one: Equation, states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        target, loss = self._system.regime_after(one, states), self._x - states.get(self._x, self._x)
        if loss == 0:
            return self.values[target]
        transform = jump_transform(
            facts, Surplus(self._x, sp.S.Zero, sp.S.Zero, (Jump(sp.S.One, loss),)), s := sp.Symbol("_s")
        )
        if transform is None or not is_rational_in(transform := transform + 1, s):
            raise NoClosedFormError("the exact value needs claims of phase type, kept in a fixed proportion.")
        if (target, transform) not in self._means:
            self._means[target, transform] = self._add_mean(self.values[target], transform, s)
        return self._means[target, transform]

    def _add_mean(self, value: sp.Symbol, transform: sp.Expr, s: sp.Symbol) -> sp.Symbol:
        """The mean after a claim is the value passed through a filter with this transform, in companion form."""
        top, bottom = sp.fraction(sp.cancel(transform))
        lead, *feedback = sp.Poly(bottom, s).all_coeffs()
        forcing = sp.Poly(top, s).all_coeffs()
        forcing = [0] * (len(feedback) - len(forcing)) + forcing
        if len(forcing) > len(feedback) or len(self.slopes) + len(feedback) > MOST_UNKNOWNS:
            raise NoClosedFormError(f"the claims have an atom at zero, or over {MOST_UNKNOWNS} phases in all.")
        names = [self._fresh(f"J{len(self._means) + 1}" + (f"p{k}" if k else "")) for k in range(len(feedback))]
        start = sp.S.One
        for name, following, back, force in zip(names, [*names[1:], 0], feedback, forcing, strict=True):
            self.slopes[name] = following + tidy(force / lead) * value - tidy(back / lead) * names[0]
            # Below zero the value is 1, so the filter is at rest at zero.
            self.at_zero[name], start = start, tidy((back - force) / lead)
        return names[0]


def _by_modes(record: Record) -> list[sp.Expr]:
    facts, x = record.facts, record.facts.structure.state
    found = _FirstOrder(facts)
    unknowns = list(found.slopes)
    splits = (linear_split(slope, unknowns) or {} for slope in found.slopes.values())
    rows = [[tidy(split.get(unknown, sp.S.Zero)) for unknown in unknowns] for split in splits]
    matrix = NamedMatrix.of(facts.structure.fresh_name("M", "Q"), rows)
    shown = sp.Tuple(
        equation(sp.Symbol("y"), sp.ImmutableMatrix(unknowns)),
        equation(sp.Symbol(str(matrix)), sp.ImmutableMatrix(rows)),
        *(equation(sp.Symbol(f"{unknown}(0)"), value) for unknown, value in found.at_zero.items()),
    )
    note = f"Each J is the mean value after a claim, with its phases. Together the unknowns y solve y' = {matrix} y."
    record.step("A first-order system", sp.Tuple(), shown, note)
    places, starts = sp.Tuple(*map(unknowns.index, found.at_zero)), sp.Tuple(*found.at_zero.values())
    values = [Decaying(k, matrix, places, starts, x) for k in range(len(found.values))]
    if not places:
        values = [sp.S.Zero] * len(values)
    elif facts.truth(Guard(sp.Ge(values[0].xreplace({x: 0}), -1, evaluate=False))) is None:
        raise NoClosedFormError("the decaying modes are not as many as the conditions at zero.")
    note = "The weights w(r) are eigenvectors, scaled so that the values at zero are met."
    record.step("Decaying modes", shown, sp.Tuple(*map(equation, found.values, values)), note)
    return values
