"""The five conditions for a numerical answer.

The solver says what it tested of the equation, the boundary and the choice of controls. Admissibility and growth are
argued from the model for all policies at once or, if a control has no bound, from a test of the policy far out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import islice, product

from derive.equations.building import system_of
from derive.model.facts import Facts, remembered
from derive.verification.far.admissibility import admissibility
from derive.verification.far.growth import AMONG, growth
from derive.verification.far.motion import Limits
from derive.verification.far.pushing import unchecked_push
from derive.verification.findings import CONDITIONS, Finding, Verification
from numeric.solvers.far_policy import Nodes, envelopes
from numeric.solvers.value import ValueFunction

NO_CHOICE = Finding("proved", "There is nothing to choose.")
NO_EXPLOSION = Finding("proved", "In finitely many periods the surplus stays finite.")
SEEN = "A test at the solver's far nodes shows that the policy grows at most linearly."
CONFINED = (
    "A test at the nodes next to the edge of the utility's domain shows that the policy keeps the surplus inside."
)
# Of the envelopes that hold the controls, so many combinations are tried.
MOST_TRIES = 4

# Settles one condition without a candidate, for the controls within some limits.
Argument = Callable[[Facts, None, Limits | None], Finding]


def verification_of(facts: Facts, function: ValueFunction) -> Verification:
    found = dict(function.findings())
    if not _has_a_choice(facts):
        found["optimality"] = NO_CHOICE
    if function.status == "bound":
        found["optimality"] = Finding("open", f"It remains to find the best policy: {function.notes[0]}")
    if facts.structure.step is not None:
        found["admissibility"] = NO_EXPLOSION
    nodes = cache(function.policy_at_nodes)
    if "admissibility" not in found:
        found["admissibility"] = _admissibility(facts, nodes, function.edge > -float("inf"))
    if "growth" not in found:
        found["growth"] = _growth(facts, nodes)
    return {name: found[name] for name in CONDITIONS}


def _has_a_choice(facts: Facts) -> bool:
    if facts.structure.step is not None:
        return bool(facts.structure.controls)
    system = system_of(facts)
    boundary = system.equations[0].boundary
    may_rescue = boundary.injects and boundary.absorbing is not None
    return bool(system.optimisations) or may_rescue or (boundary.payout is not None and boundary.payout.level is None)


def _growth(facts: Facts, nodes: Callable[[], Nodes | None]) -> Finding:
    """A test of the solver's own policy says nothing of those that leave its box."""
    found = _for_the_policy(facts, nodes, growth)
    if found.outcome != "tested":
        return found
    if gap := unchecked_push(facts):
        return Finding("open", f"It remains to show that {gap}. Otherwise the value may be infinite.")
    return replace(found, statement=found.statement + AMONG)


def _admissibility(facts: Facts, nodes: Callable[[], Nodes | None], has_an_edge: bool) -> Finding:
    found = _for_the_policy(facts, nodes, admissibility)
    if found.outcome != "open" or not has_an_edge:
        return found
    found = _for_the_policy(facts, nodes, _admissibility_if_confined)
    return found if found.outcome == "open" else Finding("tested", f"{found.statement} {CONFINED}")


def _admissibility_if_confined(facts: Facts, candidate: None, limits: Limits | None) -> Finding:
    return admissibility(facts, candidate, limits, is_confined=True)


@remembered
def _for_any_policy(facts: Facts, condition: Argument) -> Finding:
    return condition(facts, None, None)


def _for_the_policy(facts: Facts, nodes: Callable[[], Nodes | None], condition: Argument) -> Finding:
    found = _for_any_policy(facts, condition)
    controls = facts.structure.controls
    free = [u for u, ends in controls.items() if any(end.is_infinite for end in ends)]
    if found.outcome != "open" or not free or (seen := nodes()) is None:
        return found
    choices = {u: held for u in free if (held := list(islice(envelopes(seen, u), MOST_TRIES)))}
    for ranges in islice(product(*choices.values()), MOST_TRIES):
        limits = dict(zip(choices, ranges, strict=True))
        if limits and (tested := condition(facts, None, limits)).outcome != "open":
            return replace(
                tested, outcome="tested", statement=f"{SEEN} {tested.statement.replace('any policy', 'the policy')}"
            )
    return found
