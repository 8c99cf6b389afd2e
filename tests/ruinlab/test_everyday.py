"""Workbooks that would lose claims, the uncertainty of a fit, and optima that are not attained."""

import zipfile

import matplotlib
import numpy as np
import openpyxl
import pytest

import ruinlab
from ruinlab.io.claims import read_claims_file

matplotlib.use("Agg")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_stale_range_of_used_cells_loses_nothing(tmp_path):
    fresh, stale = workbook(tmp_path / "a.xlsx", claims=[["Loss"], *([n] for n in range(1, 21))]), tmp_path / "b.xlsx"
    with zipfile.ZipFile(fresh) as source, zipfile.ZipFile(stale, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"A1:A21", b"A1:A6"))
    assert read_claims_file(stale, "Loss")[0].size == 20


def test_formulas_without_values_are_refused(tmp_path):
    with pytest.raises(ruinlab.RuinlabError, match="row 3 has a formula.*save it"):
        read_claims_file(workbook(tmp_path / "a.xlsx", claims=[["Loss"], [5], ["=2*A2"]]), "Loss")


def test_the_column_picks_the_sheet(tmp_path):
    claims = [["Loss"], [5], [7]]
    assert read_claims_file(workbook(tmp_path / "a.xlsx", notes=[["Hello"]], b=claims), "Loss")[0].size == 2
    with pytest.raises(ruinlab.RuinlabError, match="a or b"):
        read_claims_file(workbook(tmp_path / "b.xlsx", notes=[["Hello"]], a=claims, b=claims), "Loss")


def test_a_stray_zero_byte_is_not_utf_16(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(b"Kind,Loss\nhail\0,4\nwind,9\n")
    assert read_claims_file(path, "Loss")[0].tolist() == [4, 9]


def test_nil_claims_and_standard_errors():
    claims = np.r_[np.zeros(100), np.random.default_rng(0).exponential(2, 400)]
    fits = ruinlab.fit(claims, laws=["Exponential"])
    assert fits.best.nil_share == 0.2 and "100 of the claims are nil" in str(fits.notes)
    assert fits.best.standard_errors["rate"] == pytest.approx(fits.best.parameters["rate"] / 20, rel=1e-4)
    model = ruinlab.Model(
        state="x",
        dynamics="2.5*dt - Y*dN",
        random={"N": "Poisson(rate=1)", "Y": fits.best.law},
        objective={"kind": "ruin"},
    )
    assert ruinlab.solve(model).value(0) == pytest.approx(claims.mean() / 2.5)
    band = fits.plot(model).collections[-1].get_paths()[0].vertices
    at_zero = band[band[:, 0] == 0, 1]
    assert np.ptp(at_zero) == pytest.approx(2 * 1.96 * claims.std() / np.sqrt(500) / 2.5, rel=0.15)
    assert fits.plot_quantiles().lines[0].get_xdata().size == 400


def test_claims_below_the_threshold_are_counted():
    assert "9 of the claims lie below" in str(ruinlab.fit(range(1, 40), threshold=10, laws=["Gamma"]).notes)


def test_an_optimum_that_is_not_attained_is_said_so():
    random = {"N": "Poisson(rate=1)", "Y": "Exponential(mean=1)"}
    model = ruinlab.Model(
        state="x", dynamics="1.2*k*dt - k*Y*dN", parameters={"k": 1}, random=random, objective={"kind": "ruin"}
    )
    assert "not attained" in ruinlab.optimize(model, {"k": (0, 1)}).notes[0]
    assert "not attained" not in str(ruinlab.optimize(model, {"k": (0.5, 1)}).notes)


def test_an_endless_horizon_is_refused():
    with pytest.raises(ruinlab.RuinlabError, match="Leave it out"):
        ruinlab.solve(ruinlab.load("classical", horizon=1e300))
