"""Reads the tables under [states]."""

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from derive.errors import RuinlabError, located
from derive.language.arrays import is_array
from derive.language.document import StateText
from derive.language.parser import Scope, mentions_names, parse_array
from derive.language.unparse import unparse
from derive.model.structure import Dynamics, Requirement, State

# Takes a text, what it is in words, and whether it may depend on the states.
Reader = Callable[[str, str, bool], Any]

ROUNDING = sp.Rational(1, 10**14)


def regime_in_words(regime: Mapping[sp.Symbol, sp.Expr]) -> str:
    return "with " + ", ".join(f"{state} = {value}" for state, value in regime.items()) if regime else ""


def read_values(name: str, text: StateText) -> tuple[sp.Expr, ...]:
    assert text.values is not None
    with located(f"states.{name}.values"):
        values = None if mentions_names(text.values) else parse_array(text.values, Scope(sp.Symbol))
        if values is None or not is_array(values) or values.ndim != 1 or not all(v.is_Rational for v in values):
            raise RuinlabError("expected a list of numbers, as in [1, 2].")
        if len(set(values)) < len(values):
            raise RuinlabError("a value is listed twice.")
    return tuple(values)


def read_state(
    name: str, text: StateText, dynamics: Dynamics | None, read: Reader, requirements: list[Requirement]
) -> State:
    """What the parameters' values must meet is added to `requirements`."""
    place = f"states.{name}"
    with located(f"{place}.start"):
        start = None if text.start is None else _one_number(read(text.start, "the start", False))
    if text.values is not None:
        return _finite_state(name, text, dynamics, start, read, requirements)
    if text.generator is not None:
        raise RuinlabError(f"{place}.generator: it needs `values`, the values between which the state switches.")
    if dynamics is None:
        raise RuinlabError(f'{place}: give its dynamics, as in "k*(1 - {name})*dt + dW2", or its values.')
    with located(f"{place}.range"):
        low, high = (_one_number(read(end, "the range", False)) for end in text.range or ("-inf", "inf"))
    is_ordered = low != sp.oo and high != -sp.oo and (low == -sp.oo or high == sp.oo or low < high)
    requirements.append(Requirement(f"{place}.range", sp.S(is_ordered), "its lower end must be below its upper one"))
    if start is not None:
        inside = sp.And(low == -sp.oo or start >= low, high == sp.oo or start <= high)
        message = f"it must lie in the range [{unparse(low)}, {unparse(high)}]"
        requirements.append(Requirement(f"{place}.start", inside, message))
    return State(sp.Symbol(name), dynamics, start, low, high)


def _one_number(value: Any) -> sp.Expr:
    if is_array(value):
        raise RuinlabError("expected one number, not a list.")
    return value


def _finite_state(
    name: str,
    text: StateText,
    dynamics: Dynamics | None,
    start: sp.Expr | None,
    read: Reader,
    requirements: list[Requirement],
) -> State:
    place, values = f"states.{name}", read_values(name, text)
    if text.range is not None:
        raise RuinlabError(f"{place}.range: a state with `values` has no range.")
    if dynamics is not None and (dynamics.drift != 0 or dynamics.volatilities):
        raise RuinlabError(f"{place}.dynamics: a state with `values` moves by jumps alone, as in dN.")
    if start is not None:
        is_listed = sp.Or(*(sp.Eq(start, value) for value in values))
        requirements.append(Requirement(f"{place}.start", is_listed, f"it must be one of the values {list(values)}"))
    if text.generator is None:
        return State(sp.Symbol(name), dynamics, start, values=values)
    with located(f"{place}.generator"):
        rates = read(text.generator, "a rate", True)
        if not is_array(rates) or rates.shape != (len(values), len(values)):
            raise RuinlabError(f"expected {len(values)} rows of {len(values)} rates, one for each value.")
    for i, row in enumerate(rates):
        leaving = [rate for j, rate in enumerate(row) if j != i]
        # Rates that are written as floats cannot sum exactly.
        total, slack = sp.Add(*row), ROUNDING * sp.Add(*leaving)
        needs = {
            f"in row {i + 1}, a rate off the diagonal is negative": sp.And(*(rate >= 0 for rate in leaving)),
            f"row {i + 1} must sum to zero": sp.true if total == 0 else sp.And(total <= slack, -total <= slack),
        }
        requirements += [Requirement(f"{place}.generator", need, message) for message, need in needs.items()]
    return State(sp.Symbol(name), dynamics, start, values=values, generator=tuple(map(tuple, rates)))
