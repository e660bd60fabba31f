"""The files are synthetic, in the layouts that Eurostat publishes."""

import gzip
from unittest.mock import Mock

import geopandas as gpd
import pytest
import shapely

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.io.presets import read_preset
from geodisagg.survey.classes import crop_classes, crop_groups
from geodisagg.totals import eurostat_file
from geodisagg.totals.eurostat import EurostatPreset
from geodisagg.totals.figures import read_figures, read_years, years_of
from geodisagg.totals.matching import match_zones
from geodisagg.totals.statistics import Statistics
from geodisagg.units.settings import Regions
from tests.studies import assert_sound, sample_study

PRESET = read_preset("eurostat", EurostatPreset)
ROWS = [  # crops, strucpro, geo, the cell of 2020
    ("C1110", "AR", "DE11", "12.3 p"),
    ("C1110", "MA", "DE11", ":"),
    ("C1110", "PR_HU_EU", "DE11", "88.8"),
    ("C1110", "AR", "DE12", ": c"),
    ("C1110", "AR", "EU27_2020", "21000"),
    ("C1110", "AR", "DEZZ", "0"),
    ("C1110", "AR", "EL41_42", "4"),
    ("C1300", "AR_THS_HA", "DE11", "0 n"),
    ("C1300", "AR_THS_HA", "DE12", "5.1 ep"),
    ("C1310", "AR_THS_HA", "DE12", "5"),
    ("J0000", "AR", "DE11", ":"),
    ("J0000", "MAR_THS_HA", "DE11", "1200.5"),
    ("J0000", "MAR_THS_HA", "DE12", ":"),
    ("UAA", "MA", "DE11", "1300"),
    ("Z9999", "AR", "DE11", "7"),
]


def observations(rows):
    for crop, measure, geo, cell in rows:
        value, _, flag = cell.partition(" ")
        yield crop, measure, geo, 2019, "1", ""
        yield crop, measure, geo, 2020, value.replace(":", ""), flag


def sdmx_1(rows, label=""):
    header = (
        "DATAFLOW,LAST UPDATE,freq,crops,strucpro,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG,CONF_STATUS"
    )
    return header + "".join(
        f'\nESTAT:APRO_CPSHR(1.0),01/02/24 23:00:00,A,"{crop}{label}","{measure}{label}",'
        f'"{geo}{label}",{year},{value},' + (",C" if flag == "c" else f"{flag},")
        for crop, measure, geo, year, value, flag in observations(rows)
    )


def sdmx_2(rows):
    header = "STRUCTURE,STRUCTURE_ID,freq,crops,strucpro,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG"
    return header + "".join(
        "\ndataflow,ESTAT:APRO_CPSHR(1.0),A," + ",".join(map(str, cells))
        for cells in observations(rows)
    )


def sdmx_2_labelled(rows):
    header = (
        "STRUCTURE,STRUCTURE_ID,STRUCTURE_NAME,freq,Time frequency,crops,Crops,strucpro,"
        "Structure of production,geo,Geopolitical entity (reporting),TIME_PERIOD,Time,OBS_VALUE,"
        "Observation value,OBS_FLAG,Observation status (Flag) V2 structure"
    )
    return header + "".join(
        f'\ndataflow,ESTAT:APRO_CPSHR(1.0),Crops,A,Annual,{crop},"A crop, dry",{measure},Area,'
        f"{geo},Tübingen,{year},,{value},,{flag},"
        for crop, measure, geo, year, value, flag in observations(rows)
    )


def tsv(rows):
    return "freq,crops,strucpro,geo\\TIME_PERIOD\t2019 \t2020 " + "".join(
        f"\r\nA,{crop},{measure},{geo}\t1 \t{cell} " for crop, measure, geo, cell in rows
    )


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, notes=None, pack=bytes, regions=(), **keys):
        path = tmp_path / "apro_cpshr"
        path.write_bytes(pack(text.encode()))
        settings = Statistics(path=path, **{"preset": "eurostat", "year": 2020} | keys)
        return read_figures(settings, Notes() if notes is None else notes, regions)

    return save_and_read


