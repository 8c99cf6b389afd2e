"""One period of a model in discrete time: the next surplus, and the ways in which it can turn out."""

from dataclasses import dataclass

import sympy as sp

from derive.algebra.linear import linear_split
from derive.criteria.criterion import player_of
from derive.errors import RuinlabError, UnsupportedError
from derive.laws import MarkovChain
from derive.model.expect import law_formula, spelled_out, unfolded
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME


@dataclass(frozen=True)
class Outcome:
    """The chain moves to `state` and the surplus to `step`; `probability` is for the other discrete variables."""

    state: int
    probability: sp.Expr
    step: sp.Expr


@dataclass(frozen=True)
class Period:
    x: sp.Symbol
    step: sp.Expr
    # step = growth * x - loss, where the step is of that form.
    growth: sp.Expr | None
    loss: sp.Expr | None
    chain: sp.Symbol | None
    transition: tuple[tuple[sp.Expr, ...], ...]
    start: int
    outcomes: tuple[Outcome, ...]
    # The variables that remain random in the outcomes' steps.
    continuous: tuple[sp.Symbol, ...]
    ruined: sp.Basic
    horizon: sp.Expr | None

    @property
    def ruined_at_zero(self) -> bool | None:
        """True for the rule x <= 0, False for x < 0, and None for any other."""
        rule = self.ruined.canonical if isinstance(self.ruined, sp.Rel) else None
        return {self.x <= 0: True, self.x < 0: False}.get(rule)


@remembered
def period(facts: Facts) -> Period:
    structure, objective = facts.structure, facts.structure.objective
    x, step = structure.state, spelled_out(facts, structure.step)
    if structure.controls:
        raise UnsupportedError(
            "controls: optimal control is not supported in discrete time; freeze them with an override."
        )
    criterion = player_of(facts).criterion
    if not criterion.boundary.is_probability or criterion.discount != 0 or criterion.running is not None:
        raise UnsupportedError("objective: in discrete time only the plain probability of ruin is supported.")
    if step.has(TIME):
        raise UnsupportedError("step: a step that depends on the time t is not supported.")
    chains = [y for y, law in structure.laws.items() if isinstance(law, MarkovChain) and step.has(y)]
    if len(chains) > 1:
        raise UnsupportedError("step: it may depend on one Markov chain; join several into one.")
    ruined = spelled_out(facts, objective.ruined)
    if ruined.free_symbols - {x, *structure.parameters}:
        raise RuinlabError("objective.ruined: it may depend on the state and the parameters only.")
    transition, start, steps = ((sp.S.One,),), 0, [step]
    if chains and isinstance(law := structure.laws[chains[0]], MarkovChain):
        transition, start = tuple(tuple(law_formula(facts, p) for p in row) for row in law.transition), law.start  # type: ignore[assignment]
        steps = [step.xreplace({chains[0]: law_formula(facts, value)}) for _, value in law.components()]
    outcomes = [
        Outcome(j, p, result)
        for j, each in enumerate(steps)
        for p, result in unfolded(facts, each)
        if not facts.vanishes(p)
    ]
    parts = linear_split(step, [x])
    return Period(
        x=x,
        step=step,
        growth=None if parts is None else parts.get(x, sp.S.Zero),
        loss=None if parts is None else -parts.get(sp.S.One, sp.S.Zero),
        chain=chains[0] if chains else None,
        transition=transition,
        start=start,
        outcomes=tuple(outcomes),
        continuous=tuple(y for y in structure.laws if any(outcome.step.has(y) for outcome in outcomes)),
        ruined=ruined,
        horizon=None if objective.horizon is None else spelled_out(facts, objective.horizon),
    )


def affine(outcome: Outcome, x: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The growth and the loss in one outcome of a step that has them."""
    parts = linear_split(outcome.step, [x]) or {}
    return parts.get(x, sp.S.Zero), -parts.get(sp.S.One, sp.S.Zero)
