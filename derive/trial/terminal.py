"""The coefficients' values at the horizon, from matching the trial solution with the payoff."""

from collections.abc import Iterator, Sequence

import sympy as sp

from derive.algebra.monomials import Expander, Monomial, isolated, product_of
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.language.unparse import unparse
from derive.model.facts import Facts
from derive.trial.forms import positive_states

Values = dict[sp.Symbol, sp.Expr]


def terminal_values(
    facts: Facts, matches: Sequence[tuple[sp.Symbol, sp.Expr, sp.Expr]], unknowns: Sequence[sp.Symbol]
) -> Values:
    """Each match is a surplus, a trial and its payoff.

    Exponents and the insides of powers are matched first, and then the terms' coefficients.
    """
    values, surpluses = Values(), [x for x, _, _ in matches]
    expander = Expander(facts.structure.continuous, [*surpluses, *positive_states(facts)], facts.vanishes)
    pairs = [(trial, payoff) for _, trial, payoff in matches]
    _solve([gap for match in matches for gap in _inner_gaps(expander, *match)], unknowns, values)
    gaps = [gap for trial, payoff in pairs for gap in expander.terms(trial.xreplace(values) - payoff).values()]
    _solve(gaps, unknowns, values)
    # What the payoff leaves open is the worth of a future income, and none is left at the horizon.
    values = {unknown: values.get(unknown, sp.S.Zero) for unknown in unknowns}
    for trial, payoff in pairs:
        if expander.terms(_without_zero_powers(facts, trial, values).xreplace(values) - payoff):
            raise NoClosedFormError(f"at the horizon the trial solution cannot equal the payoff {unparse(payoff)}.")
    return values


def _without_zero_powers(facts: Facts, trial: sp.Expr, values: Values) -> sp.Expr:
    """SymPy does not know that 0^gamma is 0."""
    powers = [power for power in trial.atoms(sp.Pow) if values.get(power.base) == 0 and facts.holds(power.exp > 0)]
    return trial.xreplace(dict.fromkeys(powers, sp.S.Zero))


def _leading(expander: Expander, x: sp.Symbol, expression: sp.Expr) -> dict[sp.Expr, sp.Expr] | None:
    """The factors of the term in which the surplus has its highest power."""

    def degree(factors: Monomial) -> float:
        return float(power) if (power := dict(factors).get(x, sp.oo)).is_Number else float("inf")

    having = [factors for factors in expander.terms(expression) if product_of(factors).has(x)]
    return dict(max(having, key=degree)) if having else None


def _inner_gaps(expander: Expander, x: sp.Symbol, trial: sp.Expr, payoff: sp.Expr) -> Iterator[sp.Expr]:
    ours, theirs = _leading(expander, x, trial), _leading(expander, x, payoff)
    if ours is None or theirs is None:
        return
    our_base, their_base = (next(b for b in sp.ordered(factors) if b.has(x)) for factors in (ours, theirs))
    if our_base != their_base and isinstance(our_base, sp.log) == isinstance(their_base, sp.log):
        ours[their_base] = ours.pop(our_base)
        insides = (base.args[0] if isinstance(base, sp.log) else base for base in (our_base, their_base))
        yield from expander.terms(next(insides) - next(insides)).values()
    for base in sp.ordered({*ours, *theirs}):
        yield ours.get(base, sp.S.Zero) - theirs.get(base, sp.S.Zero)


def _solve(gaps: list[sp.Expr], unknowns: Sequence[sp.Symbol], values: Values) -> None:
    """A gap with one unknown gives it, which may leave one in another. Linear gaps have one root, and go first."""
    for _ in unknowns:
        found = []
        for gap in (gap.xreplace(values) for gap in gaps):
            if len(open_ones := [unknown for unknown in unknowns if gap.has(unknown)]) == 1:
                if (root := isolated(gap, sp.S.Zero, unknown := open_ones[0])) is not None:
                    found.append((gap.diff(unknown).has(unknown), unknown, root))
        if found:
            _, unknown, root = min(found, key=lambda entry: entry[0])
            values[unknown] = tidy(root)
