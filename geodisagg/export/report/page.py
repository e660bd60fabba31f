"""Fill the HTML templates, and compute the figures and tables that they show."""

import os
from collections.abc import Container, Iterable
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, FileSystemBytecodeCache, PackageLoader, StrictUndefined

from geodisagg import __version__
from geodisagg.core.notes import Note
from geodisagg.core.settings import OTHER
from geodisagg.export.colours import class_labels, complete_colours
from geodisagg.export.contents import Contents
from geodisagg.export.report import pictures, series
from geodisagg.io import scratch
from geodisagg.io.atomic import replacing
from geodisagg.uncertainty.expected import EXPECTED_ERROR, VALIDATION
from geodisagg.validation.compare import Validation

MET_HA = 0.5
"""A smaller gap between a total and its allocation is rounding."""


def write_report(whole: Contents, summary: str, path: str | PathLike[str]) -> None:
    """Write the report. An existing file is replaced only once the new one is complete."""
    contents, sums = whole._last, series.sum_years(whole)
    classes, yields = class_areas(contents), series.yields(whole, sums)
    # The last year that has figures to compare with need not be the last that is mapped.
    checked = whole.validation.get("year", pd.Series()).max()
    validated = contents if pd.isna(checked) else whole[int(checked)]
    scores = validation_scores(validated)
    page = render(
        "report.html",
        contents.name,
        contents.notes,
        summary=summary,
        version=__version__,
        headlines=headlines(contents, classes),
        classes=classes,
        seasons=contents._seasons,
        years=whole.years,
        changes=series.changes(sums, classes),
        yields=yields,
        estimated=series.estimated_totals(whole),
        validations=series.validation_by_year(whole),
        validated_year=validated.year,
        maps=pictures.maps(whole, classes, yields, sums.gross_ha),
        totals=totals(contents),
        scores=scores,
        expected=expected_errors(contents),
        scatters=pictures.scatters(validated.validation, scores),
        curves=pictures.curves(contents),
        bandwidths=contents.tables.get("bandwidths", pd.DataFrame()),
        effects=effects(contents),
        earlier=earlier(contents),
        fits=fits(contents),
        dropped=dropped_points(contents),
        settings=flatten(contents.settings, contents.checksums),
        inputs=inputs(contents.settings, contents.checksums),
    )
    write_page(page, path)


def write_page(page: str, path: str | PathLike[str]) -> None:
    with replacing(path) as draft:
        # A file name that is not valid Unicode reaches the notes as lone surrogates.
        draft.write_text(page, encoding="utf-8", errors="replace")


def summary_html(contents: Contents, summary: str) -> str:
    """The summary, the warnings and the largest classes, for a notebook."""
    classes = class_areas(contents)
    return render("summary.html", contents.name, contents.notes, summary=summary, classes=classes)


def render(template: str, name: str, notes: Iterable[Note], **values: object) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            name=name,
            warnings=[note for note in notes if note.level == "warning"],
            remarks=[note for note in notes if note.level != "warning"],
            **values,
        )
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        bytecode_cache=_compiled_templates(),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "rows": _rows}
    return environment


def _compiled_templates() -> FileSystemBytecodeCache | None:
    """They are kept with the compiled modules, where that folder can be written."""
    folder = Path(__file__).with_name("__pycache__")
    return FileSystemBytecodeCache(str(folder)) if os.access(folder, os.W_OK) else None


def _rows(table: pd.DataFrame, most: int | None = None) -> list[dict[str, object]]:
    return table.iloc[:most].to_dict("records")


def number(value: float, form: str = ",.0f") -> str:
    """A number as text, and a dash for a missing one. ``form`` is a format specification."""
    if pd.isna(value):
        return "–"
    text = format(value, form)
    return text.replace("-", "−") if text.strip("+-0.,%") else text.lstrip("+-")


def class_areas(contents: Contents) -> pd.DataFrame:
    """Each class's hectares before and after reconciliation. Largest first, ``OTHER`` last."""
    labels, units = class_labels(contents.classes), contents._units
    table = pd.DataFrame({"name": list(labels), "label": list(labels.values())}, list(labels))
    table["colour"] = complete_colours(contents.classes)["colour"]
    for column, prefix in ("allocated_ha", "share"), ("prior_ha", "prior"):
        table[column] = [_hectares(units, f"{prefix}_{name}").sum(min_count=1) for name in labels]
    table["share"] = table["allocated_ha"] / units["area_ha"].sum()
    table["change"] = table["allocated_ha"] / table["prior_ha"].where(table["prior_ha"] > 0) - 1
    table["crop"] = table["name"] != OTHER
    table["bar"] = table["allocated_ha"] / table.loc[table["crop"], "allocated_ha"].max()
    return table.sort_values(["crop", "allocated_ha"], ascending=False)


def _hectares(units: pd.DataFrame, column: str) -> pd.Series:
    hectares = units[column] * units["area_ha"]
    scratch.release()
    return hectares


