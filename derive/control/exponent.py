"""The exponential trial exp(-R x) under constant controls, for a problem that looks the same from every surplus.

The generator maps it to kappa(u, R) exp(-R x). The controls minimise kappa, and R solves kappa = discount. With jumps
the trial is used below zero too, where the true value is smaller, so it gives an upper bound.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.nodes import Argmin, Implicit
from derive.algebra.tidy import LARGEST_FACTORED, algebraically, tidy
from derive.control.safe import safety
from derive.equations.building import unknown_function
from derive.equations.problem import problem_of
from derive.errors import UnsupportedError
from derive.language.expectation import is_unspecified
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.model.roots import root_between, upward_root
from derive.model.scan import Scan, Span
from derive.passes.active_sets import ActiveSet, active_sets, admissible, holds_at, less
from derive.passes.caps import slope_beyond_cap
from derive.process.surplus import loss_of
from derive.record.steps import LONGEST_REDUCED, SHORT, Record, Section, equation

Option = tuple[ActiveSet, sp.Symbol, dict[sp.Symbol, sp.Expr]]
NAMES = ("adjustment_coefficient", "bound")


@dataclass(frozen=True)
class Exponent:
    """One active set's least kappa as a function of R, for R below `limit`, and the controls that attain it."""

    active_set: ActiveSet
    kappa: sp.Expr
    policy: Mapping[sp.Symbol, sp.Expr]
    limit: sp.Expr
    # For a control of the jumps whose condition depends on its product with R alone: that product.
    tilts: Mapping[sp.Symbol, sp.Expr]


def least_exponent(record: Record, active_set: ActiveSet, local: sp.Expr) -> Exponent | None:
    """None if the active set's jumps have no exponential moment."""
    facts = record.facts
    rate = problem_of(facts).aversion
    limits = [loss_of(facts, jump).mgf_limit(facts) for jump in active_set.jumps]
    if 0 in limits:
        return None
    jumps = replace(problem_of(facts).process, drift=sp.S.Zero, variance=sp.S.Zero, jumps=active_set.jumps).exponent(
        facts, rate
    )
    kappa = sp.Add(*(rate * term for term in sp.Add.make_args(local))) + jumps
    solved, tilts = {}, {}
    for control in active_set.implicit:
        if (slope := kappa.diff(control)).has(*(u for u in active_set.implicit if u != control)):
            raise UnsupportedError("the first-order conditions of the controls are coupled.")
        if (beyond := slope_beyond_cap(facts, control, rate)) is not None:
            slope = sp.expand(beyond.xreplace(active_set.policy))
        reach = sp.Min(sp.oo, *(tidy(limit * control) for limit in limits if limit.has(control)))
        if any(one.is_tolerance and control in one.indices for one in facts.structure.treaties.values()):
            solved[control] = 1 / rate
        elif (tilt := _tilt(record, control, slope, reach)) is not None:
            tilts[control], solved[control] = tilt, tilt / rate
        else:
            low, high = problem_of(facts).bounds[control]
            high = sp.Min(high, _largest_capped(facts, active_set, control))
            solved[control] = Argmin(
                sp.Lambda(control, slope), low, sp.Min(high, reach / rate) if reach != sp.oo else high
            )
    limit = settled(facts, sp.Min(sp.oo, *(limit for limit in limits if not limit.has(*active_set.implicit))))
    policy = {u: rule.xreplace(solved) for u, rule in active_set.policy.items()} | solved
    return Exponent(active_set, kappa.xreplace(solved), policy, limit, tilts)


def _largest_capped(facts: Facts, active_set: ActiveSet, control: sp.Symbol) -> sp.Expr:
    """The largest claim, if the control is a cap on it. A higher cap retains no more."""
    losses = [loss_of(facts, jump) for jump in active_set.jumps if jump.loss.has(control)]
    ends = [loss.support[1] if loss.support and loss.segments[0].high == control else sp.oo for loss in losses]
    return sp.Max(*ends) if ends else sp.oo


def _tilt(record: Record, control: sp.Symbol, slope: sp.Expr, reach: sp.Expr) -> sp.Expr | None:
    """Solve the control's condition for its product with R, if that is all that it depends on."""
    facts = record.facts
    rate, product = problem_of(facts).aversion, record.unused("delta")
    condition = sp.Add(*(term / rate for term in sp.Add.make_args(slope))).xreplace({control: product / rate})
    if condition.has(rate):
        if sp.count_ops(condition := sp.expand(condition)) > LARGEST_FACTORED:
            return None
        condition = algebraically(sp.factor, condition)
        varying = [
            f
            for f in sp.Mul.make_args(condition)
            if f.has(product) and not isinstance(f.as_base_exp()[0], sp.exp | type(sp.E))
        ]
        if len(varying) != 1 or (condition := varying[0]).has(rate):
            return None
    growth = sp.Dummy()
    parts = linear_split(condition.xreplace({sp.exp(product): growth}), [growth])
    if parts and parts.keys() == {1, growth} and not sp.Tuple(*parts.values()).has(product):
        root = sp.log(tidy(-parts[sp.S.One] / parts[growth]))
    elif reach.has(control):
        return None
    else:
        root = root_between(facts, condition, product, sp.S.Zero, reach)
    note = f"The condition for {control} depends on {product} = {control} {rate} alone."
    name = root if isinstance(root, sp.log) and sp.count_ops(root) <= SHORT else record.let("delta", root)
    record.step("First-order condition", equation(condition), equation(product, root), note)
    return name


