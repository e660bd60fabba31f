"""The stages of a scenario, in order."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from os import PathLike
from pathlib import Path

import pandas as pd

from geodisagg.bounds.restrictions import upper_bounds
from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner, open_runner
from geodisagg.errors import ConflictError, InputError, Problems, listing
from geodisagg.io.atomic import make_folder
from geodisagg.models.choice.nested_logit import error_notes
from geodisagg.pipeline.provenance import Digests, plain
from geodisagg.priors.neighbours import as_weights
from geodisagg.projection import ChangeModel, Projection, fit_transitions, project
from geodisagg.scenario.files import write_files
from geodisagg.scenario.hindcast import changed, hindcast
from geodisagg.scenario.land import Land, open_maps, read_land
from geodisagg.scenario.outcome import Outcome
from geodisagg.scenario.settings import Scenario, ScenarioLike
from geodisagg.scenario.targets import STAGE, check_labels, check_targets, read_targets

_UNEVEN = 1.25  # a period this much longer or shorter than the fitted one gets a note


def run_scenario(
    scenario: ScenarioLike, output: str | PathLike[str], *, workers: int | None = None
) -> Projection:
    """Project land use from dated maps and targets, as ``geodisagg project`` does.

    Parameters
    ----------
    scenario : path or dict
        A scenario file, or its tables. In a dict, any ``path`` of a table or of vectors may also
        be a DataFrame or GeoDataFrame.
    output : path
        The folder for the maps, the QGIS project, the hindcast's scores and the report.
    workers : int, optional
        How many of this machine's cores to use. By default, all.

    Returns
    -------
    Projection
        As `load` reads it from ``projection.gpkg``.

    Raises
    ------
    InputError
        With a line for each fault in the inputs, or if the targets do not fit the land.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> maps = [{"path": f"sample_data/use_{year}.tif", "year": year} for year in (2010, 2020)]
    >>> targets = pd.DataFrame({"period": [2030], "use": 4, "area": 15_000})
    >>> scenario = {"cover": maps, "targets": {"path": targets}}
    >>> quick = {"units": {"tile": 5000}, "model": {"draws": 0}}
    >>> future = gd.run_scenario(scenario | quick, "future")
    >>> round(future.areas[2030]["4"].sum())
    15000
    """
    settings, folder = Scenario.of(scenario), make_folder(Path(output))
    with open_runner(workers, None) as runner:
        return project_scenario(settings, folder, runner).projection


def project_scenario(scenario: Scenario, folder: Path, runner: Runner) -> Outcome:
    notes, years, options = Notes(), scenario.years, scenario.model
    land, targets, restrictions = _read(scenario, runner, notes)
    checksums = Digests().checksums(scenario)

    # Learn from the latest change, and try the same on change that the fit has not seen.
    kept = list(dict.fromkeys([*options.irreversible, *land.uses.index[land.uses["fixed"]]]))
    places = land.places
    weights = as_weights(options.weights, places.geometry, lambda: places.geometry)

    def fit(flows: pd.DataFrame) -> ChangeModel:
        starting = [use for use in kept if use in flows.index.unique("start")]
        drivers = list(land.units.layers)
        return fit_transitions(flows, places, drivers, irreversible=starting, weights=weights)

    with (
        runner.stage("Fitting transitions"),
        _warnings_as_notes(Notes(), "fit"),
    ):  # it has notes
        model = fit(land.flows(*years[-2:]))
    # How the coefficients' errors are found means nothing to the reader of a scenario.
    notes += [note for note in model.notes if note not in error_notes("hectares", "block")]
    with _warnings_as_notes(notes, "hindcast"):
        tried = hindcast(land, years, fit, kept, runner, notes)

    # Carry the latest map through the targets.
    periods = sorted(map(int, targets["period"].unique()))
    _note_uneven_periods(years, periods, notes)
    with runner.stage("Projecting"), _warnings_as_notes(notes, "project"), _as_settings():
        projection = project(
            land.areas(years[-1]),
            model,
            targets,
            units=places,
            region=land.units.table["region"],
            periods=periods,
            restrictions=restrictions,
            allow=options.allow,
            conflicts=scenario.targets.conflicts,
            draws=options.draws,
            seed=options.seed,
        )
    projection.notes[:0] = [note for note in notes if note not in projection.notes]

    outcome = Outcome(scenario.name, years, land, projection, tried, plain(scenario), checksums)
    write_files(outcome, folder, runner)
    return outcome


def _read(scenario: Scenario, runner: Runner, notes: Notes) -> tuple[Land, pd.DataFrame, dict]:
    """The land, the targets and the restrictions, or one error with every fault that shows."""
    problems, options, (first, last) = Problems(), scenario.model, scenario.years[-2:]
    land = targets = None
    with problems:
        land = read_land(scenario, *open_maps(scenario, runner, notes), runner, notes)
    with problems:
        targets = read_targets(scenario.targets, last, notes)
    if land is None:
        raise problems.joined()

    uses = land.uses.index
    if targets is not None:
        with problems:
            check_targets(targets, pd.Index(land.units.table["region"].unique()), uses)
    named = {"irreversible": options.irreversible}
    for key, pairs in ("allow", options.allow), ("forbid", options.forbid):
        named[key] = [use for pair in pairs for use in pair]
    for key, labels in named.items():
        with problems:
            check_labels(f"model.{key}", labels, uses, "use")
    with problems:
        if not changed(land.flows(first, last)).any():
            raise InputError(
                f"No land changes its use from {first} to {last}, so there is nothing to learn "
                "from. Check that each [[cover]] names its own map."
            )
    with problems:
        no_covers = pd.DataFrame({"excluded": []}, dtype=bool)
        of_uses = tuple(
            one.model_copy(update={"classes": one.classes or list(uses)})
            for one in scenario.restrictions
        )
        upper = upper_bounds(of_uses, land.units, no_covers, list(uses), notes)
    problems.raise_any()
    assert targets is not None
    upper.loc[:, land.uses["fixed"]] = 0
    shares = {use: most for use, most in upper.items() if most.min() < 1}
    return land, targets, shares | dict.fromkeys(options.forbid, 0)


@contextmanager
def _warnings_as_notes(notes: Notes, stage: str) -> Iterator[None]:
    """What the models warn of belongs in the report, and once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    texts = (str(one.message) for one in caught if issubclass(one.category, UserWarning))
    for text in dict.fromkeys(texts):
        notes.warn(stage, text)


@contextmanager
def _as_settings() -> Iterator[None]:
    """Word the remedy for a conflict as a key of the file, and not as an argument."""
    try:
        yield
    except ConflictError as error:
        remedy = 'pass conflicts="relax"', 'set conflicts = "relax" under [targets]'
        raise ConflictError(str(error).replace(*remedy)) from None


def _note_uneven_periods(years: list[int], periods: list[int], notes: Notes) -> None:
    step = years[-1] - years[-2]
    if uneven := [
        f"{first} to {last}"
        for first, last in pairwise([years[-1], *periods])
        if not 1 / _UNEVEN <= (last - first) / step <= _UNEVEN
    ]:
        notes.warn(
            STAGE,
            f"The model learnt the change of {step} years, and takes one such step in each period, "
            f"also in {listing(uneven)}. Change that no target fixes is not scaled to fit.",
        )
