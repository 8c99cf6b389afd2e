"""The Python in the README and the docs runs."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from typer.testing import CliRunner

import ruinlab
from manual import gallery
from ruinlab.cli import app
from ruinlab.io.files import EXAMPLES

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]
SESSIONS = [
    found
    for page in sorted((ROOT / "docs").glob("*.md"))
    for found in re.findall(r"```console\n\$ ruinlab (.*?)\n(.*?)```", page.read_text(), re.DOTALL)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for name, content in re.findall(r"```toml\n# (\S+\.toml)\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(content)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    assert "ruinlab" in names


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_readme_shows_the_derived_formulas(tmp_path):
    text = (ROOT / "README.md").read_text()
    models, formulas = re.findall(r"```toml\n(.*?)```", text, re.DOTALL), re.findall(r"\$\$.*? = (.*)\.\$\$", text)
    for model, latex in zip(models, formulas, strict=True):
        (tmp_path / "model.toml").write_text(model)
        (claims := tmp_path / "claims.toml").write_text(
            f"model = 'model.toml'\n[[claim]]\nid = 'A'\nquantity = 'policy.A'\nlatex = '{latex}'\nabout = 'values'"
        )
        assert ruinlab.audit(claims).verdicts["A"] == "confirmed"


def without_errors(text):
    """The words, and the numbers to six digits. The last digits and the errors depend on the machine."""
    return re.sub(r"\d+\.\d{7,}", lambda number: f"{float(number[0]):.6g}", re.sub(r"\b\de[-+]\d\d", "", text)).split()


@pytest.mark.parametrize(("command", "shown"), SESSIONS, ids=[command for command, _ in SESSIONS])
def test_a_command_prints_what_its_page_shows(command, shown):
    assert without_errors(CliRunner().invoke(app, shlex.split(command)).stdout) == without_errors(shown)


def test_the_gallery_is_current():
    page = (ROOT / "docs" / "gallery.md").read_text()
    assert all((EXAMPLES / f"{entry.example}.toml").read_text().strip() in page for entry in gallery.ENTRIES)
    assert all(gallery.formula(entry) in page for entry in gallery.ENTRIES[::4])
    assert page.count("| passed |") == len(gallery.ENTRIES)


@pytest.mark.parametrize("name", [name for name in ruinlab.__all__ if not name.endswith(("Error", "Warning"))])
def test_the_example_in_a_docstring_runs(name):
    text = inspect.getdoc(getattr(ruinlab, name))
    example = doctest.DocTestParser().get_doctest(text, {"ruinlab": ruinlab}, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed and re.search(r"^(Parameters|Attributes)\n-+$", text, re.MULTILINE)