@dataclass(frozen=True)
class Adjustment:
    section: Section
    # The largest R, in the model's parameters, and the active set that attains it.
    coefficient: sp.Expr | None = None
    active_set: ActiveSet | None = None
    # The best constant controls, in R.
    policy: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # The conditions for that active set which hold parameters only.
    provisos: tuple[sp.Basic, ...] = ()


@remembered
def adjustment(facts: Facts) -> Adjustment:
    problem, record = problem_of(facts), Record(facts, "The adjustment coefficient")
    refused = (*NAMES, *(f"bound_policy.{u}" for u in problem.bounds))
    is_a_cost = problem.boundary.is_probability or problem.boundary.injects
    if not is_a_cost or problem.boundary.payout is not None or problem.running != 0:
        return Adjustment(record.refuse("the exponential bound is for ruin and for capital injections.", *refused))
    if not problem.is_homogeneous:
        reason = f"the coefficients depend on {problem.x}, so no single exponential solves the equation."
        return Adjustment(record.refuse(reason, *refused))
    if any(
        one.is_best_if is sp.false and not facts.vanishes(spelled_out(facts, one.gain.diff(kept, one.claim)))
        for kept, one in facts.structure.treaties.items()
    ):
        return Adjustment(
            record.refuse("with jumps, the treaty with the largest R is not of the shape shown.", *refused)
        )
    if safety(facts).safe is not None:
        return Adjustment(record.refuse("all risk can be removed at no cost, so R is unbounded.", *refused))
    try:
        exponents, found = list[Exponent](), list[Option]()
        for active_set in active_sets(facts):
            if (exponent := least_exponent(record, active_set, active_set.local)) is not None:
                exponents.append(exponent)
                found += filter(None, [_in_active_set(record, exponent)])
    except UnsupportedError as error:
        return Adjustment(record.refuse(str(error), *refused))
    if (best := _largest(record, found)) is None:
        reason = "under no constant controls do the claims have an exponential moment and the surplus a net profit."
        return Adjustment(record.refuse(reason, *refused))
    active_set, coefficient, policy = best
    x, rate = problem.x, problem.aversion
    if active_set.held and _is_improvable(record.facts, exponents, active_set, coefficient):
        reason = "the best constant controls lie off their bounds, where Lundberg's equation could not be solved."
        return Adjustment(record.refuse(reason, *refused))
    if _is_only_local(record, policy, coefficient):
        reason = "the best constant controls lie at another peak than the one that their first-order conditions give."
        record.section.withdraw()
        return Adjustment(record.refuse(reason, *refused))
    record.result("adjustment_coefficient", coefficient)
    for u in problem.bounds:
        record.result(f"bound_policy.{u}", policy[u])
    bound = sp.exp(-coefficient * x) / (coefficient if problem.boundary.injects else 1)
    record.step(
        "Optional stopping",
        sp.Tuple(equation(rate, coefficient)),
        sp.Tuple(
            *(equation(u, policy[u]) for u in problem.bounds), sp.Le(unknown_function(facts)(x), bound, evaluate=False)
        ),
        "The active set is the one with the largest root among those whose controls keep their bounds."
        + (
            " Below zero the trial exceeds the true value, so with jumps it is only a bound."
            if problem.process.jumps
            else ""
        ),
    )
    record.result("bound", sp.Lambda(x, bound), "bound")
    hidden = sp.Dummy()
    named = {
        u: record.spell(rule.xreplace({coefficient: hidden})).xreplace({hidden: rate}) for u, rule in policy.items()
    }
    provisos = tuple(test for test in record.provisos if test.free_symbols.isdisjoint(record.names))
    return Adjustment(record.section, record.spell(coefficient), active_set, named, provisos)


def _is_improvable(facts: Facts, exponents: list[Exponent], active_set: ActiveSet, root: sp.Expr) -> bool:
    """Whether other controls make kappa smaller at this root, and so have a larger one."""
    problem = problem_of(facts)
    here = {} if root == problem.aversion else {problem.aversion: root}
    return any(
        holds_at(facts, here, less(problem.aversion, rival.limit))
        and admissible(facts, rival.active_set, rival.policy, here)
        and holds_at(facts, here, less(rival.kappa, problem.discount))
        for rival in exponents
        if rival.active_set is not active_set
    )


