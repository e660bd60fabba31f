"""From a study's tables of totals to a result, on a map whose cells are hectares."""

import tomllib
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
import shapely

import geodisagg as gd
from tests.studies import assert_sound
from tests.units.landscapes import at, block, features, patches, write_raster

NUTS = {
    "DE": block(0, 0, 120, 60),
    "DE1": block(0, 0, 80, 60),
    "DE11": block(0, 0, 40, 60),
    "DE12": block(40, 0, 80, 60),
    "DE21": block(80, 0, 120, 60),
    "DE111": block(0, 0, 40, 20),
    "DE112": block(0, 20, 40, 60),
    "FR10": block(120, 0, 160, 60),
}
REGIONS = ("DE11", "DE12", "DE21")
WHEAT = {"DE11": 600, "DE12": 300, "DE21": 100}


def polygons(shapes):
    return {"path": features(shapes.values(), id=list(shapes)), "id": "id"}


def totals(zones=None, **classes):
    rows = [(zone, name, ha) for name, own in classes.items() for zone, ha in own.items()]
    table = {"path": pd.DataFrame(rows, columns=["region", "crop", "ha"])}
    return table | {"class": "crop", "value": "ha", "zones": zones and polygons(zones)}


@pytest.fixture
def study(tmp_path):
    cover = write_raster(tmp_path / "cover.tif", patches((60, 160), 3, seed=1))

    def make(*tables, regions=REGIONS, shapes=NUTS, **more):
        where = f"id IN ({', '.join(map(repr, regions))})"
        more = {"cover": {"path": cover}, "prior": {"model": "cover"}} | more
        return gd.Study(regions=polygons(shapes) | {"where": where}, totals=tables, **more)

    return make


def hectares(result, shape, *classes):
    """By an overlay of the result's polygons, which knows nothing of how totals were placed."""
    inside = result.units.intersection(shape).area.to_numpy() / 1e4
    return inside @ result.shares[list(classes or ["wheat"])].sum(axis=1).to_numpy()


def said(result):
    return "\n".join(note.text for note in result.notes if note.stage in ("totals", "reconcile"))


@pytest.mark.parametrize("method", ["shares", "entropy"])
def test_mixed_levels_and_crossing_zones_are_all_met(study, method):
    mixed = {"DE": 1000, "DE1": 900, "DE11": 600, "DE111": 500}
    crossing = {"valley": block(20, 10, 100, 30), "hill": block(30, 20, 60, 50)}
    tables = totals(NUTS, wheat=mixed), totals(crossing, wheat={"valley": 400, "hill": 50})
    result = gd.run(study(*tables, reconcile={"method": method}))
    assert_sound(result)
    for zone, expected in (mixed | {"valley": 400, "hill": 50}).items():
        assert hectares(result, (NUTS | crossing)[zone]) == pytest.approx(expected)


def test_only_finer_zones_of_totals_cut_and_every_step_sees_the_same_units(study):
    fine = totals(NUTS, wheat={"DE111": 500, "DE112": 100})
    assert len(gd.build_units(study(totals(NUTS, wheat={"DE1": 900}), validation=fine))) == 9
    survey = {"path": features([shapely.Point(at(5, 50))], crop=["wheat"]), "class": "crop"}
    cut = study(totals(wheat=WHEAT), fine, validation=fine, points=survey)
    result, units = gd.run(cut), gd.build_units(cut)
    assert len(units) == 12
    assert units.geom_equals(result.units.geometry).all()
    assert list(gd.join_points(cut)["unit_id"]) == list(result.points["unit_id"])
    np.testing.assert_allclose(gd.validate(cut, result.shares).table["allocated_ha"], [500, 100])


def test_zones_drawn_at_another_scale_leave_no_cell_out(study):
    # The coast is a cell short in the west, and the eastern border is a cell too far.
    children = {"north": block(1, 0, 41, 20), "south": block(1, 20, 41, 60)}
    parent = {"east": block(41, 0, 121, 59)}
    tables = (
        totals(children, wheat={"north": 800, "south": 0}),
        totals(parent, wheat={"east": 400}),
    )
    result = gd.run(study(*tables))
    assert len(result.units) == 12
    assert hectares(result, NUTS["DE111"]) == pytest.approx(800)
    assert hectares(result, NUTS["DE112"]) == pytest.approx(0, abs=1e-6)
    assert hectares(result, block(40, 0, 120, 60)) == pytest.approx(400)
    assert "Slivers of 60 ha" in said(result)


