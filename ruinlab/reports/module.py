"""A derivation as the source of a stand-alone NumPy module, with one function for each formula."""

import inspect
import keyword
import re
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.numpy import SciPyPrinter

from derive.algebra import scalar
from derive.algebra.flows import Component, LargestEigenvalue
from derive.algebra.nodes import (
    Argmin,
    Entry,
    Hh,
    Inverse,
    Named,
    NamedMatrix,
    OtherRoots,
    OverRoots,
    Root,
    RootPart,
    Transposed,
)
from derive.equations.problem import unspecified_laws
from derive.errors import RuinlabError
from derive.language.expectation import is_unspecified
from derive.record.steps import Result, names_used
from numeric.compile import logarithms
from ruinlab.quantities import Quantities
from ruinlab.reports import runtime
from ruinlab.reports.formulas import arguments_and_body
from ruinlab.reports.outline import caution

HEADER = '''"""Formulas derived by ruinlab. Each function takes arrays, and any of PARAMETERS as a keyword.

A formula holds under the conditions in its docstring; at values that break them, derive it again.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, linalg, optimize, special
'''
TAKEN = {
    "np",
    "special",
    "integrate",
    "linalg",
    "optimize",
    "math",
    "crossing",
    "integral",
    "log_hh",
    "log_uppergamma",
    "min",
    "max",
    "PARAMETERS",
    "parameters",
}


def identifier(name: str) -> str:
    """A Python name that collides with nothing in the module."""
    name = re.sub(r"\W+", "_", name.replace("'", "_prime")).rstrip("_")
    return name + ("_" if keyword.iskeyword(name) or name in TAKEN else "")


class _Printer(SciPyPrinter):
    """For scalars."""

    def _module_format(self, name: str, register: bool = True) -> str:
        return re.sub(r"^(numpy|scipy\.constants)\.", "np.", name).replace("scipy.", "")

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return identifier(symbol.name)

    _print_Dummy = _print_Symbol

    def _call(self, name: str, *arguments: Any) -> str:
        return f"{name}({', '.join(map(self._print, arguments))})"

    def _print_Lambda(self, function: sp.Lambda) -> str:
        return f"lambda {', '.join(map(self._print, function.variables))}: {self._print(function.expr)}"

    def _print_Piecewise(self, piecewise: sp.Piecewise) -> str:
        cases = "".join(f"{self._print(piece)} if {self._print(test)} else " for piece, test in piecewise.args[:-1])
        return f"({cases}{self._print(piecewise.args[-1].expr)})"

    def _print_Relational(self, relation: sp.Rel) -> str:
        return f"({self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)})"

    def _print_Min(self, least: sp.Min) -> str:
        return self._call("min", *least.args)

    def _print_Max(self, most: sp.Max) -> str:
        return self._call("max", *most.args)

    def _print_Integral(self, integral: sp.Integral) -> str:
        ((variable, low, high),) = integral.limits
        return self._call("integral", sp.Lambda(variable, integral.function), low, high)

    def _print_Root(self, root: Root) -> str:
        return self._call("crossing", *root.args, isinstance(root, Argmin))

    def _print_OverRoots(self, total: OverRoots) -> str:
        return self._call("_over_roots", total.term, list(total.args[1:]))

    def _print_OtherRoots(self, product: OtherRoots) -> str:
        return self._call("_other_roots", product.args[0], list(product.args[1:]))

    def _print_RootPart(self, root: RootPart) -> str:
        roots, part = f"np.roots({self._print(list(root.args[2:]))})", "imag" if root.args[1] else "real"
        return f"np.sort_complex({roots})[{root.args[0] - 1}].{part}"

    def _print_list(self, items: list[Any]) -> str:
        return f"[{', '.join(map(self._print, items))}]"

    def _print_Named(self, function: Named) -> str:
        return self._call(f"({self._print(function.args[1])})", function.args[2])

    def _print_And(self, conjunction: sp.And) -> str:
        return f"({' and '.join(map(self._print, conjunction.args))})"

    def _print_Tuple(self, items: sp.Tuple) -> str:
        return self._print(list(items))

    def _print_Component(self, component: Component) -> str:
        index, *arguments = component.args
        return f"{self._call('_' + type(component).__name__.lower(), *arguments)}[{index}]"

    def _print_LargestEigenvalue(self, largest: LargestEigenvalue) -> str:
        return f"np.linalg.eigvals({self._print(largest.matrix)}).real.max()"

    def _print_Hh(self, function: Hh) -> str:
        return self._call("_hh", *function.args)

    def _print_uppergamma(self, function: sp.uppergamma) -> str:
        return f"np.exp({self._call('log_uppergamma', *function.args)})"

    def _print_NamedMatrix(self, table: NamedMatrix) -> str:
        return self._call("np.array", [list(row) for row in table.rows])

    def _print_Transposed(self, matrix: Transposed) -> str:
        return f"{self._print(matrix.args[0])}.T"

    def _print_Inverse(self, matrix: Inverse) -> str:
        return f"np.linalg.inv({' @ '.join(map(self._print, matrix.args))})"

    def _print_Entry(self, entry: Entry) -> str:
        return f"({' @ '.join(map(self._print, entry.args[1:]))})[{max(entry.args[0] - 1, 0)}, 0]"


