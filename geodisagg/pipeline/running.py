"""Start a run, and choose who leads it: this process, or a worker that sees the same files."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from geodisagg.core.cluster import connected
from geodisagg.core.leading import CannotLead, led_by_a_worker
from geodisagg.core.notes import Notes
from geodisagg.core.progress import Tracker
from geodisagg.core.runner import Runner, open_runner
from geodisagg.errors import InputError
from geodisagg.io.atomic import make_folder
from geodisagg.pipeline.cache import cache_folder
from geodisagg.pipeline.method import disaggregate
from geodisagg.pipeline.provenance import CODE, files_in
from geodisagg.result import Result, load_result
from geodisagg.study import Study, StudyLike, as_study

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: StudyLike,
    *,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    cache: bool = True,
    output: str | PathLike[str] | None = None,
) -> Result:
    """Disaggregate a study's totals to its units.

    Parameters
    ----------
    study : Study or path
        A study, or the path of a study file.
    workers : int, optional
        How many of this machine's cores to use. By default, all.
    scheduler : str or dask.distributed.Client, optional
        A Dask cluster, or its address, to do the work.
    cache : bool
        Whether to reuse the units and the prior of an earlier run with the same inputs, and to
        keep this run's. The environment variable ``GEODISAGG_CACHE`` names the folder, or ``off``.
    output : str or Path, optional
        A folder to save the result in, as ``geodisagg run`` does. It is then loaded from there.
        On a cluster that shares the files, this leaves the whole run to the workers.

    Returns
    -------
    Result
        The units with their shares, and the tables that explain them. With ``years`` in the
        study, ``result[2016]`` is one year's.

    Raises
    ------
    InputError
        If an input cannot be used, or the totals do not fit the land.
    OutputError
        If ``output`` cannot be written.

    Examples
    --------
    >>> import geodisagg as gd
    >>> result = gd.run("sample_data/study.toml")
    >>> list(result.shares.columns[:3])
    ['SWHE', 'BARL', 'MAIZ']
    """
    study = as_study(study)
    if output is None:
        with open_runner(workers, scheduler) as runner:
            return disaggregate(study, runner, cache_folder(cache))
    saved = run_and_save(study, Path(output), workers, scheduler, cache)
    result = load_result(Path(output, saved.files[0]))
    result.notes[:] = saved.notes
    return result


class Saved(NamedTuple):
    """All that comes back from a run that is saved. The GeoPackage is the first of the files."""

    notes: Notes
    summary: str
    files: list[str]


def run_and_save(
    study: Study,
    folder: Path,
    workers: int | None,
    scheduler: "str | Client | None",
    cache: bool,
    progress: Tracker | None = None,
) -> Saved:
    make_folder(folder)
    work, notes = partial(_saved, study, cache_folder(cache)), Notes()
    if scheduler is not None:
        try:
            with connected(scheduler) as client, _view_of(study, folder) as view:
                job = partial(work, folder.absolute())
                return led_by_a_worker(client, job, view.require, workers, progress)
        except CannotLead as obstacle:
            notes.info("cluster", f"This machine led the run and wrote its files: {obstacle}.")
    with open_runner(workers, scheduler, progress) as runner:
        saved = work(folder, runner)
    return saved._replace(notes=Notes(saved.notes + notes))


def _saved(study: Study, cache: Path | None, folder: Path, runner: Runner) -> Saved:
    result = disaggregate(study, runner, cache)
    files = result._save(folder, runner)
    return Saved(result.notes, result.summary(), files)


class _View(NamedTuple):
    """The code and the inputs as this machine has them, and a ``mark`` in the output folder."""

    code: str
    stamps: dict[Path, tuple[int, int] | None]
    mark: Path

    def require(self) -> None:
        """Run on the worker, which may have other files of the same names."""
        if self.code != CODE:
            raise CannotLead("the workers have other versions of geodisagg or its libraries")
        for file, stamp in self.stamps.items():
            if stamp != _stamp(file):
                raise CannotLead(f"the workers do not see the same {file.name}")
        if not (self.mark.exists() and os.access(self.mark, os.W_OK)):
            raise CannotLead("the workers cannot write to the output folder as you")


@contextmanager
def _view_of(study: Study, folder: Path) -> Iterator[_View]:
    with ExitStack() as held:
        try:
            stamps = {file: _stamp(file) for file in files_in(study)}
            mark = held.enter_context(tempfile.NamedTemporaryFile(dir=folder.absolute()))
        except (OSError, InputError) as error:  # the run itself will name the fault
            raise CannotLead("a file could not be opened") from error
        yield _View(CODE, stamps, Path(mark.name))


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
