import io
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.tables import read_table


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def scores(write, cells, delimiter="\t", **settings):
    content = f"id{delimiter}score\n" + "".join(f"u{delimiter}{cell}\n" for cell in cells)
    return read_table(write(content), ["score"], "scores.csv", FileFormat(**settings)).numbers("score")


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1.234", "-2e3", "+.5", "", "NA", "nan"], ",", [1.234, -2000, 0.5, np.nan, np.nan, np.nan]),
        (["1,5", "1,234", "1.234,5", "1\u00a0234,5", "1.000"], "\t", [1.5, 1.234, 1234.5, 1234.5, 1000]),
        (['"1,234.5"', '"1,234"', '"12,34,567"'], ",", [1234.5, 1234, 1234567]),
        (["1,234", "7"], ";", [1.234, 7]),
        (["1.234", "0.5"], ";", [1.234, 0.5]),
        (["$1,234.50", "-$2", "($3.00)", "$ 4", "5-"], "\t", [1234.5, -2, -3, 4, -5]),
        (["1.234,50\u00a0€", "-2 €"], ";", [1234.5, -2]),
        (["TRUE", "false", "−3", "１２"], ",", [1, 0, -3, 12]),
    ],
)
def test_a_column_proves_its_decimal_mark(write, cells, delimiter, expected):
    np.testing.assert_array_equal(scores(write, cells, delimiter), expected)


@pytest.mark.parametrize(("cell", "delimiter", "mark"), [("1,234", "\t", ","), ("1.234", ";", ".")])
def test_a_number_with_two_readings_needs_the_decimal_setting(write, cell, delimiter, mark):
    with pytest.raises(SpilloverError, match=r"line 3: .* could be 1\.234 or 1234\. Set decimal"):
        scores(write, ["7", cell], delimiter)
    assert scores(write, [cell], delimiter, decimal=mark) == [1.234]
    assert scores(write, [cell], delimiter, decimal=",.".replace(mark, "")) == [1234]


@pytest.mark.parametrize("cell", ["about 3", "inf", "#DIV/0!", "1,5", "1.2.3", "12%"])
def test_a_cell_that_is_no_number_is_named_with_its_line(write, cell):
    with pytest.raises(SpilloverError, match=f'scores.csv, line 4: score is "{cell}"'):
        scores(write, ["0.5", "0.25", cell])


def test_two_currencies_are_not_one_column_of_numbers(write):
    with pytest.raises(SpilloverError, match='line 3: score is "€2"'):
        scores(write, ["$1", "€2"])


def test_names_match_whatever_their_case_and_spacing(write):
    table = read_table(
        write("Users\n\nUser ID; Country ;x\n007;NA;1\n7;;2\n"), ["user_id"], "u.csv", optional=["country", "plan"]
    )
    assert (table.names, "COUNTRY" in table, "plan" in table) == (["User ID", "Country"], True, False)
    assert table.ids("user_id").to_pylist() == ["007", "7"]
    assert table.text("country").to_pylist() == ["NA", None]
    assert table.place(1) == "u.csv, line 5"


def test_a_table_may_have_one_column(write):
    assert read_table(write("User Id\nann lee\nbo b\n"), ["user_id"]).ids("user_id").to_pylist() == ["ann lee", "bo b"]


def test_parquet_columns_are_text_or_numbers_as_asked(write):
    content = pd.DataFrame({"user_id": [7, 8], "arm": [0.0, None], "paid": [True, False]}).to_parquet()
    table = read_table(write(content))
    assert (table.ids("user_id").to_pylist(), table.text("arm").to_pylist()) == (["7", "8"], ["0", None])
    assert table.numbers("paid").tolist() == [1, 0]


def test_a_workbook_reads_as_its_csv_would(write):
    rows = [
        ["Pilot"],
        [],
        [None, "User ID", "score", "since"],
        [None, 7, 1.234, date(2026, 1, 5)],
        [None, "007", None, "a\nb"],
    ]
    table = read_table(write(workbook(notes=[["About"], ["this"]], data=rows)), ["user_id"], "u.xlsx")
    assert table.ids("user_id").to_pylist() == ["7", "007"]
    np.testing.assert_array_equal(table.numbers("score"), [1.234, np.nan])
    assert table.text("since").to_pylist() == ["2026-01-05", "a b"]
    assert table.place(1) == "u.xlsx, row 5"


def test_two_fitting_sheets_need_the_sheet_setting(write):
    path = write(workbook(May=[["user_id"], [1]], June=[["user_id"], [2]]))
    with pytest.raises(SpilloverError, match="set sheet to one of May, June"):
        read_table(path, ["user_id"])
    assert read_table(path, ["user_id"], file_format=FileFormat(sheet="june")).ids("user_id").to_pylist() == ["2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("user_id,arm\n", "no rows"),
        ("userid2,arm\n1,a\n", 'Did you mean "userid2"'),
        ("user_id,arm\n1,a\n2\n", "line 3: the row has 1 field where the header has 2"),
        ("user_id,arm\n1,a\n,b\n", "line 3: user_id is empty"),
        ("user_id,score\n1,5\n2,6\nTotal,11\n", "line 4: the row is a total"),
        (workbook(data=[["user_id"], [1234567890123456789]]), "row 2: .* was rounded"),
        (workbook(data=[["user_id"], [1]])[:-30], "damaged"),
    ],
    ids=range(8),
)
def test_a_table_is_never_read_in_part(write, content, message):
    with pytest.raises(SpilloverError, match=message):
        read_table(write(content), ["user_id"]).ids("user_id", required=True)
