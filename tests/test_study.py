import pytest

import geodisagg as gd

LEAST = 'regions = { path = "r.gpkg", id = "id" }\ncover = { path = "maps/c.tif" }\n'


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "my study.toml").write_text(text, encoding=encoding)
    return gd.Study.from_file(tmp_path / "my study.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file(tmp_path, encoding):
    study = read(tmp_path, LEAST, encoding)
    assert study.cover.path == tmp_path.resolve() / "maps" / "c.tif"
    assert (study.name, study.prior.model, study.reconcile.method) == ("my study", "auto", "auto")


def test_totals_are_one_table_or_several(tmp_path):
    assert len(read(tmp_path, LEAST + '[totals]\npath = "a.csv"').totals) == 1
    assert len(read(tmp_path, LEAST + '[[totals]]\npath = "a.csv"\n' * 2).totals) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[unit]", r"unknown key 'unit'\. Did you mean 'units'\?"),
        ("[units]\ntiles = 5", r"units: unknown key 'tiles'\. Did you mean 'tile'\?"),
        ("[units]\nresolution = -1", r"units\.resolution = -1: .*greater than 0"),
        ('[units]\ncrs = "EPSG:0"', "not a known CRS"),
        ('[prior]\nmodel = "kempe"', "'kempe'.*'kempen'"),
        ('[prior]\nmodel = "kempen"\nbandwith = 1', "Did you mean 'bandwidth'"),
        ('[reconcile]\nmethod = "share"', r"reconcile\.method = 'share'"),
        ('[layers.z]\npath = "z.tif"\nbreaks = [2, 1]', r"layers\.z\.breaks.*must ascend"),
        ("[layers.z]\nbreaks = [1]", "either `path` or `slope_of`"),
        ('[[totals]]\npath = "a.csv"\n[[totals]]\nunit = "ha"', r"totals\[2\]\.path is missing"),
        ('[points]\npath = "C:\\data"', "not valid TOML.*single quotes"),
    ],
)
def test_a_fault_names_the_file_and_the_key(tmp_path, text, message):
    with pytest.raises(gd.InputError, match=f"my study.toml.*{message}"):
        read(tmp_path, LEAST + text)


def test_all_faults_are_listed_at_once():
    with pytest.raises(gd.InputError) as raised:
        gd.Study(regions={"path": "r.gpkg"}, units={"tile": "wide"})
    assert len(str(raised.value).splitlines()) == 3
