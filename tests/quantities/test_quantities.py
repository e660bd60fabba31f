"""Production and livestock on the synthetic sample, with synthetic amounts."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import geodisagg as gd
from geodisagg.cli import app
from tests.conftest import SAMPLE
from tests.equality import assert_same
from tests.studies import sample_study

REGIONS = {"path": SAMPLE / "regions.geojson", "id": "id"}
DISTRICTS = {"path": SAMPLE / "districts.geojson", "id": "id"}
AREAS = pd.read_csv(SAMPLE / "region_totals.csv")
FINER = pd.read_csv(SAMPLE / "district_totals.csv").rename(columns={"district": "region"})
HECTARES = {"class": "crop", "value": "area_ha"}
HERDS = pd.DataFrame({"region": [f"SYN{k}" for k in range(1, 6)], "head": [10, 20, 30, 40, 50]})


def production(rows, **more):
    return {"path": rows, "class": "crop", "value": "t", "unit": "t"} | more


def study(quantities, **changes):
    return sample_study(
        **{"quantities": quantities, "prior": {"model": "cover"}, "validation": None} | changes
    )


def run(quantities, **changes):
    return gd.run(study(quantities, **changes), workers=1)


def by_region(result, name):
    rows = result.amounts.query("quantity == @name").astype({"class": str})
    return rows.groupby([rows["unit_id"].map(result.units["region"]), "class"])["amount"].sum()


def warnings(result):
    return " ".join(n.text for n in result.notes if n[:2] == ("warning", "quantities"))


def misplaced(result, name):
    rows = result.tables["quantity_validation"].query("quantity == @name")
    errors = rows[["allocated", "by_land"]].sub(rows["observed"], axis="index").abs()
    return tuple(errors.sum() / 2 / rows["observed"].sum())


@pytest.fixture(scope="module")
def series():
    """2011 lacks SYN1's wheat, and 2013 repeats 2010."""
    per_ha = {2010: 4, 2011: 9, 2012: 6, 2013: 4}
    areas = pd.concat(AREAS.assign(year=year) for year in per_ha).reset_index(drop=True)
    tonnes = areas.assign(t=areas["area_ha"] * areas["year"].map(per_ha))
    tonnes = tonnes.query("not (year == 2011 and region == 'SYN1' and crop == 'SWHE')")
    cattle = {"path": HERDS, "value": "head", "unit": "head", "over": ["BARL", "MAIZ"]}
    quantities = {"production": production(tonnes), "cattle": cattle}
    return run(quantities, years=list(per_ha), totals={"path": areas} | HECTARES)


def test_amounts_meet_their_totals_on_their_own_land(series):
    one = series[2012]
    wanted = AREAS.set_index(["region", "crop"])["area_ha"] * 6
    found = by_region(one, "production").reindex(wanted.index, fill_value=0)
    np.testing.assert_allclose(found, wanted)
    np.testing.assert_allclose(by_region(one, "cattle"), HERDS["head"])
    land = one.shares.assign(cattle=one.shares["BARL"] + one.shares["MAIZ"])
    land = land.mul(one.units["area_ha"], axis="index").stack()
    under = land[pd.MultiIndex.from_frame(one.amounts[["unit_id", "class"]])]
    assert (under > 0).all() and (land == 0).any()
    np.testing.assert_allclose(one.amounts["amount"], one.amounts["per_ha"] * under.to_numpy())
    assert series.tables["quantities"].to_dict("list") == {
        "name": ["production", "cattle"],
        "unit": ["t", "head"],
    }


def test_a_gap_borrows_the_yield_of_its_neighbours_and_equal_figures_give_equal_maps(series):
    wheat = AREAS.set_index(["region", "crop"]).loc[("SYN1", "SWHE"), "area_ha"]
    assert by_region(series[2011], "production")["SYN1", "SWHE"] == pytest.approx(5 * wheat)
    assert "2011: production: the yields of other years" in warnings(series)
    estimated = series.tables["quantity_balance"].query("estimated")
    assert estimated[["year", "zone", "class"]].to_numpy().tolist() == [[2011, "SYN1", "SWHE"]]
    assert series[2010].amounts["amount"].equals(series[2013].amounts["amount"])


