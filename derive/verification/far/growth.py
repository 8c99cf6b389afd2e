"""Growth: the limit at the horizon, or at infinity, may be taken.

Ito's formula gives the candidate as a mean up to a stopping time. What is left to show is that the stopping time may go
to the horizon, which needs uniform integrability, and that nothing is left at infinity, which is transversality. The
arguments are tried in turn. Each returns its statement, or nothing where it does not go through.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from derive.algebra.signs import Sign
from derive.equations.building import system_of
from derive.equations.problem import asks_for_ruin_ever
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.language.unparse import unparse
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, VALUE
from derive.process.terms import Spread
from derive.verification.candidate import Candidate
from derive.verification.far.admissibility import has_bounded_controls, unbounded_at_the_horizon
from derive.verification.far.explosion import may_explode
from derive.verification.far.finite import sign_of_payoffs, where_infinite
from derive.verification.far.limits import upper_limit
from derive.verification.far.lyapunov import die_away, gauges, have_means, pace_of
from derive.verification.far.motion import Leap, Limits, Motion, UnknownTermError, changed, motions_of, under_any_policy
from derive.verification.far.orders import (
    ANY_DEGREE,
    LINEAR,
    SLIGHT,
    End,
    Order,
    Size,
    growing,
    is_bounded,
    mean_sizes,
    sizes,
)
from derive.verification.far.outgrowing import far_behaviour, outgrows
from derive.verification.far.region import EVERYWHERE
from derive.verification.far.resting import can_always_fall, riskless_rest
from derive.verification.far.tilting import escape, is_a_martingale
from derive.verification.findings import Finding, NotTheValueError, together

Motions = Sequence[Motion]
AMONG = " It is the best among the policies for which that limit may be taken."
OTHERS_REMAIN = (
    "The limit in Ito's formula may be taken under the policy. It remains to show that no other policy does better "
    "through a part of the solution that is lost in that limit, as with a strict local martingale."
)


def growth(facts: Facts, candidate: Candidate | None, limits: Limits | None = None) -> Finding:
    """Without a candidate it speaks of all policies within the controls' bounds, or within the narrower `limits`."""
    try:
        unknowns = motions_of(facts, candidate, limits)
    except UnknownTermError as term:
        return Finding("open", f"It remains to show that the limit in Ito's formula may be taken, given {term}.")
    findings = [_of_one_unknown(_with_squares(motions, unknowns)) for motions in unknowns]
    if region := where_infinite(facts):
        return Finding("open", f"It remains to show that the value is finite at the states asked for, since {region}")
    # A mean and its variance are one player's, and one statement serves them both.
    return together(findings if any(f.outcome == "open" for f in findings) else _longest_first(facts, findings))


def holds_over_finite_times(facts: Facts, candidate: Candidate) -> bool:
    """Whether a solution in time is the mean of the payoffs under its policy, from any time to any later one."""
    try:
        (motions,) = motions_of(facts, candidate)
    except UnknownTermError:
        return False
    if may_explode(motions) or not _never_compounds(motions):
        return False
    return is_a_martingale(motions, False) or ((wanted := _wanted(motions)) is not None and have_means(motions, wanted))


def _longest_first(facts: Facts, findings: list[Finding]) -> list[Finding]:
    return findings if len(facts.structure.parties) > 1 else [max(findings, key=lambda one: len(one.statement))]


def _with_squares(motions: Motions, unknowns: Sequence[Motions]) -> Motions:
    """A variance is there only if the square of its mean is integrable."""
    system = system_of(motions[0].facts)
    for term in system.equations[motions[0].index].terms:
        if isinstance(term, Spread):
            means = next(own for own in unknowns if system.equations[own[0].index].name == term.of)
            squares = [(mean.terminal if mean.value is None else mean.value) ** 2 for mean in means]
            return [replace(motion, terminal=square) for motion, square in zip(motions, squares, strict=True)]
    return motions


