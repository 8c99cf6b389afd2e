"""Ruin when the waits W between claims have any law (Sparre Andersen's model).

The surplus is not a Markov process, so it has no generator. Seen just after each claim it is a random walk with the
step c W - loss, and psi(x) = E psi(x + c W - loss), with psi = 1 below zero. Time zero starts a new wait.
"""

import sympy as sp

from derive.algebra.tidy import tidy
from derive.equations.generator import averaged
from derive.equations.problem import checked_process
from derive.errors import UnsupportedError
from derive.fixed.equation import ruin_function
from derive.fixed.long_run import Fate, long_run
from derive.fixed.lundberg import NAMES, mgf_limit, state_bound
from derive.model.expect import expectation, unfolded
from derive.model.facts import Facts, remembered
from derive.process.surplus import Jump, Process, loss_of, renewal_wait
from derive.record.steps import Record, Section, Where, equation


@remembered
def walk(facts: Facts) -> Process:
    """One step: `jumps` holds the losses and `gains` the premium of a wait, each with its probability for a rate."""
    process, wait = checked_process(facts), renewal_wait(facts)
    assert wait is not None
    mean = expectation(facts, wait)
    losses = tuple(Jump(tidy(jump.rate * mean), jump.loss) for jump in process.jumps)
    gains = tuple(Jump(share, process.drift * length) for share, length in unfolded(facts, wait))
    return Process(process.state, sp.S.Zero, sp.S.Zero, losses, gains)


def mean_of(facts: Facts, parts: tuple[Jump, ...], tilt: sp.Expr) -> sp.Expr:
    """E exp(tilt size). What the parts leave over has the size zero."""
    return 1 + sp.Add(*(part.rate * (expectation(facts, sp.exp(tilt * part.loss)) - 1) for part in parts))


@remembered
def renewal_section(facts: Facts) -> Section:
    record, step, psi = Record(facts, "The renewal equation"), walk(facts), ruin_function(facts)
    x, wait, drift = step.state, renewal_wait(facts), checked_process(facts).drift
    idle = tidy(1 - sp.Add(*(jump.rate for jump in step.jumps)))
    terms = (j.rate * averaged(facts, psi(x + drift * wait - j.loss)) for j in (*step.jumps, Jump(idle, sp.S.Zero)))
    statement = record.step(
        "The first claim",
        sp.Tuple(),
        Where(equation(psi(x), sp.Add(*terms)), x >= 0),
        "Only a claim can ruin, and after each one the process starts anew. Time zero starts a new wait.",
    )
    conditions = sp.Tuple(Where(equation(psi(x), 1), x < 0), equation(psi(sp.oo), 0))
    record.step("Boundary conditions", statement, conditions, "The value at infinity applies unless ruin is certain.")
    record.result("equation", statement.args[0])
    record.result("boundary_conditions", conditions)
    record.refuse("with renewal arrivals the surplus alone is not a Markov process.", "generator", "hjb")
    reason = "the equation is of Wiener-Hopf type, not of Volterra type: a wait takes the surplus upward."
    return record.refuse(reason, "kernel", "forcing")


@remembered
def renewal_lundberg(facts: Facts) -> Section:
    record, step, rate = Record(facts, "Lundberg's equation"), walk(facts), facts.structure.fresh("R", "gamma")
    try:
        limit = mgf_limit(facts, step)
    except UnsupportedError as error:
        return record.refuse(str(error), "lundberg_equation", *NAMES)
    if limit == 0:
        return record.refuse(
            "the claims have a heavy tail: no exponential moment is finite.", "lundberg_equation", *NAMES
        )
    left = tidy(mean_of(facts, step.jumps, rate)) * tidy(mean_of(facts, step.gains, -rate)) - 1
    lundberg = record.step(
        "Exponential trial",
        sp.exp(-rate * step.state),
        Where(equation(left), sp.And(rate > 0, limit == sp.oo or rate < limit)),
        "One step of the walk leaves the exponential's mean unchanged.",
    )
    record.result("lundberg_equation", lundberg.args[0])
    if (verdict := long_run(facts).verdict).fate in (Fate.CERTAIN, Fate.IMPOSSIBLE):
        return record.refuse(f"Lundberg's equation has no positive root, as {verdict}", *NAMES)
    return state_bound(record, lundberg, rate, limit)


def require_a_density(facts: Facts) -> None:
    step = walk(facts)
    if not any(loss_of(facts, part).law for part in (*step.jumps, *step.gains)):
        raise UnsupportedError("discrete waits cannot be combined with discrete claims; write the walk with `step`.")
