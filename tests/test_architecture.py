import ast
import re
from pathlib import Path

import pytest

import ruinlab

ROOT = Path(__file__).parent.parent
LAYERS = ["derive", "numeric", "verify", "ruinlab"]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_go_one_way(layer):
    higher = set(LAYERS[LAYERS.index(layer) + 1 :])
    for file in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                assert not {module.split(".")[0] for module in modules} & higher, file


def test_no_text_is_evaluated():
    for layer in LAYERS:
        for file in (ROOT / layer).rglob("*.py"):
            # SymPy's functions define a method called eval.
            assert not re.search(r"(?<!def )\b(eval|exec|sympify|parse_expr)\(", file.read_text()), file


def test_every_public_name_exists():
    assert all(getattr(ruinlab, name) for name in ruinlab.__all__)
