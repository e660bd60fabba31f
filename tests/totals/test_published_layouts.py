"""Synthetic figures in the layouts of statistical offices: units, legends and merged cells."""

import unicodedata

import openpyxl
import pytest

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.totals.figures import read_figures
from geodisagg.totals.statistics import Statistics, read_statistics

ACRE = 4840 * 0.9144**2 / 1e4
LONG = {"class": "crop", "value": "value"}
SIDRA = """"Tabela 5457 - Área plantada, quantidade produzida e rendimento médio"
"Variável - Área plantada (Mil hectares)"
"Cód.";"Município";"Ano x Produto das lavouras"
"Cód.";"Município";"2020"
"Cód.";"Município";"Milho (em grão)";"Soja (em grão)"
"1200401";"Rio Branco (AC)";"12";"-"
"1200013";"Acrelândia (AC)";"X";"3"
"Fonte: IBGE - Produção Agrícola Municipal"

"Notas"
"1 - Uma nota, com vírgulas; em duas linhas:
a primeira, a segunda; e mais, e mais, e mais."

"Legenda"
"Símbolo";"Significado"
"-";"Nada.
Ex: sem milho, sem soja; nada."
"0";"Arredondado."
"X";"Sigilo."
"...";"Indisponível."
"A a Z
(exceto X)";"Faixa."
"""


@pytest.fixture
def read(tmp_path):
    def hectares(content, notes=None, **keys):
        path = tmp_path / "totals.csv"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        else:
            content.save(path := tmp_path / "totals.xlsx")
        table = read_statistics(Statistics(path=path, **keys), Notes() if notes is None else notes)
        return table.dropna().set_index(["zone", "class"])["area_ha"].to_dict()

    return hectares


