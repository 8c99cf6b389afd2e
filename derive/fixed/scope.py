"""Which models the derivations in this package cover."""

import sympy as sp

from derive.errors import UnsupportedError
from derive.facts import Facts
from derive.language.structure import TIME
from derive.language.unparse import unparse
from derive.process import Process, surplus_process


def ultimate_ruin_process(facts: Facts) -> Process:
    """The process, provided that the model asks for the probability of ever being ruined under a fixed policy."""
    structure, objective = facts.structure, facts.structure.objective
    process = surplus_process(facts)
    if structure.controls:
        names = ", ".join(map(str, structure.controls))
        raise UnsupportedError(f"controls: optimal control is not supported yet; freeze {names} with an override.")
    if objective.kind != "ruin":
        raise UnsupportedError(f"objective.kind: {objective.kind} is not supported yet.")
    for key in ("horizon", "penalty", "utility"):
        if getattr(objective, key) is not None:
            raise UnsupportedError(f"objective.{key}: a {key} is not supported for ruin yet.")
    if not facts.vanishes(objective.discount):
        raise UnsupportedError("objective.discount: a discount is not supported for ruin yet.")
    require_ruin_below_zero(facts)
    if process.coefficients.has(TIME):
        raise UnsupportedError("dynamics: coefficients that depend on the time t are not supported.")
    return process


def require_ruin_below_zero(facts: Facts) -> None:
    x, ruined = facts.structure.state, facts.structure.objective.ruined
    if not (isinstance(ruined, sp.Rel) and ruined.canonical in (x < 0, x <= 0)):
        raise UnsupportedError(
            f"objective.ruined: in continuous time ruin is {x} < 0, not {unparse(ruined)}. "
            "For another level, let the state be the surplus above that level."
        )
