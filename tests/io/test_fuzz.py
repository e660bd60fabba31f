"""Damaged tables and study files end in a result or an InputError, and in nothing else.

For a longer search, set ``FUZZ_ROUNDS`` and ``FUZZ_SEED``.
"""

import io
import os
import random
import zipfile
from contextlib import suppress

import pandas as pd
import pytest

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.study import Study
from geodisagg.survey.points import Points, read_points
from geodisagg.totals.figures import read_figures, years_of
from geodisagg.totals.statistics import Statistics
from tests.conftest import SAMPLE
from tests.totals.test_published_layouts import SIDRA, workbook

ROUNDS, SEED = int(os.environ.get("FUZZ_ROUNDS", 25)), int(os.environ.get("FUZZ_SEED", 0))
TROUBLESOME = (25, 644, 760, 817)  # seeds that a longer search turned up
LONG = {"class": "crop", "value": "value"}
POINTS = {"class": "crop", "x": "x", "y": "y", "crs": "EPSG:4326"}
TOTALS = (
    "region,crop,year,unit,value,se\nA,oats,2020,ha,1.5,0.1\nA,rye,2020,ha,:,\nB,rye,2020,ha,3,1\n"
)
SURVEY = "id,x,y,crop,w,year\n1,9.5,48.1,oats,1,2018\n2,9.6,48.2,rye,2,2018\n"
TABLES = [
    (TOTALS, LONG | {"sd": "se", "year": 2020}),
    (TOTALS, LONG | {"filter": {"unit": "ha"}, "recode": {"oats": "a", "rye": "a"}}),
    ("Area (km2)\nregion;oats;rye\n;km2;km2\nA;1,5;-\nB;2;x\n", {}),
    (SIDRA, {"region": "Cód."}),
    (SURVEY, POINTS | {"weight": "w", "year": 2018}),
    (
        "POINT_ID,TH_LAT,TH_LONG,LC1,LU1\n1,48.1,9.5,B11,U111\n2,48.2,9.6,B13,U111\n",
        {"preset": "lucas"},
    ),
]
SCRAPS = [
    *'",;\t\n\r\0-.#[]{}=\\é\ufeff²٣',
    "",
    "1e999",
    "9" * 400,
    "nan",
    "-1",
    "Total",
    "region",
    "ha",
]
VALUES = ["[]", "{}", '""', "-1", "0", "nan", "inf", "true", "[[1]]", "[{}]", "{a=1}", "2020-01-01"]
VALUES += ['"\\u0000"', '"~nobody-at-all/x"', "9" * 400, f'"{"x" * 5000}"', '["a", 1]', "1e308"]


def damaged(text, draw):
    for _ in range(draw.randint(1, 3)):
        start = draw.randrange(len(text) + 1)
        end = start + draw.choice([0, 0, 1, 3, 12, len(text)])
        text = text[:start] + draw.choice([*SCRAPS, text[start:end] * 2]) + text[end:]
    return text


def with_odd_cells(text, draw):
    rows = [line.replace(";", ",").split(",") for line in text.splitlines()]
    odd = draw.choice([*SCRAPS[14:], None, None, True, 1e308, 0, pd.Timestamp(0), " "])
    column = draw.randrange(len(rows[-1]))
    for row in draw.choice([rows[1:], rows[:1], rows[-1:]]):
        row[column : column + 1] = [odd]
    return rows


def with_damaged_part(book, draw):
    book.save(whole := io.BytesIO())
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        chosen = draw.choice([name for name in old.namelist() if name.startswith("xl/")])
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, damaged(text, draw) if name == chosen else text)
    return content.getvalue()


def source_from(text, path, draw):
    kind, rows = draw.randrange(8), with_odd_cells(text, draw)
    frame = pd.DataFrame(dict(enumerate(row)) for row in rows[1:]).rename(
        columns=dict(enumerate(rows[0]))
    )
    if kind == 0:
        return frame
    if kind == 1:
        workbook(rows, draw.choice(["A1:A2", "A2:B3", "B2:B9", "Z1:Z2"])).save(path)
    elif kind == 2:
        path.write_bytes(with_damaged_part(workbook(rows, "A2:A3"), draw))
    elif kind == 3:
        frame = frame.astype(str).rename(columns=str)
        content = bytearray(frame.loc[:, ~frame.columns.duplicated()].to_parquet())
        content[draw.randrange(len(content))] = draw.randrange(256)
        path.write_bytes(content)
    elif kind == 4:
        frame.to_csv(path, index=False)
    else:
        encoding = draw.choice(["utf-8", "utf-8", "utf-16", "cp1252"])
        path.write_bytes(damaged(text, draw).encode(encoding, "replace"))
    return path


@pytest.mark.parametrize(("text", "keys"), TABLES, ids=range(len(TABLES)))
def test_damaged_tables(tmp_path, text, keys):
    for seed in [*range(SEED, SEED + ROUNDS), *TROUBLESOME]:
        print("seed", seed)
        source = source_from(text, tmp_path / "table", random.Random(f"{seed}{keys}"))
        with suppress(InputError):
            if "x" in keys or "preset" in keys:
                read_points(Points(path=source, **keys), "EPSG:3035", Notes())
            else:
                years_of(settings := Statistics(path=source, **keys))
                areas = read_figures(settings, Notes()).table["area_ha"].dropna()
                assert areas.between(0, float("inf"), inclusive="left").all()


def test_damaged_studies(tmp_path):
    text = (SAMPLE / "study.toml").read_text()
    for seed in range(SEED, SEED + 10 * ROUNDS):
        draw, lines = random.Random(seed), text.splitlines()
        place = draw.randrange(len(lines))
        keys = [
            lines[place].partition("=")[0],
            *Study.model_fields,
            *Statistics.model_fields,
            "model",
        ]
        line = f"{draw.choice([keys[0], draw.choice(keys)])} = {draw.choice(VALUES)}"
        lines[place] = draw.choice([line, line, damaged(lines[place], draw)])
        print("seed", seed, lines[place][:80])
        (tmp_path / "study.toml").write_text("\n".join(lines), encoding="utf-8")
        with suppress(InputError):
            Study.from_file(tmp_path / "study.toml")


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "a = " + "{a=" * 5000,
        "a = " + "9" * 5000,
        "layers." + "a." * 900 + "a=1",
    ],
    ids=["brackets", "braces", "digits", "dots"],
)
def test_absurd_studies_are_refused(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=r"study\.toml"):
        Study.from_file(tmp_path / "study.toml")
