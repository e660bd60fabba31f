"""The regions and the survey points, which are drawn over the maps."""

from xml.etree.ElementTree import Element, SubElement

import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.export import symbols
from geodisagg.export.colours import complete_colours
from geodisagg.export.contents import Contents
from geodisagg.export.project.document import Group, Layer
from geodisagg.export.project.expressions import attribute, column, literal, map_tip
from geodisagg.export.project.stored import Stored
from geodisagg.export.styles import class_labels

INK = "#333333"
POINT_CAPTIONS = {"point_id": "Point", "code": "Code", "class": "Class", "dropped": "Dropped"}


def region_outlines(stored: Stored) -> Layer:
    name = stored.fields["region"]
    style = [symbols.single(symbols.bordered(None, INK, 0.2)), _labels(name)]
    return stored.layer("Regions", "Polygon", style=style, title_field=column(name), shown=True)


def survey_points(contents: Contents, stored: Stored) -> Group:
    """The points that were used, by class, and those that were dropped, by reason."""
    points, fields = contents.points, stored.fields
    reasons = points["dropped"] if "dropped" in points else pd.Series(None, points.index, object)
    placed, layers = points.geometry.notna(), []
    known = {name: caption for name, caption in POINT_CAPTIONS.items() if name in fields}
    tip = {caption: attribute(fields[name]) for name, caption in known.items()}

    if (used := placed & reasons.isna()).any():
        found = pd.Index(points.loc[used, "class"].dropna().unique())
        classes = complete_colours(contents.classes)
        classes = classes.reindex(classes.index.union(found, sort=False))
        renderer = _point_classes(fields["class"], classes[classes.index.isin(found)])
        subset = f"{column(fields['dropped'])} IS NULL" if "dropped" in fields else ""
        own_tip = map_tip({caption: tip[caption] for caption in tip if caption != "Dropped"})
        layers.append(stored.layer("Used points", "Point", subset, style=[renderer], tip=own_tip))

    if len(counts := reasons[placed].value_counts()):
        colours = complete_colours(counts.to_frame())["colour"]
        entries = [
            (reason, f"{reason} ({count:,})", symbols.marker(colours[reason], "triangle", 2.2))
            for reason, count in counts.items()
        ]
        style = [symbols.categorized(fields["dropped"], entries)]
        subset = f"{column(fields['dropped'])} IS NOT NULL"
        layers.append(
            stored.layer("Dropped points", "Point", subset, style=style, tip=map_tip(tip))
        )
    return Group("Survey points", layers)


def _point_classes(field: str, classes: pd.DataFrame) -> Element:
    """Most points are of ``OTHER``. Those are small and drawn first, to let the crops show."""
    labels, colours = class_labels(classes), complete_colours(classes)["colour"]
    entries = [
        (name, labels[name], symbols.marker(colour, millimetres=0.8 if name == OTHER else 1.6))
        for name, colour in colours.items()
    ]
    renderer = symbols.categorized(field, entries)
    return symbols.in_order(renderer, f"{column(field)} <> {literal(OTHER)}")


def _labels(field: str) -> Element:
    labeling = Element("labeling", type="simple")
    settings = SubElement(labeling, "settings")
    text = SubElement(settings, "text-style", fieldName=field, fontSize="9", fontWeight="75")
    text.attrib |= {"textColor": symbols.rgba(INK), "textOpacity": "1"}
    halo = {"bufferColor": symbols.rgba("white"), "bufferSize": "0.7", "bufferOpacity": "0.85"}
    SubElement(text, "text-buffer", halo, bufferDraw="1", bufferSizeUnits="MM")
    horizontal = "4"
    SubElement(settings, "placement", placement=horizontal, priority="5")
    SubElement(settings, "rendering", drawLabels="1", minFeatureSize="6")
    return labeling
