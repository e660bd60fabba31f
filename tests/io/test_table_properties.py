"""How a table is saved, ordered or scaled never changes the hectares that are read."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.io.tables import read_table
from geodisagg.totals.statistics import Statistics, read_statistics

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)

HEADER = ["region", "crop", "area"]
HECTARES = {"ha": 1, "km2": 100, "1000 ha": 1000, "m2": 1e-4}
CROPS = ["blé dur", "Süßmais", "oats, mixed", 'say "hay"', "l'orge; hiver"]

figures = st.dictionaries(
    st.tuples(st.sampled_from(["01", "007", "NA", "ITC1"]), st.sampled_from(CROPS)),
    st.integers(0, 10**9).map(lambda thousandths: thousandths / 1000),
    min_size=1,
    max_size=8,
)


def save(folder, rows, delimiter, encoding="utf-8", packing="csv"):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([HEADER, *rows])
    content, path = text.getvalue().encode(encoding), folder / f"areas.{packing}"
    if packing == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("areas.csv", content)
    else:
        path.write_bytes(gzip.compress(content) if packing == "gz" else content)
    return path


def hectares(source, **keys):
    table = read_statistics(Statistics(path=source, class_="crop", value="area", **keys), Notes())
    return table.set_index(["zone", "class"])["area_ha"].to_dict()


@seeded
@given(
    areas=figures,
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    grouping=st.sampled_from(["", " ", "'", "other mark"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    packing=st.sampled_from(["csv", "gz", "zip"]),
)
def test_any_way_of_saving_is_detected(
    tmp_path_factory, areas, delimiter, decimal, grouping, encoding, packing
):
    thousands = ".,".replace(decimal, "") if grouping == "other mark" else grouping
    marks = str.maketrans({".": decimal, ",": thousands})
    rows = [(*key, f"{area:,.4f}".translate(marks)) for key, area in areas.items()]
    path = save(tmp_path_factory.getbasetemp(), rows, delimiter, encoding, packing)
    assert hectares(path) == pytest.approx(areas, rel=1e-12)


@seeded
@given(
    whole=st.lists(st.integers(1, 999_999), min_size=1, max_size=4),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
)
def test_thousands_are_read_right_or_the_user_is_told(tmp_path_factory, whole, delimiter, mark):
    rows = [("A", "oats", f"{number:,}".replace(",", mark)) for number in whole]
    table = read_table(save(tmp_path_factory.getbasetemp(), rows, delimiter), HEADER)
    table.report(notes := Notes(), "statistics")
    try:
        right, told = table.numbers("area").tolist() == whole, " ".join(map(str, notes))
    except InputError as error:
        right, told = False, str(error)
    assert right or "Set decimal" in told


@seeded
@given(areas=figures, unit=st.sampled_from(list(HECTARES)), seed=st.integers(0, 99))
def test_order_and_unit_do_not_matter_and_the_input_is_unchanged(areas, unit, seed):
    rows = [(*key, area / HECTARES[unit]) for key, area in areas.items()]
    columns = list(np.random.default_rng(seed).permutation(HEADER))
    frame = pd.DataFrame(rows, columns=HEADER).sample(frac=1, random_state=seed)[columns]
    before = frame.copy()
    read = hectares(frame, unit=unit)
    assert read == pytest.approx(areas, rel=1e-12)
    assert list(read) == sorted(areas)
    pd.testing.assert_frame_equal(frame, before)
