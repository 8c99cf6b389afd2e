"""Whether ruin is certain, from the behaviour of the coefficients far out.

Let n be the net drift (the drift less the mean loss per unit time) and v half the variance per unit time, jumps
included. The surplus can escape to infinity exactly when x n / v stays above 1: this is Lamperti's criterion.
With constant coefficients it is the net profit condition n > 0.
"""

from dataclasses import dataclass, replace
from enum import Enum

import sympy as sp

from derive.algebra.exact import has_infinity
from derive.algebra.tidy import tidy
from derive.equations.problem import levy_surplus, surplus_of
from derive.fixed.equation import Origin, origin
from derive.model.assumptions import reduced
from derive.model.expect import expectation
from derive.model.facts import Facts, remembered
from derive.model.limits import End, compare
from derive.process.surplus import Surplus, jump_tail, loss_of
from derive.record.steps import Record, Section, equation


class LongRunBehaviour(Enum):
    CERTAIN = "ruin is certain"
    POSSIBLE = "ruin is possible but not certain"
    IMPOSSIBLE = "ruin is impossible"
    UNDECIDED = "whether ruin is certain could not be decided"


@dataclass(frozen=True)
class Verdict:
    behaviour: LongRunBehaviour
    reason: str
    # An expression in the parameters that is positive exactly when ruin is not certain.
    margin: sp.Expr | None = None

    def __str__(self) -> str:
        return f"{self.behaviour.value}: {self.reason}."


@dataclass(frozen=True)
class LongRun:
    section: Section
    verdict: Verdict


@remembered
def long_run(facts: Facts) -> LongRun:
    process = surplus_of(facts)
    record, x = Record(facts, "Net profit and certain ruin"), process.state
    mean_loss = _jump_moment(facts, process, 1)
    mean_gain = _jump_moment(facts, replace(process, jumps=process.gains), 1)
    net = -sp.oo if has_infinity(mean_loss) else tidy(process.drift + mean_gain - mean_loss)
    net_drift = record.step(
        "Net drift",
        sp.Tuple(equation(sp.Symbol("drift"), process.drift), equation(sp.Symbol("losses"), mean_loss)),
        equation(sp.Function(facts.structure.fresh_name("n", "net"))(x), net),
        "The mean change of the surplus per unit time. There is a net profit where it is positive.",
    )
    record.result("net_drift", sp.Lambda(x, net))
    record.result("net_profit", reduced(facts.structure, net > 0))

    verdict = _verdict(record, levy_surplus(facts) or process)
    if verdict.behaviour is LongRunBehaviour.CERTAIN and not _can_always_fall(facts, process):
        verdict = Verdict(LongRunBehaviour.UNDECIDED, "there may be a level below which the surplus cannot fall")
    known = {LongRunBehaviour.CERTAIN: sp.true, LongRunBehaviour.UNDECIDED: None}.get(verdict.behaviour, sp.false)
    condition = known if verdict.margin is None else reduced(facts.structure, verdict.margin <= 0)
    if condition is None:
        record.refuse(str(verdict), "certain_ruin")
    else:
        note = f"Ruin is certain exactly when this holds. Here, {verdict}"
        record.result("certain_ruin", record.step("Certain ruin", net_drift, condition, note))
    return LongRun(record.section, verdict)


def _can_always_fall(facts: Facts, process: Surplus) -> bool:
    """Coming back from far out means ruin only if no level on the way down is free of risk."""
    losses = ((jump.rate, loss_of(facts, jump)) for jump in process.jumps)
    # A last segment that overhangs a bounded law may never be reached.
    sizes = ((rate, loss.segments[-1]) for rate, loss in losses if loss.support is None or loss.support[1] == sp.oo)
    if any(facts.holds(rate > 0) and facts.holds(sp.Or(last.slope > 0, last.intercept > 0)) for rate, last in sizes):
        return True
    return facts.holds(process.variance > 0) or facts.holds(process.drift < 0)


def _jump_moment(facts: Facts, process: Surplus, order: int) -> sp.Expr:
    return sp.Add(*(jump.rate * expectation(facts, jump.loss**order) for jump in process.jumps))


