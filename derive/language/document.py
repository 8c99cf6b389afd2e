"""A model as plain data: the shape of the model file, and overrides. Expressions stay text here."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from derive.algebra.exact import exact, is_number
from derive.errors import RuinlabError, located, shortened, unknown
from derive.language.arrays import LONGEST_VECTOR, entries, entry_names, is_array, stacked
from derive.language.latex_names import checked_latex
from derive.language.parser import SYNTAX_WORDS, Scope, canonical_name, mentions_names, parse_array
from derive.language.unparse import unparse

T = TypeVar("T")
Entries = tuple[tuple[str, T], ...]

FORMAT = 1
MOST_ENTRIES = 1000
OBJECTIVE_KEYS = (
    "kind",
    "discount",
    "horizon",
    "utility",
    "penalty",
    "ruined",
    "barrier",
    "running",
    "terminal",
    "at_ruin",
    "aversion",
    "committed",
    "fixed_cost",
    "received",
    "injection_cost",
)
PLAYER_KEYS = ("controls", "objective", "leads")
MOST_PLAYERS = 6
STATE_KEYS = ("dynamics", "start", "range", "values", "generator")
MOST_STATES = 12
RESERVED = SYNTAX_WORDS | {"t", "dt", "inf"}


@dataclass(frozen=True)
class StateText:
    """One table under [states]. What it leaves out is None."""

    dynamics: str | None = None
    start: str | None = None
    range: tuple[str, str] | None = None
    values: str | None = None
    generator: str | None = None


@dataclass(frozen=True)
class PlayerText:
    controls: tuple[str, ...]
    objective: Entries[str]
    leads: bool


@dataclass(frozen=True)
class Blueprint:
    """Everything in a model but its title and its parameters' values. Derivations are shared per blueprint."""

    state: str
    dynamics: str | None
    step: str | None
    assume: tuple[str, ...]
    parameters: tuple[str, ...]
    definitions: Entries[str]
    random: Entries[str]
    correlations: Entries[str]
    controls: Entries[tuple[str, str]]
    objective: Entries[str]
    # The controls and Brownian motions that are vectors, each with a length or a parameter that has that length.
    vectors: Entries[str]
    # The parameters that are vectors or matrices. Their entries, such as mu_1, are listed in `parameters`.
    shapes: Entries[tuple[int, ...]]
    states: Entries[StateText] = ()
    trial: Entries[str] = ()
    # Those of the controls that the adversary chooses.
    adversary: tuple[str, ...] = ()
    players: Entries[PlayerText] = ()

    def lengths(self) -> dict[str, int]:
        shapes, lengths = dict(self.shapes), {}
        for name, text in self.vectors:
            if text not in shapes and not (text.isascii() and text.isdigit() and 0 < int(text[:9]) <= LONGEST_VECTOR):
                raise RuinlabError(
                    f"vectors.{name}: give a length up to {LONGEST_VECTOR}, "
                    "or the name of a vector among the parameters."
                )
            lengths[name] = shapes[text][0] if text in shapes else int(text)
        return lengths

    def scalar_controls(self) -> dict[str, tuple[str, str]]:
        """The bounds of each control, with vectors written out."""
        lengths = self.lengths()
        return {
            entry: bounds
            for name, bounds in self.controls
            for entry in (entry_names(name, (lengths[name],)) if name in lengths else [name])
        }


@dataclass(frozen=True)
class Document:
    title: str
    blueprint: Blueprint
    values: Entries[sp.Expr]
    # How reports are to set some symbols.
    latex: Entries[str] = ()


KEYS = ("format", "title", "latex", *(field.name for field in fields(Blueprint) if field.name != "shapes"))


def read_document(data: Mapping[str, Any], attach: Callable[[Any], Any]) -> Document:
    """Check the keys and the types of a model file's contents. `attach` turns a law given as data into text."""
    for key in data:
        if key not in KEYS:
            raise unknown("key", str(key), KEYS)
    if data.get("format", FORMAT) != FORMAT:
        raise RuinlabError(f"format: this release reads format {FORMAT}, not {shortened(data['format'])}.")
    _check_required(data)
    settings = _table(data, "parameters", _setting)
    values = tuple(entry for name, value in settings if not isinstance(value, str) for entry in _named(name, value))
    formulas = tuple((name, value) for name, value in settings if isinstance(value, str))
    assume, adversary = data.get("assume", ()), _table(data, "adversary", _bounds)
    blueprint = Blueprint(
        state=canonical_name(_entry("state", data["state"], as_text)),
        dynamics=_entry("dynamics", data["dynamics"], as_text) if "dynamics" in data else None,
        step=_entry("step", data["step"], as_text) if "step" in data else None,
        assume=tuple(_entry("assume", a, as_text) for a in (assume if isinstance(assume, list | tuple) else [assume])),
        parameters=tuple(name for name, _ in values),
        definitions=formulas + _table(data, "definitions", as_text),
        random=_table(data, "random", lambda law: as_text(attach(law))),
        correlations=_table(data, "correlations", as_text),
        controls=_table(data, "controls", _bounds) + adversary,
        objective=_table(data, "objective", _objective_text),
        vectors=_table(data, "vectors", as_text),
        shapes=tuple((name, value.shape) for name, value in settings if is_array(value)),
        states=_table(data, "states", _state),
        trial=_trials(data.get("trial", {})),
        adversary=tuple(name for name, _ in adversary),
        players=_table(data, "players", _player),
    )
    _check_names(blueprint)
    _check_players(blueprint)
    return Document(
        _entry("title", data.get("title", ""), as_text), blueprint, values, _table(data, "latex", checked_latex)
    )


