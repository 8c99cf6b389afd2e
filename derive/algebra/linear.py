"""Read off a linear expression's coefficients, and which unknowns are tied together, without any algebra."""

from collections.abc import Callable, Collection, Iterable

import sympy as sp


def linear_split(expression: sp.Expr, unknowns: Iterable[sp.Symbol]) -> dict[sp.Expr, sp.Expr] | None:
    """Each unknown's coefficient, and the rest under the key 1. None if the expression is not linear in them."""
    unknowns = set(unknowns)

    def split(part: sp.Expr) -> dict[sp.Expr, sp.Expr] | None:
        if part in unknowns:
            return {part: sp.S.One}
        if not part.free_symbols & unknowns:
            return {sp.S.One: part}
        if part.is_Mul:
            varying, *others = sorted(part.args, key=lambda factor: not factor.free_symbols & unknowns)
            if (constant := sp.Mul(*others)).free_symbols & unknowns or (inner := split(varying)) is None:
                return None
            return {key: constant * coefficient for key, coefficient in inner.items()}
        if isinstance(part, sp.Piecewise) and not any(test.free_symbols & unknowns for _, test in part.args):
            return combined([piece for piece, _ in part.args], [test for _, test in part.args])
        return combined(part.args, None) if part.is_Add else None

    def combined(parts: Iterable[sp.Expr], tests: list[sp.Basic] | None) -> dict[sp.Expr, sp.Expr] | None:
        splits = []
        for part in parts:
            if (inner := split(part)) is None:
                return None
            splits.append(inner)
        keys = dict.fromkeys(key for inner in splits for key in inner)
        columns = {key: [inner.get(key, sp.S.Zero) for inner in splits] for key in keys}
        if tests is None:
            return {key: sp.Add(*column) for key, column in columns.items()}
        return {key: sp.Piecewise(*zip(column, tests, strict=True)) for key, column in columns.items()}

    return split(expression)


def reached(
    sources: Iterable[sp.Symbol], candidates: Collection[sp.Symbol], leads_to: Callable[[sp.Symbol, sp.Symbol], bool]
) -> list[sp.Symbol]:
    """The sources, and then the unknowns of a system to which they lead, directly or through others."""
    found = list(sources)
    for source in found:
        found += [other for other in candidates if other not in found and leads_to(source, other)]
    return found