def workbook(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    return book


@pytest.mark.parametrize(
    ("heading", "hectares"),
    [
        ("acres", ACRE),
        ("Area (1000 ha)", 1000),
        ("Area ('000 ha)", 1000),
        ("area_km2", 100),
        ("plantedAcres", ACRE),
        ("Planted, 1,000 acres", 1000 * ACRE),
        ("Acres (thousands)", 1000 * ACRE),
        ("Anbaufläche in Tsd. ha", 1000),
        ("FLC004__Flaeche__qkm", 100),
        ("Superficie (miles de hectáreas)", 1000),
        ("Area 2020 ha", 1),
        ("Area (10,000 ha)", 1e4),
        ("Area (10³ ha)", 1000),
        ("Area in thousands", 1000),
        ("harvested", 1),
    ],
)
def test_a_heading_states_the_unit(read, heading, hectares):
    found = read(f"region;crop;{heading}\nA;oats;2\n", class_="crop", value=heading)
    assert found == {("A", "oats"): pytest.approx(2 * hectares)}


@pytest.mark.parametrize(
    ("content", "keys", "hectares"),
    [
        ("region,crop,unit_desc,value\nA,oats,ACRES,2\nB,oats,ACRES, (D)\n", LONG, ACRE),
        ("region,crop,Data Item,Value\nA,oats,OATS - ACRES PLANTED,2\n", LONG, ACRE),
        ("region,crop,Element,Unit,Value\nA,oats,Area harvested,1000 ha,2\n", LONG, 1000),
        ("region;crop;value;value_unit\nA;oats;2;1000 ha\n", LONG, 1000),
        ("region;crop;value;Unidade de Medida\nA;oats;2;Quilômetros quadrados\n", LONG, 100),
        ("region,crop,value,anything\nA,oats,2,acres\n", LONG, ACRE),
        ("region,crop,value,UOM,SCALAR_ID\nA,oats,2,Acres,3\n", LONG, 1000 * ACRE),
        ("region,crop,value,UF,state\nA,oats,2,AC,Acre\n", LONG, 1),
        ("Anbaufläche (1000 ha)\nregion;oats\nA;2\n", {}, 1000),
        ("region;oats\nA;2\n\nUnit: 1000 ha\n", {}, 1000),
        ("Holdings (number) and area\nregion;oats\nA;2\n", {}, 1),
        ("Area (thousands)\nregion;oats;unit\nA;2;acres\n", {}, 1000 * ACRE),
        ("Unit: acres\nregion;oats\nA;2\n", {}, ACRE),
        ("Farms of 1000 ha\nRio Branco (AC)\nregion;oats\nA;2\n", {}, 1),
        ("region;oats\n;1000 ha\nA;2\n", {}, 1000),
        (
            "region;oats (km²);oats (t)\nA;2;9\n",
            {"recode": {"oats (km²)": "oats"}, "skip": "oats (t)"},
            100,
        ),
        ("region,oats,unit\nA,2,1000 ha\n", {"unit": "kha"}, 1000),
    ],
)
def test_a_column_title_or_row_states_the_unit(read, content, keys, hectares):
    assert read(content, **keys) == {("A", "oats"): pytest.approx(2 * hectares)}


def test_each_row_has_its_own_unit_and_the_note_says_so(read):
    found = read("region,oats,unit\nA,2,ha\nB,2,km2\n", notes := Notes())
    assert list(found.values()) == [2, 200]
    assert "'km2' (100 ha each)" in notes[0].text


def test_an_unknown_unit_is_a_warning(read):
    read("region,oats,unit\nA,2,feddan\n", notes := Notes())
    assert [note.level for note in notes if "feddan" in note.text] == ["warning"]


def test_rounding_follows_the_stated_unit(tmp_path):
    (path := tmp_path / "t.csv").write_text("region,oats,unit\nA,2.5,1000 ha\n")
    assert read_figures(Statistics(path=path), Notes()).step_ha == 100


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (
            "region,crop,acres\nA,oats,2\n",
            LONG | {"value": "acres", "unit": "ha"},
            "`unit` is 'ha'",
        ),
        ("region,crop,acres,unit\nA,oats,2,ha\n", LONG | {"value": "acres"}, "also says 'ha'"),
        ("region,crop,value,unit_desc\nA,oats,2,BU / ACRE\n", LONG, "no area"),
        ("region,crop,yield_t_ha\nA,oats,2\n", LONG | {"value": "yield_t_ha"}, "no area"),
        ("region,crop,value,Data Item\nA,oats,2,OATS MEASURED IN BU\n", LONG, "no area"),
        ("Variável - Quantidade produzida (Toneladas)\nregion;oats\nA;2\n", {}, "no area"),
        ("region,oats_tonnes\nA,2\n", {}, "no area"),
        ("Area in thousands\nregion;oats\nA;2\n", {"unit": "acres"}, "'1000 acres'"),
        ("region,oats (acres),rye\nA,2,3\n", {}, "rye has no unit"),
        ("region,crop,value\nA,oats,2\nSource: x\nB,oats,3\n", LONG, "line 3 has 1 cells"),
        (SIDRA + '"1";"Outro";"5";"6"\n', {"region": "Cód."}, "line 8 has 1 cells"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


SIDRA_HECTARES = {
    ("1200013", "Soja (em grão)"): 3000,
    ("1200401", "Milho (em grão)"): 12000,
    ("1200401", "Soja (em grão)"): 0,
}


@pytest.mark.parametrize("delimiter", ";,\t")
def test_sidra_text(read, delimiter):
    content = SIDRA.replace('";"', f'"{delimiter}"')
    assert read(content, notes := Notes(), region="Cód.") == SIDRA_HECTARES
    assert "footer from line 8" in notes[0].text


def test_sidra_workbook(read):
    rows = [
        ["Variável - Área plantada (Mil hectares)"],
        ["Cód.", "Município", "Ano x Produto das lavouras"],
        [None, None, "2020"],
        [None, None, "Milho (em grão)", "Soja (em grão)"],
        [1200401, "Rio Branco (AC)", 12, "-"],
        [1200013, "Acrelândia (AC)", "X", 3],
        ["Fonte: IBGE - Produção Agrícola Municipal"],
    ]
    book = workbook(rows, "A1:D1", "A2:A4", "B2:B4", "C2:D2", "C3:D3")
    assert read(book, region="Cód.") == SIDRA_HECTARES


@pytest.mark.parametrize("table", ["region;crop;value\nA;oats;2\n", "region;oats\nA;2\n"])
@pytest.mark.parametrize(
    "legend",
    ["\n-;nil\nX;withheld\n", "Legend\nSymbol;Meaning\n0;rounded to zero\np;provisional\n"],
)
def test_a_legend_below_the_table(read, table, legend):
    assert read(table + legend, **(LONG if "crop" in table else {})) == {("A", "oats"): 2}


def test_merged_cells_repeat_a_label_and_never_a_figure(read):
    rows = [["region", "year", "crop", "value"], [7, 2020, "oats", 1], [None, None, "rye", 2]]
    rows += [["B", None, "oats", 3], [None, None, "rye", None]]
    found = read(workbook(rows, "A2:A3", "A4:A5", "B2:B5", "D4:D5"), year=2020, **LONG)
    assert found == {("7", "oats"): 1, ("7", "rye"): 2, ("B", "oats"): 3}
    with pytest.raises(InputError, match="line 5: the zone is blank"):
        read(workbook(rows, "A2:A3"), **LONG)


def test_a_heading_merged_over_the_crops_states_their_unit(read):
    rows = [["region", "Area (km2)"], [None, "oats", "rye"], ["A", 1, 2]]
    assert read(workbook(rows, "A1:A2", "B1:C1")) == {("A", "oats"): 100, ("A", "rye"): 200}


@pytest.mark.parametrize(("in_file", "in_study"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_accents_match_however_they_are_stored(read, in_file, in_study):
    content = "région,crop,type,value\nÎle,blé,été,2\nÎle,maïs,été,3\nÎle,blé,hiver,4\n"
    region, summer, wheat, maize, grain = unicodedata.normalize(
        in_study, "région été blé maïs céréale"
    ).split()
    keys = {"region": region, "filter": {"type": summer}, "recode": {wheat: grain}, "skip": maize}
    assert read(unicodedata.normalize(in_file, content), **keys, **LONG) == {("Île", "céréale"): 2}
