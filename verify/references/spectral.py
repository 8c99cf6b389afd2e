"""Varying coefficients: a solve in mpmath for the slope g of the survival probability.

    a g' + b g = phi(start) T(x, x - start) + integral from start to x of T(x, x - s) g(s) ds

The values of g at Chebyshev points are the unknowns, on panels that are halved or doubled, and the mass at infinity
is summed by Shanks' transformation. Solves of rising degree are compared until they agree.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import mpmath as mp

from derive.errors import UnsupportedError
from derive.model.facts import Facts
from verify.reference import DIGITS, Goal, Progress, Reference, flat
from verify.references.chebyshev import Chebyshev, Vector, solve_linear
from verify.references.coefficients import Coefficients
from verify.references.convolution import Convolution, Panel, RoundedConvolution

METHOD = "a Chebyshev solve in high precision"
MOST_PANELS = 600
LEVELS = 4
# The tightest goal that integrals in double precision can serve.
ROUNDED_GOAL = 1e-11


def spectral_reference(facts: Facts, points: Sequence[float], goal: Goal, progress: Progress) -> Reference:
    with mp.workdps(DIGITS):
        coefficients, xs = Coefficients(facts), [mp.mpf(x) for x in points]
        if coefficients.never_falls():
            return flat(xs, 0, "Feller's test at zero")
        if coefficients.has_safe_point():
            raise UnsupportedError(
                "there is no reference for a model with a level below which the surplus cannot fall."
            )
        if coefficients.never_escapes():
            return flat(xs, 1, "the sign of the net drift far out")
        previous, _ = (first := _Solve(coefficients, goal, 0, progress)).ruin(xs)
        rounded = isinstance(first.jumps, RoundedConvolution)
        method = "a Chebyshev solve with its jump integrals in double precision" if rounded else METHOD
        for level in range(1, LEVELS):
            values, ends = _Solve(coefficients, goal, level, progress).ruin(xs)
            errors = [abs(a - b) + end + rounded * 1e-14 * a for a, b, end in zip(values, previous, ends, strict=True)]
            reference, previous = Reference(values, errors, method, DIGITS), values
            if goal.is_met(reference):
                break
        return reference


class _Solve:
    def __init__(self, coefficients: Coefficients, goal: Goal, level: int, progress: Progress) -> None:
        self.c, self.progress, self.level = coefficients, progress, level
        self.accuracy = mp.mpf(min(goal.absolute, 1e-7)) / 30**level
        self.basis = Chebyshev(int(-mp.log10(self.accuracy) + 4.5) + level)
        self.panels: list[Panel] = []
        self.jumps = Convolution(coefficients, self.basis)
        if coefficients.rounded_tail is not None and goal.absolute >= ROUNDED_GOAL:
            self.jumps = RoundedConvolution(coefficients, self.basis, coefficients.rounded_tail)
        self._begin()
        kinks = latest = {self.start, *(point for point in self.c.switches if point > self.start)}
        for _ in range(10):
            latest = {point + size for point in latest for size in self.c.breaks}
            kinks = kinks | latest if len(kinks) + len(latest) < 100 else kinks
        self.kinks = sorted(kinks)

    def _begin(self) -> None:
        c, tiny = self.c, self.accuracy / 100
        self.start = c.start(int(-mp.log(tiny)) + 8, tiny)
        self.truncated = self.start > 0
        near = tiny * c.scale
        a, b = c.a(self.start or near / 1e12), c.b(self.start or near / 1e12)
        if self.start == 0 and c.a(near) > 2 * a and near * c.b(near) >= c.a(near) and b > c.b(near) / 2 > 0:
            a = 0  # the diffusion dies away at zero, and the drift keeps the surplus off it
        elif self.start == 0 and (c.a(near) > 2 * a or (a == 0 and b < c.b(near) / 2)):
            self.start, self.width = near, near
            self.value = 1 / (1 - near * c.b(near) / c.a(near)) if c.a(near) > near * c.b(near) else 1
            self.slope = 1 / near
            return
        self.value, self.slope = (
            (mp.mpf(0), mp.mpf(1)) if a > 0 else (mp.mpf(1), c.tail(self.start or near / 1e12, 0) / b)
        )
        layer = 4 * a / abs(b) if a > 0 and b else 4 / self.slope if a == 0 and self.slope else c.scale
        self.width = mp.ldexp(1, int(mp.floor(mp.log(min(layer, c.scale), 2))))

    def ruin(self, xs: Vector) -> tuple[Vector, Vector]:
        """psi at the points, and the error from cutting off the two ends."""
        rest, error = self._march(max(xs))
        if mp.isinf(rest):
            return [mp.mpf(1)] * len(xs), [mp.mpf(0)] * len(xs)
        total = self.value + self._mass_beyond(self.start) + rest
        values = [(self._mass_beyond(x) + rest) / total if x >= self.start else mp.mpf(1) for x in xs]
        return values, [error / total + self._skipped(x) / total * value for x, value in zip(xs, values, strict=True)]

    def _skipped(self, x: mp.mpf) -> mp.mpf:
        """A bound on the survival that the start ignores. Below a point that cannot be passed there is none."""
        if not self.truncated or (
            self.c.is_blocked(self.start * (1 - self.accuracy)) and abs(x / self.start - 1) > self.accuracy
        ):
            return mp.mpf(0)
        return self.panels[0].mass_so_far

    def _mass_beyond(self, x: mp.mpf) -> mp.mpf:
        return mp.fsum(
            p.mass if p.left >= x else p.width * self.basis.integral(p.values, (x - p.left) / p.width)
            for p in self.panels
            if p.right > x
        )

    def _march(self, farthest: mp.mpf) -> tuple[mp.mpf, mp.mpf]:
        """Add panels until the mass beyond them is known. Returns it, and its error."""
        settled = max(30 * self.c.scale, self.start, *self.c.switches, self.c.last_fall())
        estimates = []
        while len(self.panels) < MOST_PANELS:
            total = self.value + mp.fsum(p.mass for p in self.panels)
            self._add_panel(total, self._mass_beyond(farthest))
            last = self.panels[-1]
            self.progress(f"{METHOD}: pass {self.level + 1}, up to {mp.nstr(last.right, 3)}")
            crude, wanted = abs(last.values[-1]) * last.right, self._mass_beyond(farthest)
            if last.right > settled and crude <= total * 1e-262:
                return mp.mpf(0), 100 * crude
            if last.right <= max(farthest, settled):
                continue
            allowed = self.accuracy * min(total, 30 * wanted) / 10
            if 30 * crude <= allowed:
                return mp.mpf(0), 30 * crude
            if (rest := self._summed_tail()) is not None:
                estimates.append(rest if mp.isinf(rest) else total + last.mass + rest)
                recent = estimates[-3:]
                if recent == [mp.inf] * 3:
                    return mp.inf, mp.mpf(0)
                if (
                    len(recent) == 3
                    and max(recent) - min(recent) <= self.accuracy * min(total + rest, 30 * (wanted + rest)) / 3
                ):
                    return rest, max(recent) - min(recent)
        raise UnsupportedError(f"the reference solve did not settle within {MOST_PANELS} panels, so there is no check.")

    def _summed_tail(self) -> mp.mpf | None:
        """The mass beyond the panels, once their masses approach a geometric series; infinite if it diverges."""
        panels = self.panels[-7:]
        growths = [later.width / earlier.width for earlier, later in pairwise(panels)]
        if len(panels) < 7 or min(growths) == 1 or max(growths) - min(growths) > 1e-20:
            return None
        ratios = [later.mass / earlier.mass for earlier, later in pairwise(panels)]
        changes = [abs(later - earlier) for earlier, later in pairwise(ratios)]
        if changes[-1] > 1e-3 or changes[-1] > max(changes[-3], 1e-12):
            return None
        if ratios[-1] + 10 * changes[-1] >= 1 - 1e-12:
            return mp.inf if ratios[-1] - 10 * changes[-1] >= 1 or changes[-1] < 1e-10 else None
        sums = list(accumulate(p.mass for p in panels))
        table = mp.shanks(sums)
        return [row for row in table if len(row) % 2 == 0][-1][-1] - sums[-1]

    def _add_panel(self, total: mp.mpf, wanted: mp.mpf) -> None:
        left = self.panels[-1].right if self.panels else self.start
        stop = next((kink for kink in self.kinks if kink > left * (1 + mp.mpf("1e-25"))), mp.inf)
        while True:
            width = min(self.width, stop - left)
            values = self._collocate(left, width)
            mass = width * self.basis.integral(values, mp.mpf(0))
            last = self.basis.last_coefficients(values)
            # A panel that holds little of the mass in question may be less exact.
            slack = max(1, min(total / mass, 30), min(wanted / mass, 1e5)) if mass > 0 else 1
            allowed = 100 * self.accuracy * slack * min(values)
            if last <= max(allowed, 0) or width < max(left, self.c.scale) * 1e-22:
                break
            self.width = width / (2 if last < 1e5 * allowed else 8)
        if min(values) < 0:
            raise UnsupportedError(
                f"the reference solve cannot pass the point {mp.nstr(left, 6)}, so there is no check."
            )
        self.panels.append(Panel(left, width, values, mass, total + mass))
        growth = 16 if last * 1e7 < allowed else 2 if last * 300 < allowed or 3 * width >= left else 1
        self.width = min(growth * self.width, max(left + width, self.c.scale))

    def _collocate(self, left: mp.mpf, width: mp.mpf) -> Vector:
        c, basis = self.c, self.basis
        rows, known = [], []
        for i, node in enumerate(basis.nodes):
            # The ends are moved inward by a hair, to stay on this panel's side of a kink.
            x = left + width * (node or mp.mpf("1e-24")) * (1 - mp.mpf("1e-24"))
            at_kink = self.panels and any(abs(left - kink) <= left * 1e-25 for kink in self.kinks)
            if i == 0 and not (at_kink and c.a(x) == 0):
                rows.append([mp.mpf(j == 0) for j in range(len(basis.nodes))])
                known.append(self.panels[-1].values[-1] if self.panels else self.slope)
                continue
            stiffness = c.a(x) / width
            row = [stiffness * slope for slope in basis.slopes[i]]
            row[i] += c.b(x)
            history = mp.mpf(0)
            if c.has_jumps:
                row = [entry - part for entry, part in zip(row, self.jumps.own(x, node, width), strict=True)]
                history = self.value * c.tail(x, x - self.start) + self.jumps.history(self.panels, x, width * node)
            size = max(map(abs, row))
            rows.append([entry / size for entry in row])
            known.append(history / size)
        return solve_linear(rows, known)