def known(figures):
    table = figures.table.dropna()
    return dict(zip(table["zone"] + " " + table["class"], table["area_ha"], strict=True))


def one_region(**cells):
    return tsv([(code, "AR", "FR10", str(cell)) for code, cell in cells.items()])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "text",
    [
        sdmx_1(ROWS),
        sdmx_1(ROWS, ":Area (1000 ha), a label"),
        sdmx_2(ROWS),
        sdmx_2(ROWS[::-1]).replace(",", ";").replace(".", ","),
        sdmx_2_labelled(ROWS),
        tsv(ROWS),
        tsv(ROWS).replace(": c", ": @C"),
    ],
    ids=["1.0", "1.0 labels", "2.0", "2.0 resaved", "2.0 labels", "tsv", "tsv @C"],
)
def test_every_layout_gives_the_same_hectares(read, text, pack):
    figures = read(text, notes := Notes(), pack)
    assert known(figures) == {
        "DE11 BARL": 0,
        "DE11 GRAS": 1_200_500,
        "DE11 SWHE": 12_300,
        "DE12 BARL": 5_100,
        "EL41+EL42 SWHE": 4_000,
    }
    assert (len(figures.table), figures.groups, figures.step_ha) == (9, {}, 100)
    told = " ".join(note.text for note in notes)
    assert "1 estimated, 2 provisional, 1 confidential" in told
    assert "DEZZ, EU27_2020" in told
    (unknown,) = (note.text for note in notes if note.level == "warning")
    assert "left out: Z9999." in unknown


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({"C1500": 2, "G3000": 3}, {"MAIZ": 5}),
        ({"C1500": 2, "G3000": ": c", "C1300": 1}, {"BARL": 1}),
        ({"C1200": 5, "C1210": 4, "C1220": 1}, {"RYEM": 4, "OCER": 1}),
        ({"C1200": 5, "C1210": ":"}, {"RYEM": 5}),
        ({"C1400": 5, "C1410": ":", "C1420": 2, "C1600": 1}, {"OATS": 3, "OCER": 3}),
        ({"C1400": 5, "C1410": ":", "C1420": ":", "C1600": 1}, {"OATS": 5, "OCER": 1}),
        ({"V0000_S0000": 9, "V0000": 8, "V3100": 2}, {"OVEG": 7, "TOMA": 2}),
        ({"V0000_S0000": 9}, {"V0000_S0000": 9}),
        ({"C1300": ":", "C1310": 1, "C1320": 2}, {"BARL": 3}),
        ({"G1000": 1, "G2000": 2, "G2100": 2, "G9000": 3, "G9100": 1, "G9900": 2}, {"OFAR": 6}),
        ({"C0000": 9, "C1100": 9, "C1110": 7, "C1120": 2}, {"SWHE": 7, "DWHE": 2}),
        ({"C0000": 9, "C1100": 9, "C1110": ": c", "C1120": 2}, {"C1100": 9, "DWHE": 2}),
        ({"C0000": 9, "C1300": ": c", "C1500": 2, "G3000": 1}, {"C0000": 10, "MAIZ": 3}),
        ({"ARA": 9, "C1110": "0 c", "C1300": 1}, {"BARL": 1}),
    ],
)
def test_nested_codes_count_once(read, cells, expected):
    hectares = {f"FR10 {name}": 1000 * area for name, area in expected.items()}
    assert known(read(one_region(**cells))) == hectares


