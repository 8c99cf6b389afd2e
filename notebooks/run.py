"""Execute notebooks. `python notebooks/run.py [NAME ...]` stores fresh outputs in them."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def executed(path: Path) -> nbformat.NotebookNode:
    """Lines of progress depend on the machine, and are left out. Warnings stay."""
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300, record_timing=False).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr" or "Warning" in out.text]
    return notebook


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.stem in (sys.argv[1:] or [path.stem]):
            nbformat.write(executed(path), path)
