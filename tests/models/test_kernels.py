import numpy as np
import pytest
import shapely

from geodisagg.models.kernels import distances_to, kernel_weights, outline


@pytest.mark.parametrize(
    ("kernel", "halfway", "at_bandwidth"),
    [("tricube", 343 / 512, 0), ("bisquare", 9 / 16, 0), ("gaussian", 0.882497, 0.606531)],
)
def test_kernels_fall_from_one_to_zero(kernel, halfway, at_bandwidth):
    weights = kernel_weights(np.array([0, 50, 100, 500]), 100, kernel)
    np.testing.assert_allclose(weights, [1, halfway, at_bandwidth, 0], atol=1e-6)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3) | shapely.box(7, 7, 9, 8),
        shapely.LineString([(0, 0), (5, 3)]),
        shapely.Point(2, 2),
    ],
)
def test_distances_from_outside_agree_with_shapely(shape):
    x, y = np.random.default_rng(0).uniform(-2, 11, (2, 500))
    expected = shapely.distance(shape, shapely.points(x, y))
    outside = expected > 0
    np.testing.assert_allclose(distances_to(outline(shape), x, y)[outside], expected[outside])
