"""Eurostat's real bulk file, on the NUTS 2016 map."""

import re

import pandas as pd
import pytest

import geodisagg as gd
from benchmarks.eurostat import FILE, Country, read_map
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.io.presets import read_preset
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.study import as_study
from geodisagg.totals.nuts import members
from geodisagg.totals.vintages import NutsPreset


@pytest.fixture(scope="module")
def settle(shared_data):
    nuts = read_map(shared_data)
    return lambda code, year: Country(shared_data, nuts, code).settle(year, Notes())


def test_austrias_fruit_is_the_main_area_at_all_levels(settle):
    fruit = settle("AT", 2018).xs("FRUI", level=1)
    assert fruit.loc["AT", "published"] == 14_140
    assert fruit["adjusted"].to_numpy() == pytest.approx(fruit["published"].to_numpy(), rel=0.01)


def test_polands_rye_is_not_moved_by_the_maslin_of_its_regions(settle):
    assert settle("PL", 2016).loc[("PL", "RYEM"), "adjusted"] == 775_090


def test_a_negative_figure_under_an_unused_code_does_not_stop_sweden(settle):
    assert settle("SE", 2012).loc[("SE22", "SWHE"), "adjusted"] > 0


def test_denmarks_regions_are_blamed_together(settle):
    with pytest.raises(gd.ConflictError, match="717,300 ha, against 640,500 ha") as error:
        settle("DK", 2008)
    assert str(error.value).count("\n- ") == 1


def test_italys_old_codes_reach_the_map_and_its_oats_stay(settle):
    totals = settle("IT", 2012)
    assert totals.loc[("ITI1", "OATS"), "published"] == 13_240
    assert totals.loc[("ITH5+ITI3", "OATS"), "published"] == 420 + 1000
    assert totals.loc[("IT", "OATS"), "adjusted"] == pytest.approx(120_010, rel=1e-3)


def test_the_spellings_of_the_same_land_have_the_same_cereals(shared_data):
    file = pd.read_csv(shared_data / FILE, sep="\t", index_col=0, dtype=str)
    file = file[file.index.str.startswith("A,C0000,AR,")].rename(lambda key: key.split(",")[-1])
    cereals = file.apply(lambda cells: cells.str.extract(r"([\d.]+)")[0].astype(float))
    compared = 0
    for spellings in read_preset("nuts", NutsPreset).same_land:
        first, *others = (cereals.reindex(members(one)).sum(skipna=False) for one in spellings)
        for other in others:
            if len(ratios := (first / other)[(first > 0) & (other > 0)]):
                assert ratios.median() == pytest.approx(1, abs=0.1), spellings
                compared += 1
    assert compared > 30


def test_britains_notes_concern_britain_and_fit_on_a_screen(shared_data):
    notes = Notes()
    read_inputs(as_study(shared_data / "britain/official.toml"), SERIAL, notes)
    told = [note.text for note in notes if note.stage in ("statistics", "totals", "reconcile")]
    assert 0 < len(told) <= 8
    assert set(re.findall(r"\b([A-Z]{2})[A-Z]?\d\d?\b", " ".join(told))) <= {"UK"}
