import zipfile

import pandas as pd
import pytest
import shapely

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.io.presets import read_preset
from geodisagg.survey.classes import crop_classes
from geodisagg.survey.lucas import LucasPreset
from geodisagg.survey.points import Points, read_points

CORNWALL = shapely.Point(3_278_000, 3_144_000)
SIGNED = "POINT_ID,TH_LAT,TH_LONG,LC1,LU1"
PLACE = "32783144,50.45466,-4.80164"


@pytest.fixture
def read(tmp_path):
    def read(*lines, **settings):
        path, notes = tmp_path / "lucas.csv", Notes()
        path.write_text("\n".join([*lines, "17.790 rows selected. ", ""]))
        points = read_points(Points(path=path, preset="lucas", **settings), "EPSG:3035", notes)
        return points, " ".join(note.text for note in notes if note.level == "warning")

    return read


@pytest.mark.parametrize(
    ("header", "place"),
    [
        ("POINT_ID,X_LAEA,Y_LAEA,LC1,LU1", "32783144,3278000,3144000"),
        ("POINT_ID,TH_LAT,TH_EW,TH_LONG,LC1,LU1", "32783144,50.45466,W,4.80164"),
        (SIGNED, PLACE),
        ("POINT_ID,POINT_LAT,POINT_LONG,SURVEY_LC1,SURVEY_LU1", PLACE),
        ("year,point_id,th_lat,th_long,lc1,lu1", f"2015,{PLACE}"),
    ],
)
def test_every_layout_gives_the_exact_grid_node(read, header, place):
    points, warnings = read(header, f"{place},B11,U111", f"{place},E30,U112")
    assert list(points.geometry) == [CORNWALL, CORNWALL]
    assert list(points["class"]) == ["SWHE", "FALL"]
    assert not warnings


def test_the_hemisphere_flag_works_without_an_id(read):
    points, _ = read("TH_LAT,TH_EW,TH_LONG,LC1,LU1", *["50.45466,W,4.80164,B11,U111"] * 2)
    assert points.geometry[0].distance(CORNWALL) < 1


def test_codes_without_a_crop_are_told_apart(read):
    rows = [f"{PLACE},{code},U111" for code in ["c10", "E20", "8", "Bx1", "B99"]]
    points, warnings = read(SIGNED, *rows)
    assert list(points["class"].dropna()) == ["OTHER", "GRAS"]
    assert list(points["dropped"]) == [None, None, "no class", "unspecified crop", "unknown code"]
    assert "B99 (1)" in warnings


def test_recode_overrides_the_preset(read):
    rows = [f"{PLACE},{codes}" for codes in ["B11,U111", "BX1,U111", "E30,U112", "B12,U111"]]
    points, _ = read(SIGNED, *rows, recode={"b11": "wheat", "Bx1": "OCRO", "U112": "OTHER"})
    assert list(points["class"]) == ["wheat", "OCRO", "OTHER", "DWHE"]
    assert points["dropped"].isna().all()


def test_not_applicable_positions_are_dropped_but_eight_degrees_east_is_real(read):
    places = ["88.888887999999994,88.888888", "8888,8888", "8,8", "50.5,8"]
    points, _ = read(SIGNED, *[f"1,{place},B11,U111" for place in places])
    assert list(points["dropped"]) == ["no position"] * 3 + [None]


def test_a_position_far_from_its_id_is_kept_and_reported(read):
    points, warnings = read(SIGNED, f"{PLACE},B11,U111", "32793144,50.45466,-4.80164,B11,U111")
    assert points.geometry[1].distance(CORNWALL) < 1
    assert "point 32793144 lies over 100 m" in warnings


def test_pooled_years_and_a_missing_land_use_are_reported(read):
    _, warnings = read("year,point_id,th_lat,th_long,lc1", f"2015,{PLACE},B11", f"2018,{PLACE},B12")
    assert "2015, 2018" in warnings
    assert "no column of land use" in warnings


def test_one_year_is_picked_from_the_harmonised_file(read):
    lines = ["year,point_id,th_lat,th_long,lc1,lu1", f"2015,{PLACE},B11,8", f"2018,{PLACE},B12,8"]
    points, warnings = read(*lines, year=2018)
    assert (list(points["class"]), warnings) == (["DWHE"], "")
    with pytest.raises(InputError, match="one of: 2015, 2018"):
        read(*lines, year=2009)
    with pytest.raises(InputError, match="Leave out `year`"):
        read(SIGNED, f"{PLACE},B11,U111", year=2018)


