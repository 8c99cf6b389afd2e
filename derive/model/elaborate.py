"""From a blueprint to a structure: resolve every name, and split the dynamics by differential."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.linear import linear_split
from derive.errors import RuinlabError, located, shortened, unknown
from derive.language.arrays import entries, entry_names, is_array, natural, shaped
from derive.language.document import Blueprint
from derive.language.expectation import Expectation, probability
from derive.language.parser import Scope, canonical_name, parse_array, parse_call, parse_condition, parse_expression
from derive.language.unparse import unparse
from derive.laws import OWN, Counter, Law, Poisson, construct
from derive.model.objectives import read_parties
from derive.model.states import read_state, read_values, regime_in_words
from derive.model.structure import DEFICIT, DT, SURPLUS_BEFORE, TIME, VALUE, Dynamics, Requirement, Structure, Treaty
from derive.model.treaty import with_shapes

MOST_REGIMES = 24
PENALTY_VARIABLES = (DEFICIT.name, SURPLUS_BEFORE.name)
LARGEST_EXPRESSION = 20_000
DEEPEST_EXPRESSION = 100


# A structure is shared for as long as a model holds it, and the latest few are held beyond that.
_ALIVE: WeakValueDictionary[Blueprint, Structure] = WeakValueDictionary()
_LATEST: deque[Structure] = deque(maxlen=128)


def elaborate(blueprint: Blueprint) -> Structure:
    if (structure := _ALIVE.get(blueprint)) is not None:
        return structure
    try:
        structure = _ALIVE[blueprint] = _with_regimes(blueprint)
    except RecursionError:
        raise RuinlabError("definitions: they refer to each other too deeply; write some of them out.") from None
    # A sample of claims may be large, and goes when its model does.
    if not any(law.sample for law in structure.laws.values()):
        _LATEST.append(structure)
    return structure


def _with_regimes(blueprint: Blueprint) -> Structure:
    whole = _Elaboration(blueprint, {}, [])
    structure = whole.structure()
    if math.prod(map(len, whole.indices.values())) > MOST_REGIMES:
        raise RuinlabError(f"states: the finite-valued states have more than {MOST_REGIMES} joint values.")
    readings = []
    for values in product(*whole.indices.values()) if whole.indices else ():
        regime = dict(zip(whole.indices, values, strict=True))
        with located(regime_in_words(regime)):
            readings.append(_Elaboration(blueprint, regime, whole.brownians).structure())
    return replace(structure, readings=tuple(readings))


class _Declaration(Exception):
    """Carries an error out of a declaration, past the places that merely used it."""


class _Elaboration:
    def __init__(self, blueprint: Blueprint, regime: dict[sp.Symbol, sp.Expr], brownians: list[sp.Symbol]) -> None:
        """`brownians` are those of the whole model, some of which a regime may switch off."""
        self.blueprint, self.regime, self.brownians = blueprint, regime, list(brownians)
        self.states = {sp.Symbol(name) for name in (blueprint.state, *dict(blueprint.states))}
        self.indices = {
            sp.Symbol(name): read_values(name, text) for name, text in blueprint.states if text.values is not None
        }
        self.state = sp.Symbol(blueprint.state)
        self.texts = {"definitions": dict(blueprint.definitions), "random": dict(blueprint.random)}
        self.parameters = tuple(sp.Symbol(name) for name in blueprint.parameters)
        self.declared = {*map(str, self.states), *blueprint.parameters, *blueprint.scalar_controls()}
        self.declared.update(*self.texts.values())
        shapes = {n if n in dict(blueprint.controls) else f"d{n}": (size,) for n, size in blueprint.lengths().items()}
        self.shapes = dict(blueprint.shapes) | shapes
        self.elaborated: dict[str, Any] = {}
        self.in_progress: list[str] = []
        self.constants: dict[sp.Symbol, sp.Expr] = {}
        self.laws: dict[sp.Symbol, Law] = {}
        self.counters: dict[sp.Symbol, Counter] = {}
        self.sizes: dict[sp.Basic, tuple[int, int]] = {}
        self.requirements: list[Requirement] = []
        self.treaties: dict[sp.Symbol, Treaty] = {}

    def structure(self) -> Structure:
        try:
            for table, texts in self.texts.items():
                for name in texts:
                    self._declaration(table, name)
        except _Declaration as carrier:
            raise carrier.args[0] from None
        self._assumptions()
        controls, frozen = self._controls()
        with located("step"):
            step = None if self.blueprint.step is None else self._expression(self.blueprint.step)
        motions = self._motions()
        further = (
            read_state(name, text, motions.get(name), self._reader, self.requirements)
            for name, text in self.blueprint.states
        )
        structure = Structure(
            further=tuple(further),
            trial={"value" if key == "V" else key: self._trial(key, text) for key, text in self.blueprint.trial},
            regime=self.regime,
            state=self.state,
            parameters=self.parameters,
            constants=self.constants,
            definitions={name: self.elaborated[name] for name in self.texts["definitions"]},
            laws=self.laws,
            counters=self.counters,
            shapes=self.shapes,
            controls=controls,
            frozen_controls=frozen,
            dynamics=motions.get(self.blueprint.state),
            step=step,
            parties=read_parties(self.blueprint, controls, self.state, self._objective_entry),
            requirements=tuple(self.requirements),
            treaties=self.treaties,
        )
        return with_shapes(structure)

    # Names

    def _scope(self, *extra: str, otherwise: Callable[[str], sp.Expr] | None = None) -> Scope:
        def symbol(name: str) -> Any:
            if name in self.shapes:
                return shaped([symbol(entry) for entry in entry_names(name, self.shapes[name])], self.shapes[name])
            if name in self.texts["definitions"]:
                expression = self._declaration("definitions", name)
                return sp.Symbol(name) if sp.Symbol(name) in self.constants else expression
            if name in self.texts["random"] and isinstance(self._declaration("random", name), Counter):
                raise RuinlabError(f"{name} is a counting process: it enters the dynamics as d{name}.")
            if name in self.declared or name in extra or name == TIME.name:
                return self.regime.get(sp.Symbol(name), sp.Symbol(name))
            return otherwise(name) if otherwise else self._undeclared(name, *extra)

        return Scope(symbol, RANDOM_FUNCTIONS, indices=self.indices)

    def _differential(self, name: str) -> sp.Expr:
        if name.startswith("dW") or name == "dt" or sp.Symbol(name[1:]) in self.counters and name[0] == "d":
            return sp.Symbol(name)
        if name[0] == "d" and sp.Symbol(name[1:]) in self.laws:
            raise RuinlabError(f"{name}: {name[1:]} is a random variable, not a counting process such as Poisson(...).")
        if name.startswith("dN") and not self.counters:
            raise RuinlabError(f'{name} needs a counting process under [random]: {name[1:]} = "Poisson(rate=1)".')
        return self._undeclared(name, "dt", "dW", *(f"d{counter}" for counter in self.counters))

    def _undeclared(self, name: str, *also: str) -> NoReturn:
        raise unknown("name", name, [*self.declared, *self.shapes, *also])

    def _declaration(self, table: str, name: str) -> Any:
        if name in self.in_progress:
            circle = " -> ".join([*self.in_progress[self.in_progress.index(name) :], name])
            raise RuinlabError(f"the definition is circular: {circle}.")
        if name not in self.elaborated:
            self.in_progress.append(name)
            read = self._definition if table == "definitions" else self._random
            try:
                with located(f"{table}.{name}"):
                    self.elaborated[name] = read(sp.Symbol(name), self.texts[table][name])
            except RuinlabError as error:
                raise _Declaration(error) from None
            self.in_progress.pop()
        return self.elaborated[name]

    def _definition(self, symbol: sp.Symbol, text: str) -> Any:
        expression = self._limited(parse_array(text, self._scope()))
        if not is_array(expression) and not self._varying(expression):
            self.constants[symbol] = expression
            self.sizes[symbol] = self._size(expression)
        return expression

    def _random(self, symbol: sp.Symbol, text: str) -> Law | Counter:
        scope = self._scope()
        own = {symbol.name, *({"y"} - self.declared)} if "Custom" in text else set()
        made = construct(
            symbol, parse_call(text, replace(scope, symbol=lambda n: OWN if n in own else scope.symbol(n)))
        )
        for argument in made.expressions():
            if isinstance(made, Poisson):
                self._refuse_random(argument, "the rate")
            else:
                self._require_of_states(argument, "a law's arguments")
        self.requirements += [Requirement(f"random.{symbol}", *need) for need in made.requirements()]
        if taken := sorted(self.declared & {part.variable.name for part in made.parts()}):
            raise RuinlabError(f"a part of this law is called {taken[0]}; rename the model's own {taken[0]}.")
        if isinstance(made, Counter):
            self.counters[symbol] = made
        else:
            self.laws[symbol] = made
        self.laws |= {law.variable: law for law in made.parts()}
        return made

    # Expressions

    def _expression(self, text: str, scope: Scope | None = None) -> sp.Expr:
        return self._limited(parse_expression(text, scope or self._scope()))

    def _limited(self, expression: Any) -> Any:
        nodes, depth = self._size(sp.Tuple(*entries(expression)))
        if nodes > LARGEST_EXPRESSION or depth > DEEPEST_EXPRESSION:
            raise RuinlabError(
                "with its definitions written out, the expression is beyond the limit of "
                f"{LARGEST_EXPRESSION:,} terms and {DEEPEST_EXPRESSION} levels."
            )
        return expression

    def _size(self, expression: sp.Basic) -> tuple[int, int]:
        """The nodes and the depth of the tree, with every definition written out."""
        if expression not in self.sizes:
            parts = [self._size(argument) for argument in expression.args]
            self.sizes[expression] = 1 + sum(p[0] for p in parts), 1 + max((p[1] for p in parts), default=0)
        return self.sizes[expression]

    def _varying(self, expression: sp.Basic) -> set[sp.Symbol]:
        """The state, time, controls and random variables on which an expression depends."""
        if expression.is_Symbol:
            return set() if expression in self.parameters or expression in self.constants else {expression}
        inside = set().union(*map(self._varying, expression.args))
        if not isinstance(expression, Expectation):
            return inside
        arguments = (part for y in inside & self.laws.keys() for part in self.laws[y].expressions())
        return (inside - self.laws.keys()).union(*(self._varying(Expectation(part)) for part in arguments))

    def _require_of_states(self, expression: sp.Basic, what: str) -> None:
        if self.blueprint.step is not None:
            self._require_constant(expression, what)
        elif others := sorted(map(str, self._varying(expression) - self.states - {TIME})):
            raise RuinlabError(f"{what} may depend on parameters, states and t only, not on {', '.join(others)}.")

    def _require_constant(self, expression: sp.Basic, what: str) -> None:
        if varying := sorted(map(str, self._varying(expression))):
            raise RuinlabError(f"{what} may depend on parameters only, not on {', '.join(varying)}.")

    def _refuse_random(self, expression: sp.Expr, what: str) -> None:
        if random := sorted(map(str, self._varying(expression) & self.laws.keys())):
            raise RuinlabError(
                f"{what} depends on the random variable {random[0]}, which only a jump's size may do. "
                f"For its mean, write E({random[0]})."
            )

    # Sections of the file

    def _assumptions(self) -> None:
        for text in self.blueprint.assume:
            with located("assume"):
                condition = parse_condition(text, self._scope())
                self._require_constant(condition, f"'{shortened(text)}'")
            self.requirements.append(Requirement("assume", condition, f"'{shortened(text)}' does not hold"))

    def _controls(self) -> tuple[dict[sp.Symbol, tuple[sp.Expr, sp.Expr]], dict[str, sp.Expr]]:
        free, frozen = {}, {}
        scope = self._scope(otherwise=lambda name: sp.oo if name == "inf" else self._undeclared(name, "inf"))
        for name, texts in self.blueprint.scalar_controls().items():
            place = f"{'adversary' if name in self.blueprint.adversary else 'controls'}.{name}"
            with located(place):
                low, high = (self._expression(text, scope) for text in texts)
                if (varying := self._varying(low) | self._varying(high)) - self.states - {TIME, *self.laws}:
                    raise RuinlabError("a bound may depend on the parameters, the states, t and a claim only.")
                is_frozen = name in self.blueprint.parameters or name in self.elaborated
                if is_frozen and (claims := varying & self.laws.keys()):
                    self.treaties[sp.Symbol(name)] = Treaty(min(claims, key=str), scope.symbol(name))
                elif varying & self.laws.keys():
                    free[sp.Symbol(name)] = low, high
                elif is_frozen:
                    frozen[name] = value = scope.symbol(name)
                    self._refuse_random(value, "the control")
                    bounds = ([value >= low] if low != -sp.oo else []) + ([value <= high] if high != sp.oo else [])
                    message = f"{name} must lie in [{unparse(low)}, {unparse(high)}]"
                    self.requirements.append(Requirement(place, sp.And(*bounds), message))
                else:
                    free[sp.Symbol(name)] = low, high
                    ordered = sp.true if low == -sp.oo != high or low != sp.oo == high else low <= high
                    self.requirements.append(Requirement(place, ordered, "the lower bound is above the upper one"))
        return free, frozen

    def _motions(self) -> dict[str, Dynamics]:
        """The dynamics of each state that has any. They share their Brownian motions' correlations."""
        texts = {self.blueprint.state: ("dynamics", self.blueprint.dynamics)}
        texts |= {name: (f"states.{name}.dynamics", state.dynamics) for name, state in self.blueprint.states}
        motions = {name: self._dynamics(place, text) for name, (place, text) in texts.items() if text is not None}
        used = {brownian for motion in motions.values() for brownian in motion.volatilities}
        self.brownians = sorted(used.union(self.brownians), key=lambda brownian: natural(brownian.name))
        correlations = self._correlations(self.brownians) if motions else {}
        return {name: replace(motion, correlations=correlations) for name, motion in motions.items()}

    def _reader(self, text: str, what: str, may_vary: bool) -> Any:
        """Reads an entry of a state's table, which may be an array."""
        scope = self._scope(otherwise=lambda name: sp.oo if name == "inf" else self._undeclared(name, "inf"))
        value = self._limited(parse_array(text, scope))
        for entry in entries(value):
            if may_vary:
                self._refuse_random(entry, what)
            else:
                self._require_constant(entry, what)
        return value

    def _trial(self, key: str, text: str) -> sp.Expr:
        """Undeclared names are unknown constants or, if they are applied to something, unknown functions."""
        scope = replace(
            self._scope(otherwise=sp.Symbol),
            unknown_function=lambda name: None if name in self.declared else sp.Function(name),
        )
        with located(f"trial.{shortened(key)}"):
            trial = self._expression(text, scope)
            for function in trial.atoms(AppliedUndef):
                if not set(function.args) <= {TIME, *self.states, *self.regime.values()} or not function.args:
                    raise RuinlabError(
                        f"an unknown function takes t and states as they are, unlike {unparse(function)}."
                    )
            if known := trial.free_symbols & {*self.laws, *map(sp.Symbol, self.blueprint.scalar_controls())}:
                raise RuinlabError(f"a value cannot depend on {min(map(str, known))}.")
        return trial

    def _dynamics(self, place: str, text: str) -> Dynamics:
        with located(place):
            written = self._expression(text, self._scope(otherwise=self._differential))
            differentials = sorted(
                (s for s in written.free_symbols - {TIME} if s.name not in self.declared), key=lambda s: natural(s.name)
            )
            is_at_rest = written == 0 and bool(self.regime)
            coefficients = {} if is_at_rest else _linear_coefficients(written, differentials)
            jumps = {n: coefficients.pop(d) for n in self.counters if (d := sp.Symbol(f"d{n}")) in coefficients}
            for differential, coefficient in coefficients.items():
                self._refuse_random(coefficient, f"the coefficient of {differential}")
            drift = coefficients.pop(DT, sp.S.Zero)
        return Dynamics(written, drift, coefficients, jumps, {})

    def _correlations(self, brownians: list[sp.Symbol]) -> dict[frozenset[sp.Symbol], sp.Expr]:
        known = {brownian.name[1:]: [brownian] for brownian in brownians}
        known |= {n[1:]: sp.symbols(entry_names(n, shape)) for n, shape in self.shapes.items() if n.startswith("dW")}
        correlations = {}
        for key, text in self.blueprint.correlations:
            place = f'correlations."{shortened(key)}"'
            with located(place):
                names = [canonical_name(name).removeprefix("d") for name in key.split(",")]
                for name in names:
                    if name not in known:
                        raise unknown("Brownian motion", name, known)
                if len(names) != 2 or (names[0] == names[1] and len(known[names[0]]) == 1):
                    raise RuinlabError('name two different Brownian motions, as in "W0, W1".')
                given = _correlation_table(parse_array(text, self._scope()), *(known[name] for name in names))
                if any(frozenset(pair) in correlations for pair in given):
                    raise RuinlabError("this pair is listed twice.")
                for (first, second), rho in given.items():
                    self._require_constant(rho, "a correlation")
                    if first != second and (pair := frozenset((first, second))) not in correlations:
                        correlations[pair] = rho
                        need = (rho >= -1) & (rho <= 1), "a correlation lies in [-1, 1]"
                    else:
                        mirror = 1 if first == second else given[second, first]
                        need = sp.Eq(rho, mirror), "a correlation matrix is symmetric, with 1 on its diagonal"
                    self.requirements.append(Requirement(place, *need))
        return correlations

    def _objective_entry(self, place: str, key: str, text: str) -> sp.Basic:
        if key == "ruined":
            return parse_condition(text, self._scope())

        def value_itself(name: str) -> sp.Expr:
            return VALUE if name == VALUE.name and key == "running" else self._undeclared(name, *extra)

        extra = PENALTY_VARIABLES if key in ("penalty", "at_ruin") else ()
        entry = self._expression(text, self._scope(*extra, otherwise=value_itself))
        if key in ("horizon", "barrier"):
            self._require_constant(entry, f"the {key}")
        elif key in ("fixed_cost", "received", "injection_cost"):
            self._require_constant(entry, "it")
        elif key in ("discount", "aversion"):
            self._require_of_states(entry, f"the {key}")
        elif key == "running":
            self._refuse_random(entry, "the running term")
        if key in ("discount", "horizon", "barrier", "fixed_cost") and not self._varying(entry):
            self.requirements.append(Requirement(f"{place}.{key}", entry >= 0, "it is negative"))
        if key in ("aversion", "received", "injection_cost"):
            self.requirements.append(Requirement(f"{place}.{key}", entry > 0, "it must be positive"))
        return entry


