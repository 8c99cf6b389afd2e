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
from verify.audit.latex import Vocabulary, translated
from verify.audit.operators import OPERATORS, are_expressions, primed
from verify.audit.symbols import Density, Derived, Printed, Slope, Undefined, Unknown

UNKNOWN = {"V": 0, "dV": 1, "d2V": 2, "d3V": 3}
_NAME = r"[^\W\d]\w*"
_DOTTED = re.compile(rf"(?<![\w.]){_NAME}(?:\.\w+)+")
_SIGNATURE = re.compile(rf"\s*({_NAME})\s*(?:\(\s*({_NAME}(?:\s*,\s*{_NAME})*)\s*\))?\s*")
_CALL = re.compile(rf"({_NAME}(?:\.\w+)*)\s*\(([^()]*)\)")
# A letter that Python takes as part of a name stands for the dot of policy.b.
_DOT = "ǃ"


class Reader:
    def __init__(
        self,
        case: Case,
        definitions: Mapping[str, Any],
        free: Sequence[Any],
        texts: Sequence[str],
        is_wary: bool = False,
    ) -> None:
        """A name that stands as a function's argument in one of `texts` is a free variable."""
        self.case = case
        self.structure = case.model.facts().structure
        self.quantities, self._unknowns, self._is_wary = case.quantities(), case.unknowns(), is_wary
        self._indices = {state.symbol: state.values for state in self.structure.further if state.values}
        self._texts: dict[str, tuple[list[str], str]] = {}
        self._read: dict[str, Any] = {}
        for key, text in definitions.items():
            if (match := _SIGNATURE.fullmatch(key)) is None:
                raise RuinlabError(f"definitions: '{key}' is not a name, or a function such as G(x).")
            if (name := canonical_name(match[1])) in self.structure.names:
                raise RuinlabError(f"definitions: the model already has a {name}; choose another name.")
            self._texts[name] = [canonical_name(v) for v in re.findall(_NAME, match[2] or "")], as_formula(text)
        # A trial solution's coefficient stands for the function that was found for it.
        self._aliases = {n.removeprefix("coefficient."): n for n in self.quantities if n.startswith("coefficient.")}
        own: dict[str, Callable[..., sp.Expr]] = {
            **OPERATORS,
            **{name: partial(self._of_the_law, name) for name in ("density", "tail", "distribution")},
            "primed": self._primed,
            **{name: partial(self._unknown, name, 0) for name in self._unknowns},
            **{name: partial(self._unknown, "V", order) for name, order in UNKNOWN.items()},
            **{name: partial(self._quantity, whole) for name, whole in self._aliases.items() if self.quantities[whole]},
        }
        self.functions: dict[str, Callable[..., sp.Expr]] = {
            **own,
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
            if "integral" in text or "total" in text:
                found.update(map(canonical_name, re.findall(rf",\s*({_NAME})\s*(?=,)", text)))
            for name in re.findall(rf"({_NAME}(?:\.\w+)*)(?![\w.]|\s*\()", text):
                if name in self.quantities and name not in self._texts and name not in self.structure.names:
                    found.update(self.case.variables_of(name))
        return found - {"inf"}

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
        if name in self._aliases:
            return self._symbol(local, self._aliases[name])
        if name in UNKNOWN or name in self._unknowns:
            return self.functions[name](*self._unknowns.get(name, self.case.arguments))
        if name in self._texts:
            return self._defined(name, *map(sp.Symbol, self._texts[name][0]))
        if name in ("inf", "undefined"):
            return sp.oo if name == "inf" else Undefined()
        raise unknown("name", name, self.names)

    @property
    def names(self) -> set[str]:
        return {*self.structure.names, *self.quantities, *self._free, *self._texts, *self._aliases}

    def _quantity(self, name: str, *arguments: sp.Basic) -> sp.Expr:
        variables = self.quantities[name]
        arguments = arguments if variables is None else self._completed(variables, arguments, sp.S.Zero)
        if variables is not None and len(arguments) != len(variables) or not are_expressions(arguments):
            raise RuinlabError(f"{name} takes the arguments {', '.join(map(str, variables or ()))}.")
        return Derived.of(name, *arguments)

    def _completed(
        self, variables: Sequence[sp.Symbol], given: Sequence[sp.Basic], time: sp.Expr
    ) -> tuple[sp.Basic, ...]:
        """The arguments in their proper order. Papers put the time first, and leave out what does not matter."""
        if tuple(given) == (self.structure.objective.horizon,) and TIME in variables[1:]:
            return (*variables[:-1], *given)
        if len(given) > 1 and TIME in variables[1:] and not given[-1].has(TIME):
            if given[0] in (TIME, self.structure.objective.horizon) or given[1] == self.structure.state:
                given = (*given[1:], given[0])
        if (
            given
            and set(given) <= set(variables)
            and (TIME in given or variables[0] not in given or len(given) == len(variables))
        ):
            return tuple(given) if TIME not in variables and len(given) == len(variables) else tuple(variables)
        starts = {
            state.symbol: state.symbol if state.start is None or time == TIME else state.start
            for state in self.structure.further
        }
        rest = [{**starts, TIME: time}.get(variable) for variable in variables[len(given) :]]
        return (*given, *rest) if given and None not in rest else tuple(given)

    def _unknown(self, name: str, order: int, *arguments: sp.Basic) -> sp.Expr:
        # Var(Y) is a variance, even where an unknown has that name.
        if name in OPERATORS and any(argument.has(*self.structure.laws) for argument in arguments):
            return OPERATORS[name](*arguments)
        variables = self._unknowns[name]
        if len(arguments := self._completed(variables, arguments, TIME)) != len(variables) or not are_expressions(
            arguments
        ):
            raise RuinlabError(f"{name} takes the arguments {', '.join(map(str, variables))}.")
        return primed(self._in_its_regime(name, dict(zip(variables, arguments, strict=True))), order, variables[0])

    def _in_its_regime(self, name: str, at: dict[sp.Symbol, sp.Basic]) -> sp.Expr:
        """V(x, 2, t) is the derivation's V_2(x, t)."""
        for reading in self.structure.readings:
            if reading.regime.items() <= at.items() and (own := f"{name}_{reading.label}") in self._unknowns:
                return Unknown.of(own, self._unknowns[own], *(at[variable] for variable in self._unknowns[own]))
        return Unknown.of(name, list(at), *at.values())

    def _primed(self, function: sp.Expr, order: sp.Integer) -> sp.Expr:
        if (
            not isinstance(function, Unknown | Derived)
            and len(varying := function.free_symbols & {*self.case.arguments}) != 1
        ):
            raise RuinlabError("a prime needs a function of the state or of the time alone.")
        return primed(
            function, int(order), self.structure.state if isinstance(function, Unknown | Derived) else varying.pop()
        )

    def _of_the_law(self, what: str, *arguments: sp.Basic) -> sp.Expr:
        laws = [y for y in self.structure.laws if y.name in dict(self.case.model.document.blueprint.random)]
        if len(laws) != 1 or len(arguments) != 1 or not are_expressions(arguments):
            raise RuinlabError(f"the {what} takes one argument, and needs a model with one law.")
        if what == "density":
            return Density(laws[0], arguments[0])
        tail = RANDOM_FUNCTIONS["P"](sp.Gt(laws[0], arguments[0]))
        return tail if what == "tail" else 1 - tail

    @property
    def used(self) -> set[str]:
        """The author's definitions that have been read so far."""
        return set(self._read)

    def constants(self) -> dict[str, sp.Expr]:
        """Those of the author's definitions that have been read, and hold nothing from the engine."""
        read = {name: meaning for name, meaning in self._read.items() if meaning is not None}
        return {n: meaning for n, meaning in read.items() if not (self._texts[n][0] or meaning.has(Derived, Unknown))}

    def _defined(self, name: str, *arguments: sp.Basic) -> sp.Expr:
        variables, text = self._texts[name]
        if len(arguments) != len(variables) or not are_expressions(arguments):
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
        if is_latex(text):
            text, local = self._translated(text, local)
        functions = {name.replace(".", _DOT): function for name, function in self.functions.items()}
        scope = Scope(partial(self._symbol, local), functions, Printed, self._indices)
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
        return self._parsed(parse_statement, *self._translated(text, ()))

    def vocabulary(self, local: Sequence[str] = ()) -> Vocabulary:
        structure = self.structure
        defaults = {"F": "distribution", "F_bar": "tail", "Phi": "normal", "Gamma": "gamma_function"}
        defaults |= {"psi": "value", "phi": "V"} if self.case.is_ruin_probability else {}
        varying = structure.definitions.keys() - set(map(str, structure.constants))
        return Vocabulary(
            {*self.names, *local},
            [name for name in self.functions if name not in structure.names],
            [str(variable) for variable in self.case.arguments],
            set(map(str, (*structure.controls, *structure.treaties))),
            {*map(str, (*structure.controls, *structure.states)), *varying},
            defaults,
            self._is_wary,
            {f"{name}_{i}": f"{name}[{i}]" for name in structure.shapes for i in self._indices},
        )

    def _translated(self, text: str, local: Sequence[str]) -> tuple[str, list[str]]:
        """In the model language, with the names that are its own variables."""
        plain = translated(text, vocabulary := self.vocabulary(local))
        return plain, [*local, *vocabulary.bound]


def is_latex(text: str) -> bool:
    return any(mark in text for mark in ("\\", "{", "^*", "'("))


def _limited(expression: sp.Expr) -> sp.Expr:
    if any(count > LARGEST_EXPRESSION for count, _ in enumerate(sp.preorder_traversal(expression))):
        raise RuinlabError(f"with its definitions written out, the formula has more than {LARGEST_EXPRESSION:,} terms.")
    return expression
