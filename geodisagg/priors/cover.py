"""Shares that depend on the cover alone: counted in the survey, or else known to the preset."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.io import scratch
from geodisagg.priors.interface import Evidence, Prior, PriorModel, note_unseen
from geodisagg.units.cover import CoverPreset

_STRENGTHS = np.geomspace(0.5, 2048, 25)
_CROPS_ON_FARMLAND, _CROPS_ELSEWHERE = 0.8, 0.02
_TYPICAL_PART = 0.8


ASSUMED_ERROR = 0.1
"""Where no survey can measure it: a share is taken to be as sure as one counted on ten points."""
FEWEST_POINTS = 100
_PLAUSIBLE_ERRORS = (0.01, 0.5)


class CoverModel(PriorModel):
    """The ``[prior]`` table for ``model = "cover"``."""

    model: Literal["cover"] = "cover"
    wants_tiles = False
    tile_shape = "square"

    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        return cover_prior(evidence, evidence.preset, notes)


def cover_prior(evidence: Evidence, preset: CoverPreset | None, notes: Notes) -> Prior:
    """Give each unit the shares of its cover. The table is ``cover_shares``."""
    points, cover = evidence.points, evidence.units["cover"]
    covers = pd.Index(cover.unique(), name="cover").sort_values()
    error: float | pd.Series = ASSUMED_ERROR
    if points.empty:
        by_cover = _expected(covers, evidence.classes, preset)
        notes.warn("prior", _without_points(by_cover))
    else:
        by_cover, evidence_size = _frequencies(points, covers, evidence.classes)
        within_cover = measured_error(points, by_cover.loc[points["cover"]])
        error = within_cover + (1 - within_cover) / (cover.map(evidence_size) + 1)
        note_unseen(evidence.crops, evidence.points, notes)
    shares = by_unit(by_cover, cover)
    table = by_cover.reset_index().melt("cover", var_name="class", value_name="share")
    return Prior(shares, variance_of(shares, error), {"cover_shares": table})


def _frequencies(
    points: pd.DataFrame, covers: pd.Index, classes: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """Each cover's shrunken frequencies, and the number of points that they are worth."""
    row = covers.get_indexer(points["cover"])
    column = pd.Index(classes).get_indexer(points["class"])
    weight = points["weight"].to_numpy()
    weight = weight * weight.sum() / (weight**2).sum()  # adds up to Kish's effective sample size
    counts = np.zeros((len(covers), len(classes)))
    np.add.at(counts, (row, column), weight)
    size = counts.sum(axis=1)
    overall = (counts.sum(axis=0) + 0.5) / (size.sum() + 0.5 * len(classes))

    def left_out_likelihood(strength: float) -> float:
        alike = counts[row, column] - weight + strength * overall[column]
        return weight @ np.log(alike / (size[row] - weight + strength))

    strength = max(_STRENGTHS, key=left_out_likelihood)
    shares = (counts + strength * overall) / (size + strength)[:, None]
    # A crop that the survey missed is more likely on land with crops than on land without.
    is_crop = np.array(classes) != OTHER
    unseen, seen = is_crop & ~counts.any(axis=0), is_crop & counts.any(axis=0)
    if seen.any():
        shares[:, unseen] = np.outer(shares[:, seen].sum(1), overall[unseen] / overall[seen].sum())
        shares /= shares.sum(axis=1, keepdims=True)
    return pd.DataFrame(shares, covers, classes), pd.Series(size + strength, covers)


def _expected(covers: pd.Index, classes: list[str], preset: CoverPreset | None) -> pd.DataFrame:
    """Round figures, of which only the contrasts between covers outlast the reconciliation."""
    crops = [name for name in classes if name != OTHER]
    cropped = pd.Series(_CROPS_ON_FARMLAND, covers)
    if preset and (farmland := preset.covers.index[preset.covers["agricultural"]]).size:
        cropped[~covers.isin(farmland)] = _CROPS_ELSEWHERE
    shares = pd.DataFrame(dict.fromkeys(crops, cropped / len(crops)) | {OTHER: 1 - cropped})
    typical = {
        code: [name for name in crops if name.casefold() in map(str.casefold, names)]
        for code, names in (preset.typical if preset else {}).items()
    }
    if any(typical.values()):  # or else the study names its classes in another way
        for code in covers.intersection(list(typical)):
            held = typical[code] or [OTHER]
            shares.loc[code] *= 1 - _TYPICAL_PART
            shares.loc[code, held] += _TYPICAL_PART / len(held)
    return shares


def _without_points(by_cover: pd.DataFrame) -> str:
    if len(by_cover.drop_duplicates()) > 1:
        return (
            "There are no survey points, so classes are allocated by cover, from what the preset "
            "knows of each cover. The layers play no part."
        )
    return (
        "There are no survey points, so classes are allocated by cover: evenly over all covers "
        "that are not excluded. Set `exclude` or `preset` under [cover], or add [points]."
    )


def by_unit(by_cover: pd.DataFrame, cover: pd.Series) -> pd.DataFrame:
    """The row of each unit's cover."""
    rows = by_cover.index.get_indexer(pd.Index(cover))
    return scratch.map_columns(lambda own: own[rows], by_cover, cover.index)


def variance_of(shares: pd.DataFrame, error: float | pd.Series) -> pd.DataFrame:
    """``error · p (1 - p)``, with one error for all units or one for each."""
    factor = pd.Series(error, shares.index).to_numpy()
    return scratch.map_columns(lambda own: factor * own * (1 - own), shares, shares.index)


def measured_error(points: pd.DataFrame, predicted: pd.DataFrame) -> float:
    """The correlation of the residuals of each point and its nearest neighbour on its cover.

    Neighbours share the error of the prediction but not their luck, so the mean product of their
    residuals estimates the variance of that error.
    """
    if len(points) < FEWEST_POINTS:
        return ASSUMED_ERROR
    observed = points["class"].to_numpy()[:, None] == predicted.columns.to_numpy()
    residuals = observed - predicted.to_numpy()
    places = points[["x", "y"]].to_numpy()
    shared = total = 0.0
    for members in points.groupby("cover").indices.values():
        if len(members) > 1:
            pair = members[KDTree(places[members]).query(places[members], k=2)[1]]
            neighbours = np.where(pair[:, 0] == members, pair[:, 1], pair[:, 0])
            shared += (residuals[members] * residuals[neighbours]).sum()
            total += (residuals[members] ** 2).sum()
    return float(np.clip(shared / total, *_PLAUSIBLE_ERRORS)) if total > 0 else ASSUMED_ERROR
