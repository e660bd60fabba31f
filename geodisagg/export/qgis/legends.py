"""What the maps of units share, whether they are drawn from polygons or from rasters."""

from collections.abc import Iterable, Mapping

import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.export.colours import class_labels, complete_colours
from geodisagg.export.contents import Contents
from geodisagg.export.deferred import UnitTable
from geodisagg.export.gradients import PINK_PURPLE, YELLOW_BLUE, Gradient
from geodisagg.export.qgis.document import Group, Layer
from geodisagg.export.qgis.styles import Range, fraction_ranges
from geodisagg.io import scratch

DOMINANT = "Dominant class"
SHARE_RAMP, SD_RAMP = YELLOW_BLUE, PINK_PURPLE


def fraction_groups(
    contents: Contents,
    shares: Mapping[object, Layer],
    deviations: Mapping[object, Layer],
    of_shares: str,
    of_deviations: str,
) -> list[Group]:
    """Each class's layers in the order of the labels. The texts end the groups' names."""
    labels = class_labels(contents.classes)
    order = sorted(labels, key=lambda name: (name == OTHER, labels[name].casefold()))
    return [
        Group(f"Uncertainty{of_deviations}", [deviations[name] for name in order], exclusive=True),
        Group(f"Share of the land{of_shares}", [shares[name] for name in order], exclusive=True),
    ]


def column_ranges(units: pd.DataFrame | UnitTable, name: str, ramp: Gradient) -> list[Range]:
    ranges = fraction_ranges(units[name], units["area_ha"], ramp)
    scratch.release()
    return ranges


def in_last_year(contents: Contents) -> str:
    return "" if contents.series is None else f" in {contents.year}"


def dominant_classes(contents: Contents, found: Iterable[object] = ()) -> pd.DataFrame:
    """The classes that dominate somewhere, so that the legend holds only what the map does."""
    classes = complete_colours(contents.classes)
    return classes[classes.index.isin([*contents._units["dominant"].unique(), *found])]