def _of_one_unknown(motions: Motions) -> Finding:
    region = motions[0].region
    known = len(region.relied_on)
    for argument in (_bounded, _brought_back, _by_tilting, _by_moments, _by_logarithms):
        statement = argument(motions)
        # With bounded controls every policy is admissible, so none may be left out of the comparison.
        if statement.endswith(AMONG) and has_bounded_controls(motions[0].facts):
            if not (others := _for_other_policies(motions)):
                return Finding("open", OTHERS_REMAIN)
            statement = statement.removesuffix(AMONG) + others
        if statement:
            return Finding("proved", statement + region.conditions())
        del region.relied_on[known:]
    if motions[0].value is not None:
        _reject(motions)
    return Finding("open", _what_remains(motions))


def _for_other_policies(motions: Motions) -> str:
    """For a solution that is the value of its own policy, and so grows no faster than the payoffs' means."""
    free = under_any_policy(motions[0])
    has_horizon = free[0].boundary.terminal is not None
    if _cannot_lose_much(free, has_horizon or _is_discounted(free)):
        return " For any other policy Fatou's lemma is enough, as what can be lost is bounded."
    if not _never_compounds(free) or (wanted := _wanted(free)) is None:
        return ""
    if has_horizon:
        holds = have_means([_without_plain_claims(one) for one in free], wanted)
    else:
        holds = die_away(free, wanted) if _is_discounted(free) else _ends_soon(free, wanted)
    return " The same holds under any other policy whose payoff has a mean." if holds else ""


def _cannot_lose_much(free: Motions, is_limited: bool) -> bool:
    """Whether the payoffs, and so the solution, are bounded on the side that the one chooser wants to avoid."""
    facts = free[0].facts
    system = system_of(facts)
    sides = {1 if one.maximises else -1 for one in system.optimisations}
    if len(sides) != 1 or len(facts.structure.parties) > 1 or any(len(stake.weights) > 1 for stake in system.stakes):
        return False
    (side,) = sides
    if sign_of_payoffs(facts) == side:
        return True
    if not is_limited or not _never_compounds(free) or any(one.floors or one.running.has(VALUE) for one in free):
        return False
    return all(one.region.extent(side * due)[0] != -sp.oo for one in free for due in (one.running, one.terminal))


def _without_plain_claims(motion: Motion) -> Motion:
    """Jumps that are lines in their own states lose no mass. If they lack a moment, the payoff itself has no mean."""

    def is_plain(leap: Leap) -> bool:
        lines = [linear_parts(move, z) for z, move in leap.moves.items()]
        return None not in lines and not sp.Tuple(leap.rate, *lines).has(*motion.states)

    return replace(motion, leaps=tuple(leap for leap in motion.leaps if not is_plain(leap)))


def _is_discounted(motions: Motions) -> bool:
    return all(motion.is_discounted for motion in motions)


def _never_compounds(motions: Motions) -> bool:
    """A negative discount must be bounded, or it could outweigh any bound on the payoffs."""
    return all(motion.region.extent(motion.discount)[0] != -sp.oo for motion in motions)


def _has_a_mean_at_ruin(motion: Motion, for_ever: bool) -> bool:
    """The deficit and the surplus before ruin are at most the claim. Undiscounted, it counts once more."""
    boundary, region, x = motion.boundary, motion.region, motion.states[0]
    payoff = sp.S.Zero if boundary.absorbing is None else boundary.absorbing.payoff
    if boundary.injects:
        payoff = DEFICIT
    positive = (sp.S.Zero, sp.oo)
    region = region.where({DEFICIT: positive, SURPLUS_BEFORE: positive})
    if (found := sizes(region, payoff.xreplace({x: -DEFICIT}))) is None:
        return False
    for size in (growing(region, size) for size in found):
        if any(end.variable not in (DEFICIT, SURPLUS_BEFORE) or end.point != sp.oo for end in size):
            return False
        order = sum(size.values(), LINEAR if for_ever else Order())
        for leap in (leap for leap in motion.leaps if size and x in leap.moves):
            if region.proves(leap.moves[x], Sign.NONNEGATIVE):
                continue
            loss = -leap.moves[x]
            found_means = mean_sizes(region, sp.Abs(loss, evaluate=False) ** order.power * sp.exp(order.rate * loss))
            if found_means is None:
                return False
    return True


def _has_bounded_payoffs(motion: Motion, for_ever: bool) -> bool:
    """Without a discount or a horizon, even a bounded running term may add up to any amount."""
    region = motion.region
    if motion.boundary.payout is not None or motion.running.has(VALUE) or not is_bounded(region, motion.terminal):
        return False
    if for_ever:
        return _without_charges(motion) == 0
    return is_bounded(region, motion.running) or is_bounded(region, _without_charges(motion))


