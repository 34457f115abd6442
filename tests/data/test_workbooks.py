"""Test which sheet of a workbook is read, and that a formula which was never worked out is not taken for zero."""

import io

import pytest
import xlsxwriter

import cold_jax as cj
from tests.data.test_types import with_saved_values

TABLE = [["dose", "y"], [2.5, 0], [3.5, 1], [4.5, 1], [5.5, 0]]


def book(sheets, hidden=()):
    """A cell that is a pair holds a formula and the value to store with it."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as written:
        for title, rows in sheets.items():
            sheet = written.add_worksheet(title)
            (sheet.hide if title in hidden else sheet.activate)()
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    if isinstance(cell, tuple):
                        sheet.write_formula(row, column, cell[0], value=cell[1])
                    else:
                        sheet.write(row, column, cell)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("first", "hidden", "target"),
    [
        ([["dose", "y"], [9, 0], [8, 1]], ["first"], None),
        ([], [], None),
        ([["Exported in"], [2021]], [], None),
        ([["column", "meaning"], ["dose", "in mg"], ["y", "relapse"]], [], None),
        ([["column", "meaning"], ["dose", "in mg"], ["y", "relapse"]], [], "y"),
        ([["year", 2021], ["patients", 4]], [], None),
        ([["year", "patients"], [2021, 4]], [], "y"),
    ],
)
def test_the_visible_sheet_with_the_table_is_read(saved, first, hidden, target):
    dataset = cj.data.read(saved(book({"first": first, "data": TABLE}, hidden)), target)
    assert dataset.features.ravel().tolist() == [2.5, 3.5, 4.5, 5.5]
    assert dataset.notes == ("The sheet 'data' was read, and not 'first'.",)


def test_of_two_tables_the_first_is_read(saved):
    assert cj.data.read(saved(book({"short": TABLE[:3], "long": TABLE}))).labels.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("sheets", "message"), [({"a": TABLE, "b": []}, "if it is on 'a', unhide"), ({"b": [["x"], [1]]}, "one column")]
)
def test_a_workbook_without_a_visible_table_is_refused(saved, sheets, message):
    with pytest.raises(ValueError, match=message):
        cj.data.read(saved(book(sheets, hidden=["a"])))


def test_the_zeros_that_stand_in_for_formulas_are_refused(saved):
    content = book({"data": [["a", "b", "y"], [1, "=A2*2", 0], [2, "=A3*2", 1]]})
    with pytest.raises(ValueError, match=r"row 2, column 2 \('b'\) holds the formula '=A2\*2' with no stored value"):
        cj.data.read(saved(content))
    assert cj.data.read(saved(content), drop="b").features.tolist() == [[1], [2]]


def test_zeros_that_were_worked_out_are_values(saved):
    some = book({"data": [["b", "y"], [("=B2*2", 0), 0], [("=B3*2", 2), 1]]})
    assert cj.data.read(saved(some)).features.tolist() == [[0], [2]]
    every = with_saved_values(book({"data": [["b", "y"], ["=B2*0", 0], ["=B3*0", 1]]}), (b'fullCalcOnLoad="1"', b""))
    assert cj.data.read(saved(every)).features.tolist() == [[0], [0]]
