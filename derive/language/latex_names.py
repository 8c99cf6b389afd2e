"""The LaTeX that a model may give for its symbols. It can set a symbol, and do nothing else."""

import re

from sympy.printing.latex import greek_letters_set

from derive.errors import RuinlabError, shortened

LONGEST = 80
ACCENTS = {"bar", "overline", "underline", "hat", "widehat", "tilde", "widetilde", "dot", "check", "vec"}
FONTS = {"mathrm", "mathbf", "mathcal", "mathbb", "mathfrak", "mathit", "mathsf", "boldsymbol"}
GREEK = (greek_letters_set - {"omicron"}) | {"varphi", "varepsilon", "vartheta", "varrho", "varsigma"}
CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"}
SIGNS = {"ast", "star", "prime", "ell", "infty", "circ", "dagger"}


def checked_latex(text: object) -> str:
    if not isinstance(text, str) or not 0 < len(text) <= LONGEST:
        raise RuinlabError(rf"expected LaTeX of up to {LONGEST} characters, as in '\bar{{\theta}}'.")
    if not re.fullmatch(r"(\\[A-Za-z]+|[A-Za-z0-9{}^_*+\-,()' ])+", text) or "^^" in text:
        raise RuinlabError("a symbol has letters, digits, indices and accents. In TOML, put it in single quotes.")
    for command in re.findall(r"\\([A-Za-z]+)", text):
        if command not in ACCENTS | FONTS | GREEK | CAPITALS | SIGNS:
            raise RuinlabError(rf"\{shortened(command)} is not a Greek letter, an accent or a font.")
    depth = 0
    for character in text:
        if (depth := depth + (character == "{") - (character == "}")) < 0:
            break
    if depth or re.search(rf"([_^]|\\({'|'.join(ACCENTS | FONTS)}))\s*($|[}}_^])", text):
        raise RuinlabError("its braces do not match, or an index or an accent is empty.")
    return text