def _without_charges(motion: Motion) -> sp.Expr:
    """The running term, with what a chooser pays for a control put at its least. The best choice gains what it pays."""
    region, system = motion.region, system_of(motion.facts)
    running = sp.expand_mul(motion.running)
    for one in (one for one in system.optimisations if one.stake == system.stake_of(motion.index)):
        ends = {u: region.ranges[u] for u in one.bounds if running.has(u)}
        charge = sp.Add(*(term for term in sp.Add.make_args(running) if term.has(*ends)))
        if ends and region.proves(charge, Sign.NONPOSITIVE if one.maximises else Sign.NONNEGATIVE):
            least = {u: region.larger(low, region.smaller(sp.S.Zero, high)) for u, (low, high) in ends.items()}
            if is_bounded(region.where({u: (point, point) for u, point in least.items()}), charge):
                running = running.xreplace(least)
    return running


def _value_sizes(motion: Motion) -> list[Size] | None:
    """At a floor the boundary condition gives the candidate its value, so only its far ends are in question."""
    assert motion.value is not None
    found = sizes(motion.region, motion.value)
    if found is None and motion.boundary.vanishes and motion.boundary.terminal is None and len(motion.states) == 1:
        return [{}] if motion.running == 0 else None
    return None if found is None else [_off_the_floors(motion, size) for size in found]


def _off_the_floors(motion: Motion, size: Size) -> Size:
    return {end: order for end, order in size.items() if end.point != 0 or end.variable not in motion.floors}


def _has_a_bounded_value(motion: Motion, for_ever: bool) -> bool:
    if motion.value is None:
        return _has_bounded_payoffs(motion, for_ever) and _has_a_mean_at_ruin(motion, for_ever)
    region, found = motion.region, _value_sizes(motion)
    if found is None or any(growing(region, size) for size in found) or not is_bounded(region, motion.terminal):
        return False
    # Payoffs that are bounded on one side converge monotonically.
    return region.extent(motion.running) != EVERYWHERE or is_bounded(region, motion.running)


def _bounded(motions: Motions) -> str:
    first = motions[0]
    has_horizon = first.boundary.terminal is not None
    for_ever = not has_horizon and not _is_discounted(motions)
    if not _never_compounds(motions) or not all(_has_a_bounded_value(motion, for_ever) for motion in motions):
        return ""
    start = "The solution is bounded" if first.value is not None else "The value is bounded"
    if has_horizon:
        return f"{start} up to the horizon, so dominated convergence gives the limit there."
    if not for_ever:
        return f"{start} and the discount is positive, so nothing is left at infinity."
    if not first.floors or any(first.region.side(m.region.extent(m.discount)[0]) not in (0, 1) for m in motions):
        return ""
    return _without_a_discount(motions, start)


def _without_a_discount(motions: Motions, start: str) -> str:
    first, facts = motions[0], motions[0].facts
    if asks_for_ruin_ever(facts):
        verdict = long_run(facts).verdict
        level = {LongRunBehaviour.CERTAIN: 1, LongRunBehaviour.IMPOSSIBLE: 0}.get(verdict.behaviour)
        if level is not None and first.value not in (None, level):
            raise NotTheValueError(f"the formula fails the condition of growth, as {verdict}")
        if level is not None:
            return f"{start}, and {verdict}"
    if all(motion.value == 0 and motion.running == 0 for motion in motions) and first.piece is not None:
        if first.piece.low == 0 and first.boundary.is_probability:
            return "The solution is zero, and no probability is less."
    if not all(_vanishes_far_out(motion) for motion in motions):
        return ""
    is_known, safe = riskless_rest(under_any_policy(first))
    if not is_known:
        return ""
    if safe is None:
        under = " under any policy" if _is_controlled(first) else ""
        return (
            f"{start}, and the surplus cannot stay in a bounded set for ever{under}. "
            "So on the paths that survive, only the limit far out is left."
        )
    if first.piece is not None and not (
        first.value == 0 and first.region.side(first.piece.low - safe.level) in (0, -1)
    ):
        return ""
    return (
        f"{start}, and is zero from the safe level on. Below that level the surplus cannot stay for ever under any "
        "policy, so nothing is left on the paths that survive."
    )


