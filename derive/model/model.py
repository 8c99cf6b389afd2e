"""The model: a structure, with a checked value for each parameter."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any, Self

import sympy as sp

from derive.algebra.evaluate import Evaluator
from derive.algebra.exact import exact
from derive.calls import entry_point
from derive.errors import RuinlabError, located
from derive.language.document import Document, override, read_document
from derive.language.parser import canonical_name
from derive.laws.sources import LawText
from derive.model.elaborate import elaborate
from derive.model.facts import Facts
from derive.model.validate import validate

Entries = Mapping[Any, Any] | None


class Model:
    """A model whose laws are all given as text. `ruinlab.Model` adds data files and the display in a notebook."""

    def __init__(
        self,
        *,
        state: str | sp.Symbol | None = None,
        dynamics: str | sp.Expr | None = None,
        step: str | sp.Expr | None = None,
        objective: Entries = None,
        parameters: Entries = None,
        definitions: Entries = None,
        random: Entries = None,
        correlations: Entries = None,
        controls: Entries = None,
        vectors: Entries = None,
        states: Entries = None,
        trial: Entries = None,
        adversary: Entries = None,
        players: Entries = None,
        assume: Sequence[Any] = (),
        title: str = "",
        latex: Entries = None,
        **other: Any,
    ) -> None:
        given = {
            "state": state,
            "dynamics": dynamics,
            "step": step,
            "objective": objective,
            "parameters": parameters,
            "definitions": definitions,
            "random": random,
            "correlations": correlations,
            "controls": controls,
            "vectors": vectors,
            "states": states,
            "trial": trial,
            "adversary": adversary,
            "players": players,
            "assume": assume,
            "title": title,
            "latex": latex,
        }
        self._build(
            read_document({key: value for key, value in given.items() if value is not None} | other, self._attached),
            {},
            "",
        )

    @staticmethod
    def _attached(law: Any) -> Any:
        """A law as text."""
        return law

    @classmethod
    def from_document(cls, document: Document, overrides: Mapping[str, Any], source: str) -> Self:
        model = object.__new__(cls)
        model._build(document, overrides, source)
        return model

    @entry_point
    def _build(self, document: Document, overrides: Mapping[str, Any], source: str) -> None:
        self._document, self._source = document, source
        self._overrides = {canonical_name(name): value for name, value in overrides.items()}
        with located(source):
            for name in self._overrides.keys() & dict(document.blueprint.random).keys():
                with located(f"override {name}"):
                    self._overrides[name] = self._attached(self._overrides[name])
            current = override(document, self._overrides)
            self._structure = elaborate(current.blueprint)
            self._parameters = dict(current.values)
            self._values = Evaluator({sp.Symbol(name): value for name, value in current.values})
            validate(self.facts())

    @entry_point
    def replace(self, /, **overrides: Any) -> Self:
        """A model with other parameters, definitions, laws or objective keys, or with a control frozen."""
        overrides = {canonical_name(name): value for name, value in overrides.items()}
        if all(name in self._parameters and isinstance(value, float) for name, value in overrides.items()):
            with suppress(RuinlabError):
                return self._revalued(overrides)
        return self.from_document(self._document, self._overrides | overrides, self._source)

    def _revalued(self, numbers: Mapping[str, float]) -> Self:
        """The quick way, where the structure stays. Errors are left for the long way to word."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), _overrides=self._overrides | dict(numbers))
        model._parameters = self._parameters | {name: exact(value) for name, value in numbers.items()}
        model._values = Evaluator(dict(zip(self._values.known, model._parameters.values(), strict=True)))
        validate(model.facts())
        return model

    @property
    def title(self) -> str:
        return self._document.title

    @property
    def document(self) -> Document:
        """The model as plain data, with its overrides applied."""
        return override(self._document, self._overrides)

    @property
    def source(self) -> str:
        """The file or the example that the model was read from, if any."""
        return self._source

    @property
    def state(self) -> str:
        return self._structure.state.name

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the further states, in the order in which a derived function takes them."""
        return tuple(state.symbol.name for state in self._structure.further)

    @property
    def players(self) -> tuple[str, ...]:
        """The names of the players, if the model is a game."""
        return tuple(party.name for party in self._structure.parties if party.name)

    @property
    def parameters(self) -> Mapping[str, sp.Expr]:
        """Each parameter's exact value."""
        return MappingProxyType(self._parameters)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was read from each sample of claims."""
        samples = (sample for law in self._sampled_laws().values() for sample in law.samples)
        return tuple(note for sample in samples for note in (sample.summary, *sample.notes))

    def _sampled_laws(self) -> dict[str, LawText]:
        laws = dict(self._document.blueprint.random) | self._overrides
        return {name: law for name, law in laws.items() if isinstance(law, LawText)}

    def facts(self) -> Facts:
        """A fresh handle on the structure and the values, for one derivation."""
        return Facts(self._structure, self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_document, (self._document, self._overrides, self._source)

    def _key(self) -> tuple[Any, ...]:
        current = self.document
        return current.blueprint, current.values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        blueprint = self._key()[0]
        motion = (
            f"d{self.state} = {blueprint.dynamics}" if blueprint.dynamics else f"next {self.state} = {blueprint.step}"
        )
        values = ", ".join(f"{name}={float(value):g}" for name, value in self._parameters.items())
        return f"<Model {motion}" + (f"; {values}>" if values else ">")


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise RuinlabError(
            f"expected a model, not {type(model).__name__}: make one with ruinlab.load or ruinlab.Model."
        )
