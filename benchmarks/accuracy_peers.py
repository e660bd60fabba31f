"""The rivals of the accuracy benchmark. Each takes a study and returns its misplaced share.

A rival that needs evidence which the study lacks returns None.
"""

from functools import partial
from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from tobler.dasymetric import masked_area_interpolate

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.core.settings import OTHER
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.priors.classifier import features
from geodisagg.reconciliation import solve
from geodisagg.validation.compare import Comparison, Validation

LEAF_SIZES = (2, 5, 10, 20, 40)
FEATURE_SHARES = ("sqrt", 0.5, 1.0)
FLOOR = 1e-6  # scaling cannot lift a zero
DAMPING, NEIGHBOURS = 0.1, 5

# How much of each cover is cropped: model-labelled from the covers' names, and fitted to nothing.
CROPLAND = {
    "land_systems.tif": {
        **dict.fromkeys([10, 21], 1.0),  # high- and medium-intensity cropland
        15: 0.8,  # low-intensity cropland
        **dict.fromkeys([9, 14, 20], 0.5),  # agricultural mosaics
        4: 0.4,  # forest and cropland
        **dict.fromkeys([2, 6, 13], 0.25),  # permanent crops; forest and mixed agriculture
        **dict.fromkeys([18, 19], 0.2),  # open settlement
        **dict.fromkeys([5, 12, 17, 23], 0.1),  # grassland
    },
    "cover.tif": {  # the sample's, in CORINE's codes
        **dict.fromkeys([211, 212, 213, 221, 222, 223], 1.0),
        **dict.fromkeys([231, 241, 242], 0.7),
        **dict.fromkeys([243, 244], 0.4),
    },
}
CROPLAND_ELSEWHERE = 0.02


def by_area(study):
    return scaled_to_totals(study, even_shares).misplaced_by_area


def cover_frequencies(study):
    return scaled_to_totals(study, counted_shares).misplaced if study.points else None


def cropland_weights(study):
    """Spread every total in proportion to area times the cover's weight."""
    if not study.cover or study.cover.path.name not in CROPLAND:
        return None
    inputs, evidence = read(study)
    weight = evidence.units["cover"].map(cropland(study, evidence))
    return spread_totals(inputs, even_shares(evidence).mul(weight, axis="index"))


def random_forest(study):
    return scaled_to_totals(study, forest_shares).misplaced if study.points else on_regions(study)


def random_forest_hindsight(study):
    """With settings picked against Nusa Tenggara's validation figures, as no user could."""
    forest = partial(forest_shares, setting=(5, 0.5))
    return scaled_to_totals(study, forest).misplaced if study.points else None


def on_regions(study):
    """A forest that learns the regions' shares from the means of their units' features."""
    inputs, evidence = read(study)
    units = evidence.units
    described = features(units, evidence.unit_layers, pd.Index(np.unique(units["cover"])))
    land = units["area_ha"].groupby(units["region"]).sum()
    means = hectares_by_region(units, described).div(land, axis="index")
    hectares = hectares_by_region(units, scale(inputs, even_shares(evidence)).loc[units.index])
    forest = RandomForestRegressor(300, max_features=0.5, random_state=0)
    forest.fit(means, hectares.div(land, axis="index"))
    prior = pd.DataFrame(forest.predict(described), units.index, hectares.columns)
    return compared(inputs, scale(inputs, prior)).misplaced


def carried_forward(study, damping=0.0):
    """Each zone keeps its part of its region's total. Damping mixes in its neighbours' shares."""
    if not study.earlier:
        return None
    inputs, evidence = read(study)
    table, latest = inputs.units.table, max(evidence.earlier, key=lambda each: each.year or 0)
    zone, figures = pd.Series(None, table.index, object), {}
    for total in latest.totals:
        zone.iloc[total.units] = total.zone
        figures[total.zone, total.classes[0]] = total.area_ha
    units = evidence.units.assign(region=zone)
    land = units["area_ha"].groupby(units["region"]).sum()
    shares = pd.Series(figures).unstack().loc[land.index].div(land, axis="index")
    centres = hectares_by_region(units, units[["x", "y"]]).div(land, axis="index")
    nearest = KDTree(centres).query(centres, NEIGHBOURS + 1)[1][:, 1:]
    shares = (1 - damping) * shares + damping * shares.to_numpy()[nearest].mean(axis=1)
    weights = shares.reindex(units["region"]).set_axis(units.index).fillna(0)
    return spread_totals(inputs, weights)


carried_forward_damped = partial(carried_forward, damping=DAMPING)


def cropland(study, evidence):
    """Each cover's model-labelled weight; all alike for a map that has none."""
    weights = pd.Series(CROPLAND.get(study.cover.path.name), dtype=float)
    return weights.reindex(evidence.units["cover"].unique(), fill_value=CROPLAND_ELSEWHERE)


def tobler_masked(study):
    """Spread the totals evenly over the covers that hold at least half the mean share of crops.

    A survey tells those shares, or else the cropland weights do.
    """
    if not study.cover:
        return None
    inputs, evidence = read(study)
    if study.points:
        is_crop = evidence.points["class"] != OTHER
        crop_share, mean = is_crop.groupby(evidence.points["cover"]).mean(), is_crop.mean()
    else:
        crop_share, units = cropland(study, evidence), evidence.units
        mean = np.average(crop_share[units["cover"]], weights=units["area_ha"])
    shares = scale(inputs, even_shares(evidence))
    totals = hectares_by_region(inputs.units.table, shares)
    table = compared(inputs, shares).table
    regions = inputs.units.regions
    zones = inputs.validation[0].zones.loc[table["zone"].unique()].to_crs(regions.crs)
    hectares = masked_area_interpolate(
        gpd.GeoDataFrame(totals, geometry=regions.loc[totals.index]).reset_index(drop=True),
        gpd.GeoDataFrame(geometry=zones.array),
        raster=str(study.cover.path),
        pixel_values=[code for code in crop_share.index[crop_share >= mean / 2] if code >= 0],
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
    prior, each = prior.div(prior.sum(axis="columns"), axis="index"), []
    for season in inputs.years[-1].by_season:
        own = prior.reindex(index=season.area.index, columns=season.classes, fill_value=0)
        each.append(solve(own + FLOOR, season, variance=None, method="entropy").shares)
    return inputs.evidence.seasons.join(each)


def scaled_to_totals(study, predict):
    inputs, evidence = read(study)
    return compared(inputs, scale(inputs, predict(evidence)))


def spread_totals(inputs, weights):
    """The score of sharing out each total by its weights, with no regard to the other classes."""
    table = inputs.units.table
    totals = hectares_by_region(table, scale(inputs, even_shares(inputs.evidence)))
    weights = (weights + FLOOR**2).reindex(table.index, fill_value=0)
    factors = totals[weights.columns] / hectares_by_region(table, weights)
    return compared(inputs, weights * factors.loc[table["region"]].to_numpy()).misplaced


def hectares_by_region(units, shares):
    return shares.mul(units["area_ha"], axis="index").groupby(units["region"]).sum()


def compared(inputs, shares):
    comparison = Comparison(inputs.units, inputs.validation, list(shares), Notes())
    return comparison.of(inputs.evidence.seasons.harvested(shares))
