"""The Python in the README and the docs runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import pytest

import ruinlab

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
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


def test_the_readme_shows_the_derived_formula(tmp_path):
    text = (ROOT / "README.md").read_text()
    (file := tmp_path / "quota.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1])
    latex = re.search(r"\$\$.*? = (.*)\.\$\$", text)[1]
    (claims := tmp_path / "claims.toml").write_text(
        f"model = '{file.name}'\n[[claim]]\nid = 'psi'\nquantity = 'value'\nlatex = '{latex}'\n"
        "where = 'c*beta > k*lambda and k > 0'"
    )
    assert ruinlab.audit(claims).verdicts["psi"] in ("proved", "confirmed")


@pytest.mark.parametrize("name", [name for name in ruinlab.__all__ if not name.endswith(("Error", "Warning"))])
def test_the_example_in_a_docstring_runs(name):
    text = inspect.getdoc(getattr(ruinlab, name))
    example = doctest.DocTestParser().get_doctest(text, {"ruinlab": ruinlab}, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed and re.search(r"^(Parameters|Attributes)\n-+$", text, re.MULTILINE)
