"""Each kind of claim, true and false."""

import json
import re
import xml.dom.minidom

import pytest
from mutation import mutate

import ruinlab

HEAD = 'model = "eisenberg-schmidli-diffusion"\n[definitions]\n"g(z)" = "(safe_level - z)^exponent"\n'
KERNEL = 'model = "kasumo"\nwhere = "0 < s < u"\nsays = "kernel(u, s) == -(r + lambda*P({}))/(r*u + c)"\n'
KERNEL += "set = {{ sigma1 = 0, sigma2 = 0{} }}"
ROOT = '(delta + m + q {} sqrt((delta + m + q)^2 - 4*delta*m))/(2*m)"\ndefinitions.q = "lambda*mu^2*theta^2/(2*mu2)'
LEVEL = "lambda*mu*(theta - eta)/m"
POLICY = "policy.b(x) == theta*mu*(lambda*mu*(theta - eta)/m - x)/(mu2*(exponent - 1))"
CLASSICAL = 'model = "classical"\n'
EDGE = "(r*y + a*p*eta - b*rho0*p*(mu - r)/sigma)*dV(y) + b^2*p^2*(1 - rho0^2)*d2V(y)/2"
EDGE += " - (mu - r)^2*dV(y)^2/(2*sigma^2*d2V(y)) == 0"
CLAIMS = [
    (f'says = "safe_level == {LEVEL}"', "proved", ""),
    (f'says = "safe_level == 1.000000000001*{LEVEL}"', "refuted", "constant factor 1.000000000001"),
    ('says = "safe_level == lambda*(theta - eta)/m"', "refuted", "holds at the model's own values"),
    (f'says = "exponent == {ROOT.format("+")}"', "proved", ""),
    (f'says = "exponent == {ROOT.format("-")}"', "refuted", "other root"),
    (f'says = "{POLICY}"\nwhere = "switch_level < x < safe_level"', "proved", ""),
    (f'says = "{POLICY}"\nwhere = "0 < x < safe_level"', "refuted", ""),
    (KERNEL.format("Y > u - k*s", ""), "refuted", "holds when k = 1"),
    (KERNEL.format("Y > u - k*s", ", k = 1"), "proved", ""),
    ("quantity = 'safe_level'\nlatex = '\\bar{x} = \\lambda\\mu(\\theta - \\eta)/m'", "proved", ""),
    ('says = "exponent == 7.49"', "confirmed", "last printed digit"),
    ('says = "exponent == 7.490"', "approximate", ""),
    ('says = "exponent == 7.6"', "refuted", ""),
    ('says = "value(x) == 1.575819495e-9*(16.67 - x)**7.49"\nwhere = "1 < x < 6"', "confirmed", ""),
    ('says = "exponent >= 1"', "proved", ""),
    ('says = "exponent >= 2"', "refuted", ""),
    ('says = "exponent == 1 + lambda*mu^2*theta^2/(2*mu2*m)"\nlimit = { delta = 0 }', "confirmed", ""),
    ('says = "value(x) == 1"\nlimit = { x = "inf" }', "refuted", "In the limit"),
    ("quantity = 'foc.b'\nlatex = '''b\\mu_2 V''(x) = -\\mu\\theta V'(x) '''", "proved", ""),
    ('quantity = "foc.b"\nformula = "b*mu2*d2V(x) + 2*mu*theta*dV(x) == 0"', "refuted", "equations differ"),
    ('quantity = "foc.b"\nformula = "b - b == 0"', "undecided", "0 = 0"),
    (CLASSICAL + 'quantity = "net_profit"\nformula = "loading > 0"\nset = { lambda = 1 }', "proved", ""),
    (CLASSICAL + 'quantity = "net_profit"\nformula = "loading > 1"\nset = { lambda = 1 }', "refuted", ""),
    (f'chain = ["safe_level", "{LEVEL}", "lambda*mu*theta/m - eta", "1"]', "refuted", "Line 3 is the first"),
    ('solves = "reduced.interior"\nfunction = "g(x)"\nwhere = "0 < x < safe_level"', "proved", ""),
    ('solves = "dV(x) == -m*V(x)"\nfunction = "exp(-m*x)"\nconditions = ["V(0) == 2"]', "refuted", "Condition 1"),
    ('increases = "safe_level"\nwith = "theta"', "confirmed", ""),
    ('increases = "value(1)"\nwith = "delta"\nover = [0.01, 0.1]', "refuted", "It falls"),
    ('decreases = "policy.b(0.1)"\nwith = "delta"\nover = [0.039, 0.04]', "refuted", "does not move"),
    ('columns = ["m", "safe_level"]\nrows = [[0.03, 16.67], [0.05, 10.0]]', "confirmed", ""),
    ('columns = ["m", "x", "value(x)"]\nrows = [[0.03, 20, 0.0], [0.03, 1, 0.5]]', "refuted", "m = 0.03, x = 1"),
    ('model = "qian-lin"\nsays = "value(x) == bound(x)"', "refuted", ""),
    ('says = "safe_levl == 6"', "undecided", "Did you mean 'safe_level'"),
    ('sais = "safe_level == 6"', "undecided", "Did you mean 'says'"),
    ('says = "safe_level"', "undecided", "expected a relation"),
    ('says = "safe_level == 1"\nwhere = "m < 0"', "undecided", "never holds"),
    ('model = "kasumo"\nsays = "adjustment_coefficient == 0.1"', "undecided", "does not exist"),
    (
        f'model = "li-rong-zhao-reinsurer-ruin"\nset.rho0 = -1\nquantity = "reduced.interior"\nformula = "{EDGE}"',
        "proved",
        "",
    ),
]


