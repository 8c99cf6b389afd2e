"""A treaty of free form: a control R that is chosen claim by claim.

The drift and the variance are means over the claims, so the HJB equation is optimised for each claim Y on its own. With
p(R, Y) what keeping R earns, and tau = -V'/V'' the tolerance for risk, R makes

    p(R, Y) - R^2/(2 tau)              largest in the diffusion approximation and under mean-variance,
    p(R, Y) - tau (exp(R/tau) - 1)     largest with jumps under an exponential utility.

So the best treaty has a known shape with one number left open, and that number takes R's place as a control. A mean
that enters the dynamics in any other way brings one more number, its Lagrange multiplier.
"""

from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from derive.algebra.identity import is_zero
from derive.algebra.special import WrightOmega
from derive.errors import RuinlabError, UnsupportedError, located
from derive.language.expectation import Expectation
from derive.model.structure import Dynamics, Structure, Treaty


def with_shapes(structure: Structure) -> Structure:
    for control, bounds in list(structure.controls.items()):
        if claims := sorted(sp.Tuple(*bounds).free_symbols & structure.laws.keys(), key=str):
            with located(f"controls.{control}"):
                if claims[1:] or structure.dynamics is None:
                    raise UnsupportedError("a treaty of free form is for one claim, in continuous time.")
                structure = _substituted(structure, control, _treaty(structure, structure.dynamics, control, claims[0]))
    return structure


def _treaty(structure: Structure, dynamics: Dynamics, control: sp.Symbol, claim: sp.Symbol) -> Treaty:
    names = {
        mean: sp.Dummy(positive=True) for mean in sp.ordered(dynamics.written.atoms(Expectation)) if mean.has(control)
    }
    drift, volatilities = (
        dynamics.drift.xreplace(names),
        [part.xreplace(names) for part in dynamics.volatilities.values()],
    )
    others = [state.dynamics.written for state in structure.further if state.dynamics is not None]
    others += [party.objective.running or 0 for party in structure.parties] + [
        law.rate for law in structure.counters.values()
    ]
    if sp.Tuple(drift, *volatilities).has(control):
        raise RuinlabError(f"it differs from claim to claim, so outside a jump it needs a mean, as in E({control}).")
    if sp.Tuple(*others).has(control) or any(mean.free_symbols & structure.laws.keys() - {claim} for mean in names):
        raise UnsupportedError(
            "a treaty of free form may enter the main surplus only, through means over its own claim."
        )
    variance = sp.Add(*(part**2 for part in volatilities))
    jumps = [
        (structure.counters[n].rate, change.xreplace(names))
        for n, change in dynamics.jumps.items()
        if change.has(control)
    ]
    # A mean is priced at its own weight where the drift is linear in it.
    weights = {mean: drift.diff(name) for mean, name in names.items() if not drift.diff(name).has(*names.values())}
    price = sp.Add(*(weight * mean.args[0] for mean, weight in weights.items()))
    risky = [mean for mean, name in names.items() if variance.has(name)]
    main = max(risky, key=lambda mean: mean.args[0].diff(control, 2) != 0, default=None)
    if (main is None) == (not jumps):
        raise UnsupportedError("the retained claim must be a jump or enter a volatility, and not both.")
    unpriced = [mean for mean in names if mean != main and (mean not in weights or mean in risky)]
    multipliers = [structure.fresh(f"nu_{i}") for i in range(1, len(unpriced) + 1)]
    price -= sp.Add(*(nu * mean.args[0] for nu, mean in zip(multipliers, unpriced, strict=True)))
    index = structure.fresh("tau", f"tau_{control}")
    if main is None:
        return _with_jumps(structure, control, claim, price, jumps, (index, *multipliers))
    weight = variance.diff(names[main])
    is_tolerance = not weight.has(*names.values(), *structure.controls) and not multipliers
    gain = price - (weight if is_tolerance else 1) * main.args[0] / (2 * index)
    shape = _linear_shape(structure, control, gain)
    return Treaty(claim, shape, gain, (index, *multipliers), is_tolerance=is_tolerance)


