"""Mean-variance after its trial solution: the committed strategy's target, and the efficient frontier."""

from dataclasses import replace

import sympy as sp
from sympy.core.symbol import Str

from derive.algebra.monomials import ONE, Expander, monomial
from derive.algebra.nodes import Named
from derive.algebra.tidy import algebraically, tidy
from derive.criteria.criterion import player_of
from derive.equations.building import system_of
from derive.equations.embedding import embedded, is_committed, target_of
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME
from derive.record.regimes import by_regime
from derive.record.steps import Record, Section, equation
from derive.trial.results import TrialSolution, trial_solution

TITLE = "The mean, the variance and the efficient frontier"


@remembered
def with_moments(facts: Facts) -> TrialSolution:
    """The trial solution in the model's own quantities, with a section on them if there is one mean-variance player."""
    found, record = trial_solution(embedded(facts)), Record(facts, TITLE)
    if len(facts.structure.parties) > 1 or facts.structure.objective.aversion is None:
        return replace(found, section=record.section)
    if not found.stages:
        record.refuse(f"there is no closed form: {found.reason}", "mean", "variance", "frontier")
        return replace(found, section=record.section)
    record.names.update(found.names)
    record.provisos += found.provisos
    found = _committed(record, found) if is_committed(facts) else _time_consistent(record, found)
    return replace(found, section=record.section)


def _publish_frontier(record: Record, variances: list[sp.Expr], mean: sp.Symbol, note: str) -> None:
    curve = by_regime(record.facts, variances)
    record.step("Efficient frontier", sp.Tuple(), equation(sp.Symbol("variance"), curve.expr), note)
    record.result("frontier", sp.Lambda((*curve.variables, mean), curve.expr))


def _committed(record: Record, found: TrialSolution) -> TrialSolution:
    """The least cost is a (target - c)^2 + d: c is the mean of the least variance, and d that variance."""
    facts, meanings = record.facts, found.meanings
    target, wanted = target_of(facts.structure), facts.structure.fresh("mean", "level")
    quantities: dict[str, list[sp.Expr]] = {"target": [], "mean": [], "variance": [], "value": []}
    frontiers = []
    for view, cost in zip(facts.regimes(), found.quantities["value"], strict=True):
        aversion, a = sp.S(player_of(view).criterion.aversion), tidy(cost.diff(target, 2) / 2)
        c = tidy(algebraically(sp.cancel, -cost.diff(target).xreplace({target: 0}) / (2 * a)))
        d = tidy(algebraically(sp.cancel, cost.xreplace({target: c})))
        gain = 1 / a - 1
        parts = (
            c + 1 / (a * aversion),
            c + gain / aversion,
            d + gain / aversion**2,
            c + gain / (2 * aversion) - aversion * d / 2,
        )
        for formulas, part in zip(quantities.values(), parts, strict=True):
            formulas.append(part)
        frontiers.append((d + (wanted - c) ** 2 / gain).xreplace(meanings))
    functions = {
        name: by_regime(facts, [part.xreplace(meanings) for part in parts]) for name, parts in quantities.items()
    }
    shown = sp.Tuple(*(equation(sp.Symbol(name), function.expr) for name, function in functions.items()))
    note = "The value is the largest of target - 1/(2 gamma) - (gamma/2) V over the target, with gamma the aversion."
    record.step("The best target", sp.Tuple(), shown, note)
    for name, function in functions.items():
        record.result(name, function)
    for u in facts.structure.controls:
        rules = zip(found.policies, quantities["target"], strict=True)
        record.result(
            f"policy.{u}", by_regime(facts, [p[u].xreplace({target: best}).xreplace(meanings) for p, best in rules])
        )
    for name in ("value", *(f"policy.{u}" for u in facts.structure.controls)):
        record.result(f"embedded.{name}", found.section.results[name].shown)
    _publish_frontier(
        record, frontiers, wanted, "The least variance of a given mean, from the mean of the least variance on."
    )
    note = f"the policy is the first action. For later ones, give {target} its value at the time of committing."
    return replace(found, quantities={n: tuple(parts) for n, parts in quantities.items()}, notes=(*found.notes, note))


def _by_powers(record: Record, found: TrialSolution, scale: sp.Symbol) -> dict[sp.Symbol, sp.Expr] | None:
    """Each coefficient as a polynomial in 1/scale, whose own coefficients are named by their powers."""
    expander, polynomials = Expander([scale], [scale], lambda c: c == 0), {}
    for name, formula in found.stages[0].coefficients.items():
        polynomials[name] = sp.S.Zero
        for factors, part in expander.terms(record.spell(formula)).items():
            if any(base != scale or not power.is_Integer for base, power in factors):
                return None
            power = dict(factors).get(scale, 0)
            polynomials[name] += scale**power * Named(Str(f"{name}{-power}"), sp.Lambda(TIME, part), TIME)
    return polynomials


def embedding_section(facts: Facts) -> Section:
    record = Record(facts, "The embedding")
    if is_committed(facts):
        cost = equation(sp.Symbol("cost"), embedded(facts).structure.objective.terminal)
        note = "A committed strategy makes the mean of this least, for some target. V is that least mean from here on."
        record.step("A quadratic problem", sp.Tuple(), cost, note)
    return record.section


def _time_consistent(record: Record, found: TrialSolution) -> TrialSolution:
    """Where the mean is linear in 1/aversion, the aversion is eliminated between it and the variance."""
    facts, system = record.facts, system_of(record.facts)
    aversion, wanted = player_of(facts.regimes()[0]).criterion.aversion, facts.structure.fresh("mean", "level")
    assert aversion is not None
    coefficients = sp.Tuple(*(part for one in system.equations for term in one.terms for part in term.expressions))
    scales = [
        p
        for p in facts.structure.parameters
        if aversion.has(p) and not (aversion / p).has(p) and not coefficients.has(p)
    ]
    frontiers, meanings = [], _by_powers(record, found, scales[0]) if scales and len(found.stages) == 1 else None
    for mean, variance in zip(found.quantities["mean"], found.quantities["variance"], strict=True):
        if meanings is None:
            break
        mean, variance = mean.xreplace(meanings), variance.xreplace(meanings)
        expander, tolerance = Expander(scales[:1], scales[:1], lambda c: c == 0), monomial([(scales[0], -sp.S.One)])
        if (terms := expander.terms(mean)).keys() - {ONE} != {tolerance}:
            break
        frontiers.append(variance.xreplace({scales[0]: terms[tolerance] / (wanted - terms.get(ONE, 0))}))
    else:
        _publish_frontier(
            record, frontiers, wanted, "As the aversion varies, while the same controls stay on their bounds."
        )
        return found
    record.refuse(
        "the aversion cannot be eliminated between the mean and the variance; the solution traces it.", "frontier"
    )
    return found
