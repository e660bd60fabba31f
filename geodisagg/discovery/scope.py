"""Choose the regions and the year that the survey, the totals and the cover have in common."""

from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from geodisagg.discovery.folder import EurostatFile, LucasFile
from geodisagg.discovery.geodata import Extent, PolygonFile
from geodisagg.io.presets import read_preset
from geodisagg.totals.eurostat import EurostatPreset
from geodisagg.units import ground

_LEVELS_BY_PREFERENCE = (2, 1, 3, 0)
_STRAY_DENSITY = 0.2
_ENOUGH_FIGURES = 0.5


@dataclass(frozen=True, eq=False)
class Scope:
    """``problems`` are what the user has to settle before the study can run as meant."""

    file: PolygonFile
    id: str
    level: int
    where: str | None
    regions: gpd.GeoSeries
    year: str | None
    problems: list[str]


def choose_scope(
    nuts: list[tuple[PolygonFile, str]],
    surveys: list[LucasFile],
    totals: EurostatFile | None,
    cover: Extent | None,
) -> Scope:
    """Of several NUTS files, take one with level 2 that has the most of the totals' codes."""
    published = set(totals.figures["zone"]) if totals else set()
    file, id, features = max(
        ((file, id, file.read(id)) for file, id in nuts),
        key=lambda one: (
            -_LEVELS_BY_PREFERENCE.index(_level(one[2].index)),
            len(published & set(one[2].index)),
        ),
    )
    level, year = _level(features.index), None
    problems: list[str] = []
    at_level = regions = features.geometry[features.index.str.len() == level + 2]
    if cover:
        inside = cover.part_of(regions)
        regions = _narrowed(regions, inside >= min(0.5, inside.max() or 1), "The cover", problems)
    if surveys:
        surveyed = regions.index.str[:2].isin(_surveyed_countries(regions, surveys))
        regions = _narrowed(regions, surveyed, "The survey", problems)
    if totals:
        figures = _with_map_codes(totals.figures, set(regions.index.str[:2]))
        year = latest_year(figures if len(figures) else totals.figures)
        zones = figures.loc[figures["year"] == year, "zone"]
        published_for = regions.index.str[:2].isin(zones.str[:2])
        regions = _narrowed(regions, published_for, "The table of totals", problems)
    where = _where(features, id, level, at_level.index, regions.index)
    return Scope(file, id, level, where, regions, year, problems)


def latest_year(figures: pd.DataFrame) -> str:
    """The latest year with figures for regions, unless most of them are still to come."""
    regional = figures[figures["zone"].str.len() > 2]
    counts = (regional if len(regional) else figures)["year"].value_counts()
    return counts.index[counts >= _ENOUGH_FIGURES * counts.max()].max()


def _level(codes: pd.Index) -> int:
    return next(level for level in _LEVELS_BY_PREFERENCE if level + 2 in codes.str.len())


def _narrowed(
    regions: gpd.GeoSeries, kept: pd.Series, what: str, problems: list[str]
) -> gpd.GeoSeries:
    if kept.any():
        return regions[kept]
    problems.append(f"{what} does not reach the regions that the other files have in common.")
    return regions


def _surveyed_countries(regions: gpd.GeoSeries, surveys: list[LucasFile]) -> pd.Index:
    """A few points stray over a border that is drawn coarsely, and do not count."""
    counts = pd.Series(0, regions.index)
    for survey in surveys:
        _, region = regions.sindex.query(survey.points.to_crs(regions.crs), predicate="intersects")
        counts += (
            pd.Series(regions.index[region]).value_counts().reindex(counts.index, fill_value=0)
        )
    table = pd.DataFrame({"points": counts, "area": ground.hectares(regions)})
    table = table.groupby(regions.index.str[:2].to_numpy()).sum()
    density = table["points"] / table["area"]
    return table.index[density > _STRAY_DENSITY * density[table["points"].idxmax()]]


def _with_map_codes(figures: pd.DataFrame, countries: set[str]) -> pd.DataFrame:
    """The figures of these countries, under the map's own codes for them."""
    preset = read_preset("eurostat", EurostatPreset)
    codes = {
        zone: code
        for zone in figures["zone"].unique()
        for code in preset.spellings(zone)
        if code[:2] in countries
    }
    figures = figures[figures["zone"].isin(list(codes))]
    return figures.assign(zone=figures["zone"].map(codes).astype(str))


def _where(
    features: gpd.GeoDataFrame, id: str, level: int, at_level: pd.Index, chosen: pd.Index
) -> str | None:
    """By GISCO's own fields where the file has them, and else by the shape of the codes."""
    id, terms = id if id.isidentifier() else f'"{id}"', []
    countries = sorted(set(chosen.str[:2]))
    if len(at_level) < len(features):
        has_levels = "LEVL_CODE" in features and features["LEVL_CODE"].dtype.kind in "if"
        terms.append(f"LEVL_CODE = {level}" if has_levels else f"{id} LIKE '{'_' * (level + 2)}'")
    left_out = at_level[at_level.str[:2].isin(countries)].difference(chosen)
    if len(left_out) > len(chosen):
        return f"{id} IN {_sql_list(chosen)}"
    if len(countries) < at_level.str[:2].nunique():
        country = "CNTR_CODE" if "CNTR_CODE" in features else f"SUBSTR({id}, 1, 2)"
        terms.append(f"{country} IN {_sql_list(pd.Index(countries))}")
    if len(left_out):
        terms.append(f"{id} NOT IN {_sql_list(left_out)}")
    return " AND ".join(terms) or None


def _sql_list(codes: pd.Index) -> str:
    return "(" + ", ".join("'" + code.replace("'", "''") + "'" for code in sorted(codes)) + ")"
