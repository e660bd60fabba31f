"""Table 3 of Kempen et al. (2005) on real studies, and what keeps the logits below the survey.

Run ``python -m benchmarks.kempen [criteria|causes]``. Each cause is a change to the study alone.
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from rasterio.enums import Resampling

import geodisagg as gd
from benchmarks.accuracy import ours
from benchmarks.accuracy_studies import NUSA_TENGGARA, Case, resurveyed
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.priors.kempen import KempenModel
from geodisagg.reconciliation import constrain, solve
from geodisagg.validation.regional import regional_r2, survey_shares

DATA = Path(__file__).parents[2] / "shared" / "data"
ITALY = "italy/kempen.toml"
COMMON = 100  # points in the study's own survey

TRUE_COVERS = [range(1, 7), range(7, 20), [20], [21], [22], range(23, 26), range(26, 31)]
"""The true map's codes for forest, tree crops, shrub, grass, rice, dry crops and the rest."""


def study_of(file, variants=lambda tables: [tables], **prior):
    changes = {"prior": {"model": "kempen", **prior}, "reconcile": {"method": "shares"}}
    return Case(file, variants).studies(DATA, changes)[0]


def criteria():
    for file in ITALY, NUSA_TENGGARA:
        for criterion in "schwarz", "aic", "cv":
            study = study_of(file, bandwidth=criterion)
            table = gd.compare_adjustments(study).drop(columns="regions")
            ahead = (table["shares"] > table["survey"]).sum()
            print(
                f"{file}, {criterion}: {table.median().round(2).to_dict()}, shares ahead in "
                f"{ahead} of {len(table)}, misplaced {ours(study):.4f}",
                flush=True,
            )


def coarse_cover(folder, tables):
    """The commonest cover in cells of 1 km, which is the size of Italy's."""
    with rasterio.open(tables["cover"]["path"]) as file:
        shape = file.height // 10, file.width // 10
        codes = file.read(1, out_shape=shape, resampling=Resampling.mode)
        return with_cover(folder / "coarse.tif", codes, file, tables)


def true_cover(folder, tables):
    """A cover without error, which like CORINE tells groups of crops apart."""
    with rasterio.open("true_land_use_2020.tif") as file:
        groups = np.full(256, file.nodata, "uint8")
        for number, codes in enumerate(TRUE_COVERS, 1):
            groups[list(codes)] = number
        return with_cover(folder / "true.tif", groups[file.read(1)], file, tables)


def with_cover(path, codes, source, tables):
    height, width = codes.shape
    transform = source.transform * rasterio.Affine.scale(
        source.width / width, source.height / height
    )
    grid = {"height": height, "width": width, "transform": transform}
    with rasterio.open(path, "w", **source.profile | grid) as file:
        file.write(codes, 1)
    return [tables | {"cover": {"path": path}}]


def in_clusters(tables):
    """The paper's design: two rows of five points, 300 m apart. As many points as the study has."""
    shifts = [(300 * east, 300 * north) for east in range(5) for north in range(2)]
    points = pd.concat(each["points"]["path"] for each in resurveyed(12_600, shifts, tables))
    return [tables | {"points": tables["points"] | {"path": points.reset_index(drop=True)}}]


def only(evidence, classes):
    """The other classes join ``OTHER``."""
    found = evidence.points["class"]
    points = evidence.points.assign(**{"class": found.where(found.isin(classes), "OTHER")})
    return replace(evidence, points=points, classes=[*classes, "OTHER"])


def one_cover(evidence):
    units, points = evidence.units.assign(cover=1), evidence.points.assign(cover=1)
    return replace(evidence, units=units, points=points)


def logits(evidence, criterion):
    return KempenModel(bandwidth=criterion).predict(evidence, SERIAL, Notes())


def each_class_apart(evidence, criterion):
    """With a bandwidth for each class and cover."""
    together = logits(evidence, criterion)
    shares, variance = together.shares.copy(), together.variance.copy()
    for name in evidence.crops:
        alone = logits(only(evidence, [name]), criterion)
        shares[name], variance[name] = alone.shares[name], alone.variance[name]
    return replace(together, shares=shares, variance=variance)


def score(name, inputs, common, change=lambda evidence: evidence, fit=logits):
    """The median R² of all classes, and of the `common` ones."""
    evidence, area = change(inputs.evidence), inputs.constraints.area
    forecasts, widths = {"survey": survey_shares(evidence, area.index)}, {}
    for criterion in ("schwarz", "aic") if fit is logits else ("schwarz",):
        prior = fit(evidence, criterion).on_all(area.index)
        adding_up = constrain(area, evidence.classes, [])
        forecasts[f"{criterion}, unadjusted"] = prior.shares
        forecasts[criterion] = solve(
            prior.shares, adding_up, variance=prior.variance, method="shares"
        ).shares
        by_cover = prior.tables["bandwidths"].set_index("cover")["bandwidth_m"]
        widths[criterion] = round(evidence.points["cover"].map(by_cover).median() / 1000)
    totals = [total for total in inputs.constraints.totals if total.name in evidence.classes]
    table = regional_r2(forecasts, inputs.units.table, totals).drop(columns="regions")
    medians = {
        f"all {len(table)}": table.median(),
        f"{len(common)} common": table.loc[common].median(),
    }
    print(f"\n{name}, {len(evidence.points):,} points")
    if fit is logits:
        print(f"The median point's bandwidth in km: {widths}")
    print(pd.DataFrame(medians).T.round(2).to_string(), flush=True)


def causes():
    for file in NUSA_TENGGARA, ITALY:
        inputs = read_inputs(study_of(file), SERIAL, Notes())
        counts = inputs.evidence.points["class"].value_counts().drop("OTHER")
        common = list(counts.index[counts >= COMMON])
        score(file, inputs, common)
        score("rare classes join OTHER", inputs, common, partial(only, classes=common))
        score("no cover map", inputs, common, one_cover)
        score("a bandwidth for each class", inputs, common, fit=each_class_apart)
        if file == ITALY:
            continue
        with tempfile.TemporaryDirectory() as folder:
            variants = {
                "cover at 1 km": partial(coarse_cover, Path(folder)),
                "cover from the true map": partial(true_cover, Path(folder)),
                "four times the points": partial(resurveyed, 2000, [(0, 0)]),
                "points in clusters of ten": in_clusters,
            }
            for name, variant in variants.items():
                score(name, read_inputs(study_of(file, variant), SERIAL, Notes()), common)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["criteria", "causes"]:
        {"criteria": criteria, "causes": causes}[part]()
