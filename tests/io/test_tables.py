import csv
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.io.tables import read_table

CLEAN = "zone,crop,area\n01,blé,1234.5\nNA,orge,20\n"
COLUMNS = ["zone", "crop", "area"]


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, columns=(), **options):
        path = tmp_path / "areas.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, **options)

    return save_and_read


def assert_clean(table):
    assert table.text("zone").tolist() == ["01", "NA"]
    assert table.text("crop").tolist() == ["blé", "orge"]
    assert table.numbers("area").tolist() == [1234.5, 20]


ORDINARY = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "padded with nulls": CLEAN.replace("orge", "orge\0"),
    "invisible marks": CLEAN.replace("blé", "\u200bblé\ufeff"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "padding": CLEAN.replace(",", " , ").replace("zone", "ZONE"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "decimal comma": "zone;crop;area\n01;blé;1.234,5\nNA;orge;20\n",
    "spaced thousands": CLEAN.replace("1234", "1\u202f234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "eurostat flags": CLEAN.replace("1234.5", "1234.5 bu"),
    "titles": "Areas, 2010\nIn hectares,,\n\n" + CLEAN,
    "comments": "# made by a, b, c\n" + CLEAN.replace("NA", "# checked\nNA"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "row count": CLEAN + "\n17.790 rows selected. \n\n",
    "source": CLEAN + "Source: ISTAT, 2010\n",
    "key to symbols": CLEAN + "\nSpecial value,,\n:,not available,\n",
    "repeated header": CLEAN.replace("NA", "zone,crop,area\nNA"),
    "row labels": ",zone,crop,area\n0,01,blé,1234.5\n1,NA,orge,20\n",
}


@pytest.mark.parametrize("columns", [COLUMNS, []], ids=["named", "unnamed"])
@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_reads_like_a_clean_one(read, form, columns):
    assert_clean(read(ORDINARY[form], columns))


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in members:
            archive.writestr(name, CLEAN if name.startswith("data/") else "About these data")
    return path


def test_the_one_table_in_a_zip_archive_is_read(tmp_path):
    members = ["readme.txt", "fields.xlsx", "data/areas.CSV", "__MACOSX/data/._areas.CSV"]
    assert_clean(read_table(zipped(tmp_path / "areas.zip", members), COLUMNS))


@pytest.mark.parametrize(
    ("members", "message"),
    [(["a.csv", "b.csv"], "several tables: a.csv, b.csv"), (["a.pdf"], "no table: a.pdf")],
)
def test_a_zip_archive_needs_exactly_one_table(tmp_path, members, message):
    with pytest.raises(InputError, match=message):
        read_table(zipped(tmp_path / "areas.zip", members))


def test_a_zip_archive_that_is_cut_short_is_refused(tmp_path):
    path = zipped(tmp_path / "areas.zip", ["data/areas.csv"])
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match="fresh copy"):
        read_table(path)


def test_codes_saved_as_floats_are_whole_but_dotted_codes_stay(read):
    table = read("zone,section\n5301.0,1.0\n7.0,1.10\n")
    assert table.text("zone").tolist() == ["5301", "7"]
    assert table.text("section").tolist() == ["1.0", "1.10"]


def warnings(table):
    table.report(notes := Notes(), "statistics")
    return " ".join(note.text for note in notes if note.level == "warning")


@pytest.mark.parametrize("slip", ["barl", "BARL.", "ＢＡＲＬ"])
def test_a_name_spelt_in_two_ways_is_reported(read, slip):
    content = "zone,crop,area\na,BARL,NA\nb,{},na\n"
    assert f"'BARL' and '{slip}'" in warnings(read(content.format(slip), COLUMNS))
    assert not warnings(read(content.format("OATS"), COLUMNS))


def test_a_point_that_only_the_separator_makes_decimal_is_reported(read):
    content = "zone,area\na,1.234\nb,7\n"
    assert "the point in 1.234" in warnings(read(content))
    assert not warnings(read(content, decimal="."))
    assert not warnings(read(content + "c,0.5\n"))
    assert not warnings(read("zone,area\nb,7\n17.790 rows selected.\n"))


def test_a_quoted_comma_is_ambiguous_also_among_commas(read):
    with pytest.raises(InputError, match=r"could mean 1234 or 1\.234"):
        read('zone,area\na,"1,234"\nb,7\n').numbers("area")


def test_rows_are_indexed_by_their_line_in_the_file(read):
    table = read('Title\n\nzone,crop,area\na,"two\nlines",1\n\nb,c,2\n', COLUMNS)
    assert table.numbers("area").to_dict() == {4: 1, 7: 2}


def test_no_row_is_lost_in_a_long_file(read):
    rows = "".join(f"z,c,{number}\n" for number in range(10_001))
    table = read(f"zone,crop,area\n{rows}\n10.001 rows selected.\n")
    assert table.numbers("area").to_dict() == {number + 2: number for number in range(10_001)}


@pytest.mark.parametrize("after", ["", "b,c,2\n"], ids=["last", "inner"])
@pytest.mark.parametrize("row", ["a,b", "ITC1", "Emilia Rom", "a,b,1,5", "Val d'Aosta;a b c;15"])
def test_a_damaged_row_is_refused(read, row, after):
    with pytest.raises(InputError, match=r"areas\.csv, line 4 has"):
        read(f"{CLEAN}{row}\n{after}", COLUMNS)


def test_a_last_row_with_figures_is_never_a_footer(read):
    assert read("zone,oats,rye\nA,1,2\n*B,3,\n").text("zone").tolist() == ["A", "*B"]


def test_no_break_spaces_are_spaces(read):
    assert read("crop,area\ndurum\u00a0wheat,1\n").text("crop").tolist() == ["durum wheat"]


def test_a_header_of_several_rows_names_each_column_once(read):
    table = read("Areas\nzone;Cereals;\n;oats;rye\n;ha;ha\nA;1;2\n")
    assert table.columns == ["zone", "oats", "rye"]
    assert table.numbers("rye").to_dict() == {5: 2}


def test_digits_of_other_scripts_are_refused(read):
    with pytest.raises(InputError, match="line 2"):
        read("zone,area\na,１２\n").numbers("area")


def test_an_open_quote_does_not_swallow_rows(read):
    with pytest.raises(InputError, match="line 2: a quotation mark"):
        read('zone,area,crop\na,1,"oats\nb,2,rye\n')


def test_assumptions_and_footers_are_reported(read):
    notes = Notes()
    read((CLEAN + "2 rows selected.").encode("cp1252")).report(notes, "points")
    assert [note.level for note in notes] == ["warning", "info"]
    assert "'blé'" in notes[0].text
    assert "line 4" in notes[1].text


@pytest.mark.parametrize(("word", "encoding"), [("пшеница", "cp1251"), ("zboża", "cp1250")])
def test_other_code_pages_must_be_named(read, word, encoding):
    content = f"crop,area\n{word},1\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 2.*`encoding`"):
        read(content)
    assert read(content, encoding=encoding).text("crop").tolist() == [word]


def test_missing_is_nan_and_nil_is_zero(read):
    marks = ["", ":", ": c", ".", "...", "x", "NA", "-"]
    table = read("zone;area\n" + "".join(f"a;{mark}\n" for mark in marks))
    np.testing.assert_array_equal(table.numbers("area"), [np.nan] * 7 + [0])


@pytest.mark.parametrize("value", ["12 ha", "1.2.3", "inf", "1e999", "<5", "12 34", "1,5"])
def test_an_unreadable_number_is_refused(read, value):
    with pytest.raises(InputError, match=f"line 3, column 'area': '{value}'"):
        read(f"zone;area\na;1.5\nb;{value}\n").numbers("area")


@pytest.mark.parametrize("value", ["1.234", "1,234"])
def test_an_ambiguous_number_needs_the_decimal_mark(read, value):
    content = f"zone;area\na;{value}\nb;7\n"
    with pytest.raises(InputError, match=r"line 2.*Set decimal"):
        read(content).numbers("area")
    assert read(content, decimal=value[1]).numbers("area")[2] == 1.234
    assert read(content, decimal=".,".replace(value[1], "")).numbers("area")[2] == 1234


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("zone,area\na,1.234\n", 1.234),
        ("zone;area\na;1.234\nb;0.125\n", 1.234),
        ("zone;area\na;1.234\nb;1.000.000\n", 1234),
        ("zone;area;yield\na;1.234;2,5\n", 1234),
    ],
)
def test_other_numbers_settle_an_ambiguous_one(read, content, expected):
    assert read(content).numbers("area")[2] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("zone,crop,areas\n", "no column 'area'. Did you mean 'areas'"),
        ("zone,crop,area,area\n", "several columns called 'area'"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
        (b"PK\x03\x04 cut short", "not a readable Excel"),
        (b"PAR1 cut short", "damaged Parquet"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"II*\0\0\0\0\0", "not a table"),
    ],
)
def test_an_unusable_file_gets_a_remedy(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, COLUMNS)


