"""One formula as plain text or as LaTeX, written as a paper would write it."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer

from derive.language.unparse import LanguagePrinter
from derive.model.model import Model
from derive.model.structure import TIME
from derive.record.steps import Extremum, Where

# Each sign is followed by its LaTeX.
_SIGNS = r"""≤\leq ≥\geq ≠\neq ≈\approx ±\pm ×\times ·\cdot ∞\infty →\to ∈\in ∑\sum ∫\int √\surd ∂\partial
    −\mathord{-} °\mathord{^\circ} ²\mathord{^2} ³\mathord{^3}"""
_TEX_SPECIALS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "—": "---",
    "’": "'",
    "‘": "`",
    "“": "``",
    "”": "''",
    "\xa0": "~",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    **{entry[0]: rf"\ensuremath{{{entry[1:]}}}" for entry in _SIGNS.split()},
}
_NOT_IN_T1 = "ĦħĸĿŀŉŦŧ"
LONGEST_SUPERSCRIPT = 6
_GREEK = greek_letters_set | {"varphi", "varepsilon", "vartheta", "varrho", "varsigma"}
_NAME = re.compile(r"(?P<base>.+?)(?P<subscript>\d+|\d*_.+?)?(?:\^(?P<superscript>\w+))?(?P<suffix>'*\(0\))?")


def decimal(number: sp.Expr) -> str | None:
    """A fraction with a long denominator as the decimal that it exactly is, if it is one."""
    if not number.is_Rational or number.q < 200 or 10**20 % number.q or abs(number) < 1e-4:
        return None
    return f"{Decimal(number.p) / number.q:f}"


def arguments_and_body(formula: sp.Basic) -> tuple[tuple[sp.Symbol, ...], sp.Basic]:
    """What is not a function has no arguments, and is its own body."""
    return (formula.variables, formula.expr) if isinstance(formula, sp.Lambda) else ((), formula)


def _primed(derivative: sp.Basic) -> tuple[AppliedUndef, str, str, tuple[sp.Expr, ...]] | None:
    """An unknown function's derivative as the function, its primes, its subscript and its arguments."""
    point = dict(zip(derivative.variables, derivative.point, strict=True)) if isinstance(derivative, sp.Subs) else {}
    derivative = derivative.expr if point else derivative
    if not (isinstance(derivative, sp.Derivative) and isinstance(function := derivative.expr, AppliedUndef)):
        return None
    arguments = tuple(point.get(argument, argument) for argument in function.args)
    if len(arguments) == 1:
        return function, "'" * derivative.derivative_count, "", arguments
    if function.args[1:] == (TIME,):
        own = function.args[0].name if type(function.args[0]) is sp.Symbol and len(function.args[0].name) == 1 else "x"
        letters = "".join("t" if variable == TIME else own for variable in derivative.variables)
    else:
        # After a jump, SymPy differentiates in a dummy that stands for the moved state.
        variables = sorted(derivative.variables, key=function.args.index)
        names = [str(function.args.index(v) + 1) if isinstance(v, sp.Dummy) else v.name for v in variables]
        letters = ("" if max(map(len, names)) == 1 else ",").join(names)
    return function, "", letters, arguments


class _AsInPapers(Printer):
    """What text and LaTeX have in common: the order of terms, and decimals."""

    # The sign between a decimal and what it multiplies.
    times: str

    def _as_ordered_terms(self, expression: sp.Expr, order: Any = None) -> list[sp.Expr]:
        """x - s rather than -s + x."""
        terms = super()._as_ordered_terms(expression, order)
        first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
        return [first, *(term for term in terms if term is not first)]

    def _print_Rational(self, number: sp.Rational) -> str:
        return decimal(number) or super()._print_Rational(number)

    def _print_Mul(self, product: sp.Mul) -> str:
        factor, rest = product.as_coeff_Mul()
        if shown := decimal(factor):
            return shown + self.times + self.parenthesize(rest, PRECEDENCE["Mul"], True)
        return super()._print_Mul(product)


class TextPrinter(_AsInPapers, LanguagePrinter):
    times = "*"

    def _print_Relational(self, relation: sp.Rel) -> str:
        return super()._print_Relational(relation).replace(" == ", " = ")

    def _print_Function(self, function: sp.Function) -> str:
        return super()._print_Function(function) if function.args else function.name

    def _print_Pi(self, _: sp.Expr) -> str:
        return "π"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return symbol.name

    def _print_Where(self, where: Where) -> str:
        return f"{self._print(where.args[0])}  for {self._print(where.args[1])}"

    def _print_Extremum(self, best: Extremum) -> str:
        return f"{best.args[0]} over {self.stringify(best.args[1], ', ')} of [{self._print(best.args[2])}]"

    def _print_Derivative(self, derivative: sp.Derivative | sp.Subs) -> str:
        if (primed := _primed(derivative)) is None:
            return getattr(super(), f"_print_{type(derivative).__name__}")(derivative)
        function, primes, letters, arguments = primed
        return f"{function.name}{primes}{'_' * bool(letters)}{letters}({self.stringify(arguments, ', ')})"

    _print_Subs = _print_Derivative

    def _print_MatrixBase(self, matrix: sp.MatrixBase) -> str:
        return self._print(matrix.tolist())

    def _print_Integral(self, integral: sp.Integral) -> str:
        ranges = ", ".join("{} from {} to {}".format(*map(self._print, limit)) for limit in integral.limits)
        return f"integral({self._print(integral.function)}, {ranges})"


def text(expression: sp.Basic) -> str:
    return TextPrinter().doprint(expression).replace("**", "^")


def single_spaced(words: str) -> str:
    """On one line, and without the control characters that a terminal would obey. A no-break space stays."""
    kept = (c if c.isprintable() or c == "\xa0" else " " * c.isspace() for c in words)
    return re.sub(" +", " ", "".join(kept)).strip()


