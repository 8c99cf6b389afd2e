"""A control problem in continuous time. A fixed policy is the case with no controls."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from derive.equations.features import features, require_support
from derive.errors import RuinlabError, UnsupportedError
from derive.language.unparse import unparse
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME
from derive.process.surplus import Process, levy_process, surplus_process

Bounds = tuple[sp.Expr, sp.Expr]
NEEDS = {"utility": ("utility", "horizon")}
# What only some rules and solvers know of.
EXTRAS = frozenset({"horizon", "penalty", "renewal", "upward", "dividends"})


@dataclass(frozen=True)
class Problem:
    process: Process
    kind: str
    discount: sp.Expr
    horizon: sp.Expr | None
    utility: sp.Expr | None
    bounds: Mapping[sp.Symbol, Bounds]
    # Stands for -V''/V', through which alone the value enters the choice of controls in a diffusion.
    aversion: sp.Symbol
    penalty: sp.Expr | None
    barrier: sp.Expr | None
    extras: frozenset[str]

    @property
    def maximises(self) -> bool:
        return self.kind in ("utility", "dividends")

    @property
    def x(self) -> sp.Symbol:
        return self.process.state

    @property
    def is_homogeneous(self) -> bool:
        """Whether the problem looks the same from every surplus, its boundary aside."""
        return not sp.Tuple(self.process.coefficients, *self.bounds.values()).has(self.x)


def asks_for_ruin_ever(facts: Facts) -> bool:
    """Whether the question is the plain probability of ruin under a fixed policy, in continuous time."""
    return facts.structure.step is None and features(facts) - {"diffusion", "varying", "renewal", "upward"} == {"ruin"}


def asks_for_ultimate_ruin(facts: Facts) -> bool:
    """The same, for downward jumps at Poisson times: the question whose equation is of Volterra type."""
    return facts.structure.step is None and features(facts) - {"diffusion", "varying"} == {"ruin"}


@remembered
def checked_process(facts: Facts) -> Process:
    """The process, provided that the objective is one that makes sense for it."""
    structure, objective = facts.structure, facts.structure.objective
    process, x = surplus_process(facts), structure.state
    for key in NEEDS.get(objective.kind, ()):
        if getattr(objective, key) is None:
            raise RuinlabError(f"objective.{key}: it is missing, and the kind {objective.kind} needs it.")
    if objective.utility is not None and objective.kind != "utility":
        raise UnsupportedError(f"objective.utility: a utility is not supported with the kind {objective.kind}.")
    require_support(facts, False)
    if objective.kind == "dividends" and "discount" not in features(facts):
        raise RuinlabError("objective.discount: dividends need a positive discount.")
    if not (isinstance(objective.ruined, sp.Rel) and objective.ruined.canonical in (x < 0, x <= 0)):
        raise UnsupportedError(
            f"objective.ruined: in continuous time ruin is {x} < 0, not {unparse(objective.ruined)}. "
            "For another level, let the state be the surplus above that level."
        )
    if process.coefficients.has(TIME):
        raise UnsupportedError("dynamics: coefficients that depend on the time t are not supported.")
    return process


@remembered
def control_problem(facts: Facts) -> Problem:
    structure, objective = facts.structure, facts.structure.objective
    process, discount = checked_process(facts), spelled_out(facts, objective.discount)
    given = objective.horizon, objective.utility, objective.penalty, objective.barrier
    horizon, utility, penalty, barrier = (None if e is None else spelled_out(facts, e) for e in given)
    if penalty is not None and penalty.free_symbols - {DEFICIT, SURPLUS_BEFORE, *structure.parameters}:
        raise RuinlabError("objective.penalty: it may depend on deficit, surplus_before and the parameters only.")
    if utility is not None and utility.free_symbols - {structure.state, *structure.parameters}:
        raise RuinlabError("objective.utility: it may depend on the state and the parameters only.")
    return Problem(
        process=levy_process(facts) or process,
        kind=objective.kind,
        discount=sp.S.Zero if facts.vanishes(discount) else discount,
        horizon=horizon,
        utility=utility,
        bounds={
            u: (spelled_out(facts, low), spelled_out(facts, high)) for u, (low, high) in structure.controls.items()
        },
        aversion=structure.fresh("R", "gamma"),
        penalty=penalty,
        barrier=barrier,
        extras=frozenset() if objective.kind == "utility" else features(facts) & EXTRAS,
    )
