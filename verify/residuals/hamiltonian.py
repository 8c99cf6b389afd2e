"""The terms of the original equation at one point, in mpmath, for any value function and any controls.

The jump term is integrated against the claim's own density, with the jump exactly as the dynamics state it. Nothing
here goes through an integration by parts or a first-order condition.
"""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import mpmath as mp
import numpy as np
import sympy as sp

from derive.model.expect import law_formula, sampled_claims
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, switches
from derive.model.structure import DEFICIT, SURPLUS_BEFORE
from derive.process.surplus import Jump, loss_of
from numeric.compile.lambdify import precise, precise_number
from verify.claimed import LocalValue
from verify.stated import stated

Controls = Mapping[str, mp.mpf]
# Stands in for an infinite control, such as no cap at all.
HUGE = mp.mpf(10) ** 25


@dataclass(frozen=True)
class Residual:
    total: mp.mpf
    # The sum of the sizes of the terms.
    size: mp.mpf
    error: mp.mpf

    @property
    def relative(self) -> float:
        return float(abs(self.total) / self.size) if self.size else 0.0

    @property
    def relative_error(self) -> float:
        return float(self.error / self.size) if self.size else 0.0


@cache
def _gauss(points: int, precision: int) -> list[tuple[mp.mpf, mp.mpf]]:
    return list(zip(*mp.gauss_quadrature(points, "legendre01"), strict=True))


