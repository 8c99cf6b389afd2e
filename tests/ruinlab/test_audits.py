"""The bundled audits reach the known findings, and every claim in them is well formed."""

import pytest

import ruinlab
from ruinlab.io.files import AUDITS, bundled, read_toml
from verify.audit.claims import read_claims

FINDINGS = {
    "kasumo": {"eq-4": "proved", "eq-21-kernel": "refuted", "example-1": "refuted", "figure-6a": "confirmed"},
    "qian-lin": {
        "section-2-certain-ruin": "confirmed",
        "eq-4.3-range": "refuted",
        "theorem-4.2-ruin": "refuted",
        "theorem-4.2-ruin-corrected": "confirmed",
        "theorem-4.2-i-assets": "confirmed",
        "eq-5.4": "refuted",
        "figure-4-volatility-noncheap-positive-rho": "refuted",
    },
    "chung": {"table-3": "confirmed", "table-4": "confirmed", "table-5-cedent": "refuted", "eq-4.4": "refuted"},
    "li-rong-zhao": {
        "eq-14": "refuted",
        "eq-41": "refuted",
        "eq-41-corrected": "proved",
        "figure-1": "refuted",
        "figure-1-below-the-safe-level": "confirmed",
        "figure-20-no-cession": "refuted",
    },
    "eisenberg-schmidli": {"eq-2.5": "proved", "example-2.2-switch": "approximate", "example-3.2": "refuted"},
}


@pytest.mark.parametrize("paper", bundled(AUDITS))
def test_findings(paper):
    assert all(claim.kind() for claim in read_claims(read_toml(bundled(AUDITS)[paper])).claims)
    assert ruinlab.audit(paper, only=list(FINDINGS[paper])).verdicts == FINDINGS[paper]
