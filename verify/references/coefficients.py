"""The process's coefficients in mpmath, and the point from which a reference solve starts."""

from functools import lru_cache
from itertools import pairwise

import mpmath as mp
import sympy as sp

from derive.algebra.special import Special
from derive.errors import UnsupportedError
from derive.model.facts import Facts
from numeric.compile.lambdify import precise, precise_number, vectorised
from verify.references.surplus import Z, surplus_of
from verify.stated import switches, written_out

FAR = 16


class Coefficients:
    """a: half the variance; b: the drift; tail(x, z): the rate of jumps above z; outflow(x): their capped mean."""

    def __init__(self, facts: Facts) -> None:
        process, x = surplus_of(facts), facts.structure.state
        breaks = [size for loss in process.losses for size in loss.breaks]
        if sp.Tuple(*breaks).has(x):
            raise UnsupportedError("there is no reference for a loss whose kinks move with the surplus.")
        parts = [[loss.rate * written_out(facts, part) for part in loss.tail_and_area()] for loss in process.losses]
        tail, area = sp.Add(*(tail for tail, _ in parts)), sp.Add(*(area for _, area in parts))
        self.a = precise(facts, process.diffusion, x)
        self.b = precise(facts, process.drift, x)
        self.tail, self.tail_varies = precise(facts, tail, x, Z), tail.has(x)
        self.outflow = precise(facts, area.xreplace({Z: x}), x)
        self.has_jumps = bool(process.losses)
        self.breaks = sorted(precise_number(facts, size) for size in breaks)
        sizes = [mp.ldexp(1, n) for n in range(-200, 200)]
        if self.has_jumps:
            passed = (size for size in sizes if 0 < self.tail(size, 0) >= 2 * self.tail(size, size))
        else:
            passed = (size for size in sizes[100:] if size * abs(self.b(size)) >= self.a(size))
        self.scale = next(passed, mp.mpf(1))
        if self.scale in (sizes[0], sizes[100]):
            self.scale = mp.mpf(1)  # the model has no size of its own
        decades = [*mp.linspace(-12, -1, 100), *mp.linspace(-1, 3, 300)[1:], *mp.linspace(3, FAR, 150)[1:]]
        self.grid = [self.scale * mp.mpf(10) ** decade for decade in decades]
        state_only = [s for s in switches(process.coefficients) if s.free_symbols - facts.values.keys() == {x}]
        self.switches = sorted(zero for switch in state_only for zero in self._zeros(precise(facts, switch, x)))
        self.grid = sorted(
            self.grid + [point * (1 + side * mp.mpf("1e-9")) for point in self.switches for side in (-1, 1)]
        )
        self.falling = [point for point in self.grid if self.b(point) < self.outflow(point)]
        costly = tail.has(Special) or bool(breaks)
        rounded = vectorised(facts, tail, x, Z)
        self._tail = (lambda *at: mp.mpf(float(rounded(*map(float, at))))) if tail.has(Special) else self.tail
        self.smooth_width = lru_cache(maxsize=256)(self._smooth_width)
        singular = self.has_jumps and self.smooth_width(self.scale, mp.mpf(0)) < self.scale / 1000
        self.rounded_tail = rounded if costly or singular else None

    def _zeros(self, function: mp.mpf) -> list[mp.mpf]:
        positive = [function(point) > 0 for point in self.grid]
        cells = [(self.grid[i], self.grid[i + 1]) for i in range(len(positive) - 1) if positive[i] != positive[i + 1]]
        return [mp.findroot(function, cell, solver="bisect", verify=False, maxsteps=120, tol=0) for cell in cells]

    def _smooth_width(self, x: mp.mpf, origin: mp.mpf) -> mp.mpf:
        """A width after `origin` on which the tail is as good as a polynomial of modest degree."""
        width = min([2 * self.scale, *(size - origin for size in self.breaks if size > origin)])
        while width > self.scale * 1e-12:
            points = [origin + width * (1 - mp.cospi((i + mp.mpf(0.5)) / 16)) / 2 for i in range(16)]
            last = mp.fsum(
                (-1) ** i * mp.sinpi((i + mp.mpf(0.5)) / 16) * self._tail(x, z) for i, z in enumerate(points)
            )
            if abs(last) * width <= 1e-11 * self.tail(x, 0) * self.scale:
                break
            width /= 2
        return width

    def never_escapes(self) -> bool:
        """Far out the surplus loses on average, so it keeps coming back."""
        return self.falling[-36:] == self.grid[-36:]

    def never_falls(self) -> bool:
        """There are no jumps, and by Feller's test the surplus does not reach zero."""
        near = self.grid[0]
        a, b = self.a(near), self.b(near)
        fades = self.a(2 * near) >= 3.99 * a and self.b(0) >= 0
        return not self.has_jumps and (fades or near * b >= a)

    def has_safe_point(self) -> bool:
        """Somewhere there are no jumps, the variance vanishes or all but does, and the drift is not downward."""
        a = [self.a(x) for x in self.grid]
        dips = (a[i] <= 1e-2 * min(a[i - 8], a[i + 8]) for i in range(8, len(a) - 8))
        return any(dip and not self.tail(x, 0) and self.b(x) >= 0 for dip, x in zip(dips, self.grid[8:], strict=False))

    def last_fall(self) -> mp.mpf:
        """The last point at which the surplus loses on average; if that keeps recurring, the fifth such interval."""
        falling = set(self.falling)
        ends = [point for point, following in pairwise(self.grid) if point in falling and following not in falling]
        return ends[:5][-1] if ends else mp.mpf(0)

    def is_blocked(self, x: mp.mpf) -> bool:
        return self.a(x) == 0 and self.b(x) <= 0

    def start(self, folds: int, closest: mp.mpf) -> mp.mpf:
        """Walk down from where the surplus stops falling, until survival has shrunk by exp(-folds) or is impossible."""
        blocked = [point for point in self.falling if self.is_blocked(point)]
        lowest = blocked[-1] if blocked else self.grid[0]
        # A falling interval further out may lie behind a safe one, from which survival is not rare.
        first = next((point for point in self.falling if lowest <= point <= lowest + 10 * self.scale), None)
        if first is None:
            return mp.mpf(0)
        falling = set(self.falling)
        x = next((point for point in self.grid if point > first and point not in falling), first)
        step, gained = x / 16, mp.mpf(0)
        while gained < folds and step > closest * x:
            if x < self.grid[0]:
                return mp.mpf(0)
            if step < x and (rate := self._growth(x - step)) * step < 1:
                gained, x, step = gained + min(rate, self._growth(x)) * step, x - step, 2 * step
            else:
                step /= 2
        return x

    def _growth(self, x: mp.mpf) -> mp.mpf:
        """Roughly the rate at which survival grows at x: the jumps are replaced by exponential ones."""
        a = self.a(x)
        b = self.b(x)
        rate = self.tail(x, 0)
        mean = self.outflow(x)
        if b >= mean:
            return mp.mpf(0)
        size = mean / rate if rate else 0
        linear = a + b * size
        bottom = linear + mp.sqrt(linear**2 + 4 * a * size * (mean - b))
        return 2 * (mean - b) / bottom if bottom > 0 else mp.inf
