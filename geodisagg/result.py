"""The result of a run, and its file."""

from os import PathLike
from pathlib import Path

from geodisagg.export.contents import Contents
from geodisagg.export.geopackage import read_geopackage, write_geopackage
from geodisagg.validation.scores import Validation


class Result(Contents):
    """The units with their shares, and the tables that show how they came about.

    See `geodisagg.export.contents.Contents` for the attributes.
    """

    def summary(self) -> str:
        """A few lines on the size of the result, how it meets the totals, and how it validates."""
        used = self.points["dropped"].isna().sum()
        lines = [
            f"{self.name}: {len(self.units):,} units on {self.units['area_ha'].sum():,.0f} ha, "
            f"{len(self.regions):,} regions, {len(self.classes)} classes, {used:,} points."
        ]
        if len(self.balance):
            gap = (self.balance["allocated_ha"] - self.balance["target_ha"]).abs().max()
            lines.append(f"{len(self.balance):,} totals, all met within {gap:,.2f} ha.")
        if len(self.validation):
            validation = Validation(self.validation)
            lines.append(
                f"Misplaced share in {self.validation['zone'].nunique():,} validation zones: "
                f"{validation.misplaced:.3f} (by area alone: {validation.misplaced_by_area:.3f})."
            )
        return "\n".join(lines)

    def to_geopackage(self, path: str | PathLike[str]) -> None:
        """Write everything to one GeoPackage, styled for QGIS.

        Parameters
        ----------
        path : path
            The file to write. An existing file is replaced only once the new one is complete.

        Raises
        ------
        OutputError
            If the file cannot be written. An existing file is then still whole.
        """
        write_geopackage(self, Path(path))


def load(path: str | PathLike[str]) -> Result:
    """Read a result file.

    Parameters
    ----------
    path : path
        A GeoPackage written by ``geodisagg run`` or `Result.to_geopackage`.

    Returns
    -------
    Result
        Equal to the one that was written in values, names and dtypes.

    Raises
    ------
    InputError
        If the file is no result, is damaged, or has a newer format than this release reads.
    """
    return Result(**vars(read_geopackage(Path(path))))
