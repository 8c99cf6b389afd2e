"""SymPy to the model language, so that SymPy objects take the same road into a model as text does."""

import sympy as sp
from sympy.printing.str import StrPrinter


class LanguagePrinter(StrPrinter):
    """Writes what the parser reads."""

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Pi(self, _: sp.Expr) -> str:
        return "(4*atan(1))"

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Infinity(self, _: sp.Expr) -> str:
        return "inf"

    def _print_NegativeInfinity(self, _: sp.Expr) -> str:
        return "-inf"

    def _lower_case(self, call: sp.Expr) -> str:
        return f"{type(call).__name__.lower()}({self.stringify(call.args, ', ')})"

    _print_Abs = _print_Min = _print_Max = _lower_case

    def _print_Relational(self, relation: sp.Rel) -> str:
        return f"{self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)}"

    def _print_And(self, conjunction: sp.And) -> str:
        return " and ".join(self._print(part) for part in conjunction.args)

    def _print_Or(self, disjunction: sp.Or) -> str:
        return "(" + " or ".join(self._print(part) for part in disjunction.args) + ")"

    def _print_Piecewise(self, piecewise: sp.Piecewise) -> str:
        pieces = [
            self._print(piece) if condition is sp.true else f"{self._print(piece)} if {self._print(condition)}"
            for piece, condition in piecewise.args
        ]
        return "(" + " else ".join(pieces) + ")"


def unparse(expression: sp.Basic) -> str:
    return LanguagePrinter().doprint(expression)