def _is_only_local(record: Record, policy: Mapping[sp.Symbol, sp.Expr], root: sp.Expr) -> bool:
    """Whether a control on which the drift, the variance or a rate depends in an S-shape can make kappa smaller."""
    facts, problem = record.facts, problem_of(record.facts)
    process = problem.process
    coefficients = [process.drift, process.variance, *(jump.rate for jump in process.signed_jumps)]
    losses = sp.Tuple(*(jump.loss for jump in process.signed_jumps))
    curved = [u for u in problem.bounds if any(part.diff(u, 2).has(u) for part in coefficients) and not losses.has(u)]
    if not curved or is_unspecified(record.spell(root)):
        return False
    kappa, share = process.exponent(facts, problem.aversion).xreplace({problem.aversion: root}), sp.Dummy("share")
    for control in curved:
        rival = {control: sp.Dummy(control.name)}
        meanings = sp.Tuple(*policy.items(), (rival[control], Span(*problem.bounds[control]).at(share)))
        no_gain = Scan(kappa - kappa.xreplace(rival), sp.Tuple(share), meanings, sp.Tuple(*record.names.items()))
        if facts.truth(no_gain) is False:
            return True
    return False


def _in_active_set(record: Record, exponent: Exponent) -> Option | None:
    facts, active_set = record.facts, exponent.active_set
    problem = problem_of(facts)
    rate, lundberg = problem.aversion, exponent.kappa - problem.discount
    if lundberg.is_polynomial(rate):
        lundberg = sp.collect(algebraically(sp.expand_mul, lundberg), rate, tidy)
    unspecified = is_unspecified(record.spell(lundberg))
    root = (unspecified and upward_root(lundberg, rate)) or root_between(
        facts, lundberg, rate, sp.S.Zero, exponent.limit
    )
    suffix = f".{active_set.label}" if len(active_sets(facts)) > 1 else ""
    record.result(f"lundberg_equation{suffix}", equation(lundberg))
    if not (unspecified or holds_at(facts, {}, less(0, root))):
        record.step(
            "Lundberg's equation",
            sp.exp(-rate * problem.x),
            equation(lundberg),
            f"{_named(active_set)}it has no positive root.",
        )
        return None
    name = record.let(f"{rate}_{active_set.label}" if suffix else rate.name, root)
    note = (
        f"{_named(active_set)}the root is where its left side turns positive, within the claims' exponential moments."
    )
    record.step(
        "Lundberg's equation", sp.exp(-rate * problem.x), sp.Tuple(equation(lundberg), record.definition(name)), note
    )
    if suffix:
        record.result(f"adjustment_coefficient{suffix}", name)
    for control, tilt in exponent.tilts.items():
        record.result(f"tilt.{control}", tilt)
        record.result(f"bound_policy.{control}{suffix}", tilt / name)
    return active_set, name, {u: rule.xreplace({rate: name}) for u, rule in exponent.policy.items()}


def _named(active_set: ActiveSet) -> str:
    held = ", ".join(f"{u} = {end}" for u, end in active_set.held.items())
    return f"With {held}, " if held else "With no control on a bound, "


def _largest(record: Record, options: list[Option]) -> Option | None:
    facts = record.facts
    problem, best = problem_of(facts), None
    if any(is_unspecified(record.spell(name)) for _, name, _ in options):
        return _by_cases(record, options)
    for active_set, name, policy in options:
        here = {} if name == problem.aversion else {problem.aversion: name}
        if admissible(facts, active_set, policy, here) and (best is None or holds_at(facts, {}, less(best[1], name))):
            best = active_set, name, policy
    if best is not None and not options[0][0].held:
        # The active set shows in where the stationary controls fall.
        for u, bounds in problem.bounds.items():
            for end in (end for end in bounds if end not in (-sp.oo, sp.oo)):
                test = less(options[0][2][u], end)
                test = test if holds_at(facts, {}, test) else test.negated
                is_explicit = sp.count_ops(plain := record.spell(test)) <= LONGEST_REDUCED and not plain.has(Implicit)
                record.provisos.append(plain if is_explicit else test)
    return best


def _by_cases(record: Record, options: list[Option]) -> Option | None:
    """With the law left open, the active set of a single bounded control is kept as a case distinction."""
    problem = problem_of(record.facts)
    (interior, name, policy), *others = options
    if not others:
        return options[0]
    if interior.held or len({u for active_set, _, _ in others for u in active_set.held}) > 1:
        return None
    cases = []
    for active_set, other, held_policy in others:
        ((u, end),) = active_set.held.items()
        cases.append((other, held_policy, (sp.Le if end == problem.bounds[u][0] else sp.Ge)(policy[u], end)))
    coefficient = record.let(problem.aversion.name, sp.Piecewise(*((r, test) for r, _, test in cases), (name, True)))
    record.step("Cases", sp.Tuple(*(record.definition(root) for _, root, _ in options)), record.definition(coefficient))
    rules = {u: sp.Piecewise(*((p[u], test) for _, p, test in cases), (policy[u], True)) for u in policy}
    return interior, coefficient, rules