def test_ids_saved_as_floats_still_give_the_grid_node(read):
    points, _ = read(SIGNED, "32783144.0,50.45466,-4.80164,B11,U111")
    assert (points["point_id"][0], points.geometry[0]) == ("32783144", CORNWALL)


def test_a_zipped_survey_of_2022_takes_its_weights_from_another_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "EU_LUCAS_2022.zip", "w") as archive:
        header = '"","POINT_ID","POINT_LAT","POINT_LONG","SURVEY_LC1","SURVEY_LU1"'
        archive.writestr("EU_LUCAS_2022.csv", f'{header}\n"1",{PLACE},"B16","U111"\n')
    (tmp_path / "weights.csv").write_text("POINT_ID;WGT_LUCAS\n47102300;9,5\n32783144;12,25\n")
    weights = {"weight": "WGT_LUCAS", "weight_path": tmp_path / "weights.csv"}
    settings = Points(path=tmp_path / "EU_LUCAS_2022.zip", preset="lucas", **weights)
    points = read_points(settings, "EPSG:3035", notes := Notes())
    assert points[["class", "weight", "geometry"]].values.tolist() == [["MAIZ", 12.25, CORNWALL]]
    assert not notes


def test_surveys_in_different_layouts_are_pooled_and_revisits_counted():
    visit = {"POINT_ID": [32783144], "LU1": "U111"}
    files = [
        pd.DataFrame(visit | {"X_LAEA": 3278000, "Y_LAEA": 3144000, "LC1": "E02"}),
        pd.DataFrame(visit | {"TH_LAT": 50.45466, "TH_LONG": 4.80164, "TH_EW": "W", "LC1": "B13"}),
        pd.DataFrame(visit | {"POINT_LAT": 50.45466, "POINT_LONG": -4.80164, "SURVEY_LC1": "B16"}),
    ]
    points = read_points(Points(path=files, preset="lucas"), "EPSG:3035", notes := Notes())
    assert list(points["class"]) == ["GRAS", "BARL", "MAIZ"]
    assert list(points.geometry) == [CORNWALL] * 3
    assert [note.text for note in notes] == ["Places in several files, counted once for each: 1."]


def test_unknown_position_columns_can_be_named(read):
    lines = ["POINT_ID,north,east,LC1,LU1", f"{PLACE},B11,U111"]
    with pytest.raises(InputError, match="no columns of position"):
        read(*lines)
    points, _ = read(*lines, x="east", y="north", crs="EPSG:4326")
    assert list(points.geometry) == [CORNWALL]


def test_the_crosswalk_reaches_every_crop_class():
    assert set(read_preset("lucas", LucasPreset).classes) == set(crop_classes().index)


@pytest.mark.parametrize(
    ("file", "rows"),
    [
        ("italy/lucas_2009.csv", 17_790),
        ("britain/lucas_2015.csv", 16_787),
        ("as_published/EE_2015_20200225.CSV.csv", 2_634),
        ("as_published/MT_2012_20200213.CSV.csv", 79),
    ],
)
def test_published_files_give_every_point_on_the_grid(shared_data, file, rows):
    notes = Notes()
    points = read_points(Points(path=shared_data / file, preset="lucas"), "EPSG:3035", notes)
    assert len(points) == rows
    assert (shapely.get_coordinates(points.geometry) % 1000 == 0).all()
    assert set(points["dropped"]) <= {None, "unspecified crop", "no class"}
    assert [note for note in notes if note.level == "warning"] == []


def test_the_point_flagged_west_is_put_back_in_bolzano(shared_data):
    table = pd.read_csv(shared_data / "italy" / "lucas_2009.csv", low_memory=False)
    (flagged,) = table.loc[table["TH_EW"] == "W", "POINT_ID"]
    notes = Notes()
    points = read_points(Points(path=table, preset="lucas"), "EPSG:4326", notes)
    assert len(points) == 17_790
    assert (
        points.set_index("point_id").geometry[flagged].within(shapely.box(10.3, 46.2, 12.5, 47.1))
    )
    assert any(flagged in note.text for note in notes)
