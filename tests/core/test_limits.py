import geopandas as gpd
import numpy as np
import pytest

import geodisagg as gd
from geodisagg.units.site import open_site
from tests.units.landscapes import block, points, study

COVER = np.ones((10, 10), "int16")


@pytest.mark.parametrize(
    ("side", "layout", "message"),
    [
        (10, {"resolution": 0.01}, r"10,000,000,000 cells of land.*0\.01 m"),
        (1, {"resolution": 0.01}, r"100,000,000 grid cells, finer than the limit of 0\.1 m"),
        (100, {"resolution": 1, "tile": 1}, r"100,000,000 units.*larger `tile`"),
    ],
)
def test_an_absurd_study_of_a_small_site_is_refused_with_its_size(tmp_path, side, layout, message):
    with pytest.raises(gd.InputError, match=message):
        gd.build_units(study(tmp_path, COVER, {"A": block(0, 0, side, side)}, units=layout))


def test_a_column_of_ids_taken_for_classes_is_refused(tmp_path):
    survey = points(np.linspace(0.5, 9.5, 600), np.full(600, 5.5), np.arange(600))
    with pytest.raises(gd.InputError, match=r"601 classes.*`class`"):
        gd.run(study(tmp_path, COVER, points=survey))


def test_europe_with_its_overseas_regions_is_accepted_at_100_m_but_not_at_10(shared_data):
    nuts = gpd.read_file(shared_data / "europe" / "NUTS_RG_10M_2016_4326.geojson")
    countries = nuts[nuts["LEVL_CODE"] == 0].to_crs(3035)

    def grid(resolution):
        europe = gd.Study(
            regions={"path": countries, "id": "NUTS_ID"},
            cover={"path": countries, "field": "LEVL_CODE"},
            units={"resolution": resolution},
        )
        return open_site(europe.regions, europe.cover, {}, europe.units).grid

    rows, columns = grid(100).shape
    assert rows * columns > 10**10
    with pytest.raises(gd.InputError, match="grid cells"):
        grid(10)
