"""Positions and codes from LUCAS files, as Eurostat publishes them."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from pyproj import CRS

from geodisagg.core.notes import Notes
from geodisagg.core.settings import Settings
from geodisagg.errors import InputError, listing
from geodisagg.io.tables import Table
from geodisagg.units import ground

GRID_CRS = CRS("EPSG:3035")

SAME_PLACE = 100.0
"""Metres within which a stated position agrees with the grid node that its id encodes."""


class Position(NamedTuple):
    """Coordinates by line of the file, NaN where there are none."""

    x: pd.Series
    y: pd.Series
    crs: CRS

    def to(self, crs: CRS) -> "Position":
        if crs.equals(self.crs, ignore_axis_order=True):
            return self._replace(crs=crs)
        transformer = ground.transformer(self.crs.srs, crs.srs)
        x, y = transformer.transform(self.x.to_numpy(), self.y.to_numpy())
        return Position(pd.Series(x, self.x.index), pd.Series(y, self.y.index), crs)


class Layout(Settings):
    """The column names of one survey year."""

    x: str
    y: str
    crs: str
    hemisphere: str | None = None
    cover: str
    use: str | None = None


class LucasPreset(Settings):
    """A survey's columns and codes; layers/lucas.toml explains each key."""

    id: str | None = None
    year: str | None = None
    no_code: list[str] = Field(default_factory=list)
    no_coordinate: list[float] = Field(default_factory=list)
    unspecified: list[str] = Field(default_factory=list)
    deciding_uses: list[str] = Field(default_factory=list)
    layouts: dict[str, Layout] = Field(min_length=1)
    classes: dict[str, list[str]]

    @model_validator(mode="after")
    def _refuse_codes_in_two_classes(self) -> Self:
        codes = pd.Index([code.upper() for codes in self.classes.values() for code in codes])
        if codes.has_duplicates:
            raise ValueError(f"{listing(codes[codes.duplicated()])} is listed twice. Keep one.")
        return self

    @property
    def crosswalk(self) -> dict[str, str]:
        """The class of each code, in capitals."""
        return {code.upper(): name for name, codes in self.classes.items() for code in codes}


def is_footer(table: Table) -> pd.Series:
    """Which lines are the database's count of rows, which ends Eurostat's files."""
    return table.text(table.columns[0]).str.fullmatch(r"[\d.,]+ rows? selected\.?", na=False)


def surveyed_codes(
    table: Table, preset: LucasPreset, column: str | None, notes: Notes
) -> pd.Series:
    """The code that decides each point's class: its cover, or a land use such as fallow."""
    layouts = preset.layouts.values()
    covers = dict.fromkeys(layout.cover for layout in layouts)
    column = column or table.find(*covers)
    if column is None:
        raise InputError(
            f"{table.name} has no column of land cover ({listing(covers)}). Name it with `class`."
        )
    codes = _codes(table, column, preset)
    use_column = table.find(*(layout.use for layout in layouts if layout.use))
    if use_column is None:
        if preset.deciding_uses:
            notes.warn(
                "points",
                f"{table.name} has no column of land use, so points with the use "
                f"{listing(preset.deciding_uses)} are classed by their cover.",
            )
        return codes
    uses = _codes(table, use_column, preset)
    return codes.mask(uses.str.upper().isin([use.upper() for use in preset.deciding_uses]), uses)


def stated_position(table: Table, preset: LucasPreset) -> tuple[pd.Series, pd.Series, str]:
    """x, y and their CRS, from the columns of the first layout that fits."""
    for layout in preset.layouts.values():
        if (x_column := table.find(layout.x)) and (y_column := table.find(layout.y)):
            x, y = coordinates(table, x_column, y_column, preset)
            if layout.hemisphere and (side := table.find(layout.hemisphere)):
                x = x.mask(table.text(side).str.upper().isin(["W"]), -x.abs())
            return x, y, layout.crs
    pairs = (f"{layout.x} and {layout.y}" for layout in preset.layouts.values())
    raise InputError(
        f"{table.name} has no columns of position ({listing(pairs)}). Give `x`, `y` and `crs`."
    )


def coordinates(
    table: Table, x_column: str, y_column: str, preset: LucasPreset
) -> tuple[pd.Series, pd.Series]:
    """Two columns of coordinates, NaN where they are marked as not applicable."""
    x, y = table.coordinates(x_column), table.coordinates(y_column)
    # A code such as 8 is also a real longitude, so it marks a position only when it fills both.
    absent = (x == y) & table.text(y_column).isin(preset.no_code)
    for marker in preset.no_coordinate:
        absent |= ((x.abs() - marker).abs() < 1e-4) | ((y.abs() - marker).abs() < 1e-4)
    return x.mask(absent), y.mask(absent)


def snap_to_grid(stated: Position, ids: pd.Series, name: str, notes: Notes) -> Position:
    """Cross-check positions against the ids, and take the exact grid node where they agree.

    The nodes are corners of 1 km cells, so a rounded latitude would fall in any of four.
    """
    number = ids.where(ids.str.fullmatch(r"\d{7,8}", na=False)).astype(float)
    node = Position(number // 10_000 * 1000, number % 10_000 * 1000, GRID_CRS)
    position = stated.to(GRID_CRS)
    agrees = _is_near(position, node)
    if stated.crs.is_geographic:
        mirrored = ~agrees & _is_near(stated._replace(x=-stated.x).to(GRID_CRS), node)
        agrees |= mirrored
        if mirrored.any():
            notes.info(
                "points",
                f"{name}: east and west are confused at point {listing(ids[mirrored])}. "
                "The position is corrected to the one that the id encodes.",
            )
    if (distant := ~agrees & number.notna() & stated.x.notna() & stated.y.notna()).any():
        notes.warn(
            "points",
            f"{name}: point {listing(ids[distant])} lies over {SAME_PLACE:.0f} m from the position "
            "that its id encodes. The stated coordinates are used; check them.",
        )
    return Position(position.x.mask(agrees, node.x), position.y.mask(agrees, node.y), GRID_CRS)


def _codes(table: Table, column: str, preset: LucasPreset) -> pd.Series:
    codes = table.text(column)
    return codes.mask(codes.isin(preset.no_code))


def _is_near(one: Position, other: Position) -> pd.Series:
    return np.hypot(one.x - other.x, one.y - other.y) <= SAME_PLACE
