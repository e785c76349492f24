"""Reads the figures of a page in the browser, and holds them against the tables."""

import re

import pytest

from tests.support.pipeline import frame

READ_FIGURES = """section => [...document.querySelectorAll(`#${section} [data-column]`)].map(
    cell => [{...cell.closest('[data-arm]').dataset}, cell.dataset.column, cell.innerText])"""
VERDICTS = {
    "better": {"Better"},
    "worse": {"Worse"},
    "inconclusive": {"No clear difference", "Too early to tell", "No harm found", "No harm found so far"},
    None: {"Not yet", "No figure"},
}


def unfold(page, html=None):
    """Opens every fold of the page, after giving it `html` if there is any."""
    if html:
        page.set_content(html)
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    return page


def assert_reads_as(text, *values):
    """Each is right to its last digit."""
    if text == "p < 0.001":
        assert values[0] < 0.001
        return
    figures = re.findall(r"([-+]?[\d,]+)(?:\.(\d+))?(%?)", text)
    for (whole, decimals, percent), value in zip(figures, values, strict=True):
        shown = float(f"{whole.replace(',', '')}.{decimals}0")
        assert shown == pytest.approx(value * (100 if percent else 1), abs=0.5001 * 10 ** -len(decimals)), text


def last_rows(folder, name, table):
    sql = f"FROM {table} WHERE experiment = ? QUALIFY day = max(day) OVER ()"
    rows = frame(folder, sql, name).astype(object)
    return rows.where(rows.notna(), None).to_dict("records")


def compare(page, section, rows, final=True):
    """Every figure of a section with the one row that it stands for. Returns the columns seen."""
    figures = page.evaluate(READ_FIGURES, section)
    for keys, column, text in figures:
        of_table = [row for row in rows if row.get("table") == keys.get("table") and keys.items() <= row.items()]
        [row] = [row for row in of_table if column in row or f"{column}_low" in row]
        if column == "verdict":
            assert text in VERDICTS[row["planned_end_verdict" if final else "always_valid_verdict"]]
        else:
            values = [row[column]] if column in row else [row[f"{column}_low"], row[f"{column}_high"]]
            assert_reads_as(text.replace(" points", "%"), *values)
    return [column for _, column, _ in figures]


def launch_rows(rows):
    """Rows of `full_rollout`, named as the page names them."""
    return [row | {"table": "full_rollout"} for row in rows]
