"""Arrays, data files and SciPy's distributions as the text of a law, which is all that a model holds."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from derive.errors import RuinlabError, unknown
from derive.language.parser import Scope, parse_call
from derive.laws.discrete import MOST_VALUES
from derive.laws.sources import LawText, Sample
from ruinlab.io.claims import checked_claims, read_claims_file

_EMPIRICAL = re.compile(r"""\bEmpirical\s*\((?:'[^']*'|"[^"]*"|[^()'"])*\)""")
_OPTIONS = ("file", "column", "decimal", "sheet", "encoding")
# SciPy's laws that have formulas here, when they are not shifted.
_NATIVE = {
    "expon": "Exponential(mean={scale})",
    "gamma": "Gamma(shape={a}, scale={scale})",
    "erlang": "Gamma(shape={a}, scale={scale})",
    "chi2": "Gamma(shape={df}/2, scale=2*{scale})",
    "lomax": "Lomax(shape={c}, scale={scale})",
    "pareto": "Pareto(shape={b}, min={scale})",
    "lognorm": "Lognormal(mu=log({scale}), sigma={s})",
    "weibull_min": "Weibull(shape={c}, scale={scale})",
    "burr12": "Burr(shape1={d}, shape2={c}, scale={scale})",
    "fisk": "Burr(shape1=1, shape2={c}, scale={scale})",
}


def attached(law: Any, folder: Path) -> Any:
    """Files are found from `folder`. What is neither data nor a distribution comes back as it is."""
    if isinstance(law, LawText):
        return law
    if isinstance(law, str):
        return _with_files(law, folder) if "Empirical" in law else law
    if hasattr(law, "dist") and hasattr(law, "kwds"):
        return _from_scipy(law)
    if isinstance(law, list | tuple) or (hasattr(law, "__array__") and not isinstance(law, sp.Basic) and np.ndim(law)):
        sample = Sample(checked_claims(law), "an array")
        return LawText.of(f"Empirical(sample={sample.key})", [sample])
    return law


def _with_files(text: str, folder: Path) -> LawText:
    samples: list[Sample] = []

    def read(match: re.Match[str]) -> str:
        arguments = parse_call(match[0], Scope(sp.Symbol)).arguments
        for name in arguments.keys() - {*_OPTIONS}:
            raise unknown("argument of Empirical", name, _OPTIONS)
        if "file" not in arguments or not all(isinstance(value, str) for value in arguments.values()):
            raise RuinlabError("write Empirical(file='claims.csv', column='Loss'), with quotes.")
        name = arguments.pop("file")
        claims, notes = read_claims_file(folder / name.replace("\\", "/"), **arguments)
        samples.append(Sample(claims, name, notes))
        return f"Empirical(sample={samples[-1].key})"

    return LawText.of(_EMPIRICAL.sub(read, text), samples)


def _from_scipy(frozen: Any) -> str:
    family = frozen.dist
    if hasattr(family, "pmf"):
        low, high = frozen.support()
        high = high if np.isfinite(high) else frozen.isf(1e-15)
        if not high - low < MOST_VALUES:
            raise RuinlabError(f"a discrete law may have at most {MOST_VALUES:,} values.")
        values = family.xk + (low - family.xk[0]) if hasattr(family, "xk") else np.arange(low, high + 1)
        weights = frozen.pmf(values)
        return f"Discrete(values={values.tolist()}, probabilities={(weights / weights.sum()).tolist()})"
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    if any(np.ndim(value) for value in given.values()):
        raise RuinlabError("the distribution's arguments must be single numbers.")
    numbers = {name: repr(float(value)) for name, value in given.items()}
    if family.name == "uniform":
        return "Uniform(min={loc}, max={loc} + {scale})".format(**numbers)
    if family.name in _NATIVE and given["loc"] == 0:
        return _NATIVE[family.name].format(**numbers)
    return f"SciPy(name={family.name!r}, {', '.join(f'{name}={value}' for name, value in numbers.items())})"