def _check_required(data: Mapping[str, Any]) -> None:
    mend = "Keys outside a table must come before the first [table]."
    if "state" not in data:
        raise RuinlabError(f'state is missing: name the surplus, as in state = "x". {mend}')
    if "dynamics" in data and "step" in data:
        raise RuinlabError("give dynamics (continuous time) or step (discrete time), not both.")
    if "dynamics" not in data and "step" not in data:
        raise RuinlabError(f'dynamics is missing, as in dynamics = "c*dt - Y*dN". {mend}')
    if "objective" in data and data.get("players"):
        raise RuinlabError("give [objective] or [players], not both: each player has an objective of its own.")
    if "objective" not in data and not data.get("players"):
        raise RuinlabError('[objective] is missing: add it, with kind = "ruin" for the probability of ruin.')


def _entry(place: str, value: Any, read: Callable[[Any], T]) -> T:
    with located(place):
        return read(value)


def _table(data: Mapping[str, Any], key: str, read: Callable[[Any], T]) -> Entries[T]:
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


def _named(name: str, value: Any) -> list[tuple[str, sp.Expr]]:
    return list(zip(entry_names(name, np.shape(value)), entries(value), strict=True))


def _setting(value: Any, depth: int = 0) -> Any:
    """An exact number, an array of them, or the text of a formula that names other things."""
    if is_number(value):
        return exact(value)
    if isinstance(value, np.ndarray | sp.MatrixBase):
        return _setting(value.tolist(), depth)
    if isinstance(value, list | tuple) and depth < 2:
        items = [_setting(item, depth + 1) for item in value[: LONGEST_VECTOR + 1]]
        if any(isinstance(item, str) for item in items):
            raise RuinlabError("a vector holds numbers; for formulas, write the whole vector in quotes.")
        return stacked(items)
    text = as_text(value)
    if text.strip().lower().lstrip("+-") in ("nan", "inf", "infinity"):
        raise RuinlabError(f"expected a finite number, not {text}.")
    return text if mentions_names(text) else parse_array(text, Scope(sp.Symbol))


def _bounds(value: Any) -> tuple[str, str]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise RuinlabError("expected [low, high], as in [0, 1] or [-inf, inf].")
    return as_text(value[0]), as_text(value[1])


def _state(table: Any) -> StateText:
    if not isinstance(table, Mapping):
        raise RuinlabError(f"expected a table with keys such as dynamics and start, not {shortened(repr(table))}.")
    readers = {"dynamics": as_text, "start": as_text, "range": _bounds, "values": _list_text, "generator": _list_text}
    for key in table:
        if key not in STATE_KEYS:
            raise unknown("key", str(key), STATE_KEYS)
    texts: dict[str, Any] = {key: _entry(key, value, readers[key]) for key, value in table.items()}
    return StateText(**texts)


def _objective_text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool | np.bool_) else as_text(value)


def _player(table: Any) -> PlayerText:
    if not isinstance(table, Mapping) or "objective" not in table:
        raise RuinlabError("expected a table with the player's controls and objective.")
    for key in table:
        if key not in PLAYER_KEYS:
            raise unknown("key", str(key), PLAYER_KEYS)
    controls, leads = table.get("controls", ()), table.get("leads", False)
    if not isinstance(controls, list | tuple) or not all(isinstance(name, str | sp.Symbol) for name in controls):
        raise RuinlabError('controls: expected a list of names, as in ["q"].')
    if not isinstance(leads, bool):
        raise RuinlabError("leads: expected true or false.")
    objective = _table(table, "objective", _objective_text)
    _check_objective_keys(objective)
    return PlayerText(tuple(canonical_name(str(name)) for name in controls), objective, leads)


def _trials(table: Any) -> Entries[str]:
    """TOML reads the key value.insurer as a table within a table."""
    if isinstance(table, Mapping):
        nested = {key: entry if isinstance(entry, Mapping) else {"": entry} for key, entry in table.items()}
        table = {f"{key}.{inner}".rstrip("."): text for key, entry in nested.items() for inner, text in entry.items()}
    return _table({"trial": table}, "trial", as_text)


def _check_objective_keys(objective: Entries[str]) -> None:
    for key, _ in objective:
        if key not in OBJECTIVE_KEYS:
            with located("objective"):
                raise unknown("key", key, OBJECTIVE_KEYS)


