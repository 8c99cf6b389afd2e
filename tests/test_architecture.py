import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import ruinlab

ROOT = Path(__file__).parent.parent
LAYERS = ["derive", "numeric", "verify", "ruinlab"]
# Within a package, each part imports only those before it.
PARTS = {
    "derive": """errors accuracy calls algebra language laws model record process criteria equations passes fixed
        control verification discrete closed trial questions plan""",
    "numeric": """quadrature.integrals quadrature.primitive compile table progress quadrature laws spaces operators
        solvers search""",
    "verify": "reference stated motions variables claimed simulation residuals references checks audit",
}


def name_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {name_of(file): file for layer in LAYERS for file in sorted((ROOT / layer).rglob("*.py"))}


def imports_of(node):
    """Those inside functions too, but not those that serve type annotations alone."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names} & FILES.keys()
    if isinstance(node, ast.ImportFrom):
        whole = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in FILES else node.module for name in whole} & FILES.keys()
    return set().union(*map(imports_of, ast.iter_child_nodes(node)))


IMPORTS = {name: imports_of(ast.parse(file.read_text(encoding="utf-8"))) for name, file in FILES.items()}


def rank(module):
    layer, _, rest = module.partition(".")
    parts = PARTS.get(layer, "").split()
    places = [i for i, part in enumerate(parts) if f"{rest}.".startswith(f"{part}.")]
    assert places or not (parts and rest), f"{module} has no place in the layout"
    return LAYERS.index(layer), places[0] if places else 0


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    upward = [
        (name, used) for name in FILES if name.startswith(layer) for used in IMPORTS[name] if rank(used) > rank(name)
    ]
    assert not upward


def test_no_imports_run_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_the_checks_take_no_equation_and_no_quadrature_from_the_solvers():
    shared = {
        "numeric.compile.lambdify",
        "numeric.table",
        "numeric.solvers.value",
        "derive.closed.form",
        "derive.closed.rules",
    }
    shared |= {"derive.process.surplus"}
    for name in FILES:
        if name.startswith("verify") and not name.startswith("verify.audit"):
            derived = {used for used in IMPORTS[name] if rank("derive.process") <= rank(used) < rank("verify")}
            assert derived <= shared, name


def test_only_the_criteria_and_the_checks_know_an_objective_by_its_name():
    knowing = {
        name for name, file in FILES.items() if re.search(r"objective\.kind\b[^\"]", file.read_text(encoding="utf-8"))
    }
    assert knowing == {"derive.criteria.criterion", "verify.stated"}


def test_derive_reads_no_files():
    for name, file in FILES.items():
        if name.startswith("derive"):
            assert not re.search(r"\b(open\(|pathlib|import csv)", file.read_text(encoding="utf-8")), name


def test_no_text_is_evaluated():
    for file in FILES.values():
        # SymPy's functions define a method called eval.
        assert not re.search(r"(?<!def )\b(eval|exec|sympify|parse_expr)\(", file.read_text(encoding="utf-8")), file


def test_every_public_name_exists():
    assert all(getattr(ruinlab, name) for name in ruinlab.__all__)