def test_a_parent_is_a_group_only_where_a_child_is_unknown(read):
    cells = {"C1100": ["9", "6"], "C1110": [": c", "5"], "C1120": [": c", "1"]}
    rows = [(code, "AR", f"FR1{i}", cells[code][i]) for code in cells for i in (0, 1)]
    figures = read(tsv(rows))
    assert known(figures) == {"FR10 C1100": 9000, "FR11 SWHE": 5000, "FR11 DWHE": 1000}
    assert figures.groups == {"C1100": ("SWHE", "DWHE")}


def test_a_code_that_the_download_lacks_is_a_warning(read):
    assert known(read(one_region(C1500=2), notes := Notes())) == {"FR10 MAIZ": 2000}
    assert any(note.level == "warning" and "G3000 of MAIZ" in note.text for note in notes)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"recode": {"C1100": "wheat"}}, {"wheat": 9, "BARL": 5}),
        ({"recode": {"C1310": "WBAR"}}, {"SWHE": 7, "DWHE": 2, "BARL": 2, "WBAR": 3}),
        ({"recode": {"C1120": "SWHE", "C1300": "OTHER"}}, {"SWHE": 9}),
        ({"skip": ["C1120", "C1300"]}, {"SWHE": 7}),
        ({"filter": {"crops": "C1300"}}, {"BARL": 5}),
    ],
)
def test_the_study_overrides_the_crosswalk(read, keys, expected):
    figures = read(one_region(C1100=9, C1110=7, C1120=2, C1300=5, C1310=3), **keys)
    assert known(figures) == {f"FR10 {name}": 1000 * area for name, area in expected.items()}


def test_a_users_own_preset_is_read_and_checked(read, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('unit = "ha"\nmeasures = ["AR"]\n[classes]\ngrain = ["C1110", "C1300"]\n')
    assert known(read(one_region(C1110=7, C1300=5), preset=path)) == {"FR10 grain": 12}
    path.write_text(path.read_text() + '[parts]\nA = ["B"]\nB = ["A"]')
    with pytest.raises(InputError, match="A is a part of itself"):
        read(one_region(C1110=7), preset=path)


@pytest.mark.parametrize("published", ["EL30", "GR30"])
@pytest.mark.parametrize("mapped", ["EL30", "GR30"])
def test_greece_is_spelt_as_on_the_map(read, tmp_path, published, mapped):
    zones = gpd.GeoDataFrame({"id": [mapped]}, geometry=[shapely.box(0, 0, 9, 9)], crs=3035)
    figures = read(tsv([("C1110", "AR", published, "2")]), zones={"path": zones, "id": "id"})
    assert known(figures) == {f"{mapped} SWHE": 2000}
    settings = Statistics(path=tmp_path / "apro_cpshr", preset="eurostat", year=2020)
    assert known(read_figures(settings, Notes(), [mapped])) == known(figures)


def by_zone(code, measure, **cells):
    return [(code, measure, zone, str(cell)) for zone, cell in cells.items()]


def hectares(name, **thousands):
    return {f"{zone.replace('_', '+')} {name}": 1000 * area for zone, area in thousands.items()}


@pytest.mark.parametrize(
    ("harvested", "main", "expected"),
    [
        ({"AT": 9}, {"AT": 14, "AT11": 6, "AT12": 8}, {"AT": 14, "AT11": 6, "AT12": 8}),
        ({"AT": 9}, {"AT11": 6, "AT12": 8}, {"AT11": 6, "AT12": 8}),
        ({"AT": 9, "AT11": 4, "AT12": 5}, {"AT": 14}, {"AT": 9, "AT11": 4, "AT12": 5}),
        ({"AT": 9, "AT11": 4}, {"AT": 14, "AT12": 8}, {"AT": 14, "AT12": 8}),
        ({"AT": 14, "AT11": 6}, {"AT": 14, "AT12": 8}, {"AT": 14, "AT11": 6, "AT12": 8}),
        ({"BE": 9}, {"AT": 14}, {"AT": 14, "BE": 9}),
    ],
)
def test_a_country_keeps_to_one_measure_and_prefers_the_main_area(read, harvested, main, expected):
    rows = by_zone("F0000", "AR", **harvested) + by_zone("F0000", "MA", **main)
    assert known(read(tsv(rows))) == hectares("FRUI", **expected)


def test_a_parent_in_place_of_rye_is_a_stand_in(read):
    rows = by_zone("C1200", "AR", PL=9, PL21=9) + by_zone("C1210", "AR", PL=8)
    rye = read(tsv(rows)).table.query("`class` == 'RYEM'")
    assert rye[["area_ha", "stand_in"]].to_numpy().tolist() == [[8000, False], [9000, True]]


@pytest.mark.parametrize("cell", ["-0.10", "many"])
@pytest.mark.parametrize(
    "where",
    [("P9000", "AR", "SE22"), ("C1310", "AR", "SE22"), ("C1300", "AR", "AT11")],
    ids=["unused code", "needless part", "abroad"],
)
def test_a_fault_in_a_row_that_is_not_needed_stops_nothing(read, where, cell):
    rows = by_zone("C1300", "AR", SE22=5) + [(*where, cell)] * 2
    assert known(read(tsv(rows), regions=["SE22"])) == hectares("BARL", SE22=5)


def test_a_country_that_the_file_lacks_is_named(read):
    with pytest.raises(InputError, match="no figure for LI in any year, only for FR"):
        read(one_region(C1300=1), regions=["LI00"])


def test_the_fault_that_matters_is_the_one_named(read):
    rows = by_zone("C1300", "AR", SE11=-1, SE22=-2) + by_zone("P9000", "AR", SE22=-3)
    with pytest.raises(InputError, match=r"line 3.*-2 for C1300 in SE22"):
        read(tsv(rows), regions=["SE22"])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({"PL": 1, "PL21": 0, "PL22": 0}, {"PL": 1}),
        ({"PL": 0, "PL21": 1, "PL22": 0}, {"PL21": 1, "PL22": 0}),
        ({"PL": 1, "PL21": 0, "PL22": ": c"}, {"PL": 1, "PL21": 0}),
    ],
)
def test_zeros_that_another_level_contradicts_are_unknown(read, cells, expected):
    rows = by_zone("W1000", "MA", **cells) + by_zone("C1300", "AR", PL21=1, PL22=1)
    assert known(read(tsv(rows))) == hectares("TWIN", **expected) | hectares("BARL", PL21=1, PL22=1)


