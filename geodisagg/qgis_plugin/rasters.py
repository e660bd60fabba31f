"""Hand over a raster layer as QGIS has it: its band, and the CRS and no-data values assigned."""

from __future__ import annotations

import math
import re
import shutil
import struct
from pathlib import Path
from typing import Any

from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingUtils,
    QgsRasterBlock,
    QgsRasterFileWriter,
    QgsRasterLayer,
    QgsRasterRange,
    QgsRectangle,
    QgsReferencedRectangle,
)

from .features import require_crs, stop_if_cancelled, surroundings

LARGEST_COPY = 200 * 2**20
"""Bytes. A larger GeoTIFF stays where it is."""

_LOCAL_PROVIDERS = ("gdal", "postgresraster", "virtualraster")
_ONLINE = re.compile(r"(?i)\b(https?|ftp)://|/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)")
_SPARE_CELLS = 4
_TILE = 1024
_NAN = struct.pack("d", math.nan)


class Raster:
    """One band of a layer. Make it on the layer's thread, and write it on any."""

    def __init__(self, layer: QgsRasterLayer) -> None:
        self.name: str = layer.name()
        if layer.providerType() not in _LOCAL_PROVIDERS or _ONLINE.search(layer.source()):
            raise QgsProcessingException(
                f"The layer '{self.name}' comes from the web, and only rasters of your own can be "
                "read. Download its data as a GeoTIFF, and choose that."
            )
        require_crs(layer.crs(), self.name)
        provider = layer.dataProvider()
        self.crs, self.band = layer.crs(), _band_of(layer)
        self._file = Path(layer.source())
        self._alpha = layer.renderer().alphaBand() if layer.renderer() else -1
        self._blanks = list(provider.userNoDataValues(self.band))
        self._has_own_blank = provider.sourceHasNoDataValue(self.band)
        self._uses_own_blank = provider.useSourceNoDataValue(self.band)
        self._provider = provider.clone()

    def hand_over(
        self, path: Path, near: QgsReferencedRectangle, feedback: QgsProcessingFeedback
    ) -> dict[str, Any]:
        """The keys of this map in a study file. It is put at ``path``, unless it is large."""
        if self._provider.bandCount() > 1:
            feedback.pushInfo(f"Using band {self.band} of '{self.name}', the one that it shows.")
        if not self._is_plain_geotiff():
            self._export(path, near, feedback)
            feedback.pushInfo(f"Wrote '{self.name}' around the regions to {path.name}.")
            return {"path": path}
        if self._file.stat().st_size <= LARGEST_COPY or self._may_vanish(path):
            self._copy(path)
            feedback.pushInfo(f"Copied '{self.name}' to {path.name}.")
        else:
            path = self._file.resolve()
            feedback.pushWarning(
                f"'{self.name}' is too large to copy, so the study file refers to {path}. "
                "To repeat the run on another machine, take that file along."
            )
        return {
            "path": path,
            "band": self.band if self._provider.bandCount() > 1 else None,
            "crs": _crs_text(self.crs) if self.crs != self._provider.crs() else None,
            "nodata": self._blanks[0].min() if self._blanks else None,
        }

    def _is_plain_geotiff(self) -> bool:
        """Whether the file and a study's keys can say all that QGIS knows of the layer."""
        if self._file.suffix.lower() not in (".tif", ".tiff") or not self._file.is_file():
            return False
        if self._alpha > 0 or (self._has_own_blank and not self._uses_own_blank):
            return False
        if not self._blanks:
            return True
        scaling = self._provider.bandScale(self.band), self._provider.bandOffset(self.band)
        first, *others = self._blanks
        return not others and first.min() == first.max() and scaling == (1, 0)

    def _may_vanish(self, target: Path) -> bool:
        """Whether the file is temporary, or among the inputs of a run that this one may replace."""
        temporary = Path(QgsProcessingUtils.tempFolder()).resolve()
        file = self._file.resolve()
        return temporary in file.parents or file.parent.name == target.parent.name

    def _copy(self, path: Path) -> None:
        shutil.copyfile(self._file, path)
        for ending in (".aux.xml", ".msk"):
            if Path(f"{self._file}{ending}").is_file():
                shutil.copyfile(f"{self._file}{ending}", f"{path}{ending}")
        for suffix in (".tfw", ".TFW", ".tifw", ".wld", ".prj"):
            if self._file.with_suffix(suffix).is_file():
                shutil.copyfile(self._file.with_suffix(suffix), path.with_suffix(suffix.lower()))

    def _export(
        self, path: Path, near: QgsReferencedRectangle, feedback: QgsProcessingFeedback
    ) -> None:
        """Write the cells themselves, unresampled, with NaN for no data."""
        self._provider.setUserNoDataValue(self.band, [])
        self._provider.setUseSourceNoDataValue(self.band, self._uses_own_blank)
        self._provider.enableProviderResampling(False)
        columns, rows = self._window(near)
        writer = QgsRasterFileWriter(str(path))
        options = getattr(writer, "setCreationOptions", None) or writer.setCreateOptions
        options(["COMPRESS=DEFLATE", "TILED=YES", "BIGTIFF=IF_SAFER"])
        output = writer.createOneBandRaster(
            Qgis.DataType.Float64, len(columns), len(rows), self._box(columns, rows), self.crs
        )
        failure = QgsProcessingException(f"The layer '{self.name}' could not be written to {path}.")
        if output is None or not output.isValid():
            raise failure
        try:
            output.setNoDataValue(1, math.nan)
            for top in range(0, len(rows), _TILE):
                for left in range(0, len(columns), _TILE):
                    stop_if_cancelled(feedback)
                    block = self._block(columns[left : left + _TILE], rows[top : top + _TILE])
                    if not output.writeBlock(block, 1, left, top):
                        raise failure
        finally:
            output.setEditable(False)
            del output  # which closes the file

    def _block(self, columns: range, rows: range) -> QgsRasterBlock:
        place = self._box(columns, rows), len(columns), len(rows)
        block = self._provider.block(self.band, *place)
        if not (block.isValid() and block.convert(Qgis.DataType.Float64)):
            raise QgsProcessingException(f"The cells of the layer '{self.name}' cannot be read.")
        own = [QgsRasterRange(*[block.noDataValue()] * 2)] if block.hasNoDataValue() else []
        block.setNoDataValue(math.nan)
        block.applyNoDataValues([*own, *self._blanks])
        if self._alpha > 0:
            alpha = self._provider.block(self._alpha, *place)
            alpha.convert(Qgis.DataType.Byte)
            cells = bytearray(bytes(block.data()))
            for clear in re.finditer(b"\0+", bytes(alpha.data())):
                cells[clear.start() * len(_NAN) : clear.end() * len(_NAN)] = _NAN * len(clear[0])
            block.setData(bytes(cells))
        return block

    def _cell(self) -> tuple[float, float]:
        whole = self._provider.extent()
        return whole.width() / self._provider.xSize(), whole.height() / self._provider.ySize()

    def _box(self, columns: range, rows: range) -> QgsRectangle:
        whole, (width, height) = self._provider.extent(), self._cell()
        west, east = (whole.xMinimum() + width * edge for edge in (columns.start, columns.stop))
        north, south = (whole.yMaximum() - height * edge for edge in (rows.start, rows.stop))
        return QgsRectangle(west, south, east, north)

    def _window(self, near: QgsReferencedRectangle) -> tuple[range, range]:
        """The columns and rows around a place. All of them, if the raster lies elsewhere."""
        columns, rows = range(self._provider.xSize()), range(self._provider.ySize())
        if not (columns and rows):
            raise QgsProcessingException(
                f"The layer '{self.name}' has no cells of its own. Export it as a GeoTIFF."
            )
        whole, box = self._provider.extent(), surroundings(near, self.crs)
        if box is None or not box.intersects(whole):
            return columns, rows

        def part(start: float, end: float, step: float) -> slice:
            return slice(max(int(start / step) - _SPARE_CELLS, 0), int(end / step) + _SPARE_CELLS)

        west, north, (width, height) = whole.xMinimum(), whole.yMaximum(), self._cell()
        return (
            columns[part(box.xMinimum() - west, box.xMaximum() - west, width)],
            rows[part(north - box.yMaximum(), north - box.yMinimum(), height)],
        )


def _band_of(layer: QgsRasterLayer) -> int:
    if layer.bandCount() == 1:
        return 1
    shown = set(layer.renderer().usesBands()) if layer.renderer() else set()
    if len(shown) != 1:
        raise QgsProcessingException(
            f"The layer '{layer.name()}' has {layer.bandCount()} bands. Under Symbology, draw it "
            "from the one band to use. If it is a picture, get the raster that it was drawn from."
        )
    return shown.pop()


def _crs_text(crs: QgsCoordinateReferenceSystem) -> str:
    if crs.authid().startswith("EPSG:"):
        return crs.authid()
    return crs.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)
