"""Find the rasters that a path stands for: a file, a folder, a pattern, or those in an archive."""

import warnings
import zipfile
from fnmatch import fnmatchcase
from pathlib import Path

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io import formats

RasterSource = Path | tuple[Path, ...]

_CELL_BOUNDS = ("_bnds", "_bounds")


def open_dataset(dataset: Path | str, **options: object) -> rasterio.DatasetReader:
    """`rasterio.open` without its warning for a file that is not georeferenced."""
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        return rasterio.open(dataset, **options)


def is_raster(source: object) -> bool:
    """Whether a map is what GDAL opens as a raster, a damaged one of those, or tiles."""
    if not isinstance(source, Path):
        return isinstance(source, tuple)
    if _opens(source):
        return True
    if source.suffix.lower() == ".vrt" or formats.is_vector(source):  # a VRT may describe vectors
        return False
    if source.is_dir() or source.suffix.lower() == ".zip":
        return any(_members(file, "*") for file in files_of(source))
    return source.suffix.lower() in formats.RASTERS or files_of(source) != [source]


def files_of(path: Path) -> list[Path]:
    """The files on disk that a path stands for. One that stands for none is returned as it is."""
    if path.is_dir():
        if formats.is_vector(path) or _opens(path):  # as an ArcInfo grid does
            return [path]
        found = path.rglob("*")
    elif path.exists():
        return [path]
    else:
        base = next(parent for parent in path.parents if parent.exists())
        if base.is_file():
            return [base] if base.suffix.lower() == ".zip" else [path]
        found = base.glob(path.relative_to(base).as_posix())
    suffixes = {*formats.RASTERS, ".zip", "" if path.is_dir() else path.suffix.lower()} - {""}
    files = [file for file in found if file.name[0] != "." and file.suffix.lower() in suffixes]
    return sorted(filter(Path.is_file, files)) or [path]


def datasets_of(source: RasterSource) -> list[str]:
    """GDAL's name for each raster."""
    if isinstance(source, tuple):
        return list(dict.fromkeys(dataset for path in source for dataset in datasets_of(path)))
    datasets = []
    for file in files_of(source):
        if not file.exists():
            raise InputError(f"{source} does not exist. Check the path.")
        is_inside = file in source.parents
        if file.suffix.lower() == ".zip" and zipfile.is_zipfile(file):
            members = _members(file, source.relative_to(file).as_posix() if is_inside else "*")
            datasets += [f"/vsizip/{file.as_posix()}/{member}" for member in members]
        else:
            datasets.append(str(file))
    if not datasets:
        held = formats.zipped(file)
        remedy = "If it holds polygons, name the attribute to use with `field`."
        if formats.zipped(file, ".zip"):
            remedy = "Unpack it: an archive inside another is not read."
        raise InputError(
            f"{source.name} gives no raster: {file.name} holds {listing(held)}. {remedy}"
        )
    return datasets


def variables_of(file: rasterio.DatasetReader) -> dict[str, str]:
    """GDAL's name for each variable of a file such as NetCDF."""
    if file.count:
        name = file.tags(1).get("NETCDF_VARNAME")
        return {name: file.name} if name else {}
    names = [name for key, name in file.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    return {
        name.rpartition(":")[2].lstrip("/"): name
        for name in names
        if not name.endswith(_CELL_BOUNDS)
    }


def with_variable(dataset: str, variable: str | None) -> str:
    """GDAL's name for the chosen variable, or for the only one."""
    name = Path(dataset).name
    with open_dataset(dataset) as file:
        variables = variables_of(file)
        if file.count and variable is None:
            return dataset
    if not variables:
        raise InputError(f"{name} has no variables on a grid. Check the file, and `variable`.")
    if variable is None and len(variables) > 1:
        raise InputError(
            f"{name} holds several rasters: {listing(variables, most=20)}. "
            "Choose one with `variable`."
        )
    if variable is not None and variable not in variables:
        raise InputError(f"{name} has no variable '{variable}'. {suggestion(variable, variables)}")
    return variables[variable or next(iter(variables))]


def _members(file: Path, pattern: str) -> list[str]:
    """The rasters in an archive that a name, a folder or a pattern selects."""
    if file.suffix.lower() != ".zip" or not zipfile.is_zipfile(file):
        return [file.name] if file.suffix.lower() in formats.RASTERS else []
    if pattern in formats.zipped(file):
        return [pattern]
    return sorted(
        name
        for name in formats.zipped(file, formats.RASTERS)
        if any(fnmatchcase(name, form) for form in (pattern, f"{pattern}/*", f"*/{pattern}"))
    )


def _opens(path: Path) -> bool:
    try:
        open_dataset(path).close()
    except RasterioError:
        return False
    return True