@pytest.mark.parametrize(
    ("cells", "regions", "expected", "told"),
    [
        ({"EL11": 1}, ["EL51"], {"EL51": 1}, "EL11 as EL51"),
        ({"EL51": 1}, ["EL11"], {"EL11": 1}, "EL51 as EL11"),
        ({"EL11": 1, "EL51": 2}, ["EL51"], {"EL51": 2}, ""),
        ({"FI13": 1, "FI1A": 2}, ["FI1D"], {"FI1D": 3}, "FI13+FI1A as FI1D"),
        ({"HU10": 3}, ["HU11", "HU12"], {"HU11_HU12": 3}, "borders moved"),
        ({"HU10": 4, "HU11": 1, "HU12": 2}, ["HU11", "HU12"], {"HU11": 1, "HU12": 2}, ""),
        ({"ITD5": 1, "ITE3": 2}, ["ITH5", "ITI3"], {"ITH5_ITI3": 3}, "ITD5+ITE3 as ITH5+ITI3"),
        ({"EL41_42": 3}, ["EL41", "EL42"], {"EL41_EL42": 3}, ""),
    ],
)
def test_codes_of_other_nuts_versions_are_read_as_the_maps(read, cells, regions, expected, told):
    figures = read(tsv(by_zone("C1300", "AR", **cells)), notes := Notes(), regions=regions)
    assert known(figures) == hectares("BARL", **expected)
    assert told in " ".join(note.text for note in notes) if told else not notes


