import sqlite3
from contextlib import closing

import pandas as pd

from geodisagg.export.geopackage.dataframes import write_frame

TABLE = "farmer's fields"
FRAME = pd.DataFrame({"a b": [True], "c'": [1], "d": [0.5], "é": ["text"], "f": [b"bytes"]})
ABOUT = (
    "SELECT sql FROM sqlite_master WHERE tbl_name = ? ORDER BY name",
    "SELECT data_type, identifier, description, srs_id FROM gpkg_contents WHERE table_name = ?",
    "SELECT feature_count FROM gpkg_ogr_contents WHERE table_name = ?",
)


def about(path):
    with closing(sqlite3.connect(path)) as database:
        return [database.execute(query, [TABLE]).fetchall() for query in ABOUT]


def test_an_added_table_is_like_the_first_of_a_file_which_gdal_makes(tmp_path):
    write_frame(tmp_path / "first.gpkg", TABLE, FRAME)
    for table in "other", TABLE:
        write_frame(tmp_path / "added.gpkg", table, FRAME)
    assert all(expected := about(tmp_path / "first.gpkg"))
    assert about(tmp_path / "added.gpkg") == expected