def test_a_narrow_zone_with_a_suppressed_figure_keeps_its_land_and_is_free(study):
    zones = {"port": block(0, 0, 1, 60), "inland": block(1, 0, 40, 60)}
    fine = totals(zones, wheat={"port": np.nan, "inland": 570})
    assert hectares(gd.run(study(totals(wheat=WHEAT), fine)), zones["port"]) == pytest.approx(30)


def test_a_continental_table_needs_no_zones_and_brings_no_foreign_class(study):
    table = totals(wheat={"DE1": 900, "DE21": 100, "EU27_2020": 9e6}, olives={"FR10": 5, "ES61": 7})
    result = gd.run(study(table))
    assert list(result.shares) == ["wheat", "OTHER"]
    assert hectares(result, NUTS["DE1"]) == pytest.approx(900)
    assert [note.level for note in result.notes if note.stage == "totals"] == ["info", "info"]
    assert "ES61, EU27_2020, FR10" in said(result)
    assert "DE1 consist of regions" in said(result)


def test_a_zone_covered_in_part_is_reported_and_not_imposed(study):
    result = gd.run(study(totals(wheat=WHEAT | {"DE": 1000}), regions=REGIONS[:2]))
    assert set(result.balance["zone"]) == {"DE11", "DE12"}
    assert "only a part of DE (66.7%)" in said(result)


def test_a_zone_without_a_cell_is_reported_and_its_parent_still_met(study):
    speck = block(0, 0, 0.4, 0.4)
    zones = {"speck": speck, "rest": NUTS["DE11"].difference(speck)}
    fine = totals(zones, wheat={"speck": 0.1, "rest": 599.9})
    result = gd.run(study(totals(wheat=WHEAT), fine))
    assert "speck are too small to hold a cell" in said(result)
    assert hectares(result, NUTS["DE11"]) == pytest.approx(600, abs=0.1)


def test_groups_are_imposed_and_validated(study):
    groups = {"groups": {"cereals": ["wheat", "barley"]}}
    table = totals(cereals={"DE1": 1500}, wheat=WHEAT) | groups
    result = gd.run(study(table, validation=totals(NUTS, cereals={"DE111": 1}) | groups))
    assert set(result.shares) == {"wheat", "barley", "OTHER"}
    assert hectares(result, NUTS["DE1"], "barley") == pytest.approx(600)
    expected = hectares(result, NUTS["DE111"], "wheat", "barley")
    assert result.validation["allocated_ha"].item() == pytest.approx(expected)


def test_a_total_with_a_standard_error_gives_way_to_exact_ones(study):
    loose = totals(wheat={"DE1": 1200}) | {"sd": "error"}
    loose["path"]["error"] = 200
    balance = gd.run(study(totals(wheat=WHEAT), loose)).balance.set_index("zone")
    assert list(balance.loc["DE1", ["sd_ha", "allocated_ha"]]) == pytest.approx([200, 900])


@pytest.mark.parametrize(
    ("regions", "codes", "cause"),
    [
        (["FRF2", "FRF3"], ["FR21", "FRF3"], "regions FRF2.*FR21.*NUTS versions"),
        (["EL41", "EL42"], ["GR41", "GR42"], "EL or GR.*GR41 for EL41"),
        (["01", "10"], ["1", "10"], "Leading zeros.*1 for 01"),
        (["DE11", "DE12"], ["de11", "DE12"], "letter case.*de11 for DE11"),
        (["DE11", "DE12"], ["DE111", "DE121"], "finer.*`zones`"),
        (["DE11", "DE12"], ["DE1"], "coarser.*`zones`"),
    ],
)
def test_unmatched_codes_are_named_with_their_cause(study, regions, codes, cause):
    shapes = dict(zip(regions, [NUTS["DE11"], NUTS["DE12"]], strict=True))
    with pytest.raises(gd.InputError, match=cause):
        gd.run(study(totals(wheat=dict.fromkeys(codes, 5)), regions=regions, shapes=shapes))