def _is_controlled(motion: Motion) -> bool:
    return bool(motion.region.facts.structure.controls)


def _vanishes_far_out(motion: Motion) -> bool:
    """For a formula that is seen here, or else it is the boundary condition."""
    far, region = End(motion.states[0], sp.oo), motion.region
    if motion.value is not None and sizes(region, motion.value) is not None:
        limits = [upper_limit(region, side * motion.value, far).level for side in (1, -1)]
        if all(limit == 0 for limit in limits):
            return True
        if any(region.side(limit) == -1 for limit in limits):
            return False
    return motion.value is None or motion.boundary.vanishes


def _brought_back(motions: Motions) -> str:
    if len(motions[0].states) > 1 or not all(motion.is_left and motion.floors for motion in motions):
        return ""
    if not _is_discounted(motions) or not all(_has_a_mean_at_ruin(motion, False) for motion in motions):
        return ""
    x = motions[0].states[0]
    for motion in motions:
        gains = (leap.moves[x] for leap in motion.leaps if x in leap.moves)
        if any(not motion.region.proves(g, Sign.NONPOSITIVE) and mean_sizes(motion.region, g) is None for g in gains):
            return ""
    return (
        "Under the policy the surplus is kept below a level, and the discount is positive, so nothing is left at "
        "infinity. For any other policy Fatou's lemma is enough, as the solution is bounded below."
    )


def _wanted(motions: Motions) -> Size | None:
    """Functions of single states that bound the value and the payoffs."""
    found: list[Size] = []
    for motion in motions:
        region = motion.region
        parts = [sizes(region, motion.terminal), sizes(region, motion.running)]
        if motion.value is not None:
            parts.append(_value_sizes(motion))
        elif motion.boundary.payout is not None:
            parts.append([{End(motion.states[0], sp.oo): LINEAR}])
        if motion.running.has(VALUE) or not _has_a_mean_at_ruin(motion, False):
            return None
        for part in parts:
            if part is None:
                return None
            found += part
    return gauges(motions[0].region, found, motions[0].states)


def _in_words(motion: Motion, wanted: Size) -> str:
    """The functions, as in |x|^2 and exp(-m*x)."""
    functions = []
    for end, order in wanted.items():
        z = end.variable
        stands_for = motion.wealth.get(z, z)
        is_short = stands_for in (z, sp.log(z))
        name = unparse(stands_for) if is_short else "the logarithm of " * isinstance(stands_for, sp.log) + "the wealth"
        # The slight powers that stand in for a logarithm would mean nothing to a reader.
        is_odd = order.power.is_Rational and (order.power >= ANY_DEGREE or order.power.q % SLIGHT.q == 0)
        if order.rate != 0:
            functions.append(f"an exponential of {name}")
        elif is_odd or not is_short or len(unparse(order.power)) > 20:
            functions.append(f"a power of {name}")
        else:
            size = sp.Symbol(name if motion.region.ranges[z][0] == 0 else f"|{name}|")
            functions.append(unparse(size ** (order.power if end.point.is_infinite else -order.power)))
    return " and ".join(dict.fromkeys(functions)).replace("**", "^") or "a constant"


def _by_moments(motions: Motions) -> str:
    first = motions[0]
    if not _never_compounds(motions) or unbounded_at_the_horizon(motions) or (wanted := _wanted(motions)) is None:
        return ""
    if not have_means(motions, wanted):
        return ""
    subject = "The payoffs grow" if first.value is None else "The solution and the payoffs grow"
    start = f"{subject} at most like {_in_words(first, wanted)}."
    under = "" if not _is_controlled(first) else " under any policy" if first.value is None else " under the policy"
    among = AMONG if _is_controlled(first) and first.value is not None else ""
    if first.boundary.terminal is not None:
        return (
            f"{start} The coefficients grow slowly enough{under} for that to be uniformly integrable, so the limit at "
            f"the horizon may be taken.{among}"
        )
    if _is_discounted(motions):
        if not die_away(motions, wanted):
            return ""
        return (
            f"{start} That grows more slowly in the mean than the discount{under}, so nothing is left at "
            f"infinity.{among}"
        )
    if _ends_soon(motions, wanted):
        return (
            f"{start} Far out the surplus falls in the mean{under}, so ruin comes soon enough to leave nothing.{among}"
        )
    return ""


