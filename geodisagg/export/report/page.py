"""Fill the HTML templates."""

from functools import cache
from importlib.metadata import version
from os import PathLike

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from geodisagg.export.contents import Contents
from geodisagg.export.report import pictures, tables
from geodisagg.io.atomic import replacing


def write_report(contents: Contents, summary: str, path: str | PathLike[str]) -> None:
    """Write the report. An existing file is replaced only once the new one is complete."""
    classes = tables.class_areas(contents)
    scores = tables.scores(contents)
    page = _render(
        "report.html",
        contents,
        summary=summary,
        version=version("geodisagg"),
        headlines=tables.headlines(contents, classes),
        classes=classes,
        maps=pictures.maps(contents, classes),
        totals=tables.totals(contents),
        scores=scores,
        scatters=pictures.scatters(contents.validation, scores),
        curves=pictures.curves(contents),
        bandwidths=contents.tables.get("bandwidths", pd.DataFrame()),
        effects=tables.effects(contents),
        fits=tables.fits(contents),
        dropped=tables.dropped_points(contents),
        settings=tables.flatten(contents.settings, contents.checksums),
        inputs=tables.inputs(contents),
    )
    with replacing(path) as draft:
        # A file name that is not valid Unicode reaches the notes as lone surrogates.
        draft.write_text(page, encoding="utf-8", errors="replace")


def summary_html(contents: Contents, summary: str) -> str:
    """The summary, the warnings and the largest classes, for a notebook."""
    return _render("summary.html", contents, summary=summary, classes=tables.class_areas(contents))


def _render(template: str, contents: Contents, **values: object) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            name=contents.name,
            warnings=[note for note in contents.notes if note.level == "warning"],
            remarks=[note for note in contents.notes if note.level != "warning"],
            **values,
        )
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": tables.number, "rows": _rows}
    return environment


def _rows(table: pd.DataFrame, most: int | None = None) -> list[dict[str, object]]:
    return table.iloc[:most].to_dict("records")
