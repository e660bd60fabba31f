"""Can regional totals teach how a survey's classes differ from those of the statistics?

python -m benchmarks.survey_definitions DATA/italy/study.toml GRAS OFAR
"""

import sys

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import nnls
from scipy.special import softmax

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.models.sums.model import Places, Sums, fit_sums
from geodisagg.pipeline.inputs import Inputs, read_inputs
from geodisagg.priors.interface import Prior
from geodisagg.priors.totals.model import legend_of
from geodisagg.priors.totals.terms import Terms
from geodisagg.priors.totals.zone_sums import ZoneSums
from geodisagg.reconciliation import solve
from geodisagg.validation.compare import Comparison

TERMS = {
    "one factor for each class": {},
    "where, by cover": {"kinds of land in the cover": 0.02},
    "where, by layers": {"layers": 0.02},
    "where, by both and by place": dict.fromkeys(
        ["kinds of land in the cover", "layers", "place"], 0.02
    ),
}


def mixed(predicted: np.ndarray, own: int, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much of each surveyed class counts as one class, and the totals of left-out zones."""
    weight = (totals + 0.05 * totals.mean() + 1) ** -0.5
    design, response = predicted * weight[:, None], totals * weight
    others = np.diag(np.linalg.norm(design, axis=0) * (np.arange(design.shape[1]) != own))

    def fit(rows: np.ndarray, penalty: float) -> np.ndarray:
        padded = np.r_[response[rows], np.zeros(len(others))]
        return nnls(np.vstack([design[rows], penalty * others]), padded)[0]

    every = np.arange(len(totals))
    left_out = {
        penalty: np.array([predicted[k] @ fit(every != k, penalty) for k in every])
        for penalty in (0.1, 0.3, 1, 3, 100)
    }
    best = min(left_out, key=lambda penalty: abs(left_out[penalty] - totals).sum())
    return fit(every, best), left_out[best]


def compare(inputs: Inputs, survey: pd.DataFrame, watched: list[str]) -> pd.DataFrame:
    evidence, area = inputs.evidence, inputs.evidence.units["area_ha"].to_numpy()
    zones = ZoneSums(evidence.totals, evidence.crops, *evidence.positions)
    sums = [zones.of_class(name).sums for name in evidence.crops]
    published = np.concatenate([one.hectares for one in sums])
    terms = Terms(evidence, legend_of(evidence), zones.count)
    features, odds = (
        terms.of(evidence.units, evidence.unit_layers),
        np.log(survey.to_numpy() + 1e-12),
    )
    order = np.argsort(zones.atom, kind="stable")
    places = Places(features[order], terms.blocks, zones.atom[order], zones.count)

    def scores(shares: np.ndarray, left_out: list[np.ndarray]) -> dict[str, float]:
        table = pd.DataFrame(shares / shares.sum(axis=1)[:, None], survey.index, survey.columns)
        prior = Prior(table, table).on_all(inputs.units.table.index).shares
        met = solve(prior, inputs.constraints, variance=None, method="entropy").shares
        found = Comparison(inputs.units, inputs.validation, list(met), Notes()).of(met)
        missed = abs(np.concatenate(left_out) - published).sum() / (2 * published.sum())
        by_class = found.scores["misplaced"][watched].to_dict()
        return {"regions left out": missed, "misplaced": found.misplaced, **by_class}

    rows = {}
    unknown = Sums(sparse.csr_array((0, zones.count)), np.empty(0))
    for name, variances in TERMS.items():
        fit = fit_sums(places, area[order], odds[order], [*sums, unknown], variances, 0.1)
        rows[name] = scores(softmax(odds + features @ fit.coefficients, axis=1), fit.left_out)

    hectares = places.by_atom((area[:, None] * survey.to_numpy())[order])
    mixes = [mixed(one.zones @ hectares, k, one.hectares) for k, one in enumerate(sums)]
    counts = np.column_stack([*(mix for mix, _ in mixes), np.eye(len(survey.columns))[-1]])
    shares = survey.to_numpy() @ counts + 1e-12
    rows["how much of other classes counts"] = scores(shares, [each for _, each in mixes])
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    study = gd.Study.from_file(sys.argv[1])
    read = read_inputs(study, SERIAL, Notes())
    surveyed = study.prior.predict(read.evidence, SERIAL, Notes()).shares
    print(compare(read, surveyed, sys.argv[2:]).round(4).to_string())