def audit_of(tmp_path, *claims, head=HEAD):
    (path := tmp_path / "claims.toml").write_text(head + "".join(f"[[claim]]\n{claim}\n" for claim in claims))
    return ruinlab.audit(path)


@pytest.mark.parametrize(("claim", "verdict", "evidence"), CLAIMS)
def test_verdict(tmp_path, claim, verdict, evidence):
    (finding,) = audit_of(tmp_path, claim).findings.values()
    assert finding.verdict == verdict
    assert evidence in " ".join([finding.reason, *finding.hints])
    assert verdict != "refuted" or (finding.counterexample and len(finding.values) == 2)


def test_an_optimum(tmp_path):
    claim = "optimal = {{ k = {} }}\nover = {{ k = [0.4, 1] }}\nat = 10"
    head = 'model = "kasumo"\nset = { r = 0, sigma1 = 0, sigma2 = 0 }\n'
    report = audit_of(tmp_path, *(claim.format(k) for k in (0.701, 0.705, 0.376)), head=head)
    assert list(report.verdicts.values()) == ["confirmed", "approximate", "refuted"]


def test_no_mutant_of_a_true_claim_holds(tmp_path):
    audit_of(tmp_path, *(claim for claim, verdict, _ in CLAIMS[:7] + CLAIMS[10:11] if verdict != "refuted"))
    true, counts, survivors = mutate(tmp_path / "claims.toml")
    assert (true, survivors) == (4, [])
    assert counts["refuted"] == counts.total() >= 10


def test_reports_keep_a_user_s_text_as_text(tmp_path):
    claim = 'id = "<b>|"\nnote = "<script>x</script>"\nslip = true\nsays = "safe_level == lambda/m^2"'
    report = audit_of(tmp_path, claim, 'says = "("', head='title = "<i> é"\n' + HEAD)
    page = report.html()
    assert "<script>" not in page + report.markdown() and "http" not in page and page.isascii()
    for formula in re.findall(r"<math.*?</math>", page):
        assert xml.dom.minidom.parseString(formula).getElementsByTagName("mfrac")
    assert json.loads(report.json())["verdicts"] == report.verdicts == {"<b>|": "refuted", "claim-2": "undecided"}
    assert "slip" in report.text() and "<math" in report._repr_html_()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model = "kasumo"', r"give 1 to 1,000 \[\[claim"),
        ('[[claim]]\nsays = "1 == 1"', "model: it is missing"),
        ('model = "nowhere.toml"\n[[claim]]\nsays = "1 == 1"', "no such file"),
        ('model = "kasumo"\n[[claim]]\nid = "a"\n[[claim]]\nid = "a"', "given to two claims"),
        ('model = "kasumo"\nset = { kk = 1 }\n[[claim]]\nid = "a"', "Did you mean 'k'"),
        ('state = "x"', "this is a model file"),
    ],
)
def test_a_bad_file_gets_one_message(tmp_path, text, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        audit_of(tmp_path, head=text)
