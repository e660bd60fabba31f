"""Arrow reads the middle of a long table, and must find what is found row by row."""

import pandas as pd
import pytest

from geodisagg.errors import InputError
from geodisagg.io import rows
from geodisagg.io.tables import read_table

COLUMNS = ["zone", "crop", "area"]


def outcome(path):
    try:
        table = read_table(path, COLUMNS)
    except InputError as error:
        return str(error)
    return pd.concat(map(table.text, COLUMNS), axis=1).to_csv(), table.footer, table.titles


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("odd_line", "is_plain"),
    [
        *((line, True) for line in ["007;  blé ;1,5", "NA;;", "#1;null;-"]),
        *((line, False) for line in ["", ";;", "# remark", "zone;crop;area", " zone; crop; area"]),
        *((line, False) for line in [";rye;1", 'A;"rye;oats";1', 'A;"rye;1', "A;rye", "A;rye;1;2"]),
    ],
)
def test_an_odd_line_is_read_as_in_a_short_table(
    odd_line, is_plain, newline, tmp_path, monkeypatch
):
    lines = [f"Z{number};rye;{number}" for number in range(500)]
    lines[150] = odd_line
    path = tmp_path / "areas.csv"
    text = newline.join(["Crops", "", ";".join(COLUMNS), *lines, "", "Source: census", ""])
    path.write_bytes(text.encode())
    row_by_row = outcome(path)

    found, plain_cells = [], rows._plain_cells
    monkeypatch.setattr(rows, "_BATCH", 50)
    monkeypatch.setattr(rows, "_plain_cells", lambda *a: found.append(plain_cells(*a)) or found[0])
    assert outcome(path) == row_by_row
    assert any(cells is not None for cells in found) == is_plain