def test_the_file_holds_all_years_and_the_command_sums_them(series, tmp_path):
    file, table = tmp_path / "result.gpkg", tmp_path / "sums.csv"
    series.to_geopackage(file)
    assert_same(series, loaded := gd.load(file))
    pd.testing.assert_frame_equal(series.amounts, loaded.amounts)
    assert list(series.amounts["year"].unique()) == series.years
    command = ["aggregate", file, DISTRICTS["path"], "--id", "id", "-o", table, "--quantity"]
    assert CliRunner().invoke(app, [*map(str, command), "cattle"]).exit_code == 0
    sums = pd.read_csv(table)
    assert list(sums) == ["id", "year", "class", "amount"] and set(sums["class"]) == {"cattle"}
    np.testing.assert_allclose(sums.groupby("year")["amount"].sum(), [150] * 4, rtol=1e-6)
    told = CliRunner().invoke(app, [*map(str, command), "cattle", "--year", "2010"]).output
    assert "30 zones, 150 head" in told
    with pytest.raises(gd.InputError, match=r"no quantity 'catle'.*cattle"):
        series.aggregate(DISTRICTS["path"], "id", quantity="catle")


def test_nested_zones_groups_gaps_and_amounts_without_land(tmp_path):
    rows = [
        ("SYN1", "SWHE", 9000),
        ("SYN1A", "SWHE", 2000),
        ("SYN1", "grain", 40000),
        ("SYN2", "SWHE", None),
        ("SYN2", "OLIV", 77),
        ("SYN3", "SWHE", 0),
        ("SYN3", "cherries", 5),
        ("SYN4", "BARL", 100),
        ("SYN4", "SWHE", 100),
        ("SYN4", "grain", 900),
    ]
    rows = pd.DataFrame(rows, columns=["region", "crop", "t"])
    areas = AREAS.assign(
        area_ha=AREAS["area_ha"].mask(AREAS.eval("region == 'SYN2' and crop == 'OLIV'"), 0)
    )
    quantity = production(rows, zones=DISTRICTS, groups={"grain": ["SWHE", "BARL"]})
    result = run({"p": quantity}, totals={"path": areas} | HECTARES)
    found, said = by_region(result, "p"), warnings(result)
    np.testing.assert_allclose(found["SYN1"][["SWHE", "BARL"]], [9000, 31000])
    districts = result.aggregate(DISTRICTS["path"], "id", quantity="p").set_index(["id", "class"])
    assert districts.loc[("SYN1A", "SWHE"), "amount"] == pytest.approx(2000, rel=0.03)
    assert found["SYN2", "SWHE"] > 0 and found["SYN3", "SWHE"] == 0
    assert ("SYN2", "OLIV") not in found
    assert "77 t have no land, and stand only in `quantity_balance`: OLIV in SYN2" in said
    assert np.isnan(districts.loc[("SYN1A", "OLIV"), "amount"]) and "missing for 4 figures" in said
    assert "1 figure off by 700 t: grain in SYN4" in said and "cherries" in said
    balance = result.tables["quantity_balance"].set_index(["zone", "class"])
    assert list(balance.loc[("SYN2", "OLIV"), ["target", "allocated"]]) == [77, 0]
    assert balance.loc[("SYN1A", "SWHE"), "allocated"] == pytest.approx(2000)
    assert balance.loc[("SYN2", "SWHE"), "estimated"] and result.amounts["year"].isna().all()
    result.to_geopackage(tmp_path / "result.gpkg")
    pd.testing.assert_frame_equal(result.amounts, gd.load(tmp_path / "result.gpkg").amounts)


def test_earlier_yields_inform_and_a_wild_one_stays_within_the_range():
    rng = np.random.default_rng(0)
    lasting = 5 * rng.lognormal(0, 0.25, len(FINER))
    then, now = (
        FINER.assign(t=FINER["area_ha"] * lasting * rng.lognormal(0, 0.05, len(FINER)))
        for _ in range(2)
    )
    totals = now.groupby([now["region"].str[:4], "crop"])["t"].sum().reset_index()
    wild = then.assign(t=then["t"] * np.where(then["region"] == "SYN1A", 1000, 1))
    finer = {"zones": DISTRICTS, "year": 2010}
    result = run(
        {
            name: production(
                totals,
                earlier=production(rows.assign(year=2010), **finer),
                validation=production(now, zones=DISTRICTS),
            )
            for name, rows in {"sound": then, "wild": wild}.items()
        },
        earlier={"path": FINER.assign(year=2010)} | HECTARES | finer,
    )
    ours, even = misplaced(result, "sound")
    assert ours < 0.7 * even
    assert f"Misplaced share of sound: {ours:.3f}" in result.summary()
    rows = result.amounts.query("quantity == 'wild'").astype({"class": str})
    zones = pd.MultiIndex.from_arrays([result.units["region"][rows["unit_id"]], rows["class"]])
    usual = by_region(result, "wild") / AREAS.set_index(["region", "crop"])["area_ha"]
    ratio = rows["per_ha"].to_numpy() / usual[zones].to_numpy()
    assert 0.499 < ratio.min() < 0.8 and 1.5 < ratio.max() < 2.001


