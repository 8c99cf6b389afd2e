"""Reads who chooses and to what end: [objective], or the tables under [players]."""

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from derive.errors import RuinlabError, located, unknown
from derive.language.arrays import entry_names
from derive.language.document import Blueprint, Entries
from derive.model.structure import Objective, Party

KINDS = ("ruin", "capital_injections", "utility", "dividends", "reward", "cost", "mean_variance")

# Takes the table's place in the file, a key and its text.
EntryReader = Callable[[str, str, str], Any]


def read_objective(place: str, entries: Entries[str], state: sp.Symbol, read_entry: EntryReader) -> Objective:
    texts = dict(entries)
    with located(f"{place}.kind"):
        if "kind" not in texts:
            raise RuinlabError(f"it is missing. Choose from: {', '.join(KINDS)}.")
        if (kind := texts.pop("kind")) not in KINDS:
            raise unknown("objective", kind, KINDS)
    read: dict[str, Any] = {"discount": sp.S.Zero, "horizon": None, "utility": None, "penalty": None}
    read |= {"ruined": state < 0, "barrier": None}
    for key, text in texts.items():
        with located(f"{place}.{key}"):
            if key == "committed":
                if text not in ("true", "false"):
                    raise RuinlabError("expected true or false.")
                read[key] = text == "true"
            elif (key, text) != ("horizon", "inf"):
                read[key] = read_entry(place, key, text)
    return Objective(kind, **read)


def read_parties(
    blueprint: Blueprint, free: Mapping[sp.Symbol, Any], state: sp.Symbol, read_entry: EntryReader
) -> tuple[Party, ...]:
    """A model without [players] has one party, with no name. Frozen controls belong to nobody."""
    lengths = blueprint.lengths()

    def scalars(names: tuple[str, ...]) -> tuple[sp.Symbol, ...]:
        entries = (
            entry for name in names for entry in (entry_names(name, (lengths[name],)) if name in lengths else [name])
        )
        return tuple(symbol for symbol in map(sp.Symbol, entries) if symbol in free)

    adversary = scalars(blueprint.adversary)
    if not blueprint.players:
        objective = read_objective("objective", blueprint.objective, state, read_entry)
        return (Party("", objective, tuple(u for u in free if u not in adversary), adversary),)
    parties = []
    for name, text in blueprint.players:
        objective = read_objective(f"players.{name}.objective", text.objective, state, read_entry)
        # An adversary works against the player who charges it a penalty.
        own = tuple(h for h in adversary if objective.running is not None and objective.running.has(h))
        parties.append(Party(name, objective, scalars(text.controls), own, text.leads))
    for control in adversary:
        if sum(control in party.adversary for party in parties) != 1:
            raise RuinlabError(
                f"adversary.{control}: it must stand in the running term of exactly one player, whom it works against."
            )
    if len({party.objective.horizon for party in parties}) > 1:
        raise RuinlabError("players: all must have the same horizon.")
    return tuple(parties)