def headlines(contents: Contents, classes: pd.DataFrame) -> list[tuple[str, str]]:
    """Figures, each with the words that follow it."""
    land = contents._units["area_ha"].sum()
    later = classes.index.isin(contents._seasons.second)
    crops = classes[classes["crop"] & ~later]
    used = len(contents.points) - dropped_points(contents)["points"].sum()
    found = [
        (number(len(contents._units)), f"units on {number(land)} ha"),
        (f"{crops['share'].sum():.0%}", "of the land is allocated to crops"),
        (number(used), f"of {number(len(contents.points))} survey points used"),
    ]
    if later.any():
        found.insert(
            2, (f"{classes.loc[later, 'share'].sum():.0%}", "is cropped in a second season")
        )
    if len(balance := contents.balance.dropna(subset="target_ha")):
        met = (balance["allocated_ha"] - balance["target_ha"]).abs() < MET_HA
        found.append((number(met.sum()), f"of {number(len(balance))} totals met exactly"))
    if len(contents.validation):
        validation = Validation(contents.validation)
        by_area = number(validation.misplaced_by_area, ".1%")
        found.append((number(validation.misplaced, ".1%"), f"misplaced; {by_area} by area alone"))
    return found


def totals(contents: Contents) -> pd.DataFrame:
    """The balance: first the totals that are missed by most, then those farthest from the prior.

    ``prior_ha`` is known for one class in one region, and missing for other zones and for groups.
    """
    table, units = contents.balance.dropna(subset="target_ha").copy(), contents._units
    labels = class_labels(contents.classes)
    codes, regions = pd.factorize(units["region"])
    regions, harvests = list(regions), dict(contents._seasons.harvests.items())
    prior = {
        (region, name): hectares * harvests[name]
        for name in set(table["class"]) & set(labels)
        for region, hectares in zip(
            regions, np.bincount(codes, _hectares(units, f"prior_{name}")), strict=True
        )
    }
    table["sd_ha"] = table.get("sd_ha", 0.0)
    pairs = zip(table["zone"], table["class"], strict=True)
    table["prior_ha"] = np.array([prior.get(pair, np.nan) for pair in pairs])
    table["label"] = [labels.get(name, name) for name in table["class"]]
    gap = table["allocated_ha"] - table["target_ha"]
    table["gap_ha"] = gap.mask(gap.abs() < MET_HA, 0)
    table["change_ha"] = table["allocated_ha"] - table["prior_ha"]
    return table.sort_values(["gap_ha", "change_ha"], key=abs, ascending=False)


def validation_scores(contents: Contents) -> pd.DataFrame:
    """The validation scores of each class or group, largest first and ``OTHER`` last."""
    if contents.validation.empty:
        return pd.DataFrame()
    table, labels = Validation(contents.validation).scores, class_labels(contents.classes)
    table["label"] = [labels.get(name, name) for name in table.index]
    table["crop"] = table.index != OTHER
    return table.sort_values(["crop", "observed_ha"], ascending=False)


def expected_errors(contents: Contents) -> pd.DataFrame:
    """The misplaced share to expect in zones of each size, and the ``real`` one where known."""
    table = contents.tables.get(EXPECTED_ERROR, pd.DataFrame({"zones": [], "side_km": []}))
    real = Validation(contents.validation).misplaced if len(contents.validation) else np.nan
    validated = table["zones"] == VALIDATION
    return table.assign(validated=validated, real=np.where(validated, real, np.nan))


def effects(contents: Contents) -> pd.DataFrame:
    """Each effect's bandwidth, its median sd over the crops, and the crop it moves most."""
    table = contents.tables.get("effects", pd.DataFrame({"class": []}))
    table = table[table["class"] != OTHER]
    if table.empty:
        return table
    groups = table.groupby(["effect", "bandwidth_m"], dropna=False, sort=False)["sd"]
    strongest = table.loc[groups.idxmax()]
    return strongest.assign(
        median=groups.median().to_numpy(),
        label=strongest["class"].map(class_labels(contents.classes)),
    )


def earlier(contents: Contents) -> pd.DataFrame:
    """What the figures of other years did for each class."""
    table = contents.tables.get("earlier", pd.DataFrame({"class": []}))
    return table.assign(label=table["class"].map(class_labels(contents.classes)))


def fits(contents: Contents) -> pd.DataFrame:
    """How many local fits ended in each way."""
    table = contents.tables.get("fits", pd.DataFrame())
    if not {"level", "reason"} <= set(table):
        return pd.DataFrame()
    return table[["level", "reason"]].fillna("").value_counts().rename("fits").reset_index()


def dropped_points(contents: Contents) -> pd.DataFrame:
    """The number of ``points`` left out for each ``reason``."""
    reasons = contents.points.get("dropped", pd.Series(dtype=object)).astype(object)
    return reasons.value_counts().rename_axis("reason").rename("points").reset_index()


def inputs(settings: Any, checksums: dict[str, str]) -> list[tuple[str, str, str]]:
    """The key, the file and the checksum of each input."""
    files = flatten(settings, checksums)
    return [(key, files.get(key, ""), digest) for key, digest in checksums.items()]


def flatten(settings: Any, files: Container[str], key: str = "") -> dict[str, str]:
    """Nested settings as text, by dotted keys like those of the input `files`."""
    if isinstance(settings, list) and (
        f"{key}.1" in files or any(isinstance(item, dict) for item in settings)
    ):
        settings = dict(enumerate(settings, start=1))
    if isinstance(settings, dict):
        return {
            name: text
            for step, value in settings.items()
            for name, text in flatten(value, files, f"{key}.{step}".lstrip(".")).items()
        }
    items = settings if isinstance(settings, list) else [settings]
    texts = [str(item).lower() if isinstance(item, bool) else str(item) for item in items]
    return {key: ", ".join(texts)} if items and settings is not None else {}
