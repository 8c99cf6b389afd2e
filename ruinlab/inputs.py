"""Read the numbers that a caller passes, and refuse what is not one."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from derive.errors import RuinlabError, shortened
from derive.language.parser import canonical_name
from numeric.compile.lambdify import Array

Given = Mapping[str, ArrayLike] | None


def as_numbers(values: ArrayLike, name: str) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        numbers = np.asarray(values, float)
    except (TypeError, ValueError, OverflowError):
        raise RuinlabError(f"{name} must be a number or an array of numbers, not {shortened(repr(values))}.") from None
    if np.isnan(numbers).any():
        raise RuinlabError(f"{name} holds a value that is not a number.")
    return numbers


def as_given(given: Given) -> dict[str, Array]:
    if given is not None and not isinstance(given, Mapping):
        raise RuinlabError(
            f"given must map further states to their values, as in {{'v': 0.09}}, not {shortened(repr(given))}."
        )
    return {canonical_name(str(name)): as_numbers(value, f"the state {name}") for name, value in (given or {}).items()}


def one_each(given: Given) -> dict[str, Array]:
    """For the calls that take one value of each further state."""
    states = as_given(given)
    if many := [name for name, value in states.items() if value.ndim]:
        raise RuinlabError(f"given: here {many[0]} takes one number, not several.")
    return states
