import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ruinlab

ROOT = Path(__file__).parent.parent
LAYERS = ["derive", "numeric", "verify", "ruinlab"]
# Within a package, each part imports only those before it. __init__ is the package's own file, which is first
# where it is not listed.
PARTS = {
    "derive": """errors accuracy calls algebra language laws model verification.findings record process criteria
        equations passes fixed control verification discrete closed trial questions plan""",
    "numeric": """quadrature.integrals quadrature.primitive compile table progress quadrature laws spaces operators
        solvers search""",
    "verify": "reference stated variables coefficients claimed simulation residuals references checks audit",
    "ruinlab": """shadowing inputs io plots evaluation drawing solution quantities cases reports model io.files
        derivation difference api scenarios sweeping simulating fitting treaties manuscripts auditing __init__ cli
        __main__""",
}


def name_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {name_of(file): file for layer in LAYERS for file in sorted((ROOT / layer).rglob("*.py"))}


def names_in(node, package):
    """The dotted names by which a node may reach a module."""
    match node:
        case ast.Import():
            return [alias.name for alias in node.names]
        case ast.ImportFrom():
            source = resolve_name("." * node.level + (node.module or ""), package)
            return [f"{source}.{alias.name}" for alias in node.names]
        case ast.Attribute():
            return [ast.unparse(node)]
        case ast.Constant(str(text)) if re.fullmatch(r"\w+(\.\w+)+", name := text.partition(":")[0]):
            return [name]
    return []


def imports_of(source, package):
    """Wherever they stand: at the top, inside a function, for types alone, or as a module's name in a string."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        for name in names_in(node, package):
            while name and name not in FILES:
                name = name.rpartition(".")[0]
            # A package's bare name is also a word, as in "ruinlab.png", so only an import statement counts for it.
            if "." in name or (name and isinstance(node, ast.Import | ast.ImportFrom)):
                found.add(name)
    return found


IMPORTS = {
    name: imports_of(file.read_text(encoding="utf-8"), name_of(file.with_name("__init__.py"))) - {name}
    for name, file in FILES.items()
}


def rank(module):
    layer, _, rest = module.partition(".")
    parts = PARTS[layer].split()
    homes = [part for part in parts if f"{rest or '__init__'}.".startswith(f"{part}.")]
    assert homes or not rest, f"{module} has no place in the layout"
    return LAYERS.index(layer), parts.index(max(homes, key=len)) if homes else 0


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    upward = [
        (name, used) for name in FILES if name.startswith(layer) for used in IMPORTS[name] if rank(used) > rank(name)
    ]
    assert not upward


def test_no_imports_run_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


@pytest.mark.parametrize(
    "source",
    [
        "from ruinlab.solution import Solution",
        "def draw():\n    import ruinlab.solution",
        "if TYPE_CHECKING:\n    from ruinlab.solution import Solution",
        "class Plot:\n    def draw(self):\n        from ruinlab import solution",
        "from ..solution import Solution",
        "from .. import solution",
        "import_module('ruinlab.solution')",
        "def draw(solution: 'ruinlab.solution.Solution'): ...",
        "kind = ruinlab.solution.Solution",
    ],
)
def test_a_circle_is_noticed_however_it_is_written(source):
    used = imports_of(source, "ruinlab.plots")
    assert used == {"ruinlab.solution"}
    assert rank("ruinlab.solution") > rank("ruinlab.plots.values")
    with pytest.raises(CycleError):
        TopologicalSorter(IMPORTS | {"ruinlab.plots.values": used}).prepare()


def test_no_module_is_reached_by_a_computed_name():
    """Such an import cannot be seen. The public names' homes are written out, and `shadowing` imports nothing."""
    tricks = r"\b(import_module|__import__|importlib(?!\.(metadata|resources))|pkgutil|runpy|sys\.modules)\b"
    using = {name for name, file in FILES.items() if re.search(tricks, file.read_text(encoding="utf-8"))}
    assert using == {"ruinlab", "ruinlab.shadowing"}
    assert set(ruinlab._HOMES) <= IMPORTS["ruinlab"]


def test_the_plots_know_no_model_and_no_result():
    plots = {name for name in FILES if name.startswith("ruinlab.plots")}
    used = set().union(*(IMPORTS[name] for name in plots)) - plots
    assert used <= {"derive.errors", "numeric.compile.lambdify", "numeric.solvers.regions"}


def test_the_checks_share_only_the_parser_and_the_laws_with_the_engine():
    """They also take the means to evaluate an expression, the form of a result, and E(...), which they test."""
    whole = ("derive.errors", "derive.algebra", "derive.language", "derive.laws", "derive.model.structure")
    named = {
        "derive.model.model": {"Model"},
        "derive.model.facts": {"Facts"},
        "derive.model.expect": {"spelled_out", "sampled_claims"},
        "derive.model.roots": {"is_rational_in"},
        "derive.record.steps": {"Result", "spelled"},
        "numeric.compile.lambdify": {"Array", "Function", "vectorised", "precise", "precise_number"},
        "numeric.table": {"Table", "Tabular"},
        "numeric.solvers.value": {"NEGLIGIBLE", "RELATIVE_FACTOR"},
    }
    for name, file in FILES.items():
        if name.startswith("verify") and not name.startswith("verify.audit"):
            assert {used for used in IMPORTS[name] if not used.startswith((*whole, "verify"))} <= named.keys(), name
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module in named:
                    assert {alias.name for alias in node.names} <= named[node.module], name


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
