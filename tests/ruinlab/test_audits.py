"""The bundled audits reach the known findings, and every claim in them is well formed."""

import pytest

import ruinlab
from ruinlab.files import AUDITS, bundled, read_toml
from verify.audit.claims import read_claims

FINDINGS = {
    "kasumo": {"eq-4": "proved", "eq-21-kernel": "refuted", "example-1": "refuted", "figure-6a": "confirmed"},
    "qian-lin": {"theorem-4.2-ruin": "refuted", "theorem-4.2-ruin-corrected": "confirmed", "eq-5.4": "refuted"},
    "chung": {"table-3": "confirmed", "table-4": "confirmed", "table-5-cedent": "refuted", "eq-4.4": "refuted"},
    "li-rong-zhao": {"eq-14": "refuted", "figure-1": "refuted", "figure-1-below-the-safe-level": "confirmed"},
    "eisenberg-schmidli": {"eq-2.5": "proved", "example-2.2-switch": "approximate", "example-3.2": "refuted"},
}


@pytest.mark.parametrize("paper", bundled(AUDITS))
def test_findings(paper):
    assert all(claim.kind() for claim in read_claims(read_toml(bundled(AUDITS)[paper])).claims)
    assert ruinlab.audit(paper, only=list(FINDINGS[paper])).verdicts == FINDINGS[paper]
