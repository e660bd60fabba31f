"""The maps of the units: dominant class, shares and their standard deviations."""

from xml.etree.ElementTree import Element

import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.export import symbols
from geodisagg.export.colours import complete_colours
from geodisagg.export.contents import Contents
from geodisagg.export.project.document import Group, Layer
from geodisagg.export.project.expressions import (
    attribute,
    column,
    hectares,
    literal,
    lookup,
    map_tip,
    percent,
)
from geodisagg.export.project.scales import fraction_ranges
from geodisagg.export.project.stored import Stored
from geodisagg.export.styles import by_class, class_aliases, class_labels

DOMINANT = "Dominant class"
SHARE_RAMP, SD_RAMP = "YlGnBu", "RdPu"
MOST_CLASSES_ALIASED = 50
"""With more, a class's layer names only its own fields, as all would grow with the square."""


def unit_maps(contents: Contents, stored: Stored) -> list[Layer | Group]:
    """The groups of standard deviations and of shares, and under them the dominant class."""
    units, fields, labels = contents.units, stored.fields, class_labels(contents.classes)
    every_alias = class_aliases(labels, fields)

    def layer(name: str, renderer: Element, aliases: dict[str, str], tip: dict[str, str]) -> Layer:
        unit = {
            "Unit": attribute(fields["unit_id"]),
            "Region": attribute(fields["region"]),
            "Cover": attribute(fields["cover"]),
            "Area": hectares(attribute(fields["area_ha"])),
        }
        return stored.layer(
            name,
            "Polygon",
            style=[renderer],
            aliases=aliases,
            tip=map_tip(tip | unit),
            title_field=column(fields["unit_id"]),
        )

    def graduated(expression: str, values: pd.Series, ramp: str) -> Element:
        ranges = fraction_ranges(values, units["area_ha"], ramp)
        entries = [(low, high, label, symbols.fill(colour)) for low, high, label, colour in ranges]
        return symbols.graduated(expression, entries)

    shares, deviations = [], []
    for name in sorted(labels, key=lambda name: (name == OTHER, labels[name].casefold())):
        label = labels[name]
        few = len(labels) <= MOST_CLASSES_ALIASED
        aliases = every_alias if few else class_aliases({name: label}, fields)
        tip = {
            label: percent(attribute(fields[f"share_{name}"])),
            "Standard deviation": percent(attribute(fields[f"sd_{name}"])),
            "Prior": percent(attribute(fields[f"prior_{name}"])),
        }
        share = graduated(fields[f"share_{name}"], units[f"share_{name}"], SHARE_RAMP)
        sd = graduated(fields[f"sd_{name}"], units[f"sd_{name}"], SD_RAMP)
        shares.append(layer(label, share, aliases, tip))
        deviations.append(layer(f"{label}: standard deviation", sd, aliases, tip))

    key = column(fields["dominant"])
    tip = {DOMINANT: lookup(key, {name: literal(label) for name, label in labels.items()})}
    own_share, own_sd = (
        lookup(key, {name: literal(fields[f"{prefix}_{name}"]) for name in labels})
        for prefix in ("share", "sd")
    )
    tip["Its share"] = percent(f"attribute({own_share})")
    tip["Standard deviation"] = percent(f"attribute({own_sd})")
    renderer = by_class(fields["dominant"], dominant_classes(contents), symbols.fill)
    dominant = layer(DOMINANT, renderer, every_alias, tip)
    dominant.shown = True
    return [
        Group("Uncertainty", deviations, exclusive=True),
        Group("Share of the land", shares, exclusive=True),
        dominant,
    ]


def dominant_classes(contents: Contents) -> pd.DataFrame:
    """The classes that dominate somewhere, so that the legend holds only what the map does."""
    classes = complete_colours(contents.classes)
    return classes[classes.index.isin(contents.units["dominant"])]