class Hamiltonian:
    def __init__(self, facts: Facts) -> None:
        self._facts, self._model = facts, stated(facts)
        process = self._model.process
        self._variables = (process.state, *self._model.bounds)
        self._diffusion, self._drift = (self._function(c) for c in (process.diffusion, process.drift))
        self._discount = precise_number(facts, self._model.aim.discount)
        self.maximises = self._model.aim.maximises
        self.has_no_floor = self._model.aim.utility is not None

    def _function(self, expression: object, *more: object) -> Callable[..., mp.mpf]:
        return precise(self._facts, expression, *self._variables, *more)

    def _arguments(self, x: mp.mpf, controls: Controls) -> list[mp.mpf]:
        return [x, *(max(min(mp.mpf(controls[u.name]), HUGE), -HUGE) for u in self._model.bounds)]

    def residual(self, local_value: LocalValue, controls: Controls) -> Residual:
        here = self._arguments(local_value.x, controls)
        a, b = self._diffusion(*here), self._drift(*here)
        terms = [
            a * local_value.curvature,
            b * local_value.slope,
            local_value.time_derivative,
            -self._discount * local_value.value,
        ]
        error = a * local_value.curvature_error + abs(b) * local_value.slope_error + local_value.time_derivative_error
        process = self._model.process
        for jump, direction in (*((jump, -1) for jump in process.jumps), *((gain, 1) for gain in process.gains)):
            rate = self._function(jump.rate)(*here)
            after = partial(self._after, local_value, direction)
            coarse, fine = (self._mean_change(jump, local_value, after, here, points) for points in (9, 12))
            terms, error = [*terms, rate * fine], error + rate * abs(fine - coarse)
        return Residual(mp.fsum(terms), mp.fsum(terms, absolute=True), error)

    def _after(self, local_value: LocalValue, direction: int, sizes: Sequence[mp.mpf]) -> Sequence[mp.mpf]:
        """The value after jumps of these sizes. A penalty may depend on where the jump came from."""
        points = [local_value.x + direction * size for size in sizes]
        if self.has_no_floor:
            return local_value.at(points)
        values = local_value.at([max(point, mp.mpf(0)) for point in points])
        if self._model.aim.injects_capital:
            return [value - min(point, 0) for point, value in zip(points, values, strict=True)]
        penalty = precise(self._facts, self._model.aim.charge, SURPLUS_BEFORE, DEFICIT)
        return [
            value if point >= 0 else penalty(local_value.x, -point) for point, value in zip(points, values, strict=True)
        ]

    def _mean_change(
        self,
        jump: Jump,
        local_value: LocalValue,
        after: Callable[..., Sequence[mp.mpf]],
        here: list[mp.mpf],
        points: int,
    ) -> mp.mpf:
        loss = loss_of(self._facts, jump)
        if loss.law is None:
            return after([self._function(jump.loss)(*here)])[0] - local_value.value
        y = loss.law.variable
        if (claims := sampled_claims(self._facts, loss.law)) is not None:
            size = self._function(jump.loss, y)
            # A large sample is thinned, differently for the coarse rule and the fine one.
            count = min(claims.size, 300 * points)
            thinned = claims[(2 * np.arange(count) + 1) * claims.size // (2 * count)].tolist()
            return mp.fsum(after([size(*here, mp.mpf(claim)) for claim in thinned])) / count - local_value.value
        size = self._function(jump.loss, y)
        density = precise(self._facts, law_formula(self._facts, loss.law.density(y)), y)
        cuts, rule = self._cuts(jump, here, density), _gauss(points, mp.mp.prec)
        nodes = [(low + (high - low) * u, (high - low) * w) for low, high in pairwise(cuts) for u, w in rule]
        values = after([size(*here, claim) for claim, _ in nodes])
        return mp.fsum(
            w * density(claim) * (v - local_value.value) for (claim, w), v in zip(nodes, values, strict=True)
        )

    def _cuts(self, jump: Jump, here: list[mp.mpf], density: Callable[[mp.mpf], mp.mpf]) -> list[mp.mpf]:
        """Where the loss has a kink, where it just ruins and close below that, and at every scale of the claim."""
        loss, state = loss_of(self._facts, jump), self._variables[0]
        segments = loss.segments
        (low, high) = loss.support or (loss.segments[0].low, loss.segments[-1].high)
        inner = [*(segment.high for segment in segments[:-1]), *(loss.law.kinks() if loss.law else ())]
        ends = [self._function(end)(*here) for end in (low, *inner, high)]
        ruinous = [self._function(s.claim(state))(*here) for s in segments if self._function(s.slope)(*here) != 0]
        octaves = [ends[0] + mp.ldexp(1, n) for n in range(-60, 130)]
        masses = [(claim - ends[0]) * density(claim) if claim < ends[-1] else 0 for claim in octaves]
        reach = max([0, *ruinous])
        kept = [i for i, mass in enumerate(masses) if mass > 1e-7 * max(masses)]
        last = max(
            i
            for i, mass in enumerate(masses)
            if mass * (i - kept[0] + 1) ** 9 > 1e-22 * max(masses) or octaves[i] < 4 * reach
        )
        # A utility may grow exponentially below zero, and so weigh claims that are far less likely.
        last += 2 * self.has_no_floor
        close = [point * (1 - mp.mpf(8) ** -n) for point in ruinous for n in range(1, 11)]
        kinks = [point + size for point in ruinous for size in self._penalty_kinks(jump, here)]
        cuts = {*ends, *ruinous, *close, *kinks, *octaves[kept[0] : last + 1]}
        return sorted(cut for cut in cuts if ends[0] <= cut <= min(ends[-1], octaves[min(last + 1, len(octaves) - 1)]))

    def _penalty_kinks(self, jump: Jump, here: list[mp.mpf]) -> list[mp.mpf]:
        """How far beyond the claim that just ruins the penalty switches."""
        lines = (linear_parts(switch, DEFICIT) for switch in switches(self._model.aim.charge or sp.S.One, DEFICIT))
        deficits = [(-line[0] / line[1]).xreplace({SURPLUS_BEFORE: self._variables[0]}) for line in lines if line]
        slopes = (segment.slope for segment in loss_of(self._facts, jump).segments if segment.slope != 0)
        return [self._function(deficit / slope)(*here) for slope in slopes for deficit in deficits]

    def rivals(self, x: mp.mpf, controls: Controls) -> Iterator[Controls]:
        """Other admissible controls: near the given ones, across their ranges, and moved together."""
        here = self._arguments(x, controls)
        ranges = {u.name: [self._function(end)(*here) for end in ends] for u, ends in self._model.bounds.items()}
        sizes = {
            name: min(high - low, abs(value) or 1)
            for (name, (low, high)), value in zip(ranges.items(), here[1:], strict=True)
        }

        def moved(shares: Mapping[str, float]) -> Controls:
            shifted = {
                n: min(max(min(controls[n], HUGE) + s * sizes[n], ranges[n][0]), ranges[n][1])
                for n, s in shares.items()
            }
            return {**controls, **shifted}

        for name, (low, high) in ranges.items():
            yield from (moved({name: share}) for share in (-0.3, -0.03, 0.03, 0.3))
            if len(ranges) <= 3:
                across = [low, high, (low + high) / 2] if mp.isfinite(high - low) else [low, high, x]
                yield from ({**controls, name: value} for value in across if low <= value <= high and value > -HUGE)
        generator = random.Random(0)
        for _ in range(4 * (len(ranges) > 1)):
            yield moved({name: generator.uniform(-0.1, 0.1) for name in ranges})

    def best_gain(self, local_value: LocalValue, controls: Controls, own: Residual) -> float:
        """By how much the best rival beats the given controls beyond the error, relative to the terms' size."""
        gains = [mp.mpf(0)]
        for rival in self.rivals(local_value.x, controls):
            other = self.residual(local_value, rival)
            gain = (other.total - own.total) * (1 if self.maximises else -1) - 2 * (other.error + own.error)
            gains.append(gain / own.size if own.size and mp.isfinite(gain) else 0)
        return float(max(gains))
