"""Claims files as people save them."""

import re

import numpy as np
import pytest
from openpyxl import Workbook

from derive.errors import RuinlabError
from ruinlab.io.claims import checked_claims, read_claims_file

CLEAN = "Year,Loss\n1990,1234.5\n1991,20\n"


def read(tmp_path, text, codec="utf-8", **options):
    (path := tmp_path / "claims.csv").write_bytes(text.encode(codec))
    claims, notes = read_claims_file(path, **{"column": "Loss"} | options)
    return claims.tolist(), notes


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Schäden, brutto\n\nJahr; LOSS \n1990;1.234,50 €\n;\n1991;20 €\n", "cp1252"),
        ('Year,"Loss"\n1990,"$1,234.50"\n\n1991, "$20"\n', "utf-8"),
        ("Loss\n1 234,5\n20\n", "utf-8"),
    ],
)
def test_the_same_claims(tmp_path, text, codec):
    assert read(tmp_path, text, codec) == ([1234.5, 20], ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Year;Loss\n1990;1,234\n", "row 2: is '1,234' 1234 or 1.234.*decimal="),
        (CLEAN + "1992,-5\n", "row 4: -5 is negative"),
        (CLEAN + "1992,n/a\n", "row 4: 'n/a' is not a number"),
        (CLEAN + "1992,1,234\n", "row 4 has more cells"),
        ("Loss\n€5\n$6\n", "row 3.*another currency"),
        ("Loss\n1\n2\n3\n4\n5\n15\n", "row 7 equals the sum"),
        ("Year,Los\n1990,1\n", "Did you mean 'Los'"),
    ],
)
def test_a_doubt_names_its_row(tmp_path, text, message):
    with pytest.raises(RuinlabError, match=message):
        read(tmp_path, text)


def test_a_decimal_mark_and_a_total(tmp_path):
    claims, (note,) = read(tmp_path, "Year;Loss\n1990;1,234\nTotal;1,234\n", decimal=",")
    assert claims == [1.234] and "row 3" in note


def test_a_workbook(tmp_path):
    book = Workbook()
    for row in (["Fire claims"], [], ["Year", "Loss"], [1990, 1.234], [1991, 20]):
        book.active.append(row)
    book.save(path := tmp_path / "claims.xlsx")
    assert read_claims_file(path, "loss")[0].tolist() == [1.234, 20]


def test_a_repeated_header_is_refused(tmp_path):
    with pytest.raises(RuinlabError, match="row 4 repeats the header"):
        read(tmp_path, CLEAN + CLEAN)


@pytest.mark.parametrize(
    ("text", "row"), [(CLEAN + "Total 2023,7\n", 4), ("Loss\n10\n20\n35\n65\n", 5), ("Loss\n65\n10\n20\n35\n", 2)]
)
def test_a_possible_total_gets_a_note(tmp_path, text, row):
    assert f"row {row} " in read(tmp_path, text)[1][0]


def test_subtotals_that_add_up_are_left_out(tmp_path):
    text = "Year,Loss\n2023,10\n2023,25\n2023 Total,35\n2024,20\n2024 Total,20\nGrand Total,55\nAverage,18.3\n"
    claims, notes = read(tmp_path, text)
    assert claims == [10, 25, 20, 18.3]
    assert re.match("row 4 is labelled.*rows 6, 7", min(notes)) and "row 8 was read as a claim" in max(notes)


def test_stray_quotes_and_commas_are_noticed(tmp_path):
    assert "row 3 has a cell that spans" in read(tmp_path, 'Note,Loss\nok,10\n",20\nok,35\n",50\n')[1][0]
    assert read(tmp_path, 'Note,Loss\n"roof,\nwalls",10\nok,35\n') == ([10, 35], ())
    with pytest.raises(RuinlabError, match="row 2 has more cells than others"):
        read(tmp_path, "Id,Loss,Note\n1,1,683.75\n2,950.10\n3,12,093.70\n")


def test_arrays_that_are_not_plain_amounts():
    assert checked_claims(np.ma.array([1, 2, 1000], mask=[0, 0, 1])).tolist() == [1, 2]
    with pytest.raises(RuinlabError, match="datetime"):
        checked_claims(np.array(["2024-01-01"], "datetime64[D]"))
