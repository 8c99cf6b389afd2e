"""A claim's text to SymPy, in the model's names, the derived names and the author's own."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import sympy as sp

from derive.errors import RuinlabError, located, unknown
from derive.language.arrays import entry_names, shaped
from derive.language.parser import Scope, canonical_name, parse_expression, parse_statement
from derive.model.elaborate import LARGEST_EXPRESSION, RANDOM_FUNCTIONS
from derive.model.structure import TIME
from verify.audit.case import Case
from verify.audit.claims import as_formula
from verify.audit.latex import from_latex
from verify.audit.symbols import Derived, Printed, Slope, Unknown

UNKNOWN = {"V": 0, "dV": 1, "d2V": 2, "d3V": 3}
_NAME = r"[^\W\d]\w*"
_DOTTED = re.compile(rf"(?<![\w.]){_NAME}(?:\.\w+)+")
_SIGNATURE = re.compile(rf"\s*({_NAME})\s*(?:\(\s*({_NAME}(?:\s*,\s*{_NAME})*)\s*\))?\s*")
_CALL = re.compile(rf"({_NAME}(?:\.\w+)*)\s*\(([^()]*)\)")
# A letter that Python takes as part of a name stands for the dot of policy.b.
_DOT = "ǃ"


class Reader:
    def __init__(self, case: Case, definitions: Mapping[str, Any], free: Sequence[Any], texts: Sequence[str]) -> None:
        """A name that stands as a function's argument in one of `texts` is a free variable."""
        self.case = case
        self.structure = case.model.facts().structure
        self.quantities = case.quantities()
        self._texts: dict[str, tuple[list[str], str]] = {}
        self._read: dict[str, Any] = {}
        for key, text in definitions.items():
            if (match := _SIGNATURE.fullmatch(key)) is None:
                raise RuinlabError(f"definitions: '{key}' is not a name, or a function such as G(x).")
            if (name := canonical_name(match[1])) in self.structure.names:
                raise RuinlabError(f"definitions: the model already has a {name}; choose another name.")
            self._texts[name] = [canonical_name(v) for v in re.findall(_NAME, match[2] or "")], as_formula(text)
        self.functions: dict[str, Callable[..., sp.Expr]] = {
            **RANDOM_FUNCTIONS,
            "diff": _slope,
            "integral": _integral,
            **{name: partial(self._unknown, order) for name, order in UNKNOWN.items()},
            **{n: partial(self._quantity, n) for n, variables in self.quantities.items() if variables != ()},
            **{name: partial(self._defined, name) for name, (variables, _) in self._texts.items() if variables},
        }
        self._free = {canonical_name(as_formula(name)) for name in free} | self._arguments(texts)

    def _arguments(self, texts: Sequence[str]) -> set[str]:
        """Also the variables of integration, and those of a quantity that is named without arguments."""
        found: set[str] = set()
        for text in texts:
            for name, inside in _CALL.findall(text):
                if name in self.functions and name not in RANDOM_FUNCTIONS:
                    found.update(canonical_name(a) for a in inside.split(",") if re.fullmatch(_NAME, a.strip()))
            if "integral" in text:
                found.update(map(canonical_name, re.findall(rf",\s*({_NAME})\s*(?=,)", text)))
            for name in re.findall(rf"({_NAME}(?:\.\w+)*)(?![\w.]|\s*\()", text):
                if name in self.quantities and name not in self._texts and name not in self.structure.names:
                    found.update(self.case.variables_of(name))
        return found

    def _symbol(self, local: Sequence[str], name: str) -> Any:
        structure, name = self.structure, name.replace(_DOT, ".")
        if name in local:
            return sp.Symbol(name)
        if name in self._texts and not self._texts[name][0]:
            return self._defined(name)
        if name in structure.shapes:
            entries = entry_names(name, structure.shapes[name])
            return shaped([self._symbol(local, entry) for entry in entries], structure.shapes[name])
        if name in structure.definitions and sp.Symbol(name) not in structure.constants:
            return structure.definitions[name]
        if name in structure.names:
            return sp.Symbol(name)
        if name in self.quantities:
            return Derived.of(name, *(self.quantities[name] or ()))
        if name in self._free:
            return sp.Symbol(name)
        if name in UNKNOWN:
            return Unknown.of(UNKNOWN[name], *self.case.arguments)
        if name == "inf":
            return sp.oo
        raise unknown("name", name, self.names)

    @property
    def names(self) -> set[str]:
        return {*self.structure.names, *self.quantities, *self._free, *self._texts}

    def _quantity(self, name: str, *arguments: sp.Basic) -> sp.Expr:
        variables = self.quantities[name]
        if variables is not None and len(arguments) == 1 and variables[1:] == (TIME,):
            arguments += (sp.S.Zero,)
        if variables is not None and len(arguments) != len(variables) or not _are_expressions(arguments):
            raise RuinlabError(f"{name} takes the arguments {', '.join(map(str, variables or ()))}.")
        return Derived.of(name, *arguments)

    def _unknown(self, order: int, *arguments: sp.Basic) -> sp.Expr:
        if not 1 <= len(arguments) <= 2 or not _are_expressions(arguments):
            raise RuinlabError("V takes the state, and the time where there is a horizon.")
        return Unknown.of(order, arguments[0], *(arguments[1:] or self.case.arguments[1:]))

    def _defined(self, name: str, *arguments: sp.Basic) -> sp.Expr:
        variables, text = self._texts[name]
        if len(arguments) != len(variables) or not _are_expressions(arguments):
            raise RuinlabError(f"{name} takes the arguments {', '.join(variables)}.")
        if name not in self._read:
            self._read[name] = None
            with located(f"definitions.{name}"):
                self._read[name] = self.expression(
                    text, [*variables, *self._arguments([text] if "integral" in text else [])]
                )
        if self._read[name] is None:
            raise RuinlabError(f"the definition of {name} is circular.")
        values = dict(zip(map(sp.Symbol, variables), arguments, strict=True))
        if self._read[name].has(Slope) and any(variable != value for variable, value in values.items()):
            raise RuinlabError(f"{name} holds a derivative, so it can only be used as {name}({', '.join(variables)}).")
        return _limited(self._read[name].xreplace(values))

    def _parsed(self, parse: Callable[[str, Scope], Any], text: str, local: Sequence[str] = ()) -> Any:
        if "\\" in text or "{" in text:
            return self.latex(text)
        functions = {name.replace(".", _DOT): function for name, function in self.functions.items()}
        scope = Scope(partial(self._symbol, local), functions, Printed)
        try:
            return parse(_DOTTED.sub(lambda match: match[0].replace(".", _DOT), text), scope)
        except RuinlabError as error:
            raise RuinlabError(str(error).replace(_DOT, ".")) from None

    def expression(self, text: str, local: Sequence[str] = ()) -> sp.Expr:
        if not isinstance(result := self._parsed(parse_expression, text, local), sp.Expr):
            raise RuinlabError("expected an expression, not a relation.")
        return result

    def statement(self, text: str) -> sp.Basic:
        """An expression, or relations as they were written."""
        return self._parsed(parse_statement, text)

    def latex(self, text: str) -> sp.Basic:
        functions = [name for name in self.functions if name not in self.structure.names]
        return self.statement(from_latex(text, self.names, functions))


def _are_expressions(arguments: Sequence[sp.Basic]) -> bool:
    return all(isinstance(argument, sp.Expr) for argument in arguments)


def _limited(expression: sp.Expr) -> sp.Expr:
    if any(count > LARGEST_EXPRESSION for count, _ in enumerate(sp.preorder_traversal(expression))):
        raise RuinlabError(f"with its definitions written out, the formula has more than {LARGEST_EXPRESSION:,} terms.")
    return expression


def _slope(*arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 2 or not _are_expressions(arguments) or type(arguments[1]) is not sp.Symbol:
        raise RuinlabError("write a derivative as diff(expression, variable).")
    return Slope(*arguments)


def _integral(*arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 4 or not _are_expressions(arguments) or type(arguments[1]) is not sp.Symbol:
        raise RuinlabError("write an integral as integral(expression, variable, low, high).")
    return sp.Integral(arguments[0], arguments[1:])
