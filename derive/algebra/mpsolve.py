"""Roots, integrals and special functions in mpmath, made indifferent to the unit of money and bounded in time."""

from collections.abc import Callable
from contextlib import suppress

import mpmath as mp

from derive.algebra.exact import OutOfRangeError

Function = Callable[[mp.mpf], mp.mpf]
MOST_DOUBLINGS = 200
MOST_TERMS = 3000
# Of the bracket, before a faster method takes over.
HALVINGS = 6
MOST_EXTRA_BITS = 30_000
LARGEST_SHAPE = 20_000
# What is left of a function at its root, as a share of its size nearby, if it jumps there.
JUMP = 1e-9


def crossing(function: Function, low: mp.mpf, high: mp.mpf, may_jump: bool = False) -> mp.mpf | None:
    """Where the function turns from negative to positive. It is never evaluated at the ends, which may be poles."""

    def point(u: mp.mpf) -> mp.mpf:
        if mp.isinf(low):
            return high - mp.exp(-u) if mp.isfinite(high) else mp.sinh(u)
        return low + mp.exp(u) if mp.isinf(high) else low + (high - low) / (1 + mp.exp(-u))

    def sample(u: mp.mpf) -> mp.mpf:
        try:
            return mp.re(function(point(u)))
        except ZeroDivisionError:
            return mp.nan
        except OutOfRangeError:
            # An exponential of an exponential, as for a Compound total in a large unit of money.
            return mp.inf

    # An irrational start steps over removable singularities at round numbers.
    near = mp.euler - mp.mpf(0.5)
    step = mp.ln2 if sample(near) < 0 else -mp.ln2
    # Nearer to an end than half the working digits, rounding would decide the sign.
    for _ in range(min(MOST_DOUBLINGS, mp.mp.prec // 2)):
        if sample(near + step) >= 0 if step > 0 else sample(near + step) < 0:
            break
        near += step
    else:
        return None
    left, right = sorted((near, near + step))
    # A function may end in a flat interval of zeros, as the slope in a cap does beyond the largest claim.
    for halving in range(mp.mp.prec):
        if halving >= HALVINGS and sample(right) not in (0, mp.inf):
            break
        middle = (left + right) / 2
        left, right = (middle, right) if sample(middle) < 0 else (left, middle)
    else:
        return point(right)
    size = abs(sample(left)) + abs(sample(right))

    def scaled(u: mp.mpf) -> mp.mpf:
        if not left <= u <= right:
            raise mp.libmp.NoConvergence("the function jumps where it should have a root")
        return sample(u) / size

    if not may_jump:
        return point(mp.findroot(scaled, (left, right), solver="anderson", verify=False))
    with suppress(mp.libmp.NoConvergence):
        root = mp.findroot(scaled, (left, right), solver="anderson", verify=False)
        if abs(scaled(root)) < JUMP:
            return point(root)
    # The function jumps across zero, as a slope does at a kink.
    for _ in range(mp.mp.prec):
        middle = (left + right) / 2
        left, right = (middle, right) if sample(middle) < 0 else (left, middle)
    return mp.mpf(0) if point(left) * point(right) <= 0 else point(right)


def polynomial_roots(coefficients: list[mp.mpf]) -> list[mp.mpf]:
    """Highest power first."""
    degree = len(coefficients) - 1
    size = abs(coefficients[-1] / coefficients[0]) ** (mp.mpf(1) / degree) or 1
    scaled = [c / coefficients[0] / size**n for n, c in enumerate(coefficients)]
    return [size * root for root in mp.polyroots(scaled, maxsteps=2000, extraprec=4 * mp.mp.prec)]


def integral(function: Function, low: mp.mpf, high: mp.mpf) -> mp.mpf:
    """Of a function that may be singular at the ends and whose mass may lie at any scale beyond `low`."""
    if low == high or low > high:
        return -integral(function, high, low) if low > high else mp.mpf(0)
    if mp.isinf(low) and mp.isinf(high) and (total := _over_the_line(function)) is not None:
        return total
    if mp.isinf(low):
        middle = min(high, mp.mpf(0))
        return integral(lambda t: function(-t), -middle, mp.inf) + integral(function, middle, high)
    # The integrand is scaled to its largest mass per octave, as mpmath's tolerance is absolute.
    reach = high - low if mp.isfinite(high) else mp.mpf(2) ** 60
    distances = [reach * mp.mpf(8) ** -n / 2 for n in range(40 if mp.isinf(high) else 4)]
    size, peak = max((abs(function(low + d)) * d, d) for d in distances)
    if not size:
        return size
    cuts = [low + d for d in (peak / 8, peak, 8 * peak) if low + 1.5 * d < high]
    with mp.workprec(min(mp.mp.prec, max(mp.mp.prec - 50, 70))):
        if mp.isfinite(high):
            return size * mp.quad(lambda t: function(t) / size, [low, *cuts, high])
        far = 8 * peak

        # On a logarithmic scale a power tail decays exponentially.
        def stretched(u: mp.mpf) -> mp.mpf:
            return function(low + far * mp.exp(u)) * far * mp.exp(u) / size

        ends = [0, 0.5, 1, 2, 4, 20, 100, 600, 3000]
        last = next((i for i, u in enumerate(ends) if abs(stretched(mp.mpf(u))) < mp.eps), len(ends))
        rest = mp.quad(stretched, ends[: last + 1]) if last else 0
        return size * (mp.quad(lambda t: function(t) / size, [low, *cuts]) + rest)


def _over_the_line(function: Function) -> mp.mpf | None:
    """The trapezoid rule, which converges very fast for a smooth function under a standard normal density."""
    small = mp.ldexp(1, -min(mp.mp.prec, max(mp.mp.prec - 50, 70)))
    reach = int(mp.sqrt(-2 * mp.log(small))) + 5
    values = [function(mp.mpf(n)) for n in range(-reach, reach + 1)]
    total, size = mp.fsum(values), mp.fsum(values, absolute=True)
    if not size or abs(values[0]) + abs(values[-1]) > small * size:
        return None
    for parts in (2, 4, 8, 16, 32):
        between = mp.fsum(function(mp.mpf(n) / parts) for n in range(1 - reach * parts, reach * parts, 2))
        total, before = total / 2 + between / parts, total
        # Halving the step at least doubles the digits.
        if abs(total - before) <= mp.sqrt(small) * size / 100:
            return total
    return None


def series(term: Function, low: mp.mpf, high: mp.mpf) -> mp.mpf:
    """Term by term, as acceleration would give a value to a series that diverges."""
    total, small = mp.mpf(0), 0
    for n in range(int(low), int(min(high, low + MOST_TERMS)) + 1):
        total += (last := term(mp.mpf(n)))
        if (small := small + 1 if abs(last) < mp.eps * abs(total) else 0) == 5:
            return total
    if high > low + MOST_TERMS:
        raise mp.libmp.NoConvergence("the series converges too slowly, or not at all")
    return total


def repeated_normal_tail(order: mp.mpf, z: mp.mpf) -> mp.mpf:
    """Hh(order, z), from its even and odd series. `mp.pcfd` can take seconds at ordinary arguments."""
    if z > 0 and z**2 > 4 * (order + 2) ** 2 + 3 * mp.mp.prec:
        return mp.exp(-(z**2) / 2) * mp.hyperu((order + 1) / 2, 0.5, z**2 / 2) / mp.sqrt(2) ** (order + 1)
    cancelled = int(0.75 * z**2 + 3 * abs(z) * mp.sqrt(abs(order) + 1)) + 20
    if cancelled > MOST_EXTRA_BITS:
        raise ValueError("the arguments of Hh are too large")
    with mp.extraprec(cancelled if z > 0 else 20):

        def part(n: mp.mpf, bottom: float) -> mp.mpf:
            series = mp.hyp1f1(bottom + n / 2, bottom, z**2 / 2, maxterms=10**6)
            return mp.rgamma(n / 2 + 1) / mp.sqrt(2) ** (n + 1) * series

        return mp.sqrt(mp.pi) * mp.exp(-(z**2) / 2) * (part(order, 0.5) - z * part(order - 1, 1.5))


def upper_gamma(shape: mp.mpf, z: mp.mpf) -> mp.mpf:
    if shape > LARGEST_SHAPE:
        raise ValueError("the shape of an incomplete gamma function is too large")
    if mp.isint(shape) and shape > 50:
        # mpmath's route for whole numbers fails to converge for large ones.
        with mp.extraprec(mp.mp.prec):
            return mp.gammainc(shape + mp.ldexp(1, -mp.mp.prec // 2 - 8), z)
    return mp.gammainc(shape, z)
