"""The result of a run, and its file."""

from os import PathLike
from pathlib import Path

from geodisagg.export.contents import Contents
from geodisagg.export.geopackage import read_geopackage, write_geopackage


class Result(Contents):
    """The units with their shares, and the tables that show how they came about.

    See `geodisagg.export.contents.Contents` for the attributes.
    """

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
