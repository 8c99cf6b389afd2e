"""The one place where a closed form is proved. What fails here is never published."""

from collections.abc import Callable, Sequence
from functools import partial

import mpmath as mp
import sympy as sp

from derive.algebra.identity import Prover
from derive.algebra.nodes import Argmin
from derive.closed.form import Interval, NoClosedFormError
from derive.closed.proof.numerical import BITS, FAILURES, Sampler
from derive.closed.proof.obligations import Candidate, Obligation
from derive.equations.system import System
from derive.errors import UnsupportedError
from derive.passes.embedding import embedded
from derive.process.terms import RenewalJump, Source
from derive.record.steps import Record, equation, spelled

# A policy with more terms than this, such as one for many assets, is not put in by algebra.
LARGEST_POLICY = 2000


def prove(record: Record, system: System, intervals: Sequence[Interval], formula: sp.Basic, far_value: int = 0) -> None:
    """Put the value and the policy into the system, and record how each of its parts was shown to hold.

    `formula` is the value as it will be published. `far_value` is 1 where ruin is certain.
    """
    (model_equation,) = system.equations
    if any(isinstance(term, RenewalJump) for term in model_equation.terms):
        model_equation = embedded(record.facts, model_equation)
    # The questions that a proof asks are no conditions of the result.
    candidate = Candidate(record.facts.branch().knowing(record.names), model_equation, intervals)
    sampler, is_exact = Sampler(record, candidate), dict[str, bool]()

    def require(name: str, by_algebra: bool, by_numbers: Callable[[], bool]) -> None:
        try:
            holds, problem = by_algebra or by_numbers(), "does not satisfy"
        except FAILURES:
            holds, problem = False, "could not be put into"
        if not holds:
            # The failure may belong to these values alone, so it is not remembered for others.
            record.facts.pin(sp.Tuple(*record.facts.structure.parameters))
            raise NoClosedFormError(f"the candidate {problem} {name}.")
        is_exact[name] = is_exact.get(name, True) and by_algebra

    try:
        obligations = list(candidate.obligations())
    except UnsupportedError as error:
        raise NoClosedFormError(f"the candidate could not be put into its equation: {error}") from None
    with mp.workprec(BITS):
        for obligation in obligations:
            require(obligation.name, _by_algebra(record, obligation), partial(sampler.holds, obligation))
        has_source = any(isinstance(term, Source) for term in model_equation.terms)
        if model_equation.boundary.vanishes and not has_source and candidate.terminal is None:
            require(
                "the limit at infinity",
                _tends_to(candidate.intervals[-1].value, candidate.x, far_value),
                sampler.decays,
            )
        if candidate.barrier is not None and candidate.barrier.level is None:
            require("the variational inequality", False, sampler.meets_the_inequality)
        for optimisation in system.optimisations:
            for interval in (interval for interval in candidate.waiting if not interval.value.is_Number):
                require("the optimality of the controls", False, partial(sampler.is_optimal, interval, optimisation))
    record.step("Substitution", formula, equation(sp.Symbol("residual")), _note(is_exact, sampler.digits))


def _by_algebra(record: Record, obligation: Obligation) -> bool:
    """Names are written out only as far as is needed, the latest first."""
    total = sp.Add(*obligation.terms)
    if sum(total.count(u) * sp.count_ops(rule) for u, rule in obligation.policy.items()) > LARGEST_POLICY:
        return False
    facts = record.facts
    zeros = {p: sp.S.Zero for p in facts.structure.parameters if facts.answers.get(sp.Eq(p, 0))}
    # Within its own root, a control is a bound variable.
    roots = {root: root for root in total.atoms(Argmin)}
    residual, prover = total.xreplace({**roots, **obligation.policy}), Prover()
    for name, meaning in reversed(record.names.items()):
        if name in residual.free_symbols:
            if prover.is_zero(residual.xreplace(zeros)):
                return True
            residual = spelled(residual, {name: meaning})
    return prover.is_zero(residual.xreplace(zeros))


def _tends_to(value: sp.Expr, x: sp.Symbol, limit: int) -> bool:
    """Where it can be read off: from a constant, or from an integral over all that lies beyond x."""
    tails = [part for part in value.atoms(sp.Integral) if part.limits[0][1:] == (x, sp.oo)]
    return bool(value.xreplace(dict.fromkeys(tails, sp.S.Zero)) == limit)


def _note(is_exact: dict[str, bool], digits: int) -> str:
    exact = [name for name in is_exact if is_exact[name]]
    numerical = [name for name in is_exact if not is_exact[name]]
    sentences = ["The formula as it is stated is put into the model's own equation."]
    if exact:
        sentences.append(f"Shown by exact algebra: {', '.join(exact)}.")
    if numerical:
        sentences.append(f"Shown in high precision, to {digits} digits at sample points: {', '.join(numerical)}.")
    return " ".join(sentences)
