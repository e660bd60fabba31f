"""Turn Eurostat's crop statistics into the figures of a study's classes and zones."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER, describe
from geodisagg.errors import InputError, listing
from geodisagg.io.presets import read_preset
from geodisagg.io.tables import Table
from geodisagg.totals import nuts, vintages
from geodisagg.totals.area_units import checked_unit, hectares_in
from geodisagg.totals.crosswalk import Crosswalk, Translated, translate
from geodisagg.totals.eurostat_file import DIMENSIONS, Download, open_download
from geodisagg.totals.recoding import report_absent
from geodisagg.totals.statistics import Statistics, check_figures, choose_year, filtered_lines

_STAGE = "statistics"
_CODE = r"[A-Z][A-Z0-9_-]*"
_SAME = 0.01  # two measures that differ by no more, in any zone of a country, are one measure there
_FLAG_MEANINGS = {
    "e": "estimated",
    "p": "provisional",
    "f": "forecast",
    "u": "of low reliability",
    "d": "differently defined",
    "c": "confidential",
}


class EurostatPreset(Crosswalk):
    """What ``layers/eurostat.toml`` holds."""

    unit: str = "1000 ha"
    measures: list[str] = Field(min_length=1)
    production_measures: list[str] = Field(default_factory=list)
    production_units: dict[str, float] = Field(default_factory=dict)
    aggregates: re.Pattern[str] = re.compile("")
    countries: list[list[str]] = Field(
        default_factory=lambda: list(map(list, nuts.COUNTRIES.items()))
    )

    _is_an_area = field_validator("unit")(checked_unit)

    def spellings(self, zone: str) -> list[str]:
        """The zone's code under each code of its country."""
        codes = next((codes for codes in self.countries if zone[:2] in codes), [zone[:2]])
        return [code + zone[2:] for code in codes]


class _Scope(NamedTuple):
    """The lines of a download that concern a study, and how its map spells their zones."""

    lines: pd.Index
    crops: list[str]  # of all countries, so that a class means the same in every study
    spelling: dict[str, str]
    mapped: vintages.MapCodes | None


def read_eurostat(
    settings: Statistics,
    preset: EurostatPreset,
    notes: Notes,
    regions: Collection[str] = (),
    zones: Collection[str] = (),
) -> tuple[pd.DataFrame, dict[str, tuple[str, ...]]]:
    """The table that `read_statistics` would give, and the groups among its classes.

    `regions` and `zones` are the codes on the map. Only their countries are read.
    The table also has ``stand_in``, for figures that were not published for their class.
    """
    download = open_download(settings)
    download.file.report(notes, _STAGE)
    source = download.file.name
    size, what = size_of_figures(settings, preset), "area" if settings.holds_areas else "harvest"
    if not settings.holds_areas:
        preset = preset.model_copy(update={"measures": preset.production_measures})
    lines = download.cells.index
    if settings.filter:
        lines = filtered_lines(Table(source, download.cells.astype(object)), settings.filter)
    if not (years := download.years(lines)):
        raise InputError(f"{source} holds no figures. Download it again.")
    year = choose_year(years, settings.year, source)
    scope = _scope(download, lines, preset, regions, zones, what, notes)
    rows, table = _rows(download.of_year(year, scope.lines), scope, settings, source)

    recode = {code.upper(): class_ for code, class_ in settings.recode.items()}
    report_absent([*recode, *settings.skip], scope.crops, source, notes)
    skip = [code.upper() for code in settings.skip]
    recode |= {code: OTHER for code in skip if code in preset.class_of_codes({})}
    crops = [code for code in scope.crops if code not in skip]

    def areas_of(rows: pd.DataFrame, notes: Notes) -> Translated:
        chosen = one_measure(rows[rows["class"].isin(crops)], preset.measures, preset)
        _report_flags(chosen, source, what, notes)
        published = chosen.pivot(index="zone", columns="class", values="value")
        published = published.reindex(columns=crops) * size
        return _by_class(published, preset, recode, scope.mapped, source, notes)

    sound = _without_faults(rows, table, lambda rows: _concerning(areas_of(rows, Notes()), scope))
    areas, stand_ins, groups = areas_of(sound, notes)
    if areas.isna().all(axis=None):
        if sound["value"].isna().all():
            countries = listing(sorted({zone[:2] for zone in scope.spelling.values()}))
            raise InputError(f"{source} has no figure for {countries} in {year}. Try another year.")
        raise InputError(
            f"{source} gives no {what} for any class in {year}. Its crop codes with a figure are "
            f"{listing(sorted(set(sound.dropna(subset='value')['class'])))}. "
            "Give them classes in `recode`, or download others."
        )
    long = areas.round(6).rename_axis(index="zone").reset_index()
    long = long.melt("zone", var_name="class", value_name="area_ha")
    long = long.assign(sd_ha=0.0, stand_in=stand_ins.to_numpy().ravel(order="F"))
    long = long[long["area_ha"].notna() | ~long["class"].isin(list(groups))]
    return long.sort_values(["zone", "class"], ignore_index=True), groups


