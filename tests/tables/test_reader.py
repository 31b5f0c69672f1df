import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from tests.support import STANDARD, refused

MODEL = rel.Model(
    rel.Prior(x=STANDARD),
    time="cycles",
    observe={
        "crack": rel.observe.LogNormal(lambda p, t: p.x, cov=1),
        "strain": rel.observe.Normal(lambda p, t: p.x, sd=1),
    },
)
CLEAN = [[1000, 2.5, np.nan], [20000, 3.125, np.nan]]


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "readings.csv").write_bytes(text.encode(encoding))
        return MODEL.read(tmp_path / "readings.csv")

    return read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("cycles,crack\n1000,2.5\n20000,3.125", "utf-8"),
        ("cycles,crack\r\n1000,2.5\r\n20000,3.125\r\n", "utf-8-sig"),
        ("cycles,crack\r1000,2.5\r20000,3.125\r", "utf-8"),
        ("Cycles\t CRACK \n20000\t3.125\n1e3\t2.5\n", "utf-16"),
        ("Träger 7;;\n;;\ncycles;crack;note\n1.000;2,5;geprüft\n20.000;3,125;\n", "cp1252"),
        ('cycles,crack,\n"1,000",2.5,\n\n5000,n/a,\n"20,000",3.125,\n', "utf-8"),
        ("cycles   crack\n  1000     2.5\n 20000   3.125\n", "utf-8"),
    ],
)
def test_ordinary_ways_of_saving_read_alike(read, text, encoding):
    np.testing.assert_array_equal(read(text, encoding).table, CLEAN)


def test_tables_in_memory_read_alike():
    frame = pd.DataFrame({"cycles": [20000, 1000, 5], "crack": pd.array([3.125, 2.5, None], dtype="Float64")})
    for data in (frame, frame.set_index("cycles"), {"cycles": np.array([1000, 20000]), "crack": ("2.5", 3.125)}):
        np.testing.assert_array_equal(MODEL.read(data).table, CLEAN)
    assert len(MODEL.read({"cycles": [1, 2], "crack": np.ma.masked_greater([1, 99], 50)})) == 1
    assert len(MODEL.read({"cycles": 1, "crack": 2})) == 1


@given(st.lists(st.tuples(st.floats(0, 1e12), st.floats(-1e300, 1e300)), min_size=1, max_size=8))
def test_written_numbers_come_back_exactly_and_sorted(pairs):
    readings = MODEL.read({"cycles": [repr(t) for t, _ in pairs], "strain": [repr(y) for _, y in pairs]})
    assert list(zip(readings.times, readings["strain"], strict=True)) == sorted(pairs, key=lambda pair: pair[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "readings.csv is empty"),
        ("cycle,crack\n1,2\n", "no column 'cycles'. Rename 'cycle'"),
        ("cycles,crak\n1,2\n", "no column 'crack'. Rename 'crak'"),
        ("cycles,crack,stain\n1,2,3\n", "no column 'strain'. Rename 'stain'"),
        ("cycles,crack,strain gauge\n1,2,3\n", "no column 'strain'. Rename 'strain gauge'"),
        ("cycles,crack,stain (mm)\n1,2,3\n", "no column 'strain'"),
        ("cycles,width\n1,2\n", "It has: cycles, width"),
        ("cycles,crack,crack\n1,2,3\n", "2 columns are named 'crack'"),
        ("cycles,crack\n1,2\n\n2,big\n", "readings.csv, row 4: crack = 'big' is not a finite number"),
        ("cycles,crack\n1,inf\n", "not a finite number"),
        ("cycles,crack\n,2\n", "row 2: there is a reading, but cycles is empty"),
        ("cycles,crack\n1,2,5\n", "row 2: it has 3 cells"),
        ('cycles,crack\n1,"2\n3,4\n', "quotation marks"),
        ("cycles;crack\n1;1,234\n", "could be 1.234 or 1234"),
        ("cycles\tcrack\n1\t1.234\n2\t1,4\n", "row 2: crack = '1.234' could be 1.234 or 1234"),
        ("cycles,crack\n1,0\n", "row 2: crack = 0 is not positive"),
        ("cycles,crack\n-1,2\n", "before the model's start_time"),
    ],
)
def test_bad_files_are_explained(read, text, message):
    with refused(message):
        read(text)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("absent.csv", "absent.csv: cannot read it"),
        ([1, 2], "data is a list"),
        ({"cycles": [1, 2], "crack": [1]}, "cycles has 2, crack has 1"),
        ({"cycles": np.array(["2020-01-01"], dtype="datetime64[ns]"), "crack": [1]}, "is a date, .* start_date"),
        ({"cycles": [np.timedelta64(5, "ns")], "crack": [1]}, "not a finite number"),
    ],
)
def test_bad_tables_are_explained(data, message):
    with refused(message):
        MODEL.read(data)
