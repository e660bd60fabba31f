"""The studies of the accuracy benchmark, as the tables of a study file."""

import tomllib
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

import geodisagg as gd

SAMPLE = Path(__file__).parents[1] / "sample_data" / "study.toml"
JRC_CROPS = {
    "Soft wheat": "SWHE",
    "Durum wheat": "DWHE",
    "Total barley": "BARL",
    "Grain maize": "MAIZ",
    "Sugar beet": "SUGB",
    "Sunflower": "SUNF",
}


def as_written(tables):
    return [tables]


def without_points(tables):
    return [tables | {"points": None}]


def resurveyed(spacing, shifts, tables):
    """The study's own 4 km grid of points, thinned or filled in, on the classified true map."""
    first = pd.read_csv("points.csv").iloc[0]
    legend = pd.read_csv("true_land_use_legend.csv", index_col="code")["land_use"]
    with rasterio.open("true_land_use_2020.tif") as file:
        step, truth = round(spacing / file.res[0]), file.read(1)
        for east, north in shifts:
            top, left = np.mod(file.index(first["x"] + east, first["y"] + north), step)
            codes = truth[top::step, left::step]
            row, column = np.nonzero(np.isin(codes, legend.index))
            x, y = file.xy(top + row * step, left + column * step)
            points = pd.DataFrame({"x": x, "y": y, "land_use": legend[codes[row, column]].array})
            yield tables | {"points": tables["points"] | {"path": points}}


def moved_to(countries, tables):
    """The study of France and Spain in other countries: NUTS 2 sums of the JRC's NUTS 3 figures.

    As there, an absent row is taken as zero.
    """
    table = pd.read_csv("../as_published/AllCrops2020.csv").query("VARIABLE == 'Area'")
    table = table[table["REGION"].str.fullmatch(f"({'|'.join(countries)})...")]
    crop = table["CROP_NAME"].map(JRC_CROPS).rename("crop")
    fine = table.groupby([table["REGION"].rename("region"), crop])["VALUE"].sum()
    fine = fine.unstack(fill_value=0).stack().rename("area_ha").reset_index()
    coarse = fine.groupby([fine["region"].str[:4], "crop"])["area_ha"].sum().reset_index()
    where = f"NUTS_ID IN {tuple(coarse['region'].unique())}"
    changes = {
        "regions": {"where": where},
        "totals": {"path": coarse},
        "validation": {"path": fine},
    }
    return [tables | {name: tables[name] | keys for name, keys in changes.items()}]


@dataclass(frozen=True)
class Case:
    """A study file in the reference data, and its variants, whose scores are averaged."""

    file: str | Path
    variants: Callable = as_written

    def studies(self, data, changes):
        """The variants with some tables replaced. A table that is None is left out."""
        path = data / self.file
        with chdir(path.parent):
            variants = self.variants(tomllib.loads(path.read_text(encoding="utf-8")))
            return [
                gd.Study(**{name: table for name, table in (tables | changes).items() if table})
                for tables in variants
            ]


NUSA_TENGGARA, FRANCE_SPAIN = "nusa_tenggara/study.toml", "france_spain/study.toml"
QUARTERS = [(0, 0), (0, 4000), (4000, 0), (4000, 4000)]
STUDIES = {
    "france_spain": Case(FRANCE_SPAIN),
    "central_europe": Case(FRANCE_SPAIN, partial(moved_to, ["CZ", "HU", "RO"])),
    "nordic": Case(FRANCE_SPAIN, partial(moved_to, ["DK", "FI", "SE"])),
    "italy-no-points": Case("italy/study.toml", without_points),
    "nusa_tenggara-no-points": Case(NUSA_TENGGARA, without_points),
    "synthetic-no-points": Case(SAMPLE, without_points),
    "italy": Case("italy/study.toml"),
    "nusa_tenggara": Case(NUSA_TENGGARA),
    "nusa_tenggara-quarter": Case(NUSA_TENGGARA, partial(resurveyed, 8000, QUARTERS)),
    "nusa_tenggara-fourfold": Case(NUSA_TENGGARA, partial(resurveyed, 2000, [(0, 0)])),
    "synthetic": Case(SAMPLE),
    "italy-update": Case("italy/update.toml"),
    "brazil": Case("brazil/study.toml"),
}
