"""Functions that the laws' formulas need, in forms that neither overflow nor cancel."""

from typing import Any, ClassVar

import mpmath as mp
import sympy as sp

from derive.algebra.mpsolve import upper_gamma
from derive.algebra.walk import Computable, Value, Walk, real


class Special(Computable, sp.Function):
    """`fast` names the same function in SciPy."""

    fast: ClassVar[str]
    letter: ClassVar[str]

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        raise NotImplementedError

    def computed(self, walk: Walk) -> Value:
        return self.precise(*(mp.mpmathify(real(walk(argument))) for argument in self.args))

    def _numpycode(self, printer: Any) -> str:
        return f"{printer._module_format(self.fast)}({', '.join(map(printer._print, self.args))})"

    def _mpmathcode(self, printer: Any) -> str:
        name = printer._module_format(f"{type(self).__module__}.{type(self).__name__}")
        return f"{name}.precise({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        written = self.in_latex(printer)
        return written if exp is None else rf"\left({written}\right)^{{{exp}}}"

    def in_latex(self, printer: Any) -> str:
        return rf"{self.letter}\!\left({', '.join(map(printer._print, self.args))}\right)"


class GammaTail(Special):
    """GammaTail(a, z): the regularised upper incomplete gamma function."""

    fast = "scipy.special.gammaincc"

    @classmethod
    def eval(cls, shape: sp.Expr, z: sp.Expr) -> sp.Expr | None:
        return sp.S.One if z == 0 else sp.S.Zero if z == sp.oo else sp.exp(-z) if shape == 1 else None

    def in_latex(self, printer: Any) -> str:
        return printer._print(sp.uppergamma(*self.args, evaluate=False) / sp.gamma(self.args[0]))

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        return upper_gamma(*arguments) / mp.gamma(arguments[0])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        return -GammaDensity(*self.args)


class GammaHead(Special):
    """GammaHead(a, z) = 1 - GammaTail(a, z)."""

    fast = "scipy.special.gammainc"

    @classmethod
    def eval(cls, shape: sp.Expr, z: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if z == 0 else sp.S.One if z == sp.oo else None

    def in_latex(self, printer: Any) -> str:
        return printer._print(sp.lowergamma(*self.args, evaluate=False) / sp.gamma(self.args[0]))

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        shape, z = arguments
        return 1 - GammaTail.precise(shape, z) if z > shape + 1 else mp.gammainc(shape, 0, z, regularized=True)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -GammaTail(*self.args, evaluate=False).fdiff(argindex)


class GammaDensity(Special):
    """GammaDensity(a, z) = z^(a - 1) exp(-z)/Gamma(a)."""

    def in_latex(self, printer: Any) -> str:
        shape, z = self.args
        return printer._print(z ** (shape - 1) * sp.exp(-z) / sp.gamma(shape))

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        shape, z = arguments
        return mp.power(z, shape - 1) * mp.exp(-z) * mp.rgamma(shape)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        return self * ((self.args[0] - 1) / self.args[1] - 1)

    def _numpycode(self, printer: Any) -> str:
        shape, z = (f"({printer._print(argument)})" for argument in self.args)
        exp, xlogy, gammaln = map(printer._module_format, ("numpy.exp", "scipy.special.xlogy", "scipy.special.gammaln"))
        return f"{exp}({xlogy}({shape} - 1, {z}) - {z} - {gammaln}({shape}))"


def in_lowest_densities(expression: sp.Expr) -> sp.Expr:
    """Of two gamma densities whose shapes differ by one, the higher is written as a multiple of the lower."""
    present, lowered = expression.atoms(GammaDensity), {}
    for density in present:
        shape, z = density.args
        if GammaDensity(shape + 1, z) in present:
            lowered[GammaDensity(shape + 1, z)] = z / shape * density
    return expression.xreplace(lowered)


class BetaHead(Special):
    """BetaHead(a, b, z): the regularised incomplete beta function."""

    fast, letter = "scipy.special.betainc", r"\mathrm{I}"

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr, z: sp.Expr) -> sp.Expr | None:
        return z if z in (0, 1) else None

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        return mp.betainc(*arguments[:2], 0, arguments[2], regularized=True)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex != 3:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        a, b, z = self.args
        return z ** (a - 1) * (1 - z) ** (b - 1) * sp.gamma(a + b) / (sp.gamma(a) * sp.gamma(b))


class LogNormalTail(Special):
    """LogNormalTail(z, s): the normal tail at log(z)/s, which unlike that formula has a value at zero.

    With -s it gives the probability below z.
    """

    @classmethod
    def eval(cls, z: sp.Expr, spread: sp.Expr) -> sp.Expr | None:
        rises = spread.could_extract_minus_sign()
        return sp.Integer((z == 0) != rises) if z in (0, sp.oo) else None

    def in_latex(self, printer: Any) -> str:
        standard = sp.expand_log(sp.log(self.args[0]), force=True) / self.args[1]
        return rf"\bar{{\Phi}}\!\left({printer._print(standard)}\right)"

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        return mp.erfc(mp.log(arguments[0]) / arguments[1] / mp.sqrt(2)) / 2

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        z, spread = self.args
        bell = sp.exp(-((sp.log(z) / spread) ** 2) / 2) / sp.sqrt(2 * sp.pi)
        return -bell / (spread * z) if argindex == 1 else bell * sp.log(z) / spread**2

    def _numpycode(self, printer: Any) -> str:
        z, spread = map(printer._print, self.args)
        return f"{printer._module_format('scipy.special.ndtr')}(-{printer._module_format('numpy.log')}({z})/({spread}))"


class KummerM(Special):
    """KummerM(a, b, z): the confluent hypergeometric function that is 1 at zero."""

    fast, letter = "scipy.special.hyp1f1", r"\mathrm{M}"

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        return mp.hyp1f1(*arguments)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex != 3:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        a, b, z = self.args
        return a / b * KummerM(a + 1, b + 1, z)


class KummerU(Special):
    """KummerU(a, b, z): the one that falls like z^-a."""

    fast, letter = "scipy.special.hyperu", r"\mathrm{U}"

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        return mp.hyperu(*arguments)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex != 3:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        a, b, z = self.args
        return -a * KummerU(a + 1, b + 1, z)


class WrightOmega(Special):
    """WrightOmega(z): the w with w + log(w) = z, which is Lambert's W at exp(z)."""

    fast, letter = "scipy.special.wrightomega", r"\omega"

    @staticmethod
    def precise(*arguments: mp.mpf) -> mp.mpf:
        (z,) = arguments
        return mp.lambertw(mp.exp(z)).real if z < 1e30 else z - mp.log(z)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self / (1 + self)
