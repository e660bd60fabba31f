import re
from pathlib import Path

import numpy as np
import pytest

import geodisagg as gd
from geodisagg.priors import MODELS
from tests.studies import assert_sound, sample_study

GUIDE = Path(__file__).parents[2] / "docs" / "develop" / "new-prior.md"


def test_each_model_stands_under_its_own_name():
    assert {name: kind.model_fields["model"].default for name, kind in MODELS.items()} == {
        name: name for name in MODELS
    }


def test_an_unknown_model_is_refused():
    with pytest.raises(gd.InputError, match=r"'forest'.*'kempen'"):
        sample_study(prior={"model": "forest"})


def test_the_guides_model_runs_a_study():
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", GUIDE.read_text())[1], names)
    model = names["NearestModel"](points=50)
    result = gd.run(sample_study().model_copy(update={"prior": model}))
    assert_sound(result)
    assert result.settings["prior"] == {"model": "nearest", "points": 50}
    assert gd.Validation(result.validation).misplaced < 0.2
    assert np.ptp(result.prior["OLIV"]) > 0.1