def is_greek(word: str) -> bool:
    return _greek(word) is not None


def tex_text(words: str) -> str:
    """Words that LaTeX must take as words, whatever they hold."""

    def escaped(character: str) -> str:
        if character in _TEX_SPECIALS or character.isascii() and character.isprintable():
            return _TEX_SPECIALS.get(character, character)
        if greek := _greek(character):
            return rf"\ensuremath{{{greek}}}"
        is_latin = character.isalpha() and 0xC0 <= ord(character) <= 0x17E and character not in _NOT_IN_T1
        return character if is_latin else f"[U+{ord(character):04X}]"

    return "".join(map(escaped, single_spaced(unicodedata.normalize("NFC", words))))


def _greek(word: str) -> str | None:
    if len(word) == 1 and (match := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))):
        word = match[2].replace("LAMDA", "LAMBDA").lower()
        word = word.capitalize() if match[1] == "CAPITAL" else word
    if word in _GREEK or word.lower() in greek_letters_set and word.istitle():
        return tex_greek_dictionary.get(word, "\\" + word)
    return None


def tex_name(name: str) -> str:
    """sigma1 with its Greek letter and subscript. SymPy's own rules would read 'local' as a calligraphic 'lo'."""

    def word(part: str) -> str:
        if part.isascii() and (len(part) == 1 and part.isalpha() or part.isdigit()):
            return part
        return _greek(part) or (
            rf"\mathit{{{part}}}" if part.isascii() and part.isalnum() else rf"\text{{{tex_text(part)}}}"
        )

    parts = _NAME.fullmatch(name)
    assert parts is not None
    written = word(parts["base"])
    if parts["subscript"]:
        written += "_{" + ",".join(word(part) for part in parts["subscript"].split("_") if part) + "}"
    return written + (f"^{{{word(parts['superscript'])}}}" if parts["superscript"] else "") + (parts["suffix"] or "")


@dataclass(frozen=True)
class Notation:
    """The models' own names, which tell the differential dN from a parameter of that name, and their own LaTeX."""

    declared: frozenset[str] = frozenset()
    own: Mapping[str, str] = field(default_factory=dict)

    def name(self, name: str) -> str:
        # In braces, so that it can take an index or a power.
        return f"{{{self.own[name]}}}" if name in self.own else tex_name(name)


def notation_of(*models: Model) -> Notation:
    declared = frozenset().union(*(model.facts().structure.names for model in models))
    return Notation(declared, {name: latex for model in models for name, latex in model.document.latex})


class TexPrinter(_AsInPapers, LatexPrinter):
    times = r" \, "

    def __init__(self, notation: Notation) -> None:
        super().__init__({"ln_notation": True})
        self.declared, self._name = notation.declared, notation.name

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        name = symbol.name
        if name not in self.declared and name[0] == "d" and (name[1:] in self.declared or name.startswith("dW")):
            return rf"\,\mathrm{{d}}{self._name(name[1:])}"
        return self._name(name)

    _print_Dummy = _print_Symbol

    def _function_name(self, function: AppliedUndef) -> str:
        return self._name(function.name).replace(r"\mathit{Fbar}", r"\bar{F}").replace(r"\mathit{A", r"\mathcal{A}{", 1)

    def _print_AppliedUndef(self, function: AppliedUndef, exp: str | None = None) -> str:
        written = rf"{self._function_name(function)}\!\left({', '.join(map(self._print, function.args))}\right)"
        written = written if function.args else self._function_name(function).replace(r"\mathit", "")
        return written if exp is None else f"{written}^{{{exp}}}"

    def _print_Function(self, function: sp.Function, exp: str | None = None) -> str:
        printer = self._print_AppliedUndef if isinstance(function, AppliedUndef) else super()._print_Function
        return printer(function, exp)

    def _print_ExpBase(self, power: sp.exp, exp: str | None = None) -> str:
        if sp.count_ops(power) <= LONGEST_SUPERSCRIPT:
            return super()._print_ExpBase(power, exp)
        return self._do_exponent(rf"\exp\left({self._print(power.args[0])}\right)", exp)

    def _print_Where(self, where: Where) -> str:
        return rf"{self._print(where.args[0])} \quad \text{{for }} {self._print(where.args[1])}"

    def _print_And(self, conjunction: sp.And) -> str:
        return r" \text{ and } ".join(
            self.parenthesize(part, PRECEDENCE["And"], strict=True) for part in conjunction.args
        )

    def _print_Extremum(self, best: Extremum) -> str:
        controls = [self._print(control) for control in best.args[1]]
        listed = ", ".join(controls if len(controls) < 5 else [*controls[:2], r"\dots", controls[-1]])
        return rf"\{best.args[0]}_{{{listed}}} \left\{{{self._print(best.args[2])}\right\}}"

    def _print_Derivative(self, derivative: sp.Derivative | sp.Subs) -> str:
        if (primed := _primed(derivative)) is None:
            return getattr(super(), f"_print_{type(derivative).__name__}")(derivative)
        function, primes, letters, arguments = primed
        name = self._function_name(function)
        # LaTeX refuses a second subscript.
        name = f"{{{name}}}" if letters and "_" in name else name
        return f"{name}{primes or f'_{{{letters}}}'}({', '.join(map(self._print, arguments))})"

    _print_Subs = _print_Derivative


def tex(expression: sp.Basic, notation: Notation | None = None) -> str:
    return TexPrinter(notation or Notation()).doprint(expression)


def markdown_text(words: str) -> str:
    return re.sub(r"([\\`*_\[\]<>$#|&~!])", r"\\\1", single_spaced(words))
