from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.models.local_logit.strata import Sample, frequencies
from geodisagg.priors.interface import Prior, Stratum
from geodisagg.reconciliation import coefficients, constrain
from geodisagg.reconciliation.coefficients import (
    adjusted_shares,
    note_remainders,
    solve_coefficients,
)
from geodisagg.totals.placement import Total
from tests.studies import assert_sound, sample_study

CLASSES = ["wheat", "maize", "OTHER"]
LINKS = {"logit": special.expit, "probit": special.ndtr}
UNITS = pd.Index(range(101, 126))  # three strata of eight, and a lake
AREA = pd.Series(np.random.default_rng(1).uniform(50, 150, 25), UNITS)
UPPER = pd.DataFrame([[1.0, 1, 1]] * 24 + [[0, 0, 1]], UNITS, CLASSES)


def make_prior(link):
    rng = np.random.default_rng(0)
    shares, strata = pd.DataFrame([[0.0, 0.0, 1.0]] * 25, UNITS, CLASSES), []
    for number in range(3):
        matrix = np.column_stack([np.ones(8), rng.normal(size=8)])
        roots = rng.normal(0, 0.1, (3, 2, 2)) + 0.2 * np.eye(2)
        fit = replace(
            frequencies(Sample(matrix, np.zeros(8, int), np.ones(8)), 3, link),
            coefficients=rng.normal([[-0.8, 0.3], [-0.8, 0.1], [0, -0.3]], 0.1),
            covariance=roots @ roots.mT,
        )
        strata.append(Stratum(UNITS[number:24:3], matrix, fit))
        shares.loc[strata[-1].unit_ids] = fit.predict(matrix)[0]
    return Prior(shares, shares * 0, strata=tuple(strata))


def total(classes, rows, fraction, sd_ha=0.0):
    return Total("zone", "+".join(classes), classes, rows, fraction * AREA.iloc[rows].sum(), sd_ha)


def allocated(shares, total):
    return AREA.iloc[total.units] @ shares.iloc[total.units][list(total.classes)].sum(axis=1)


# The zones overlap and cut through the strata.
TOTALS = [
    total(("wheat",), np.arange(25), 0.2),
    total(("wheat", "maize"), np.arange(10), 0.6),
    total(("OTHER",), np.arange(6, 25), 0.45, sd_ha=20),
]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("totals", [TOTALS, []], ids=["totals", "adding up alone"])
def test_agrees_with_scipy(link, totals):
    prior = make_prior(link)
    start = np.array([stratum.fit.coefficients for stratum in prior.strata])
    precision = np.linalg.inv([stratum.fit.covariance for stratum in prior.strata])
    rows = [UNITS.get_indexer(stratum.unit_ids) for stratum in prior.strata]
    area = AREA.to_numpy()
    cells = [np.ix_(t.units, np.isin(CLASSES, t.classes)) for t in totals]

    def shares(flat):
        table = prior.shares.to_numpy(copy=True)
        for own, stratum, beta in zip(rows, prior.strata, flat.reshape(start.shape), strict=True):
            table[own] = LINKS[link](stratum.matrix @ beta.T)
        return table

    def misses(flat):
        hectares = shares(flat) * area[:, None]
        return np.array([hectares[c].sum() - t.area_ha for c, t in zip(cells, totals, strict=True)])

    def objective(flat):
        change, gap = flat.reshape(start.shape) - start, shares(flat).sum(axis=1) - 1
        squares = sum(np.average(gap[own] ** 2, weights=area[own]) for own in rows)
        uncertain = (misses(flat)[2:] ** 2).sum() / 20**2
        density = np.einsum("sck,sckl,scl", change, precision, change)
        return (density + squares / 0.001**2 + uncertain) / 1000

    exact = [{"type": "eq", "fun": lambda flat: misses(flat)[:2] / 100}] if totals else []
    best = optimize.minimize(
        objective,
        start.ravel(),
        method="SLSQP",
        jac="3-point",
        constraints=exact,
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    assert best.success
    ours, stalled = adjusted_shares(prior, AREA, totals, SERIAL)
    assert not stalled
    assert np.abs(ours - prior.shares).max(axis=None) > 0.03
    np.testing.assert_allclose(ours, shares(best.x), atol=2e-4)


def test_a_removed_term_stays_removed():
    prior = make_prior("logit")
    for stratum in prior.strata:
        stratum.fit.covariance[0, 1] = stratum.fit.covariance[0, :, 1] = 0
    shares = adjusted_shares(prior, AREA, TOTALS, SERIAL)[0]
    for stratum in prior.strata:
        shift = special.logit(shares["wheat"]) - special.logit(prior.shares["wheat"])
        assert np.ptp(shift[stratum.unit_ids]) < 1e-9 < abs(shift[stratum.unit_ids].mean())


@pytest.mark.parametrize(
    "totals",
    [
        TOTALS,
        [total(("maize",), np.arange(12), 0), total(("wheat",), np.arange(25), 0.5)],
        [total(("wheat",), np.arange(12), 1), total(("maize",), np.arange(12, 25), 1e-7)],
        [total((name,), np.arange(25), 1 / 3) for name in CLASSES],
        [total(("wheat",), np.array([24]), 0, sd_ha=5)],
    ],
    ids=["overlapping", "zero", "extreme", "redundant", "no stratum"],
)
def test_the_result_is_exact_and_the_remainder_is_reported(totals):
    prior, notes = make_prior("logit"), Notes()
    adjusted = solve_coefficients(prior, constrain(AREA, CLASSES, totals, upper=UPPER), SERIAL)
    shares = adjusted.shares
    note_remainders([adjusted.remainder], notes)
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-9)
    assert ((shares >= 0) & (shares <= UPPER + 1e-12)).all(axis=None)
    for exact in (total for total in totals if not total.sd_ha):
        assert allocated(shares, exact) == pytest.approx(exact.area_ha, abs=1e-6)
    gap = (adjusted_shares(prior, AREA, totals, SERIAL)[0].sum(axis=1) - 1).abs()
    assert f"{gap.max():.4f} at most" in notes[-1].text


def test_stopping_short_is_a_warning(monkeypatch):
    monkeypatch.setattr(coefficients, "_MOST_STEPS", 1)
    notes, constraints = Notes(), constrain(AREA, CLASSES, TOTALS, upper=UPPER)
    adjusted = solve_coefficients(make_prior("logit"), constraints, SERIAL)
    note_remainders([adjusted.remainder], notes)
    assert notes[0].level == "warning"
    assert "3 of 3" in notes[0].text


@pytest.mark.parametrize("link", LINKS)
def test_a_study_runs(link):
    prior = {"model": "kempen", "link": link, "bandwidth": 50_000}
    result = gd.run(sample_study(prior=prior, reconcile={"method": "coefficients"}))
    assert_sound(result)
    assert any("adjusted coefficients" in note.text for note in result.notes)
    assert not any("converge" in note.text for note in result.notes)


def test_other_models_are_refused():
    with pytest.raises(gd.InputError, match=r"the model is 'auto'\. Set model = 'kempen'"):
        sample_study(reconcile={"method": "coefficients"})