def _check_players(blueprint: Blueprint) -> None:
    if len(blueprint.players) > MOST_PLAYERS:
        raise RuinlabError(f"players: there are {len(blueprint.players)}; the limit is {MOST_PLAYERS}.")
    if sum(player.leads for _, player in blueprint.players) > 1:
        raise RuinlabError("players: one may lead, and no more.")
    owners = {name: "" for name, _ in blueprint.controls if name not in blueprint.adversary}
    for name, player in blueprint.players:
        with located(f"players.{shortened(name)}"):
            if not name.isidentifier():
                raise RuinlabError("a player's name is a letter, then letters, digits or _.")
            for control in player.controls:
                if control not in owners:
                    raise unknown("control", control, owners)
                if owners[control]:
                    raise RuinlabError(f"the control {control} already belongs to {owners[control]}.")
                owners[control] = name
    if blueprint.players and (idle := [control for control, owner in owners.items() if not owner]):
        raise RuinlabError(f"controls.{idle[0]}: no player lists it.")


def _list_text(value: Any, depth: int = 0) -> str:
    """A list, or a list of rows, as the text of an array."""
    if isinstance(value, np.ndarray | sp.MatrixBase):
        value = value.tolist()
    if isinstance(value, list | tuple) and depth < 2:
        return f"[{', '.join(_list_text(item, depth + 1) for item in value[: LONGEST_VECTOR + 1])}]"
    return as_text(value)


def _check_names(blueprint: Blueprint) -> None:
    if len(blueprint.states) > MOST_STATES:
        raise RuinlabError(f"states: there are {len(blueprint.states)}; the limit is {MOST_STATES}.")
    if blueprint.step is not None and (blueprint.states or blueprint.trial or blueprint.players or blueprint.adversary):
        raise RuinlabError("states, players, adversary and trial belong to a model in continuous time, with dynamics.")
    declared: dict[str, str] = {}
    for key, names in (
        ("state", [blueprint.state]),
        ("states", [name for name, _ in blueprint.states]),
        ("parameters", [*blueprint.parameters, *dict(blueprint.shapes)]),
        ("definitions", [name for name, _ in blueprint.definitions]),
        ("random", [name for name, _ in blueprint.random]),
        (
            "controls",
            [*blueprint.scalar_controls(), *(name for name, _ in blueprint.controls if name in blueprint.lengths())],
        ),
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
    for name, _ in blueprint.vectors:
        if declared.get(name) != "controls" and not (name.startswith("W") and name.isidentifier()):
            raise RuinlabError(f"vectors: '{shortened(name)}' is neither a control nor a Brownian motion such as W.")
    _check_objective_keys(blueprint.objective)


def override(document: Document, overrides: Mapping[str, Any]) -> Document:
    """The document with `overrides` applied. A number makes its name a parameter, and a formula a definition."""
    blueprint = document.blueprint
    values = dict(document.values)
    definitions = dict(blueprint.definitions)
    shapes = dict(blueprint.shapes)
    random = dict(blueprint.random)
    objective = dict(blueprint.objective)
    controls = dict(blueprint.controls)
    # Whole arrays go first, as they set the lengths of the rest.
    for name, value in sorted(overrides.items(), key=lambda item: item[0] not in shapes):
        sized = replace(blueprint, shapes=tuple(shapes.items())) if blueprint.vectors else blueprint
        names = [*values, *definitions, *shapes, *random, *controls, *sized.scalar_controls()]
        if name in dict(blueprint.states):
            raise RuinlabError(f"override {name}: it is a state. Give its present value with `given`.")
        if name not in names and name not in OBJECTIVE_KEYS:
            raise unknown("name to override", name, [*names, *OBJECTIVE_KEYS])
        with located(f"override {name}"):
            if name not in names:
                objective[name] = _objective_text(value)
            elif name in random:
                random[name] = as_text(value)
            elif name in shapes:
                if not is_array(setting := _setting(value)):
                    raise RuinlabError("expected a list of numbers.")
                for entry in entry_names(name, shapes[name]):
                    del values[entry]
                shapes[name] = setting.shape
                values.update(_named(name, setting))
            else:
                for entry, setting in _spread(name, _setting(value), sized.lengths().get(name)):
                    gains, loses = (definitions, values) if isinstance(setting, str) else (values, definitions)
                    gains[entry] = setting
                    loses.pop(entry, None)
    changed = replace(
        blueprint,
        parameters=tuple(values),
        definitions=tuple(definitions.items()),
        random=tuple(random.items()),
        objective=() if blueprint.players else tuple(objective.items()),
        # In a game, a key of the objective is set for every player.
        players=tuple(
            (name, replace(player, objective=tuple((dict(player.objective) | objective).items())))
            for name, player in blueprint.players
        ),
        shapes=tuple(shapes.items()),
    )
    return replace(document, blueprint=changed, values=tuple(values.items()))


def _spread(name: str, setting: Any, length: int | None) -> list[tuple[str, Any]]:
    """One setting for a scalar; one for each entry of a vector control."""
    if length is None and not is_array(setting):
        return [(name, setting)]
    if length is None or np.shape(setting) not in ((), (length,)):
        raise RuinlabError("expected one value" + (f", or a list of {length}." if length else "."))
    return list(
        zip(entry_names(name, (length,)), entries(setting) if is_array(setting) else [setting] * length, strict=True)
    )
