"""Each limit at its real value, refused before the memory for the table is taken."""

import contextlib
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd

from jaxrel.tables import limits
from tests.support import refused


@contextlib.contextmanager
def refused_within(megabytes, message):
    tracemalloc.start()
    try:
        with refused(message):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


def test_a_large_file(model, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with refused_within(1, "large.csv is over the limit of 100 MB"):
        model.read(tmp_path / "large.csv")


def test_too_many_rows(read, model):
    content = b"age,crack\n" + b"1,2\n" * limits.ROWS
    with refused_within(4 * len(content) / 1e6, "has 2,000,001 rows, over the limit of 2,000,000"):
        read(content)
    columns = {"age": np.zeros(limits.ROWS + 1), "crack": np.zeros(limits.ROWS + 1)}
    for data in (columns, pd.DataFrame(columns)):
        with refused_within(1, "2,000,001 rows"):
            model.read(data)


def test_too_many_cells(read):
    with refused_within(20, "cells, over the limit of 20,000,000"):
        read("age,crack" + "," * 5000 + "\n" + "1,2\n" * 5000)


def test_a_workbook_that_unpacks_to_too_much(model, tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("xl/sharedStrings.xml", "w") as member,
    ):
        for _ in range(limits.UNPACKED_BYTES // 10**7 + 1):
            member.write(b" " * 10**7)
    with refused_within(20, "book.xlsx, unpacked, is over the limit of 500 MB"):
        model.read(tmp_path / "book.xlsx")


def test_a_stray_cell_in_the_far_corner_of_a_sheet(read):
    book = openpyxl.Workbook()
    book.active.append(["age", "crack"])
    book.active["XFD1048576"] = "x"
    with refused_within(20, "17,179,869,184 cells, over the limit .* Delete what lies far from the table"):
        read(book)


def test_particles_times_dimensions():
    limits.check_particles(2_000_000, 50)
    with refused("particles is 2,000,001, which with 50 unknowns is over the limit .* at most 2,000,000 particles"):
        limits.check_particles(2_000_001, 50)