def _function(result: Result, parameters: set[sp.Symbol], warning: str) -> str | None:
    variables, body = arguments_and_body(result.shown)
    if not isinstance(body, sp.Expr) or is_unspecified(body) or body.atoms(AppliedUndef):
        return None
    names, printer = names_used(result.shown, result.branch.names), _Printer()
    used = sp.Tuple(result.shown, *names.values()).free_symbols - names.keys()
    # Open constants, such as phi(0) in the forcing, become arguments.
    arguments = ", ".join(map(printer.doprint, [*variables, *sorted(used - parameters, key=str)]))
    conditions = "; ".join(map(str, result.branch.shown))
    summary = result.status.capitalize() + (f", provided {conditions}." if conditions else ".")
    lines = [
        f"def {identifier(result.name)}({arguments + ', ' * bool(arguments)}**parameters):",
        f"    {f'{warning} {summary}'.strip()!r}",
        "    parameters = _values(PARAMETERS, parameters)",
        *(f"    {printer.doprint(p)} = parameters[{printer.doprint(p)!r}]" for p in sorted(used & parameters, key=str)),
        *(f"    {printer.doprint(name)} = {printer.doprint(meaning)}" for name, meaning in names.items()),
        f"    return _each(lambda {arguments}: {printer.doprint(body)}{', ' * bool(arguments)}{arguments})",
    ]
    return "\n".join(lines)


def module_source(derivation: Quantities) -> str:
    model = derivation.model
    if laws := unspecified_laws(model.facts()):
        raise RuinlabError(f"random.{laws[0]}: a module needs numbers, and Any() has none.")
    if any(law.is_tabulated for law in model.facts().structure.laws.values()):
        raise RuinlabError("a module needs formulas, and a law that is known by numbers only has none.")
    parameters = set(model.facts().structure.parameters)
    if len({identifier(name) for name in model.parameters}) < len(parameters):
        raise RuinlabError("two parameters differ only by a trailing underscore; rename one for the module.")
    values = "".join(f"    {identifier(name)!r}: {float(value)!r},\n" for name, value in model.parameters.items())
    helpers = [
        f
        for module in (logarithms, scalar, runtime)
        for f in vars(module).values()
        if inspect.isfunction(f) and f.__module__ == module.__name__
    ]
    parts = [
        f"{HEADER}\nTITLE = {model.title!r}\nPARAMETERS = {{\n{values}}}",
        *filter(
            None, (_function(derivation.result(name), parameters, caution(derivation, [name])) for name in derivation)
        ),
        *(inspect.getsource(helper).strip() for helper in helpers),
    ]
    return "\n\n\n".join(parts) + "\n"