def test_livestock_follows_a_synthetic_truth_by_kind():
    """Sheep graze higher and cattle lower. Pigs' densities are noise, and teach nothing."""
    over = ["SWHE", "BARL", "MAIZ"]
    regions = {"regions": DISTRICTS, "totals": {"path": FINER} | HECTARES}
    plain = run({}, **regions)
    units, rng = plain.units, np.random.default_rng(1)
    land = plain.shares[over].sum(axis="columns") * units["area_ha"]
    height = (units["elevation"] - units["elevation"].mean()) / units["elevation"].std()
    local = {zone: rng.lognormal(0, 0.1) for zone in units["region"].unique()}
    truth = pd.DataFrame(
        {"sheep": np.exp(0.7 * height), "cattle": np.exp(-0.7 * height), "pigs": 1}
    )
    truth = truth.mul(land * units["region"].map(local), axis="index")
    table = truth.groupby(units["region"]).sum().reset_index()
    result = run({"livestock": {"path": table, "over": over, "unit": "head"}}, **regions)
    found = result.amounts.pivot(index="unit_id", columns="class", values="amount")
    for kind, true in truth.items():
        even = (
            land
            * (true.groupby(units["region"]).sum() / land.groupby(units["region"]).sum())[
                units["region"]
            ].to_numpy()
        )
        ours, simple = ((one - true).abs().sum() / 2 / true.sum() for one in (found[kind], even))
        assert ours < (0.02 if kind == "pigs" else 0.5 * simple)


def test_each_kind_may_have_land_of_its_own():
    table = HERDS.rename(columns={"head": "goats"}).assign(pigs=7)
    result = run({"n": {"path": table, "over": {"goats": "OLIV", "pigs": ["CERE"]}}})
    goats = result.amounts[result.amounts["class"] == "goats"].set_index("unit_id")
    olives = result.shares["OLIV"] * result.units["area_ha"]
    np.testing.assert_allclose(goats["amount"] / goats["per_ha"], olives[goats.index])
    np.testing.assert_allclose(by_region(result, "n")[:, "pigs"], 7)


def test_polygons_without_cover_or_layers_take_amounts():
    cattle = {"path": HERDS, "value": "head", "over": "BARL"}
    bare = dict.fromkeys(["cover", "layers", "points", "prior"])
    result = run({"n": cattle}, units=DISTRICTS, **bare)
    np.testing.assert_allclose(by_region(result, "n"), HERDS["head"])


def test_eurostats_production_is_read_in_the_unit_asked_for(tmp_path):
    file = tmp_path / "apro_cpshr.tsv"
    lines = ["freq,crops,strucpro,geo\\TIME_PERIOD\t2020"]
    for number in range(1, 6):
        for measure, figure in ("AR", 2), ("PR_HU_EU", 10.5 + number), ("YI_HU_EU", 7):
            lines.append(f"A,C1300,{measure},DE1{number}\t{figure} p")
    file.write_text("\n".join(lines))
    regions = gpd.read_file(REGIONS["path"])
    regions = {"path": regions.assign(id=regions["id"].str.replace("SYN", "DE1")), "id": "id"}
    table = {"path": file, "preset": "eurostat"}
    result = run({"p": table | {"unit": "t"}}, regions=regions, totals=table)
    np.testing.assert_allclose(by_region(result, "p"), np.arange(11500, 16000, 1000))
    refused = gd.check(study({"p": table | {"unit": "head"}}, regions=regions, totals=table))
    assert "cannot be given in 'head'" in refused.problems[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"over": ["BRAL"]}, "maps no class 'BRAL'"),
        ({"over": {"goats": "OLIV"}}, "does not say where n lie"),
        ({"value": None, "over": None}, "no figure for a class that the study maps.*`over`"),
        ({"path": HERDS.assign(head=-1)}, "cannot be negative"),
        ({"path": HERDS.assign(unit=["head"] * 4 + ["LSU"])}, "Keep to one unit"),
        ({"path": HERDS.assign(region=list("abcde"))}, "no totals for the regions"),
        ({"over": None}, "give `class`.*or `over`"),
        ({"over": []}, "`over` is empty"),
        ({"earlier": {"path": HERDS, "unit": "LSU"}}, "Give them all in one unit"),
    ],
)
def test_bad_input_is_named(changes, message):
    quantity = {"path": HERDS, "value": "head", "over": "BARL", "unit": "head"} | changes
    with pytest.raises(gd.InputError, match=message):
        raise gd.InputError(*gd.check(study({"n": quantity}), workers=1).problems)
