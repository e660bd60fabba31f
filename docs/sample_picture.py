"""Draw docs/sample.png from the synthetic sample."""

from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import geodisagg as gd

ROOT = Path(__file__).parents[1]

result = gd.run(ROOT / "sample_data" / "study.toml")
figure = Figure(figsize=(10.6, 6), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[2.1, 1])
result.plot(ax=left.add_subplot()).set_title("Dominant class of the synthetic sample", loc="left")
for ax, name in zip(right.subplots(2), ["SWHE", "OLIV"], strict=True):
    result.plot(name, ax=ax)

drawn = BytesIO()
figure.savefig(drawn, dpi=130, bbox_inches="tight", pad_inches=0.2)
# A palette keeps the file small.
picture = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
picture.save(ROOT / "docs" / "sample.png", optimize=True)
