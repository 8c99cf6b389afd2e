"""A model as plain data: the shape of the model file, and overrides. Expressions stay text here."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import sympy as sp

from derive.errors import RuinlabError, located, shortened, unknown
from derive.exact import exact, is_number
from derive.language.parser import SYNTAX_WORDS, Scope, canonical_name, mentions_names, parse_expression
from derive.language.unparse import unparse

T = TypeVar("T")
Table = tuple[tuple[str, T], ...]

FORMAT = 1
MOST_ENTRIES = 1000
OBJECTIVE_KEYS = ("kind", "discount", "horizon", "utility", "penalty", "ruined")
RESERVED = SYNTAX_WORDS | {"t", "dt", "inf"}


@dataclass(frozen=True)
class Blueprint:
    """Everything in a model but its title and its parameters' values. Derivations are shared per blueprint."""

    state: str
    dynamics: str | None
    step: str | None
    assume: tuple[str, ...]
    parameters: tuple[str, ...]
    definitions: Table[str]
    random: Table[str]
    correlations: Table[str]
    controls: Table[tuple[str, str]]
    objective: Table[str]


@dataclass(frozen=True)
class Document:
    title: str
    blueprint: Blueprint
    values: Table[sp.Expr]


KEYS = ("format", "title", *(field.name for field in fields(Blueprint)))


def read_document(data: Mapping[str, Any]) -> Document:
    """Check the keys and the types of a model file's contents."""
    for key in data:
        if key not in KEYS:
            raise unknown("key", str(key), KEYS)
    if data.get("format", FORMAT) != FORMAT:
        raise RuinlabError(f"format: this release reads format {FORMAT}, not {shortened(data['format'])}.")
    _check_required(data)
    settings = _table(data, "parameters", _setting)
    values = tuple((name, value) for name, value in settings if not isinstance(value, str))
    formulas = tuple((name, value) for name, value in settings if isinstance(value, str))
    assume = data.get("assume", ())
    blueprint = Blueprint(
        state=canonical_name(_entry("state", data["state"], as_text)),
        dynamics=_entry("dynamics", data["dynamics"], as_text) if "dynamics" in data else None,
        step=_entry("step", data["step"], as_text) if "step" in data else None,
        assume=tuple(_entry("assume", a, as_text) for a in (assume if isinstance(assume, list | tuple) else [assume])),
        parameters=tuple(name for name, _ in values),
        definitions=formulas + _table(data, "definitions", as_text),
        random=_table(data, "random", as_text),
        correlations=_table(data, "correlations", as_text),
        controls=_table(data, "controls", _bounds),
        objective=_table(data, "objective", as_text),
    )
    _check_names(blueprint)
    return Document(_entry("title", data.get("title", ""), as_text), blueprint, values)


def _check_required(data: Mapping[str, Any]) -> None:
    mend = "Keys outside a table must come before the first [table]."
    if "state" not in data:
        raise RuinlabError(f'state is missing: name the surplus, as in state = "x". {mend}')
    if "dynamics" in data and "step" in data:
        raise RuinlabError("give dynamics (continuous time) or step (discrete time), not both.")
    if "dynamics" not in data and "step" not in data:
        raise RuinlabError(f'dynamics is missing, as in dynamics = "c*dt - Y*dN". {mend}')
    if "objective" not in data:
        raise RuinlabError('[objective] is missing: add it, with kind = "ruin" for the probability of ruin.')


def _entry(place: str, value: Any, read: Callable[[Any], T]) -> T:
    with located(place):
        return read(value)


def _table(data: Mapping[str, Any], key: str, read: Callable[[Any], T]) -> Table[T]:
    table = data.get(key, {})
    if not isinstance(table, Mapping):
        raise RuinlabError(f"{key}: expected a table of name = value, not {shortened(repr(table))}.")
    if len(table) > MOST_ENTRIES:
        raise RuinlabError(f"{key}: {len(table):,} entries; the limit is {MOST_ENTRIES:,}.")
    names = [", ".join(map(str, name)) if isinstance(name, tuple) else canonical_name(str(name)) for name in table]
    return tuple(
        (name, _entry(f"{key}.{name}", value, read)) for name, value in zip(names, table.values(), strict=True)
    )


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, sp.Basic):
        return unparse(value)
    if is_number(value):
        return ("inf" if value > 0 else "-inf") if abs(value) == math.inf else str(exact(value))
    raise RuinlabError(f"expected text or a number, not {shortened(repr(value))}.")


def _setting(value: Any) -> sp.Expr | str:
    """An exact number, or the text of a formula that names other things."""
    if is_number(value):
        return exact(value)
    text = as_text(value)
    if text.strip().lower().lstrip("+-") in ("nan", "inf", "infinity"):
        raise RuinlabError(f"expected a finite number, not {text}.")
    return text if mentions_names(text) else parse_expression(text, Scope(sp.Symbol))


def _bounds(value: Any) -> tuple[str, str]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise RuinlabError("expected [low, high], as in [0, 1] or [-inf, inf].")
    return as_text(value[0]), as_text(value[1])


def _check_names(blueprint: Blueprint) -> None:
    declared: dict[str, str] = {}
    for key, names in (
        ("state", [blueprint.state]),
        ("parameters", blueprint.parameters),
        ("definitions", [name for name, _ in blueprint.definitions]),
        ("random", [name for name, _ in blueprint.random]),
        ("controls", [name for name, _ in blueprint.controls]),
    ):
        for name in names:
            if not name.isidentifier() or name.startswith("_"):
                raise RuinlabError(
                    f"{key}: '{shortened(name)}' is not a name: use a letter, then letters, digits or _."
                )
            if name in RESERVED:
                raise RuinlabError(f"{key}: '{name}' is reserved; choose another name.")
            if name in declared:
                raise RuinlabError(f"{key}: '{name}' is already declared under {declared[name]}.")
            declared[name] = key
    for key, _ in blueprint.objective:
        if key not in OBJECTIVE_KEYS:
            with located("objective"):
                raise unknown("key", key, OBJECTIVE_KEYS)


def override(document: Document, overrides: Mapping[str, Any]) -> Document:
    """The document with `overrides` applied. A number makes its name a parameter, and a formula a definition."""
    blueprint = document.blueprint
    values, definitions = dict(document.values), dict(blueprint.definitions)
    random, objective = dict(blueprint.random), dict(blueprint.objective)
    names = [*values, *definitions, *random, *dict(blueprint.controls)]
    for name, value in overrides.items():
        if name not in names and name not in OBJECTIVE_KEYS:
            raise unknown("name to override", name, [*names, *OBJECTIVE_KEYS])
        with located(f"override {name}"):
            if name not in names:
                objective[name] = as_text(value)
            elif name in random:
                random[name] = as_text(value)
            elif isinstance(setting := _setting(value), str):
                definitions[name] = setting
                values.pop(name, None)
            else:
                values[name] = setting
                definitions.pop(name, None)
    changed = replace(
        blueprint,
        parameters=tuple(values),
        definitions=tuple(definitions.items()),
        random=tuple(random.items()),
        objective=tuple(objective.items()),
    )
    return Document(document.title, changed, tuple(values.items()))
