"""Text to SymPy, by a whitelist over Python's syntax tree. Nothing is ever evaluated as Python."""

import ast
import keyword
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import Any

import sympy as sp

from derive.algebra.exact import apply, exact
from derive.errors import RuinlabError, shortened, unknown
from derive.language.arrays import ARRAY_FUNCTIONS, entries, entrywise, is_array, product, stacked

LONGEST_TEXT = 20_000
DEEPEST_NESTING = 50
LARGEST_POWER = 1000

# name: (function, least and most arguments)
FUNCTIONS: dict[str, tuple[Callable[..., sp.Expr], int, int]] = {
    **{
        name: (getattr(sp, name), 1, 1)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf", "erfc")
    },
    "ln": (sp.log, 1, 1),
    "abs": (lambda value: sp.Max(value, -value), 1, 1),
    "min": (sp.Min, 2, 10),
    "max": (sp.Max, 2, 10),
}

_COMPARISONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge, ast.Eq: sp.Eq, ast.NotEq: sp.Ne}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: partial(entrywise, operator.add),
    ast.Sub: partial(entrywise, operator.sub),
    ast.Mult: partial(entrywise, operator.mul),
    ast.Div: partial(entrywise, operator.truediv),
    ast.MatMult: product,
}
_TYPOGRAPHY = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
SYNTAX_WORDS = frozenset({"if", "else", "and", "or", "not"})
_STRING = re.compile(r"""('[^']*'|"[^"]*")""")
_KEYWORD = re.compile(rf"\b({'|'.join(sorted(set(keyword.kwlist) - SYNTAX_WORDS))})\b")


def canonical_name(name: str) -> str:
    """The one spelling of a name: `lambda_` stands for `lambda`, and Unicode is normalised as Python does it."""
    name = unicodedata.normalize("NFKC", name).strip()
    return name[:-1] if name.endswith("_") and keyword.iskeyword(name[:-1]) else name


@dataclass(frozen=True)
class Call:
    """A constructor such as `Lomax(shape=3, scale=2)`. Arguments are expressions, strings, tuples or Calls."""

    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Scope:
    """What the names in a text mean."""

    symbol: Callable[[str], Any]
    # Functions beyond FUNCTIONS. Their arguments may be expressions or conditions.
    functions: Mapping[str, Callable[..., sp.Expr]] = field(default_factory=dict)
    # What a decimal's text stands for, if not for the exact number.
    decimal: Callable[[str], sp.Expr] | None = None
    # The values of each finite-valued state, which may serve as an index.
    indices: Mapping[sp.Symbol, tuple[sp.Expr, ...]] = field(default_factory=dict)
    # Makes a function of a name that is none of the known ones; None if the name cannot be one.
    unknown_function: Callable[[str], Callable[..., sp.Expr] | None] | None = None


def parse_expression(text: str, scope: Scope) -> sp.Expr:
    reader = _Reader(text, scope)
    return reader.expression(reader.tree)


def parse_array(text: str, scope: Scope) -> Any:
    """An expression, or a vector or matrix of them as a NumPy array."""
    reader = _Reader(text, scope)
    return reader.array(reader.tree)


def parse_condition(text: str, scope: Scope) -> sp.Basic:
    reader = _Reader(text, scope)
    return reader.condition(reader.tree)


def parse_statement(text: str, scope: Scope) -> sp.Basic:
    """An expression or a condition. Comparisons stay as they were written, even those that SymPy could decide."""
    reader = _Reader(text, scope)
    return reader.statement(reader.tree)


def parse_call(text: str, scope: Scope) -> Call:
    reader = _Reader(text, scope)
    return reader.constructor(reader.tree)


def mentions_names(text: str) -> bool:
    """Whether the text names anything other than the built-in functions."""
    tree = _Reader(text, Scope(sp.Symbol)).tree
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    return any(not (id(node) in called and node.id in FUNCTIONS | ARRAY_FUNCTIONS) for node in names)


def _as_python(text: str) -> str:
    parts = _STRING.split(text)
    parts[::2] = [_KEYWORD.sub(r"\1_", re.sub(r"\s+", " ", code.translate(_TYPOGRAPHY))) for code in parts[::2]]
    parts[1::2] = [string.replace("\\", "\\\\") for string in parts[1::2]]
    return "".join(parts).strip()


