"""The rivals of the accuracy benchmark. Each takes a study and returns its misplaced share."""

from functools import partial
from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from tobler.dasymetric import masked_area_interpolate

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.core.settings import OTHER
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.priors.classifier import features
from geodisagg.reconciliation import solve
from geodisagg.validation.compare import Validation, compare_all

LEAF_SIZES = (2, 5, 10, 20, 40)
FEATURE_SHARES = ("sqrt", 0.5, 1.0)
FLOOR = 1e-6  # scaling cannot lift a zero


def by_area(study):
    return scaled_to_totals(study, even_shares).misplaced_by_area


def cover_frequencies(study):
    return scaled_to_totals(study, counted_shares).misplaced


def random_forest(study):
    return scaled_to_totals(study, forest_shares).misplaced


def random_forest_hindsight(study):
    """With settings picked against Nusa Tenggara's validation figures, as no user could."""
    return scaled_to_totals(study, partial(forest_shares, setting=(5, 0.5))).misplaced


def tobler_masked(study):
    """Spread the totals evenly over the covers that hold at least half the mean share of crops."""
    inputs, evidence = read(study)
    is_crop = evidence.points["class"] != OTHER
    crop_share = is_crop.groupby(evidence.points["cover"]).mean()
    area, region = inputs.units.table["area_ha"], inputs.units.table["region"]
    shares = scale(inputs, even_shares(evidence))
    totals = shares.mul(area, axis="index").groupby(region).sum()
    table = compare_all(inputs.units, shares, inputs.validation, Notes())[0].table
    regions = inputs.units.regions
    zones = inputs.validation[0].zones.loc[table["zone"].unique()].to_crs(regions.crs)
    hectares = masked_area_interpolate(
        gpd.GeoDataFrame(totals, geometry=regions.loc[totals.index]).reset_index(drop=True),
        gpd.GeoDataFrame(geometry=zones.array),
        raster=str(study.cover.path),
        pixel_values=list(crop_share.index[crop_share >= is_crop.mean() / 2]),
        extensive_variables=inputs.evidence.classes,
        n_jobs=1,
    )
    allocated = hectares[inputs.evidence.classes].set_axis(zones.index).stack()
    table["allocated_ha"] = allocated[pd.MultiIndex.from_frame(table[["zone", "class"]])].array
    return Validation(table).misplaced


def even_shares(evidence):
    return pd.DataFrame(1.0, evidence.units.index, evidence.classes)


def counted_shares(evidence):
    points, cover = evidence.points, evidence.units["cover"]
    counts = points.pivot_table("weight", "cover", "class", "sum", fill_value=0)
    return counts.reindex(cover).fillna(counts.sum()).set_axis(cover.index)


def forest_shares(evidence, setting=None):
    """300 trees. The default leaf size and feature share have the best out-of-bag Brier score."""
    points, covers = evidence.points, pd.Index(evidence.units["cover"].unique()).sort_values()
    known = features(points, evidence.point_layers, covers)

    def fit(leaf_size, feature_share, trees):
        forest = RandomForestClassifier(
            trees,
            min_samples_leaf=leaf_size,
            max_features=feature_share,
            oob_score=True,
            random_state=0,
        )
        weights = points["weight"] if points["weight"].nunique() > 1 else None
        return forest.fit(known, points["class"], sample_weight=weights)

    def brier_score(setting):
        forest = fit(*setting, trees=100)
        observed = points["class"].to_numpy()[:, None] == forest.classes_
        errors = ((forest.oob_decision_function_ - observed) ** 2).sum(axis=1)
        return np.average(errors, weights=points["weight"])

    setting = setting or min(product(LEAF_SIZES, FEATURE_SHARES), key=brier_score)
    forest = fit(*setting, trees=300)
    shares = forest.predict_proba(features(evidence.units, evidence.unit_layers, covers))
    return pd.DataFrame(shares, evidence.units.index, forest.classes_)


def read(study):
    inputs = read_inputs(study, SERIAL, Notes())
    return inputs, inputs.evidence


def scale(inputs, prior):
    """Iterative proportional fitting, whose limit is the solution of the entropy method."""
    constraints = inputs.constraints
    prior = prior.div(prior.sum(axis="columns"), axis="index")
    prior = prior.reindex(index=constraints.area.index, columns=constraints.classes, fill_value=0)
    return solve(prior + FLOOR, constraints, variance=None, method="entropy").shares


def scaled_to_totals(study, predict):
    inputs, evidence = read(study)
    shares = scale(inputs, predict(evidence))
    return compare_all(inputs.units, shares, inputs.validation, Notes())[0]