def test_finer_codes_without_zones_and_regions_without_totals_are_reported(study):
    result = gd.run(study(totals(wheat={"DE11": 600, "DE111": 5})))
    estimated = result.balance.set_index("zone")["estimated"].to_dict()
    assert estimated == {"DE11": False, "DE12": True, "DE21": True}
    assert "DE111 are finer" in said(result)
    assert "DE12, DE21 have no totals" in said(result)


def test_a_region_whose_only_totals_are_finer_asks_for_zones(study):
    with pytest.raises(
        gd.InputError, match=r"regions DE11, and its zones DE111 are finer.*`zones`"
    ):
        gd.run(study(totals(wheat={"DE111": 5, "DE12": 300, "DE21": 100})))


def test_rounding_between_levels_is_absorbed_and_shown(study):
    result = gd.run(study(totals(wheat=WHEAT | {"DE1": 902})))
    row = result.balance.set_index("zone").loc["DE1"]
    assert row["target_ha"] == 902
    assert row["allocated_ha"] == pytest.approx(2 / (1 / 900 + 1 / 902))
    assert "absorbed" in said(result)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"DE1": 1200}, "DE1.*children do not sum.*wheat is 1,200 ha, against 900 ha"),
        ({"DE1": 0.9}, "children do not sum.*Check their `unit`"),
        ({"DE11": 700}, "DE11.*two tables disagree"),
    ],
)
def test_larger_disagreements_are_refused_with_their_cause(study, second, cause):
    with pytest.raises(gd.ConflictError, match=cause):
        gd.run(study(totals(wheat=WHEAT), totals(wheat=second)))


@pytest.mark.parametrize("model", ["result", "raster"])
def test_a_missing_layer_hides_no_later_fault(study, tmp_path, model):
    broken = study(
        totals(wheat=WHEAT | {"DE21": 5000}),
        totals(barley={"de11": 5}),
        layers={"rain": {"path": tmp_path / "rain.tif"}},
        prior={"model": model, "path": tmp_path / "earlier.file"},
    )
    with pytest.raises(gd.InputError) as raised:
        gd.run(broken)
    for fault in "rain.tif", "earlier.file", "de11 for DE11", "2,600 ha more":
        assert fault in str(raised.value)


def test_codes_are_checked_although_the_cover_is_missing(study, tmp_path):
    with pytest.raises(gd.InputError, match=r"(?s)lost\.tif.*de11 for DE11"):
        gd.run(study(totals(wheat={"de11": 5}), cover={"path": tmp_path / "lost.tif"}))


def italy(shared_data, with_regions, **reconcile):
    tables = tomllib.loads((shared_data / "italy" / "kempen.toml").read_text())
    published = [tables["validation"], *[tables["totals"]] * with_regions]
    with chdir(shared_data / "italy"):
        maps = {key: tables[key] for key in ("regions", "cover")}
        return gd.Study(**maps, totals=published, prior={"model": "cover"}, reconcile=reconcile)


@pytest.mark.parametrize("with_regions", [False, True])
def test_two_italian_provinces_are_refused(shared_data, with_regions):
    with pytest.raises(gd.ConflictError) as raised:
        gd.run(italy(shared_data, with_regions))
    blamed = [line for line in str(raised.value).splitlines() if "nearest totals that fit:" in line]
    assert [line.split()[1] for line in blamed] == ["ITF47", "ITG26"]
    assert all("ha more than its" in line for line in blamed)


@pytest.mark.parametrize("method", ["shares", "entropy"])
@pytest.mark.parametrize("with_regions", [False, True])
def test_italian_provinces_are_relaxed(shared_data, with_regions, method):
    result = gd.run(italy(shared_data, with_regions, method=method, conflicts="relax"))
    assert_sound(result)
    balance = result.balance
    assert balance["zone"].nunique() == 110 + 21 * with_regions
    moved = set(balance.loc[(balance["allocated_ha"] - balance["target_ha"]).abs() > 10, "zone"])
    assert {zone[:4] for zone in moved} == {"ITF4", "ITG2"}
    assert with_regions or moved == {"ITF47", "ITG26"}
    assert all(f"{zone} (" in said(result) for zone in ("ITF47", "ITG26"))
