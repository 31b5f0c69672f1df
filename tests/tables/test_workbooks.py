import contextlib
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import jaxrel as rel
from tests.support import refused

TABLE = [["age", "crack"], [1, 2.5]]


def test_two_sheets_that_fit_need_the_setting(read):
    book = {"Notes": [["Girder 7"]], "North": TABLE, "South": [[], ["Age", "Crack"], [1, 4]]}
    with refused(r"readings.xlsx: the sheets 'North' \(row 1\) and 'South' \(row 2\) both .* set sheet ="):
        read(book)
    readings = read(book, sheet="South")
    assert (readings["crack"].tolist(), readings.places) == ([4], ("readings.xlsx, sheet 'South', row 3",))
    with refused("has no sheet 'south 1'.* Did you mean 'South'"):
        read(book, sheet="south 1")
    with refused("sheet 'Data', row 1: there is no column 'crack'. Rename 'crak'"):
        read({"Notes": [["Girder 7"]], "Data": [["age", "crak"], [1, 2]]})


@pytest.mark.parametrize(("cell", "shown"), [("#DIV/0!", "#DIV/0!"), ("=B2*2", "never calculated"), (True, "TRUE")])
def test_a_cell_with_no_number_is_not_taken_for_an_empty_one(read, cell, shown):
    with refused(f"sheet 'A', row 3: crack = '.*{shown}' is not a finite number"):
        read({"A": [*TABLE, [2, cell]]})


def test_cells_beside_the_readings_do_no_harm(read):
    readings = read({"A": [["age", "crack", "salt", "ratio"], [1, 2.5, True, "#DIV/0!", "note 1"], [2, "#N/A"]]})
    np.testing.assert_array_equal(readings.table, [[1, 2.5, 1, np.nan]])


def test_a_merged_time_holds_for_its_rows_and_a_merged_reading_counts_once(read):
    book = openpyxl.Workbook()
    for row in (["age", "crack", "salt", "depth"], [10, 2.5, 3, 5], [None, None, 1, 15]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("B2:B3")
    np.testing.assert_array_equal(read(book).table, [[10, 2.5, 3, 5], [10, np.nan, 1, 15]])


def test_a_damaged_workbook_is_refused_or_read_rightly(paris, tmp_path):
    original = Path(__file__).parent / "as-saved" / "workbook.xlsx"
    raw, path, truth = original.read_bytes(), tmp_path / "book.xlsx", paris.model.read(original).table
    path.write_bytes(raw[:3000])
    with refused("book.xlsx is damaged"):
        paris.model.read(path)
    for position in np.random.default_rng(0).integers(len(raw), size=200):
        path.write_bytes(raw[:position] + bytes([raw[position] ^ 0x55]) + raw[position + 1 :])
        with contextlib.suppress(rel.JaxrelError):
            np.testing.assert_array_equal(paris.model.read(path).table, truth)
