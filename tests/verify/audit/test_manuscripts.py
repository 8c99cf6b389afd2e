"""A manuscript is read without running TeX, and nothing in it is refuted on a guess."""

import pytest

import ruinlab

PAPER = r"""\documentclass{article}
\newcommand{\best}[1]{#1^*}
\def\be{\begin{equation}}
\def\ee{\end{equation}}
\begin{document}
\be\label{hjb} V_t + \max_{\pi}\Big\{\left[rx + \pi(\mu - r)\right]V_x + \tfrac12\sigma^2\pi^2V_{xx}\Big\} = 0. \ee
% \be \best{\pi} = 0 \ee
\begin{align}
  \best{\pi} &= -\frac{\mu - r}{\sigma^2}\frac{V_x}{V_{xx}} \label{foc} \\
  \best{\pi}(t) &= \frac{\kappa}{\sigma}\,x \nonumber \\
     &= \frac{\kappa x}{\sigma}, \quad x > 0, \label{wrong}
\end{align}
where $\kappa = (\mu - r)/\sigma$.
\input{more}
\input{../secret}
\end{document}
"""
MORE = r"""
\[ \mu = 2r \]
\begin{equation}\label{right} \pi^* = \frac{\kappa x}{\gamma\sigma} \end{equation}
\begin{equation}\label{noise} dS_t = S_t(\mu\,dt + \sigma\,dW_t) \end{equation}
"""


@pytest.fixture
def paper(tmp_path):
    (folder := tmp_path / "paper").mkdir()
    (tmp_path / "secret.tex").write_text(r"\[ \pi^* = 0 \]")
    (folder / "more.tex").write_text(MORE)
    (folder / "main.tex").write_text(PAPER)
    return folder / "main.tex"


def test_the_equations_are_matched_judged_and_drafted(paper):
    report = ruinlab.audit(paper, model="merton", draft=paper.with_name("claims.toml"))
    assert report.verdicts == {"hjb": "proved", "foc": "proved", "wrong": "refuted", "right": "proved"}
    assert set(report.unchecked) == {"line-2@more.tex", "noise", "input ../secret"}
    text = report.text()
    assert text.split()[1] == "wrong" and "Line 10, equation (3)" in text and "4 of 6 displayed equations" in text
    assert "gamma" in report.findings["wrong"].hints[0]
    assert ruinlab.audit(paper.with_name("claims.toml"), only=["wrong", "right"]).verdicts == {
        "wrong": "refuted",
        "right": "proved",
    }
    with pytest.raises(ruinlab.RuinlabError, match="does not exist yet"):
        ruinlab.audit(paper, model="merton", draft=paper.with_name("claims.toml"))


def test_the_formula_of_one_case_is_not_refuted(paper):
    paper.write_text(r"\begin{equation}\label{a} \psi(x) = 1 \end{equation}")
    assert ruinlab.audit(paper, model="classical").verdicts == {"a": "undecided"}


def test_a_symbol_that_is_defined_twice_refutes_nothing(paper):
    paper.write_text(r"\[ K = 2\mu \] \[ K = 3\mu \] \[ \pi^* = K x \]")
    assert ruinlab.audit(paper, model="merton").verdicts == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [(r"\def\a{\a} \[ \a = 1 \]", "deeper"), (r"\def\a{\a\a\a\a} \[ \a = 1 \]", "expand to more")],
)
def test_runaway_macros_leave_the_equation_unchecked(paper, text, message):
    paper.write_text(text)
    assert message in str(ruinlab.audit(paper, model="merton").unchecked)


@pytest.mark.parametrize(
    ("text", "message"),
    [("x" * 2_000_001, "characters"), (r"\[ x", "never closed"), ("No.", "no displayed")],
    ids=range(3),
)
def test_refusals(paper, text, message):
    paper.write_text(text)
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.audit(paper, model="merton")


@pytest.mark.parametrize(
    ("model", "text", "verdict"),
    [
        ("merton", r"\[ \pi^*_t = \frac{\mu - r}{\sigma^2} x \]", "refuted"),
        ("dividend-rescue", r"\[ \sigma^2 V''(x) + \mu V'(x) - \delta V(x) = 0 \]", "refuted"),
        ("browne", r"\[ f^* = 7 \]", "refuted"),
        ("classical", r"If $\lambda < 0$, then \[ \psi(x) = 7 \]", "undecided"),
        ("classical", r"\[ \operatorname{Var}(2Y) = 4 \quad (3) \]", "confirmed"),
    ],
)
def test_ordinary_notation(paper, model, text, verdict):
    paper.write_text(text)
    (found,) = ruinlab.audit(paper, model=model).verdicts.values()
    assert found.replace("proved", "confirmed") == verdict


