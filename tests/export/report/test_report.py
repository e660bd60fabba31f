import json
import re
import subprocess
from dataclasses import replace
from html import unescape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geodisagg as gd
from geodisagg.core.notes import Note, Notes
from geodisagg.errors import OutputError
from geodisagg.export.report import page as report
from tests.export.results import make_result, make_series, with_amounts
from tests.needs import CHROMIUM_FLAGS, find_chromium, require

MARKUP = "<blink a='1'>\"{{ 7 * 7 }}\" & $\\x$ blé 稲"
# The report runs no scripts, so a page beside it measures it in a frame as narrow as a phone.
FRAME = """<iframe src="report.html" width="360" height="700"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document;
  document.querySelector("pre").textContent = JSON.stringify({
    images: [...page.images].map(image => image.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    title: page.querySelector("h1").innerText,
    ruled: frames[0].getComputedStyle(page.querySelector("#maps h2")).borderTopStyle,
  });
};
</script>"""


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.attributes, self.texts = source, set(), [], []
        self.feed(source)
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)

    def values(self, *names):
        return [value for name, value in self.attributes if name in names]


def report_of(result, folder):
    result.to_report(folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("report")


@pytest.fixture(scope="module")
def page(sample_result, folder):
    return report_of(sample_result, folder)


def test_the_report_refers_to_nothing_outside_itself(page):
    assert all(source.startswith("data:image/") for source in page.values("src", "srcset"))
    assert set(page.values("href")) <= {f"#{name}" for name in page.values("id")}
    assert not page.tags & {"script", "link", "iframe", "object", "embed"}
    assert not re.search(r"url\(|@import|https?:", page.source)
    assert len(page.source.encode()) < 3e6


def test_minor_crops_have_one_entry_however_many_each_curve_has(sample_result, tmp_path):
    curves = sample_result.tables["curves"].copy()
    crops = curves.filter(like="share_").columns.drop("share_OTHER")
    curves[crops] = 0.05
    for count, layer in enumerate(curves["layer"].unique(), 2):
        curves.loc[curves["layer"] == layer, crops[:count]] = 0.001
    result = replace(sample_result, tables=sample_result.tables | {"curves": curves})
    assert report_of(result, tmp_path).text.casefold().count("minor crops") == 1


def test_the_report_gives_the_results_figures(page, sample_result):
    olives = (sample_result.shares["OLIV"] * sample_result.units["area_ha"]).sum()
    assert f"Olives OLIV {olives:,.0f}" in page.text
    scores = sample_result.tables["scores"].set_index("class").loc["OLIV"]
    assert (
        f"Olives {scores.observed_ha:,.0f} {scores.misplaced:.1%} {scores.misplaced_by_area:.1%}"
    ) in page.text
    expected = [*sample_result.checksums.values(), *sample_result.tables["effects"]["effect"]]
    expected += [note.text for note in sample_result.notes]
    assert [text for text in expected if text not in page.text] == []
    assert "Stacked shares of the crops against slope" in page.values("alt")


def test_chromium_shows_every_picture_and_fits_a_phone(page, folder, tmp_path):
    require("browser")
    (folder / "frame.html").write_text(FRAME)
    flags = [*CHROMIUM_FLAGS, f"--user-data-dir={tmp_path}", "--allow-file-access-from-files"]
    command = [find_chromium(), *flags, "--dump-dom", (folder / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(unescape(re.search("<pre>(.*)</pre>", shown)[1]))
    assert len(seen["images"]) == len(page.values("src")) > 15
    assert min(seen["images"]) > 300
    assert (seen["title"], seen["overflow"], seen["ruled"]) == ("Synthetic sample", 0, "solid")


def test_warnings_come_first_and_users_text_stays_text(tmp_path):
    result = replace(
        make_result([MARKUP, "=1+1", "OTHER"]),
        name=f"name {MARKUP}",
        notes=Notes([Note("info", "units", f"info {MARKUP}"), Note("warning", "x", f"! {MARKUP}")]),
        settings={f"key {MARKUP}": [{"path": MARKUP}]},
    )
    result.points["dropped"] = [None, f"reason {MARKUP}"]
    page, notebook = report_of(result, tmp_path), Page(result._repr_html_())
    for shown in page, notebook:
        assert "blink" not in shown.tags
        assert all(f"{start} {MARKUP}" in shown.text for start in ("name", "!", "Land of"))
    assert all(f"{start} {MARKUP}" in page.text for start in ("info", "key", "reason"))
    assert f"Map of the share of Land of {MARKUP}" in page.values("alt")
    assert page.text.index(f"! {MARKUP}") < page.text.index("units on 1,600 ha")


def test_unmet_totals_come_first_and_then_the_largest_changes():
    result = make_result()
    result.units[["prior_SWHE", "prior_OLIV"]] = 0.1, 0.5
    result.balance = pd.DataFrame(
        [
            ("01", "SWHE", 130, 130.01),
            ("north", "SWHE", 900, 900),
            ("01", "OLIV", 100, 100),
            ("NA", "OLIV", 200, 190),
        ],
        columns=["zone", "class", "target_ha", "allocated_ha"],
    )
    table = report.totals(result)
    assert list(table.index) == [3, 2, 0, 1]
    np.testing.assert_allclose(table["prior_ha"], [200, 600, 120, np.nan])
    assert ("3", "of 4 totals met exactly") in report.headlines(result, report.class_areas(result))


def test_a_bare_result_with_many_classes(tmp_path):
    result = make_result([*(f"crop {number}" for number in range(499)), "OTHER"], side=6)
    result.units = pd.DataFrame(result.units.drop(columns="geometry"))
    result.points = result.points.iloc[:0].assign(dropped=None)
    result.balance, result.validation = result.balance.iloc[:0], result.validation.iloc[:0]
    page = report_of(result, tmp_path)
    for words in "has no totals", "has not been checked", "and 16 more", "470 more":
        assert words in page.text
    assert not re.search(r"\bnan\b", page.text)
    assert len(result._repr_html_()) < 10_000


def test_the_bandwidths_and_fits_of_the_local_logits(sample_copy):
    study = sample_copy / "study.toml"
    study.write_text(study.read_text() + '\n[prior]\nmodel = "kempen"\n')
    result = gd.run(study, workers=1)
    page = report_of(result, sample_copy)
    for row in result.tables["bandwidths"].itertuples():
        assert f"{row.cover} {row.criterion} {row.bandwidth_m / 1000:,.1f}" in page.text
    assert report.fits(result)["fits"].sum() == len(result.tables["fits"])


def test_a_failed_write_keeps_the_earlier_report(tmp_path, monkeypatch):
    def fill_the_disk(path, text, **options):
        path.write_bytes(text[:9].encode())
        raise OSError(28, "No space left on device")

    result, path = make_result(), tmp_path / "report.html"
    result.points["dropped"] = None
    path.write_text("earlier")
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OutputError, match="No space"):
        result.to_report(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("value", "form", "text"),
    [(-1234.6, "+,.0f", "−1,235"), (-1e-9, "+.0%", "0%"), (np.nan, ".1%", "–")],
)
def test_numbers(value, form, text):
    assert report.number(value, form) == text


def test_each_of_several_files_stands_beside_its_checksum():
    result = replace(
        make_result(),
        settings={"points": {"path": ["a.csv", "b.csv"]}},
        checksums={"points.path.1": "aa", "points.path.2": "bb"},
    )
    rows = report.inputs(result.settings, result.checksums)
    assert [row[1:] for row in rows] == [("a.csv", "aa"), ("b.csv", "bb")]


def test_a_series_shows_change_yields_and_validation_by_year(tmp_path):
    series = make_series()
    series.balance.loc[4, ["estimated", "allocated_ha"]] = True, 1234
    page = report_of(series, tmp_path)
    # Two years on, 6 units have gained 25 ha of wheat and 6 have lost as much, of 550 ha.
    assert "Land of SWHE 550 550 550 0% 27.3%" in page.text
    assert "Land of SWHE 3.50 3.75 4.20 2,310" in page.text
    assert "0.5 0.55 0.6 240" in page.text and "| <b>" in page.text
    assert "Hectares 2015 1 0.0% 25.0% Hectares 2016 1 40.0% 25.0% Hectares in 2016" in page.text
    assert "Year Estimate 01 Land of OLIV hectares other years 2016 1,234" in page.text
    pictures = " ".join(page.values("alt"))
    assert "change of Land of SWHE" in pictures and "per hectare of Land of SWHE" in pictures


def test_unknown_amounts_are_not_shown_as_zero(tmp_path):
    result = with_amounts(make_result())
    result.year_amounts.loc[:3, ["amount", "per_ha"]] = np.nan
    result.year_amounts.loc[16:, ["amount", "per_ha"]] = np.nan
    text = report_of(result, tmp_path).text
    assert (
        "Land of SWHE 3.50 1,400" in text and "head" not in text.split("Yields and densities")[-1]
    )


def test_one_year_shows_yields_but_no_change(tmp_path, page):
    text = report_of(with_amounts(make_result()), tmp_path).text
    assert "Land of SWHE 3.50 1,925" in text and "Moved" not in text
    assert "Yields" not in page.text and "Estimated rather" not in page.text