def _verdict(record: Record, process: Surplus) -> Verdict:
    facts, x = record.facts, process.state
    far = End(facts, sp.oo)
    if not process.jumps and origin(facts) in (Origin.ENTRANCE, Origin.NATURAL):
        return Verdict(LongRunBehaviour.IMPOSSIBLE, "there are no claims, and the surplus cannot reach zero")
    mean_gain, square_gain = (_jump_moment(facts, replace(process, jumps=process.gains), order) for order in (1, 2))
    if has_infinity(mean_gain) or (levy_surplus(facts) is None and mean_gain.has(x)):
        return Verdict(LongRunBehaviour.UNDECIDED, "the gains have an infinite mean, or depend on the surplus")
    mean_loss, square_loss = (far.branch(_jump_moment(facts, process, order)) for order in (1, 2))
    if any(jump.loss.has(x) or jump.rate.has(x) for jump in process.jumps):
        if compare(facts, far.limit(jump_tail(facts, process, x)), 0) == 1:
            return Verdict(
                LongRunBehaviour.CERTAIN, "however large the surplus, single jumps ruin it at a positive rate"
            )
        if has_infinity(mean_loss) or far.limit(mean_loss / x) != 0:
            return Verdict(LongRunBehaviour.UNDECIDED, "the jumps grow with the surplus")
    if has_infinity(mean_loss):
        if far.limit(process.drift) not in (None, sp.oo):
            return Verdict(LongRunBehaviour.CERTAIN, "the claims have an infinite mean, and the drift is bounded")
        if compare(facts, far.limit(process.drift / x), 0) != 1:
            return Verdict(LongRunBehaviour.UNDECIDED, "the claims have an infinite mean, and the drift grows slowly")
        mean_loss = sp.S.Zero  # against a drift that grows like the surplus, the jumps do not count
    return _lamperti(record, process, process.drift + mean_gain - mean_loss, square_loss + square_gain)


def _lamperti(record: Record, process: Surplus, net: sp.Expr, square_loss: sp.Expr) -> Verdict:
    facts, x = record.facts, process.state
    far, constant = End(facts, sp.oo), not net.has(x)
    sign, leading = far.sign(net), far.leading(net)
    margin = None if leading is None or leading[0] == 0 else leading[0]
    if sign is None:
        return Verdict(LongRunBehaviour.UNDECIDED, "the sign of the net drift far out is not known", margin)
    if not process.signed_jumps and process.variance == 0 and not constant:
        return Verdict(LongRunBehaviour.UNDECIDED, "the surplus is not random")
    if sign <= 0:
        where = "" if constant else " for a large surplus"
        return Verdict(LongRunBehaviour.CERTAIN, f"the net profit condition fails{where}", net if constant else margin)
    if has_infinity(square_loss):
        if far.limit(net) == 0:
            return Verdict(
                LongRunBehaviour.UNDECIDED, "the net drift dies away, and the claims have an infinite variance"
            )
        square_loss = sp.S.One  # a net drift that stays positive outruns any jumps with a finite mean
    if constant and not (process.variance.has(x) or square_loss.has(x)):
        return Verdict(LongRunBehaviour.POSSIBLE, "the net profit condition holds", net)
    ratio = x * net / (process.diffusion + square_loss / 2)
    limit = far.limit(ratio)
    side = compare(facts, limit, 1)
    if limit == sp.oo:
        return Verdict(
            LongRunBehaviour.POSSIBLE, "the net drift far out is positive, and outweighs the variance", margin
        )
    if limit is None or side is None or (side == 0 and far.leading(ratio) is None):
        return Verdict(LongRunBehaviour.UNDECIDED, "the net drift and the variance are too closely balanced far out")
    note = "The surplus times the net drift, over half the variance, far out. The surplus escapes if this exceeds 1."
    record.step("Lamperti's criterion", ratio, equation(sp.Symbol("limit"), limit), note)
    margin = None if isinstance(limit, sp.AccumBounds) else limit - 1
    if side > 0:
        return Verdict(
            LongRunBehaviour.POSSIBLE, "the return outweighs the volatility, and ruin has a power tail", margin
        )
    return Verdict(
        LongRunBehaviour.CERTAIN,
        "far out the volatility outweighs the return, so the surplus keeps falling back",
        margin,
    )