def test_frames_and_parquet_read_like_text_and_stay_unchanged(tmp_path):
    frame = pd.DataFrame({"zone": ["01", "NA"], " Crop": ["blé ", "orge"], "area": [1234.5, 20]})
    frame = frame.set_index("zone")
    before = frame.copy()
    frame.to_parquet(tmp_path / "areas.parquet")
    assert_clean(read_table(frame, COLUMNS))
    assert_clean(read_table(tmp_path / "areas.parquet", COLUMNS))
    pd.testing.assert_frame_equal(frame, before)


def test_a_workbook_keeps_codes_and_numbers_apart(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("2010")
    for row in [["Areas"], [], ["zone", "area"], [5301.0, 1.234], [7, "-"], ["NA", "x"]]:
        sheet.append(row)
    sheet["A5"].number_format = "000"
    book.save(path := tmp_path / "areas.xlsx")
    table = read_table(path, ["zone"])
    assert table.text("zone").to_dict() == {4: "5301", 5: "007", 6: "NA"}
    np.testing.assert_array_equal(table.numbers("area"), [1.234, 0, np.nan])

    book.copy_worksheet(sheet).title = "2020"
    book.save(path)
    with pytest.raises(InputError, match="Set `sheet` to one of: 2010, 2020"):
        read_table(path, ["zone"])
    assert "2020" in read_table(path, ["zone"], sheet="2020").name


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.text("aZ09é'\",;| -", min_size=1).map(str.strip).filter(bool),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=6,
    ),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_is_written_is_read_back(tmp_path_factory, rows, delimiter, decimal, encoding):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(["zone", "area"])
        writer.writerows((zone, repr(area).replace(".", decimal)) for zone, area in rows)
    table = read_table(path, ["zone", "area"], decimal=decimal)
    assert list(zip(table.text("zone"), table.numbers("area"), strict=True)) == rows


@pytest.mark.parametrize(
    ("file", "points"),
    [
        ("italy/lucas_2009.csv", 17_790),
        ("britain/lucas_2015.csv", 16_787),
        ("as_published/EE_2015_20200225.CSV.csv", 2_634),
        ("as_published/MT_2012_20200213.CSV.csv", 79),
    ],
)
def test_lucas_agrees_with_pandas_and_with_its_own_row_count(shared_data, file, points):
    table = read_table(shared_data / file, ["th_lat"])
    peer = pd.read_csv(shared_data / file, nrows=points, usecols=["TH_LAT"])
    assert len(table) == points
    np.testing.assert_allclose(table.numbers("th_lat"), peer["TH_LAT"], rtol=1e-14)
