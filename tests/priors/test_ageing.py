"""Carrying figures through time, on synthetic zones whose truth is known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from geodisagg.priors import ageing
from geodisagg.priors.ageing import Places, carry

SIDE = 24
XY = np.indices((SIDE, SIDE)).reshape(2, -1).T * 10_000.0
PLACES = Places(np.full(SIDE**2, 10_000.0), XY, (XY[:, 0] // 60_000).astype(int))
LAND = np.column_stack([PLACES.land] * 2)
ANNUAL = np.zeros(2, dtype=bool)


def history(years=11, step=(0.15, 0.15), noise=0.0, fading=0.93, seed=0):
    """Two crops, each a lasting smooth pattern times a local one that wanders."""
    rng = np.random.default_rng(seed)
    smooth = gaussian_filter(rng.normal(size=(SIDE, SIDE, 2)), (3, 3, 0)).reshape(-1, 2)
    local, series = 0.4 * rng.normal(size=smooth.shape), []
    for _ in range(years):
        local = fading * local + step * rng.normal(size=smooth.shape)
        series.append(
            500 * np.exp(smooth / smooth.std() + local + noise * rng.normal(size=local.shape))
        )
    return np.array(series)


def carried(series, years, target, model=LAND, permanent=ANNUAL, **more):
    totals = PLACES.by_region(series[target])
    return carry(series[years], np.array(years), target, model, PLACES, totals, permanent, **more)


def misplaced(hectares, truth):
    return abs(PLACES.parts(hectares) * PLACES.of_region(truth) - truth).sum() / 2 / truth.sum()


def test_beats_both_the_old_pattern_and_the_land():
    series = history()
    hectares = carried(series, [0], 10).hectares
    np.testing.assert_allclose(PLACES.by_region(hectares), PLACES.by_region(series[10]))
    simple = min(misplaced(series[0], series[10]), misplaced(LAND, series[10]))
    assert misplaced(hectares, series[10]) < 0.95 * simple


def test_a_better_model_gets_more_weight():
    series = history(step=(0.25, 0.25))
    model = series[10] * np.random.default_rng(1).lognormal(0, 0.1, LAND.shape)
    with_land, with_model = (carried(series, [0], 10, one).hectares for one in (LAND, model))
    assert misplaced(with_model, series[10]) < 0.95 * misplaced(with_land, series[10])


def test_old_figures_and_annual_crops_move_more():
    figures, unknown = history(1)[:, :, [0, 0]], np.full((4, 2), np.nan)
    recent, old = (
        carry(figures, np.zeros(1), age, LAND, PLACES, unknown, np.array([True, False]))
        for age in (1, 10)
    )
    assert (old.weight < recent.weight).all() and (old.sd.sum(0) > recent.sd.sum(0)).all()
    assert (old.weight[:, 0] > old.weight[:, 1]).all()


def test_a_gap_is_filled_and_a_zero_only_lifted():
    series, zone = history(), 300
    usual = carried(series, [0], 5)
    series[0, zone] = np.nan, 0
    result = carried(series, [0], 5)
    gap, zero = result.hectares[zone] / usual.hectares[zone]
    assert 0.4 < gap < 2.5 and 0 < zero < 0.3
    assert result.weight[zone, 0] == 0


def test_a_crop_that_is_new_to_a_region_follows_the_model():
    series, here = history(), PLACES.region == 0
    series[0, here, 0] = 0
    hectares = carried(series, [0], 5, model=series[5]).hectares
    assert np.corrcoef(hectares[here, 0], series[5, here, 0])[0, 1] > 0.9


def test_an_imprecise_figure_counts_for_less():
    series, sd = history(), np.zeros_like(LAND)
    sd[7] = 2 * series[0, 7]
    exact, loose = carried(series, [0], 2), carried(series, [0], 2, sd=sd)
    assert (loose.weight[7] < exact.weight[7] / 2).all() and (loose.sd[7] > exact.sd[7]).all()


def test_several_years_show_which_pattern_ages_faster():
    series = history(step=(0.04, 0.16), fading=1)
    result = carried(series, list(range(8)), 10)
    assert result.learned.all()
    assert result.speed[1] / result.speed[0] == pytest.approx(4, rel=0.3)
    covered = abs(result.hectares - series[10]) < 1.645 * result.sd
    assert (covered.mean(axis=0) > 0.85).all() and (covered.mean(axis=0) < 0.99).all()


def test_noisy_years_are_averaged_and_drifting_ones_are_not():
    noisy, drifting = history(step=(0.02, 0.02), noise=0.3, fading=1), history(fading=1)
    for series, most in (noisy, 0.87), (drifting, 1.02):
        several = carried(series, list(range(9)), 9).hectares
        assert misplaced(several, series[9]) < most * misplaced(series[8], series[9])


def test_later_years_count_as_earlier_ones_do():
    series = history()
    before, both = (carried(series, years, 5).hectares for years in ([1], [9, 1]))
    assert misplaced(both, series[5]) < 0.85 * misplaced(before, series[5])


def test_the_filter_agrees_with_kriging():
    years, values, noise = np.array([7.0, 0, 3, 12, 9]), np.array([4.0, 1, 2, 8, 3]), 0.7
    at = np.r_[years, 5] + 1e7  # a random walk from long ago knows nothing of its level
    covariance = np.minimum.outer(at, at) + noise * np.eye(6)
    weights = np.linalg.solve(covariance[:5, :5], covariance[:5, 5])
    value, age = ageing._interpolate(values[:, None], years, 5, noise)
    assert value[0] == pytest.approx(weights @ values, rel=1e-5)
    assert age[0] == pytest.approx(covariance[5, 5] - weights @ covariance[:5, 5], rel=1e-5)


def test_one_zone_takes_its_total():
    places = Places(np.array([100.0]), np.zeros((1, 2)), np.zeros(1, dtype=int))
    figures, totals = np.array([[[0.0, np.nan]]]), np.array([[30.0, 5.0]])
    result = carry(figures, np.zeros(1), 3, np.ones((1, 2)), places, totals, ANNUAL)
    np.testing.assert_allclose(result.hectares, totals)


def test_a_model_that_repeats_the_old_pattern_does_not_keep_a_crop_from_spreading():
    land = np.full(40, 1e6)
    places = Places(land, np.column_stack([np.arange(40.0), np.zeros(40)]), np.zeros(40, dtype=int))
    old = np.column_stack([np.repeat([1000.0, 100.0], 20), np.full(40, 50_000.0)])
    totals = old.sum(axis=0, keepdims=True) * [4, 1]
    annual = np.zeros(2, dtype=bool)
    grown = carry(old[None], np.array([2000]), 2010, old, places, totals, annual, echoed=True)
    assert grown.hectares[0, 0] / grown.hectares[-1, 0] < 5  # it was 10