def test_a_composite_region_binds_its_regions_together(read, tmp_path):
    boxes = [shapely.box(x, 0, x + 10_000, 10_000) for x in (0, 10_000, 20_000)]
    regions = gpd.GeoSeries(boxes, ["EL41", "EL42", "EL43"], crs=3035)
    figures = read(tsv(by_zone("C1300", "AR", EL41_42=3, EL43=1)), regions=regions.index)
    settings = Regions(path=regions.reset_index(name="geometry"), id="index")
    matched = match_zones(figures, None, settings, regions)
    assert matched.zoning.whole == {"EL41+EL42": ["EL41", "EL42"], "EL43": ["EL43"]}


def test_several_years_parse_the_file_once(tmp_path, monkeypatch):
    path = tmp_path / "apro_cpshr.tsv"
    path.write_text(tsv([("C1300", "AR", f"DE{number}", "2") for number in range(100, 999)]))
    monkeypatch.setattr(eurostat_file, "read_table", parse := Mock(wraps=eurostat_file.read_table))
    settings = Statistics(path=path, preset="eurostat")
    series = read_years(settings, years_of(settings), Notes())
    assert [figures.table["area_ha"].max() for figures in series] == [1000, 2000]
    assert parse.call_count == 1


def test_the_crosswalk_covers_every_crop():
    assert set(PRESET.classes) == set(crop_classes().index) - {"OTHER"}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (tsv(ROWS), {"year": None}, "several years.*2019, 2020"),
        (sdmx_1(ROWS), {"year": 2005}, "nothing for 2005"),
        (tsv(ROWS), {"unit": "km2"}, "is in 1000 ha, not km2"),
        (tsv(ROWS[2:3]), {}, "no areas, only PR_HU_EU"),
        (tsv(ROWS + ROWS[:1]), {}, "lines 2, 17: C1110 in DE11 is given more than once"),
        (sdmx_1(ROWS).replace("DE11", "Stuttgart"), {}, "'Stuttgart' under geo is not a code"),
        (one_region(C1110="many"), {}, "line 2.*'many' is not a number"),
        (one_region(C1110=-1), {}, "cannot be negative"),
        (one_region(Z9999=1), {}, "no area for any class"),
        (tsv(ROWS[4:5]), {}, "no figure for a region"),
        ("region,crop,area\nA,oats,1\n", {}, "not laid out as Eurostat's"),
    ],
    ids=lambda value: "file" if "\n" in str(value) else None,
)
def test_faulty_downloads_are_refused(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


def test_a_study_meets_a_download_with_a_suppressed_crop(tmp_path):
    plain = sample_study().totals[0]
    totals = read_figures(plain, Notes()).table.set_index(["zone", "class"])["area_ha"]
    zone = totals.index[0][0]
    cells = {
        (PRESET.classes[class_][0], "AR", geo): f"{area / 1000:.6f}"
        for (geo, class_), area in totals.items()
    }
    cereals = totals[zone].filter(crop_groups()["CERE"]).sum()
    cells |= {("C1110", "AR", zone): ": c", ("C0000", "AR", zone): f"{cereals / 1000:.6f}"}
    path = tmp_path / "apro_cpshr.tsv"
    path.write_text(tsv([(*key, cell) for key, cell in cells.items()]))
    study = sample_study(
        totals={"path": path, "preset": "eurostat", "year": 2020},
        prior={"model": "cover"},
        validation=None,
    )
    result = gd.run(study)
    assert_sound(result)
    hectares = result.shares.mul(result.units["area_ha"], axis=0)
    allocated = hectares.groupby(result.units["region"]).sum()
    assert allocated.loc[zone].filter(crop_groups()["CERE"]).sum() == pytest.approx(cereals, abs=1)
    others = totals.drop((zone, "SWHE"))
    assert allocated.stack().loc[others.index].to_dict() == pytest.approx(others.to_dict(), abs=1)
