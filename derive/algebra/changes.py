"""Where two formulas differ: the smallest parts that would have to be exchanged."""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef


@dataclass(frozen=True)
class Change:
    """`role` is "term", "factor" or "part". A term that is missing on one side is 0 there, and a factor 1."""

    role: str
    old: sp.Basic
    new: sp.Basic


def changes(old: sp.Basic, new: sp.Basic, role: str = "part") -> Iterator[Change]:
    if old == new:
        return
    for kind, name in ((sp.Add, "term"), (sp.Mul, "factor")):
        if isinstance(old, sp.Expr) and isinstance(new, sp.Expr) and (isinstance(old, kind) or isinstance(new, kind)):
            before, after = set(kind.make_args(old)), set(kind.make_args(new))
            if kind is sp.Add and (pairs := _paired(before - after, after - before)):
                for pair in pairs:
                    yield from changes(*pair, name) if 0 not in pair else [Change(name, *pair)]
                return
            if before & after:
                gone, come = kind(*(before - after)), kind(*(after - before))
                shared = sp.Mul(*(before & after)) if kind is sp.Mul else sp.S.One
                for change in (
                    [Change(name, gone, come)] if kind.identity in (gone, come) else changes(gone, come, name)
                ):
                    # A term that comes or goes within brackets is given with the factor before them.
                    is_within = change.role == "term" and 0 in (change.old, change.new) and (gone.is_Add or come.is_Add)
                    yield Change("term", shared * change.old, shared * change.new) if is_within else change
                return
    is_alike = old.func == new.func and len(old.args) == len(new.args) and not (old.is_Add or old.is_Mul)
    if is_alike and any(a.args and a != b for a, b in zip(old.args, new.args, strict=True)) and role != "term":
        for pair in zip(old.args, new.args, strict=True):
            yield from changes(*pair)
    else:
        yield Change(role, old, new)


def _paired(gone: set[sp.Expr], come: set[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]]:
    """The terms of an equation, matched by the derivatives or integrals of the unknown that they hold."""
    groups: dict[frozenset[sp.Basic], list[sp.Expr]] = {}
    for side, terms in enumerate((gone, come)):
        for term in sp.ordered(terms):
            key = frozenset([sp.Integral] if term.has(sp.Integral) else term.atoms(sp.Derivative, AppliedUndef))
            groups.setdefault(key, [sp.S.Zero, sp.S.Zero])[side] += term
    return [(old, new) for old, new in groups.values()] if len(groups) > 1 else []


def size(expression: sp.Basic) -> int:
    return sum(1 for part in sp.preorder_traversal(expression) if not part.args)


def canonical(formula: sp.Basic) -> sp.Basic:
    """Each derivation makes its own variables of integration."""
    return formula.xreplace({dummy: sp.Symbol(f"_{dummy.name}") for dummy in formula.atoms(sp.Dummy)})
