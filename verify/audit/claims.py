"""The claims file: its keys, and what each must hold. The formulas are read later, one claim at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from derive.errors import RuinlabError, located, shortened, unknown

MOST_CLAIMS = 1000
MOST_CELLS = 2000
SCOPES = ("all", "values", "case")
SHARED = {"model": str, "set": dict, "definitions": dict}
FILE_KEYS = {**SHARED, "title": str, "claim": list, "unchecked": list}
ANY_CLAIM = {**SHARED, "id": str, "note": str, "slip": bool, "where": str, "free": list, "about": str}
# The key that names each kind of claim, and the keys that go with it.
KINDS: dict[str, dict[str, Any]] = {
    "says": {"says": str, "limit": dict},
    "quantity": {"quantity": str, "latex": str, "formula": str},
    "chain": {"chain": list},
    "solves": {"solves": str, "function": str, "conditions": list, "using": dict},
    "increases": {"increases": str, "with": str, "over": list},
    "decreases": {"decreases": str, "with": str, "over": list},
    "optimal": {"optimal": dict, "over": dict, "at": (int, Decimal)},
    "rows": {"rows": list, "columns": list},
}
_NEEDED = {
    "solves": ["function"],
    "increases": ["with"],
    "decreases": ["with"],
    "optimal": ["over"],
    "rows": ["columns"],
}
_TYPES = {str: "text in quotes", dict: "a table", list: "a list", bool: "true or false", (int, Decimal): "a number"}


@dataclass(frozen=True)
class Claim:
    id: str
    entries: Mapping[str, Any]
    shared: Mapping[str, Any]
    # Whether it was taken from a manuscript, so that nobody has vouched for how it reads.
    is_wary: bool = False

    def kind(self) -> str:
        """Checks the keys, so that a malformed claim fails alone."""
        kinds = [kind for kind in KINDS if kind in self.entries]
        allowed = ANY_CLAIM | (
            KINDS[kinds[0]] if len(kinds) == 1 else {k: t for keys in KINDS.values() for k, t in keys.items()}
        )
        if len(kinds) != 1:
            _check(self.entries, dict.fromkeys(allowed, object))
            raise RuinlabError(f"a claim has exactly one of the keys {', '.join(KINDS)}.")
        _check(self.entries, allowed)
        if missing := [key for key in _NEEDED.get(kinds[0], []) if key not in self.entries]:
            raise RuinlabError(f"'{kinds[0]}' needs the key '{missing[0]}'.")
        if (about := self.entries.get("about", "all")) not in SCOPES:
            raise unknown("choice for about", about, SCOPES)
        return kinds[0]

    def merged(self, table: str) -> dict[str, Any]:
        """The file's table with the claim's added. A claim with a model of its own leaves the file's `set` behind."""
        inherited = {} if table == "set" and "model" in self.entries else self.shared.get(table, {})
        return {**inherited, **self.entries.get(table, {})}

    @property
    def model(self) -> str:
        if (source := self.entries.get("model", self.shared.get("model"))) is None:
            raise RuinlabError("no model is named.")
        return source

    @property
    def note(self) -> str:
        return str(self.entries.get("note", ""))

    @property
    def slip(self) -> bool:
        """Whether a difference may come from copying the paper, and not from the paper."""
        return self.entries.get("slip") is True


@dataclass(frozen=True)
class Claims:
    title: str
    model: str | None
    overrides: Mapping[str, Any]
    claims: tuple[Claim, ...]
    unchecked: Mapping[str, str]


def read_claims(document: Mapping[str, Any]) -> Claims:
    if "claim" not in document and "state" in document:
        raise RuinlabError("this is a model file; a claims file names a model and lists [[claim]] tables.")
    _check(document, FILE_KEYS)
    if not 0 < len(tables := document.get("claim", [])) <= MOST_CLAIMS:
        raise RuinlabError(f"give 1 to {MOST_CLAIMS:,} [[claim]] tables.")
    claims: dict[str, Claim] = {}
    for number, table in enumerate(tables, 1):
        if not isinstance(table, dict):
            raise RuinlabError(f"claim {number}: write it as a [[claim]] table.")
        if (name := str(table.get("id", f"claim-{number}"))) in claims:
            raise RuinlabError(f"the id '{shortened(name)}' is given to two claims.")
        if "model" not in table and "model" not in document:
            raise RuinlabError('model: it is missing. Name a model file or an example, as in model = "kasumo".')
        claims[name] = Claim(name, {**table, "id": name}, document)
    unchecked = {}
    for table in document.get("unchecked", []):
        with located("unchecked"):
            if not isinstance(table, dict) or table.keys() != {"id", "reason"}:
                raise RuinlabError("each [[unchecked]] table has an id and a reason.")
            unchecked[str(table["id"])] = str(table["reason"])
    return Claims(
        document.get("title", ""), document.get("model"), document.get("set", {}), (*claims.values(),), unchecked
    )


def _check(table: Mapping[str, Any], keys: Mapping[str, Any]) -> None:
    for key, value in table.items():
        if key not in keys:
            raise unknown("key", key, keys)
        if not isinstance(value, keys[key]):
            raise RuinlabError(f"{key}: expected {_TYPES[keys[key]]}, not {shortened(repr(value))}.")


def as_formula(value: object) -> str:
    """A number keeps the digits that were written."""
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
        raise RuinlabError(f"expected a number or a formula, not {shortened(repr(value))}.")
    return str(value)