def test_a_chain_is_checked_in_its_middle_and_a_special_case_at_its_value(tmp_path):
    (paper := tmp_path / "paper.tex").write_text(r"""
        \[ \label{right} \pi^* = \frac{\mu x - r x}{\gamma\sigma^2} = \frac{\mu - r}{\gamma\sigma^2} x \]
        \[ \label{wrong} \pi^* = \frac{\mu x + r x}{\gamma\sigma^2} = \frac{\mu - r}{\gamma\sigma^2} x \]
        For $\gamma = 2$, this reduces to \[ \label{special} \pi^* = \frac{\mu - r}{2\sigma^2} x \]
        For $\gamma = 2$, this reduces to \[ \label{slip} \pi^* = \frac{\mu - r}{2\sigma} x \]""")
    report = ruinlab.audit(paper, model="merton")
    assert report.verdicts == {"right": "proved", "wrong": "refuted", "special": "proved", "slip": "refuted"}


FIRST, SECOND = r"\[ \label{a} \psi(x) = \min(1, 2 + x) \]", r"\[ \label{b} \psi(x) = \min(1, 3 + x). \]"


@pytest.mark.parametrize(
    ("text", "verdicts"),
    [
        (rf"If $\theta \le 0$, then {FIRST}" + f"\n\nand\n\n{SECOND}", ["confirmed", "confirmed"]),
        (rf"If $\theta > 0$, then {FIRST} and {SECOND}", ["refuted", "refuted"]),
        (rf"If $\theta > 0$, then {FIRST}. Otherwise {SECOND}", ["refuted", "undecided"]),
        (rf"Case 2. $\zeta > 0$. {FIRST}." + f"\n\nHence {SECOND}", ["undecided", "undecided"]),
        (rf"\begin{{lemma}} If $\zeta > 0$, {FIRST} \end{{lemma}} Always {SECOND}", ["undecided", "refuted"]),
    ],
)
def test_an_assumption_holds_to_the_end_of_its_passage(paper, text, verdicts):
    paper.write_text(text)
    model = ruinlab.Model(
        state="x",
        dynamics="theta*dt + dW",
        parameters={"theta": 1},
        objective={"kind": "ruin"},
    )
    found = ruinlab.audit(paper, model=model).verdicts.values()
    assert [verdict.replace("proved", "confirmed") for verdict in found] == verdicts


AMOUNT = r"\[ \pi^* = \frac{\mu - r}{\sigma^2} x \]"


@pytest.mark.parametrize(
    ("model", "text", "verdicts"),
    [
        ("merton", rf"If $\gamma = \sigma$, then {AMOUNT}", ["undecided"]),
        ("merton", rf"Letting $\gamma \to \infty$ gives {AMOUNT}", ["undecided"]),
        ("merton", rf"\begin{{remark}} Under a logarithm, {AMOUNT} \end{{remark}}", ["undecided"]),
        ("merton", rf"With $\kappa = \mu - r$ and $X_0 = x$, {AMOUNT}", ["refuted"]),
        ("merton", r"\[ K = 2\mu = \mu + r \] \[ \pi^* = K x \]", ["refuted", "undecided"]),
        ("classical", r"\[ \psi(0) = 2 \]", ["refuted"]),
    ],
)
def test_what_may_be_refuted(paper, model, text, verdicts):
    paper.write_text(text)
    assert list(ruinlab.audit(paper, model=model).verdicts.values()) == verdicts


def test_a_middle_member_must_hold_beyond_the_models_values(paper):
    paper.write_text(r"\[ \pi^* = \frac{\mu - r}{3\sigma^2} x = \frac{\mu - r}{\gamma\sigma^2} x \]")
    assert list(ruinlab.audit(paper, model=ruinlab.load("merton", gamma=3)).verdicts.values()) == ["undecided"]


def test_a_formula_with_cases_of_its_own_answers_for_all_of_them(paper):
    paper.write_text(r"\[ \psi(x) = \begin{cases} e^{-2\theta x} & \theta > -1 \\ 1 & \text{otherwise} \end{cases} \]")
    model = ruinlab.Model(state="x", dynamics="theta*dt + dW", parameters={"theta": 1}, objective={"kind": "ruin"})
    assert list(ruinlab.audit(paper, model=model).verdicts.values()) == ["undecided"]


def test_a_variational_inequality_is_not_taken_for_one_of_its_members(paper):
    paper.write_text(r"\[ \max\{\tfrac12 V''(x) + V'(x) - V(x)/10, V'(x) - 1\} = 0 \]")
    model = ruinlab.Model(state="x", dynamics="1*dt + dW", objective={"kind": "dividends", "discount": 0.1})
    assert list(ruinlab.audit(paper, model=model).verdicts.values()) == ["refuted"]
