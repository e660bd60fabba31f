"""An earlier result as the prior, carried over to the study's units by area."""

import math
from itertools import product
from pathlib import Path
from typing import Annotated, Literal, cast

import numpy as np
import pandas as pd
from pydantic import PlainValidator, TypeAdapter, ValidationInfo
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import File
from geodisagg.io import scratch
from geodisagg.priors.interface import Evidence, MappedShares, Prior, PriorModel, ResultLoader
from geodisagg.priors.mapped import fill_land, mapped_prior, match_classes
from geodisagg.units import ground
from geodisagg.units.footprints import NO_UNIT, Footprints
from geodisagg.units.outlines import fractions_in

_MOST_SAMPLES_ALONG_A_CELL = 10


def _file_or_result(value: object, info: ValidationInfo) -> object:
    if isinstance(getattr(value, "footprints", None), Footprints):
        return value
    return TypeAdapter(File).validate_python(value, context=info.context)


class ResultModel(PriorModel):
    """The ``[prior]`` table for ``model = "result"``: a result file, or a `Result`."""

    model: Literal["result"] = "result"
    path: Annotated[Path | object, PlainValidator(_file_or_result)]

    def mapped_classes(self, load_result: ResultLoader) -> list[str]:
        return list(self._opened(load_result).shares.columns)

    def unit_count(self, load_result: ResultLoader) -> int:
        return len(self._opened(load_result).shares)

    def _opened(self, load_result: ResultLoader | None) -> MappedShares:
        if isinstance(self.path, Path):
            assert load_result is not None
            return load_result(self.path)
        return cast(MappedShares, self.path)

    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        """Give each unit the mean of the earlier shares on its land."""
        earlier = self._opened(evidence.load_result)
        source, units, before = "The earlier result", evidence.units, earlier.shares
        classes = match_classes(before.columns, evidence.classes, source.lower(), notes)
        overlap = _overlap(evidence.footprints, earlier.footprints)[units.index.to_numpy()]
        covered_area = overlap[:, before.index.to_numpy()]
        land = covered_area.sum(axis=1)
        means = scratch.map_columns(
            lambda own: covered_area @ own / np.where(land > 0, land, 1), before, units.index
        )
        part = pd.Series(land / np.where(land > 0, overlap.sum(axis=1), 1), units.index)
        covered = scratch.side_by_side(dict.fromkeys(before.columns, part), before.columns)
        shares = fill_land(means, covered, units, source, notes)
        return mapped_prior(shares, classes, evidence, source, notes)


def _overlap(new: Footprints, old: Footprints) -> sparse.csr_array:
    """In proportion to the area that each new unit (rows, by id) shares with each old one."""
    shape = new.runs[:, 3].max() + 1, old.runs[:, 3].max() + 1
    if new.shapes is not None and old.shapes is not None:
        before = ground.reproject(old.shapes, new.grid.crs, new.grid.bounds)
        parts = fractions_in(new.shapes, before).T
        in_none = np.maximum(1 - parts.sum(axis=1), 0)[:, None]
        return sparse.block_array([[np.zeros((1, 1)), None], [in_none, parts]], format="csr")
    if new.grid == old.grid and np.array_equal(new.runs, old.runs):
        return sparse.eye_array(*shape, format="csr")  # also right for units that share a cell
    along = 1 if new.grid == old.grid else 2 * new.grid.cell_metres / old.grid.cell_metres
    along = min(math.ceil(along - 1e-6), _MOST_SAMPLES_ALONG_A_CELL)
    to_old = ground.transformer(new.grid.crs, old.grid.crs).transform
    overlap = sparse.csr_array(shape)
    for window in new.grid.windows():
        ids, part = new.paint(window), new.grid.part(window)
        row, column = np.nonzero(ids != NO_UNIT)
        if not len(row):
            continue
        unit, area = ids[row, column], part.cell_hectares()[row, column]
        for down, across in product((np.arange(along) + 0.5) / along, repeat=2):
            under = old.unit_at(*to_old(*part.position(column + across, row + down)))
            overlap += sparse.csr_array((area, (unit, under)), shape=shape)
    return overlap