def size_of_figures(settings: Statistics, preset: EurostatPreset) -> float:
    """What a published one is: in hectares, or for production in the table's `unit`."""
    source, unit = describe(settings.path), settings.unit
    if settings.holds_areas:
        if hectares_in(unit) not in (1, hectares_in(preset.unit)):
            raise InputError(f"{source} is in {preset.unit}, not {unit}. Remove `unit`.")
        return hectares_in(preset.unit) or 1.0
    if unit not in preset.production_units:
        known = listing(preset.production_units, 20) or "the preset's `production_units`"
        raise InputError(
            f"{source}: production cannot be given in '{unit}'. Set `unit` to one of: {known}."
        )
    return preset.production_units[unit]


def eurostat_years(settings: Statistics) -> list[str]:
    """The years for which a download holds figures."""
    download = open_download(settings)
    lines = download.cells.index
    return sorted(
        year
        for year in download.years(lines)
        if download.of_year(year, lines)["value"].str.contains(r"\d", na=False).any()
    )


def one_measure(rows: pd.DataFrame, measures: Sequence[str], codes: Crosswalk) -> pd.DataFrame:
    """One row for each zone and code, all in one measure throughout a country.

    That is the first of `measures`, unless another has figures for more zones. A mere parent of
    classes takes the last instead, since its parts have no other. Another measure fills gaps
    only if the two agree wherever both are known.
    """
    rank = rows["measure"].map({measure: rank for rank, measure in enumerate(measures)})
    parents = codes.parts.keys() - codes.class_of_codes({}).keys()
    rows = rows.assign(
        country=rows["zone"].str[:2],
        rank=rank.where(~rows["class"].isin(parents), -rank),
        grown=rows["value"] > 0,
        known=rows["value"].notna(),
    )
    series = ["country", "class", "measure"]
    rows[["grown", "known"]] = rows.groupby(series)[["grown", "known"]].transform("sum")
    rows = rows.assign(known=rows["known"] > 0)
    rows = rows.sort_values(["grown", "known", "rank"], ascending=[False, False, True])
    chosen = rows["measure"] == rows.groupby(series[:2])["measure"].transform("first")
    beside = rows["value"].where(chosen).groupby([rows["zone"], rows["class"]]).transform("max")
    agrees = ((rows["value"] - beside).abs() <= _SAME * beside).astype(float)
    agrees = agrees.where(rows["value"] + beside > 0)
    same = agrees.groupby([rows[key] for key in series]).transform("min") == 1
    rows = rows.assign(value=rows["value"].where(chosen | same))
    return rows.sort_values("value", key=pd.isna, kind="stable").drop_duplicates(["zone", "class"])


