import numpy as np
import pandas as pd

from geodisagg.core.notes import Note, Notes
from geodisagg.projection import Projection
from tests.models.local_logit.test_local_logit import local, survey


def test_a_projection_shows_its_hectares_and_notes():
    start = pd.DataFrame({"<crop>": [1000, 500], "town": [0, 500]})
    shown = Projection(
        start=start,
        areas={2030: start + np.array([-100, 100])},
        flows=pd.DataFrame(),
        balance=pd.DataFrame(),
        region=pd.Series(["a", "a"]),
        geometry=None,
        notes=Notes([Note("warning", "targets", "<town> gave way.")]),
    )._repr_html_()
    assert "<th>&lt;crop&gt;</th><td>1,500</td><td>1,300</td>" in "".join(shown.split())
    assert "&lt;town&gt; gave way." in shown


def test_local_logits_show_their_fit():
    fitted = local(survey(800).replace("wheat", "<wheat>"))
    assert "800 points, 2 classes, 16 fits" in repr(fitted)
    shown = fitted._repr_html_()
    slope = fitted.params.xs("<wheat>", level="class")["slope"].median()
    assert f"<td>{slope:.5g}</td>" in shown.split("&lt;wheat&gt;")[1].split("</tr>")[0]
