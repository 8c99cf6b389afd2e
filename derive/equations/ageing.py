"""Renewal arrivals as a Markov process, with the time since the last claim for a further state.

This age s grows at the rate 1. A claim comes at the hazard rate f(s)/P(W > s) of the wait W, and sets it back to zero.
"""

from dataclasses import dataclass, replace

import sympy as sp

from derive.errors import UnsupportedError
from derive.laws import Composite, Law, Poisson, Renewal
from derive.laws.continuous import Exponential
from derive.model.expect import law_formula, support
from derive.model.facts import Facts, remembered
from derive.model.structure import DT, Dynamics, State, Structure


@dataclass(frozen=True)
class Age:
    symbol: sp.Symbol
    counter: sp.Symbol
    wait: Law


def age_of(facts: Facts) -> Age | None:
    structure = facts.structure
    for name, counter in structure.counters.items():
        if isinstance(counter, Renewal) and not isinstance(counter.wait, Exponential):
            motions = [structure.dynamics, *(state.dynamics for state in structure.further)]
            if any(motion is not None and name in motion.jumps for motion in motions):
                return Age(structure.fresh("age"), name, counter.wait)
    return None


def with_age(facts: Facts) -> Facts:
    """The model with its age, or the facts themselves if there are no renewal arrivals."""
    return facts if age_of(facts) is None else facts.about(_structure_with_age(facts))


@remembered
def _structure_with_age(facts: Facts) -> Structure:
    structure, age = facts.structure, age_of(facts)
    assert age is not None
    density, tail = _density_and_tail(facts, age.wait, age.symbol)
    clock = Dynamics(DT - age.symbol * sp.Symbol(f"d{age.counter}"), sp.S.One, {}, {age.counter: -age.symbol}, {})
    aged = replace(
        structure,
        further=(*structure.further, State(age.symbol, clock, sp.S.Zero, sp.S.Zero)),
        counters={**structure.counters, age.counter: Poisson(age.counter, {"rate": density / tail})},
        readings=tuple(_structure_with_age(facts.about(reading)) for reading in structure.readings),
        trial={},
        memory={},
    )
    if age_of(facts.about(aged)) is not None:
        raise UnsupportedError("only one counting process may have renewal arrivals.")
    return aged


def _density_and_tail(facts: Facts, law: Law, age: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    parts = law.components() if isinstance(law, Composite) else []
    if law.sample or any(value not in facts.structure.laws for _, value in parts):
        raise UnsupportedError(
            "a wait that takes single values has no hazard rate, which this needs; write the walk with `step`."
        )
    if parts:
        own = [(law_formula(facts, p), _density_and_tail(facts, facts.structure.laws[y], age)) for p, y in parts]
        return sp.Add(*(p * pair[0] for p, pair in own)), sp.Add(*(p * pair[1] for p, pair in own))
    low, high = support(facts, law)
    density, tail = (law_formula(facts, formula) for formula in (law.density(age), law.tail(age)))
    if high != sp.oo:
        density, tail = sp.Piecewise((density, age < high), (0, True)), sp.Max(tail, 0)
    if low != 0:
        density, tail = (sp.Piecewise((early, age < low), (late, True)) for early, late in ((0, density), (1, tail)))
    return density, tail