def _scope(
    download: Download,
    lines: pd.Index,
    preset: EurostatPreset,
    regions: Collection[str],
    zones: Collection[str],
    what: str,
    notes: Notes,
) -> _Scope:
    source, cells = download.file.name, download.cells.loc[lines, list(DIMENSIONS)]
    published = sorted(cells["geo"].unique())
    regions_are_nuts = len(regions) and all(map(nuts.is_code, regions))
    spelling, mapped = {zone: zone for zone in published}, None
    for codes in (zones, regions):  # the regions have the last word, if they are NUTS too
        countries = {code[:2] for code in codes if nuts.is_code(code)}
        ours = [
            zone for zone in published if {one[:2] for one in preset.spellings(zone)} & countries
        ]
        if ours and mapped is None:
            spelling = {zone: _as_on_map(zone, preset, countries, published) for zone in published}
            mapped = vintages.MapCodes([code for code in (*zones, *regions) if nuts.is_code(code)])
        if ours:
            spelling = {zone: spelling[zone] for zone in ours if zone in spelling}
    _check_codes(cells[cells["geo"].isin(list(spelling))], ["geo"], source)
    if mapped is None and regions_are_nuts and not len(zones):
        own = listing(sorted({code[:2] for code in regions}))
        held = listing(sorted({zone[:2] for zone in published}))
        raise InputError(f"{source} has no figure for {own} in any year, only for {held}.")
    areas = cells[cells["strucpro"].isin(preset.measures)]
    if areas.empty:
        _check_codes(cells, ["strucpro"], source)
        raise InputError(
            f"{source} holds no {what}s, only {listing(cells['strucpro'].unique())}. "
            f"Download it with one of: {listing(preset.measures)}."
        )
    places = {zone: own for zone, own in spelling.items() if not preset.aggregates.fullmatch(zone)}
    if not places:
        raise InputError(
            f"{source} has no figure for a region, only for {listing(spelling)}. "
            "Download it with the regions."
        )
    if mapped is None and (skipped := [zone for zone in spelling if zone not in places]):
        notes.info(_STAGE, f"{source}: skipped zones that are no region: {listing(skipped)}.")
    if respelt := [f"{zone} as {own}" for zone, own in places.items() if zone != own]:
        notes.info(_STAGE, f"{source}: to match the map, read {listing(respelt, 3)}.")
    own_areas = areas[areas["geo"].isin(list(places))]
    _check_codes(own_areas, ["crops"], source)
    crops = sorted(code for code in areas["crops"].unique() if re.fullmatch(_CODE, code))
    places = {zone: vintages.joined(own) for zone, own in places.items()}
    return _Scope(own_areas.index, crops, places, mapped)


def _as_on_map(zone: str, preset: EurostatPreset, countries: set[str], taken: list[str]) -> str:
    """The other spelling of a zone whose country the map knows only by that."""
    others = (one for one in preset.spellings(zone) if one[:2] in countries and one not in taken)
    return zone if zone[:2] in countries else next(others, zone)


def _check_codes(cells: pd.DataFrame, columns: list[str], source: str) -> None:
    for column in columns:
        odd = [text for text in cells[column].unique() if not re.fullmatch(_CODE, text)]
        if len(labels := cells.loc[cells[column].isin(odd), column]):
            raise InputError(
                f"{source}, line {labels.index[0]}: '{labels.iloc[0]}' under {column} is not a "
                "code. Download the table with codes, or with both codes and labels."
            )


def _rows(
    cells: pd.DataFrame, scope: _Scope, settings: Statistics, source: str
) -> tuple[pd.DataFrame, Table]:
    """The rows by line, and their cells. A value that is no number is minus infinity."""
    texts = cells["value"]
    resaved = texts.str.contains(",").any()  # Eurostat itself writes decimal points.
    decimal = settings.decimal or (None if resaved else ".")
    unreadable = set(texts[~texts.fillna(":").str.fullmatch(r":|-?\d*[.,]?\d+")])
    for text in list(unreadable):
        with suppress(InputError):
            Table(source, pd.DataFrame({"value": [text]}), decimal or ",").numbers("value")
            unreadable.remove(text)
    faulty = texts.isin(list(unreadable))
    values = Table(source, texts.mask(faulty).to_frame(), decimal).numbers("value")
    withheld = cells["flags"].str.contains("c") & (values == 0)
    rows = {
        "zone": cells["geo"].map(scope.spelling).astype(cells["geo"].dtype),
        "class": cells["crops"],
        "measure": cells["strucpro"],
        "value": values.mask(withheld).mask(faulty, -np.inf),
        "flags": cells["flags"],
    }
    return pd.DataFrame(rows), Table(source, cells.drop(columns="flags"), decimal)