class _Reader:
    def __init__(self, text: str, scope: Scope) -> None:
        if len(text) > LONGEST_TEXT:
            raise RuinlabError(f"the expression has {len(text):,} characters; the limit is {LONGEST_TEXT:,}.")
        self.scope, self.depth = scope, 0
        source = _as_python(text)
        if "#" in "".join(_STRING.split(source)[::2]):
            raise RuinlabError("an expression cannot hold a # comment; put it outside the quotes.")
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(source, mode="eval").body
            self.source = source.encode()
        except (SyntaxError, ValueError):
            raise RuinlabError(
                f"cannot read '{shortened(text)}'. "
                + (
                    "Write a percentage as a fraction: 0.05."
                    if "%" in text
                    else "Check the parentheses, and write * between factors."
                )
            ) from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None

    def _too_deep(self) -> RuinlabError:
        return RuinlabError(f"the expression is nested too deeply; the limit is {DEEPEST_NESTING} levels.")

    def _text(self, node: ast.expr) -> str:
        return self.source[node.col_offset : node.end_col_offset].decode(errors="replace")

    def _nested(self, read: Callable[[ast.expr], Any], node: ast.expr) -> Any:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            raise self._too_deep()
        result = read(node)
        self.depth -= 1
        return result

    def expression(self, node: ast.expr) -> sp.Expr:
        if is_array(result := self.array(node)):
            raise RuinlabError(
                f"'{shortened(self._text(node))}' is a vector or a matrix; use @ or sum to make it one number."
            )
        return result

    def array(self, node: ast.expr) -> Any:
        result = self._nested(self._array, node)
        for entry in entries(result):
            if entry is sp.nan or entry is sp.zoo or (entry.is_number and entry.is_extended_real is False):
                raise RuinlabError(f"'{shortened(self._text(node))}' is not a real number.")
        return result

    def _array(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float()):
                return self._number(node)
            case ast.Name(id=name):
                return self.scope.symbol(canonical_name(name))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self.array(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                base, exponent = self.array(left), self.expression(right)
                if exponent.is_number and abs(exponent) > LARGEST_POWER:
                    raise RuinlabError(
                        f"the power in '{shortened(self._text(node))}' is above the limit, {LARGEST_POWER}."
                    )
                return entrywise(partial(apply, sp.Pow), base, exponent)
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return self._chain(node)
            case ast.List(elts=items):
                return stacked([self.array(item) for item in items])
            case ast.Subscript(value=whole, slice=index):
                return self._entry(node, self.array(whole), self.expression(index))
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return sp.Piecewise((self.expression(body), self.condition(test)), (self.expression(otherwise), True))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
                return self._function(name, arguments, keywords)
        raise RuinlabError(
            f"'{shortened(self._text(node))}' is not allowed here. "
            "An expression holds numbers, names, + - * / ^, functions, and 'a if condition else b'."
        )

    def _entry(self, node: ast.expr, whole: Any, index: sp.Expr) -> Any:
        written = shortened(self._text(node))
        if not is_array(whole):
            raise RuinlabError(f"'{written}' picks an entry of something that is no vector.")

        def picked(place: sp.Expr) -> Any:
            if not (place.is_Integer and 1 <= place <= len(whole)):
                raise RuinlabError(
                    f"'{written}': the index {place} is out of range. Entries count from 1 to {len(whole)}."
                )
            return whole[int(place) - 1]

        if index.is_number:
            return picked(index)
        if len(index.free_symbols) > 1 or not index.free_symbols <= self.scope.indices.keys():
            raise RuinlabError(f"'{written}': an index is a whole number, or a state that has `values`.")
        (state,) = index.free_symbols
        values = self.scope.indices[state]
        tests = [*(sp.Eq(state, value) for value in values[:-1]), sp.true]
        options = [picked(index.xreplace({state: value})) for value in values]
        return entrywise(lambda *chosen: sp.Piecewise(*zip(chosen, tests, strict=True)), *options)

    def _number(self, node: ast.expr) -> sp.Expr:
        try:
            number = exact(Decimal(text := self._text(node)))
            return number if self.scope.decimal is None or text.isdigit() else self.scope.decimal(text)
        except InvalidOperation:
            raise RuinlabError(f"write '{shortened(self._text(node))}' as a decimal number.") from None

    def _chain(self, node: ast.expr) -> sp.Expr:
        """A run such as a + b - c, read in a loop: it is long, not deep."""
        rest = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            rest.append((_ARITHMETIC[type(node.op)], node.right))
            node = node.left
        result = self.array(node)
        for operation, operand in reversed(rest):
            result = operation(result, self.array(operand))
        return result

    def _function(self, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> sp.Expr:
        if name not in (known := [*FUNCTIONS, *ARRAY_FUNCTIONS, *self.scope.functions]):
            if self.scope.unknown_function and not keywords and (sought := self.scope.unknown_function(name)):
                return sought(*map(self.expression, arguments))
            error = unknown("function", name, known)
            raise RuinlabError(f"{error} For a product, write * before the parenthesis.")
        if keywords:
            raise RuinlabError(f"{name}(...) takes no keyword arguments.")
        if name in self.scope.functions:
            return self.scope.functions[name](*(self._either(argument) for argument in arguments))
        function, least, most = FUNCTIONS.get(name) or (ARRAY_FUNCTIONS[name], 1, 1)
        if not least <= len(arguments) <= most:
            count = "one argument" if most == 1 else f"{least} to {most} arguments"
            raise RuinlabError(f"{name}(...) takes {count}, not {len(arguments)}.")
        values = [self.array(argument) for argument in arguments]
        return entrywise(partial(apply, function), *values) if name in FUNCTIONS else function(*values)

    def _either(self, node: ast.expr) -> sp.Basic:
        negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return self.condition(node) if negation or isinstance(node, ast.Compare | ast.BoolOp) else self.expression(node)

    def statement(self, node: ast.expr) -> sp.Basic:
        if isinstance(node, ast.Compare) and all(type(op) in _COMPARISONS for op in node.ops):
            sides = [self.expression(side) for side in (node.left, *node.comparators)]
            parts = [_COMPARISONS[type(op)](*sides[i : i + 2], evaluate=False) for i, op in enumerate(node.ops)]
        elif isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
            parts = [part for value in node.values for part in sp.And.make_args(self._nested(self.statement, value))]
            if any(isinstance(part, sp.Expr) for part in parts):
                return self.condition(node)
        else:
            return self._either(node)
        return sp.And(*parts, evaluate=False) if parts[1:] else parts[0]

    def condition(self, node: ast.expr) -> sp.Basic:
        return self._nested(self._condition, node)

    def _condition(self, node: ast.expr) -> sp.Basic:
        match node:
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _COMPARISONS for op in ops):
                sides = [self.array(side) for side in (left, *rest)]
                tests = (
                    entrywise(partial(apply, _COMPARISONS[type(op)]), *sides[i : i + 2]) for i, op in enumerate(ops)
                )
                return sp.And(*(entry for test in tests for entry in entries(test)))
            case ast.BoolOp(op=op, values=values):
                return (sp.And if isinstance(op, ast.And) else sp.Or)(*(self.condition(value) for value in values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return sp.Not(self.condition(operand))
        raise RuinlabError(f"'{shortened(self._text(node))}' is not a comparison such as 0 < k <= 1.")

    def constructor(self, node: ast.expr) -> Call:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            raise RuinlabError(f"'{shortened(self._text(node))}' is not a law such as Exponential(rate=0.5).")
        names = [canonical_name(argument.arg or "") for argument in node.keywords]
        if node.args or not all(names):
            raise RuinlabError(f"the arguments of {node.func.id}(...) need their names, as in Exponential(rate=0.5).")
        if len(set(names)) < len(names):
            raise RuinlabError(f"{node.func.id}(...) is given an argument twice.")
        values = [self._nested(self._argument, argument.value) for argument in node.keywords]
        return Call(node.func.id, dict(zip(names, values, strict=True)))

    def _argument(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str() as text):
                return text
            case ast.List(elts=items):
                return tuple(self._nested(self._argument, item) for item in items)
            case ast.Call(func=ast.Name(id=name)) if name[0].isupper() and name not in self.scope.functions:
                return self.constructor(node)
        return self.expression(node)