def _expectation(*arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 1 or not isinstance(arguments[0], sp.Expr):
        raise RuinlabError("E(...) takes one expression, as in E(Y).")
    return Expectation(arguments[0])


def _probability(*arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 1 or isinstance(arguments[0], sp.Expr):
        raise RuinlabError("P(...) takes one comparison, as in P(Y > 2).")
    return probability(arguments[0])


RANDOM_FUNCTIONS = {"E": _expectation, "P": _probability}


def _correlation_table(
    value: Any, rows: list[sp.Symbol], columns: list[sp.Symbol]
) -> dict[tuple[sp.Symbol, ...], sp.Expr]:
    pairs = [(row, column) for row in rows for column in columns]
    if not is_array(value):
        return {pair: value for pair in pairs if pair[0] != pair[1]}
    if value.shape not in ((len(rows), len(columns)), (len(pairs),)):
        raise RuinlabError(f"expected {len(rows)} by {len(columns)} correlations.")
    return dict(zip(pairs, entries(value), strict=True))


def _linear_coefficients(expression: sp.Expr, differentials: list[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    rule = "the dynamics must be linear in dt, dW and dN"
    if not differentials:
        raise RuinlabError(f"there is no differential; {rule}, as in c*dt - Y*dN.")
    if (parts := linear_split(expression, differentials)) is None:
        raise RuinlabError(f"{rule}, but a differential is multiplied by another or is inside a function.")
    if (rest := parts.get(sp.S.One, 0)) != 0:
        raise RuinlabError(f"{rule}, but the term {shortened(unparse(rest))} has none. Is a *dt missing?")
    return {differential: parts.get(differential, sp.S.Zero) for differential in differentials}