def _without_faults(
    rows: pd.DataFrame, table: Table, outcome: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """Refuse a negative, unreadable or repeated figure only if the `outcome` depends on it."""
    keys = ["zone", "class", "measure"]
    faulty = (rows["value"] < 0) | rows.duplicated(keys, keep=False)
    sound = rows.assign(value=rows["value"].mask(faulty)).drop_duplicates(keys)
    suspects = sound.index[faulty[sound.index]]
    if suspects.empty:
        return sound
    without = outcome(sound)

    def matter(lines: pd.Index) -> bool:
        filled = sound["value"].mask(sound.index.isin(lines), np.pi)
        return not outcome(sound.assign(value=filled)).equals(without)

    if matter(suspects):
        while len(suspects) > 1:
            half = len(suspects) // 2
            suspects = suspects[:half] if matter(suspects[:half]) else suspects[half:]
        same = rows[(rows[keys] == sound.loc[suspects[0], keys]).all(axis="columns")]
        if np.isinf(same["value"]).any():
            Table(table.name, table.text("value").loc[same.index].to_frame()).numbers("value")
        check_figures(same.fillna({"value": 0}), table)
    return sound


def _concerning(translated: Translated, scope: _Scope) -> pd.DataFrame:
    """The known areas of the zones that touch the map."""
    areas = translated.areas.dropna(how="all")
    if scope.mapped:
        areas = areas.loc[list(filter(scope.mapped.touches, areas.index))]
    return areas.dropna(how="all", axis="columns")


def _by_class(
    published: pd.DataFrame,
    preset: EurostatPreset,
    recode: dict[str, str],
    mapped: vintages.MapCodes | None,
    source: str,
    notes: Notes,
) -> Translated:
    origins: dict[str, str] = {}
    if mapped:
        versions = read_preset("nuts", vintages.NutsPreset)
        published, origins = vintages.on_map(published, mapped, versions)
    false_codes = _false_zeros(published)
    areas, stand_ins, groups = translate(published.mask(false_codes), preset, recode, source, notes)
    false_classes = _false_zeros(areas)
    areas = vintages.without_repeats(areas.mask(false_classes))
    if len(zones := areas.index[false_codes.any(axis=1) | false_classes.any(axis=1)]):
        notes.info(
            _STAGE,
            f"{source}: zeros that another NUTS level contradicts count as unknown, "
            f"in {listing(zones, 4)}.",
        )
    vintages.report_origins(origins, areas.dropna(how="all").index, source, notes)
    stand_ins.loc[vintages.superseded(published)] = True
    return Translated(areas, stand_ins, groups)


def _false_zeros(figures: pd.DataFrame) -> np.ndarray:
    """The zeros of a zone whose parts have the crop, and of all the parts of one that has it."""
    values = figures.to_numpy()
    false = np.zeros(values.shape, dtype=bool)
    reports = (values > 0).any(axis=1)  # the others may be codes that are out of use
    members = [nuts.members(zone) for zone in figures.index]
    reports &= np.array([len(codes) == 1 for codes in members], dtype=bool)
    depth = np.array([len(codes[0]) for codes in members])
    for row, zone in enumerate(figures.index):
        inside = np.array([all(code.startswith(zone) for code in codes) for codes in members])
        inside[row] = False
        false[row] |= (values[inside] > 0).any(axis=0)
        for level in set(depth[inside]):
            parts = inside & (depth == level)
            empty = (values[parts & reports] == 0).all(axis=0) & ~(values[parts] > 0).any(axis=0)
            false[parts] |= (values[row] > 0) & empty
    return false & (values == 0)


def _report_flags(rows: pd.DataFrame, source: str, what: str, notes: Notes) -> None:
    told = []
    if missing := rows["value"].isna().sum():
        told.append(f"{missing} are missing or suppressed. They count as unknown, not as zero.")
    counts = [
        f"{count} {meaning}"
        for flag, meaning in _FLAG_MEANINGS.items()
        if (count := rows["flags"].str.contains(flag).sum())
    ]
    if counts:
        told.append(f"Eurostat flags {listing(counts)}.")
    if told:
        notes.info(_STAGE, f"{source}: of {len(rows)} {what}s, {' '.join(told)}")
