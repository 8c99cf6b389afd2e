"""MkDocs hooks. The README is the home page, and mathematics becomes MathML, so the site needs no network."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files: Files, config: Any) -> Files:
    home = re.sub(r'(\(|src=")docs/', r"\1", (ROOT / "README.md").read_text(encoding="utf-8"))
    files.append(File.generated(config, "index.md", content=home))
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{notebook.name}", abs_src_path=str(notebook)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(content: str, **_: Any) -> str:
    def rendered(match: re.Match[str]) -> str:
        latex = html.unescape(match[2]).replace(r"\!", "").replace(r"\limits", "")
        latex = re.sub(r"\\[Bb]ig(?=[(\[]|\\\{)", r"\\left", re.sub(r"\\[Bb]ig(?=[)\]]|\\\})", r"\\right", latex))
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        return f'<{match[1]} class="mathematics">{mathml}</{match[1]}>'

    return _MATHEMATICS.sub(rendered, content)
