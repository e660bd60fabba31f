import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_hex

from geodisagg.export import gradients

SCHEMES = {
    "YlGnBu": gradients.YELLOW_BLUE,
    "RdPu": gradients.PINK_PURPLE,
    "YlOrBr": gradients.YELLOW_BROWN,
    "OrRd": gradients.ORANGE_RED,
    "RdBu": gradients.RED_BLUE,
}


@pytest.mark.parametrize("name", SCHEMES)
def test_the_shades_are_those_of_matplotlib_also_beyond_the_ends(name):
    expected = [to_hex(colour) for colour in colormaps[name](np.linspace(-0.2, 1.2, 57))]
    assert gradients.shades(SCHEMES[name], -0.2, 1.2, 57) == expected