def _ends_soon(motions: Motions, wanted: Size) -> bool:
    """Foster's criterion, with a power of the surplus that is one higher than the payoffs'."""
    first = motions[0]
    far = End(first.states[0], sp.oo)
    order = wanted.get(far, Order()) + LINEAR
    if len(first.states) > 1 or first.boundary.injects or not first.floors or order.rate != 0 or set(wanted) - {far}:
        return False
    if not have_means(motions, {far: order}) or not all(can_always_fall(motion, or_rise=False) for motion in motions):
        return False
    if any(leap.rate.has(far.variable) for motion in motions for leap in motion.leaps):
        return False
    paces = (pace_of(motion, far, order, True, far.variable) for motion in motions)
    return all(first.region.side(pace.level) == -1 for pace in paces)


def _by_tilting(motions: Motions) -> str:
    first = motions[0]
    for_ever = first.boundary.terminal is None
    if first.value is None or first.floors or unbounded_at_the_horizon(motions):
        return ""
    # The moments of the states are the plainer argument for a polynomial or a logarithm.
    if first.value.is_polynomial(*first.states) or any(log.has(*first.states) for log in first.value.atoms(sp.log)):
        return ""
    if not is_a_martingale(motions, for_ever):
        return ""
    statement = (
        "The solution has one sign, and the process does not explode under the measure that it tilts to, so it gives a "
        "true martingale."
    )
    if for_ever:
        statement += " The running term is at least a fixed share of it, so nothing is left at infinity."
    return statement + (AMONG if _is_controlled(first) else "")


def _by_logarithms(motions: Motions) -> str:
    """The logarithm of a wealth has moments where the wealth itself may have none."""
    first = motions[0]
    if not first.wealth or not sp.Tuple(first.terminal, first.running, first.value or 0).has(sp.log):
        return ""
    for z in first.wealth:
        new = {motion.index: sp.log(z) for motion in motions}
        logged = [changed(motion, z, new, sp.exp(z), EVERYWHERE) for motion in motions]
        motions = [replace(motion, wealth={**motion.wealth, z: sp.log(motion.wealth.get(z, z))}) for motion in logged]
    return _by_moments(motions)


def _reject(motions: Motions) -> None:
    for end, _, side in far_behaviour(motions, [sp.S(motion.value) for motion in motions]):
        if len(motions[0].states) == 1 and side == -sign_of_payoffs(motions[0].facts):
            raise NotTheValueError(
                f"the formula fails the condition of growth: as {end.variable} goes to {unparse(end.point)}, it has a "
                "sign that no payoff has."
            )
    if (reached := escape(motions)) is not None:
        raise NotTheValueError(
            f"the formula fails the condition of growth: along the process it is a strict local martingale, as the "
            f"tilted {reached.variable} reaches {unparse(reached.point)} in a finite time."
        )
    if motions[0].boundary.terminal is None and not any(motion.is_left for motion in motions):
        if (found := outgrows(motions, [sp.S(motion.value) for motion in motions])) is not None:
            raise NotTheValueError(
                f"the formula fails the condition of growth: as {found.end.variable} goes to "
                f"{unparse(found.end.point)}, its mean grows at least as fast as the discount."
            )


def _what_remains(motions: Motions) -> str:
    first = motions[0]
    under = " under the policy" if _is_controlled(first) else ""
    if not all(_has_a_mean_at_ruin(motion, False) for motion in motions):
        return "It remains to show that what is due at ruin has a finite mean."
    if first.boundary.terminal is not None:
        return (
            f"It remains to show that the value along the process is uniformly integrable{under} up to the horizon, "
            "so that it is a true martingale and not only a local one."
        )
    if _is_discounted(motions):
        return (
            f"It remains to show the transversality condition{under}: the discounted mean of the value at the time t "
            "tends to zero as t grows."
        )
    return (
        "It remains to show that the mean of the value at the time t, on the paths that are not yet ruined, tends to "
        f"zero as t grows{' under every policy' * _is_controlled(first)}."
    )
