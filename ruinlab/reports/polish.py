"""Make a formula fit for a paper: differences the right way round, and long repeated parts named."""

from collections import Counter
from collections.abc import Mapping

import sympy as sp

from derive.algebra.nodes import Implicit
from derive.errors import RuinlabError
from derive.model.facts import Facts

SHORTEST_NAMED = 7
LONG_FORMULA = 30


def oriented(expression: sp.Basic, facts: Facts) -> sp.Basic:
    """Each factor that is a sum turned to be positive at the model's values: (theta - eta), not -(eta - theta)."""
    if not expression.args or isinstance(expression, Implicit | sp.MatrixBase | sp.Derivative | sp.Subs | sp.Sum):
        return expression
    arguments = [oriented(argument, facts) for argument in expression.args]
    if expression.is_Pow and expression.exp.is_even and _is_negative_sum(arguments[0], facts):
        return (-arguments[0]) ** expression.exp
    if expression.is_Mul and expression.is_commutative:
        sign = 1
        for i, (base, power) in enumerate(factor.as_base_exp() for factor in list(arguments)):
            if power.is_odd and _is_negative_sum(base, facts):
                arguments[i], sign = (-base) ** power, -sign
        return sp.Mul(sign, *arguments)
    if arguments == list(expression.args):
        return expression
    lazy = isinstance(expression, sp.Rel | sp.Piecewise | sp.exp | sp.uppergamma | sp.And)
    return expression.func(*arguments, evaluate=False) if lazy else expression.func(*arguments)


def balanced(condition: sp.Basic) -> sp.Basic:
    """A comparison with zero, with its negative terms moved across: theta > eta, not eta - theta < 0."""
    if not (isinstance(condition, sp.Rel) and condition.rhs == 0):
        return condition
    terms = sp.Add.make_args(condition.lhs)
    negative = sp.Add(*(term for term in terms if term.could_extract_minus_sign()))
    turned = condition.func(condition.lhs - negative, -negative, evaluate=False)
    return turned.reversed if turned.lhs.is_number and not turned.rhs.is_number else turned


def _is_negative_sum(expression: sp.Basic, facts: Facts) -> bool:
    if not expression.is_Add or expression.has(sp.Integral):
        return False
    if all(term.could_extract_minus_sign() for term in expression.args):
        return True
    try:
        return any(term.could_extract_minus_sign() for term in expression.args) and facts.number(expression) < 0
    except RuinlabError:
        return False


class Abbreviations:
    """Names for long constants that recur within a formula. A name keeps its meaning throughout a document."""

    def __init__(self, facts: Facts) -> None:
        self._structure = facts.structure
        self.meanings: dict[sp.Symbol, sp.Expr] = {}

    def shorten(self, expression: sp.Basic, names: Mapping[sp.Symbol, sp.Expr]) -> sp.Basic:
        constants = {*self._structure.parameters, *names}
        while not expression.has(Implicit) and _size(expression) > LONG_FORMULA:
            counts = Counter(part for part in sp.preorder_traversal(expression) if part.is_Add or part.is_Pow)
            repeated = [
                p for p, n in counts.items() if n > 1 and p.free_symbols <= constants and _size(p) >= SHORTEST_NAMED
            ]
            if not repeated:
                break
            part = max(sp.ordered(repeated), key=_size)
            name = next((name for name, meaning in self.meanings.items() if meaning == part), None)
            name = name or self._structure.fresh(f"K_{len(self.meanings) + 1}")
            self.meanings[name], expression = part, expression.xreplace({part: name})
        return expression


def _size(expression: sp.Basic) -> int:
    return sum(1 for part in sp.preorder_traversal(expression) if part.is_Symbol)