def _with_jumps(
    structure: Structure,
    control: sp.Symbol,
    claim: sp.Symbol,
    price: sp.Expr,
    jumps: list[tuple[sp.Expr, sp.Expr]],
    indices: tuple[sp.Symbol, ...],
) -> Treaty:
    objective, x, index = structure.objective, structure.state, indices[0]
    payoff = objective.utility if objective.utility is not None else objective.terminal
    is_concave = not objective.stops_at_zero
    marginal = sp.expand(price.diff(control))
    is_exponential = payoff is not None and payoff.has(x) and is_zero((payoff.diff(x, 2) / payoff.diff(x)).diff(x))
    if is_concave and is_exponential and objective.aversion is None and all(change == -control for _, change in jumps):
        rate = sp.Add(*(rate for rate, _ in jumps))
        gain = price - rate * index * (sp.exp(control / index) - 1)
        return Treaty(claim, _exponential_shape(structure, control, claim, marginal, rate, index), gain, indices)
    gain = price + sp.Add(*(rate * (change - change**2 / (2 * index)) for rate, change in jumps))
    shape = _linear_shape(structure, control, gain)
    if objective.aversion is not None:
        return Treaty(claim, shape, gain, indices)
    # Under a constant price, a cap is best for any concave value (Arrow's theorem). Ruin breaks concavity.
    bends = sp.Add(*(marginal.diff(variable) ** 2 for variable in (control, claim)))
    return Treaty(claim, shape, gain, indices, is_best_if=sp.Eq(bends, 0) if is_concave else sp.false)


def _linear_shape(structure: Structure, control: sp.Symbol, gain: sp.Expr) -> sp.Expr:
    slope = sp.expand(gain.diff(control))
    if slope.diff(control).has(control) or slope.diff(control) == 0:
        raise UnsupportedError("the premium and the risk must be quadratic in the retained claim.")
    low, high = structure.controls[control]
    stationary = sp.factor(-slope.subs(control, 0) / slope.diff(control))
    return sp.Min(sp.Max(stationary, low), high)


def _exponential_shape(
    structure: Structure, control: sp.Symbol, claim: sp.Symbol, marginal: sp.Expr, rate: sp.Expr, index: sp.Symbol
) -> sp.Expr:
    """Where the marginal price equals rate exp(R/tau). Claims are kept whole up to where that first happens."""
    whole, slope = sp.expand(marginal.subs(control, claim)), sp.factor(-marginal.diff(control))
    if structure.controls[control] != (0, claim) or whole.has(claim) or slope.has(control, claim):
        raise UnsupportedError("with jumps, the premium must be for the mean and the square of the ceded claim.")
    cap = sp.Max(index * sp.log(sp.factor(whole / rate)), 0)
    if slope == 0:
        return sp.Min(claim, cap)
    scale = slope * index
    beyond = index * sp.log(
        scale / rate * WrightOmega(sp.factor(marginal.subs(control, 0)) / scale - sp.log(scale / rate))
    )
    return sp.Piecewise((sp.Min(claim, cap), sp.Eq(slope, 0)), (claim, claim < cap), (beyond, True))


def _substituted(structure: Structure, control: sp.Symbol, treaty: Treaty) -> Structure:
    def shaped(expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({control: treaty.shape})

    def owned(controls: tuple[sp.Symbol, ...]) -> tuple[sp.Symbol, ...]:
        return tuple(new for u in controls for new in (treaty.indices if u == control else (u,)))

    assert structure.dynamics is not None
    controls = {u: structure.controls.get(u, (sp.S.Zero, sp.oo)) for u in owned(tuple(structure.controls))}
    return replace(
        structure,
        dynamics=_mapped(structure.dynamics, shaped),
        controls=controls,
        parties=tuple(replace(party, controls=owned(party.controls)) for party in structure.parties),
        treaties={**structure.treaties, control: replace(treaty, dynamics=structure.dynamics)},
    )


def _mapped(dynamics: Dynamics, change: Callable[[sp.Expr], sp.Expr]) -> Dynamics:
    volatilities, jumps = (
        {key: change(part) for key, part in table.items()} for table in (dynamics.volatilities, dynamics.jumps)
    )
    return replace(
        dynamics, written=change(dynamics.written), drift=change(dynamics.drift), volatilities=volatilities, jumps=jumps
    )
