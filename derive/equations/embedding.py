"""Committed mean-variance, embedded in a problem that dynamic programming can solve.

As -Var X is the largest of -E (X - z)^2 over z,

    E X - (gamma/2) Var X  =  the largest, over a target, of  target - 1/(2 gamma) - (gamma/2) E (X - target)^2.

So the controls make a quadratic cost least. The target is one more state, which never moves.
"""

from dataclasses import replace

import sympy as sp

from derive.errors import UnsupportedError
from derive.model.facts import Facts, remembered
from derive.model.structure import Dynamics, Objective, Party, State, Structure


def target_of(structure: Structure) -> sp.Symbol:
    return structure.fresh("target")


def is_committed(facts: Facts) -> bool:
    return any(party.objective.committed for party in facts.structure.parties)


def embedded(facts: Facts) -> Facts:
    """The quadratic problem, or the facts themselves if nobody commits."""
    return facts.about(_embedded_structure(facts)) if is_committed(facts) else facts


@remembered
def _embedded_structure(facts: Facts) -> Structure:
    first, *others = facts.structure.parties
    obstacles = {"other players": others, "an adversary": first.adversary, "a running term": first.objective.running}
    for words, obstacle in obstacles.items():
        if obstacle:
            raise UnsupportedError(
                f"objective.committed: it cannot be combined with {words}, as its embedding in a quadratic problem "
                "is for one chooser and a terminal payoff. The time-consistent strategy can."
            )
    return _with_target(facts.structure, target_of(facts.structure))


def _with_target(structure: Structure, target: sp.Symbol) -> Structure:
    (party,) = structure.parties
    old, still = party.objective, Dynamics(sp.S.Zero, sp.S.Zero, {}, {}, {})
    miss = (structure.state if old.terminal is None else old.terminal) - target
    cost = Objective("cost", sp.S.Zero, old.horizon, None, None, old.ruined, None, terminal=miss**2)
    return replace(
        structure,
        further=(*structure.further, State(target, still, None)),
        parties=(Party("", cost, party.controls, ()),),
        readings=tuple(_with_target(reading, target) for reading in structure.readings),
        trial={},
        memory={},
    )
