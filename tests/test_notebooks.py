"""Each notebook runs, with its own assertions, and is stored with its outputs."""

import nbformat
import pytest

from notebooks.run import NOTEBOOKS, executed


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path):
    code = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code) and any("assert" in cell.source for cell in code)
    outputs = [output for cell in executed(path).cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
