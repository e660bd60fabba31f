"""The misplaced share of every method and its peers on every study, as one Markdown table.

Run from the checkout:  python -m benchmarks.accuracy [--studies ...] [--methods ...]

Seconds are processor time from the files to the score, and include the forest's tuning.
"""

import argparse
import sys
import time
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from threadpoolctl import threadpool_limits

import geodisagg as gd
from benchmarks import accuracy_peers as peers
from geodisagg.validation.compare import Validation

CHECKOUT = Path(__file__).parents[1]


def ours(study):
    return Validation(gd.run(study, cache=False).validation).misplaced


def using(model, method):
    return {"prior": {"model": model}, "reconcile": {"method": method}}


# name: (the function that scores a study, the tables of the study that it replaces)
METHODS = {
    "auto": (ours, {}),
    "kempen-shares": (ours, using("kempen", "shares")),
    "kempen-entropy": (ours, using("kempen", "entropy")),
    "kempen-coefficients": (ours, using("kempen", "coefficients")),
    "spatial_logit": (ours, using("spatial_logit", "auto")),
    "cover": (ours, using("cover", "auto")),
    "peer-area": (peers.by_area, {}),
    "peer-tobler-masked": (peers.tobler_masked, {}),
    "peer-cover-frequencies": (peers.cover_frequencies, {}),
    "peer-random-forest": (peers.random_forest, {}),
    "peer-random-forest-hindsight": (peers.random_forest_hindsight, {}),
}

# name: (its folder in the reference data, the metres between points sampled from the true map,
# and the shifts of those points). A quarter of the survey can be taken in four ways: all are run.
QUARTERS = [(0, 0), (0, 4000), (4000, 0), (4000, 4000)]
STUDIES = {
    "italy": ("italy", None, [None]),
    "nusa_tenggara": ("nusa_tenggara", None, [None]),
    "nusa_tenggara-quarter": ("nusa_tenggara", 8000, QUARTERS),
    "nusa_tenggara-fourfold": ("nusa_tenggara", 2000, [(0, 0)]),
    "synthetic": (None, None, [None]),
}


def sample_points(folder, spacing, shift):
    """The study's own 4 km grid of points, thinned or filled in, on the classified true map."""
    first = pd.read_csv(folder / "points.csv").iloc[0]
    legend = pd.read_csv(folder / "true_land_use_legend.csv", index_col="code")["land_use"]
    with rasterio.open(folder / "true_land_use_2020.tif") as file:
        step = round(spacing / file.res[0])
        top, left = np.mod(file.index(first["x"] + shift[0], first["y"] + shift[1]), step)
        codes = file.read(1)[top::step, left::step]
        row, column = np.nonzero(np.isin(codes, legend.index))
        x, y = file.xy(top + row * step, left + column * step)
    return pd.DataFrame({"x": x, "y": y, "land_use": legend[codes[row, column]].to_numpy()})


def load_study(name, data, changes, shift):
    subfolder, spacing, _ = STUDIES[name]
    folder = data / subfolder if subfolder else CHECKOUT / "sample_data"
    tables = tomllib.loads((folder / "study.toml").read_text()) | changes
    if spacing:
        tables["points"]["path"] = sample_points(folder, spacing, shift)
    with chdir(folder):
        return gd.Study(**tables)


def measure(method, study_name, data):
    score, changes = METHODS[method]
    try:
        studies = [load_study(study_name, data, changes, s) for s in STUDIES[study_name][2]]
        start = time.process_time()
        scores = [score(study) for study in studies]
        cell = f"{np.mean(scores):.4f} ({(time.process_time() - start) / len(scores):.0f} s)"
        print(*(f"{each:.4f}" for each in scores), file=sys.stderr)
    except gd.InputError as error:
        print(error, file=sys.stderr)
        cell = "refused"
    print(f"{method} on {study_name}: {cell}", file=sys.stderr, flush=True)
    return cell


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--data", type=Path, default=CHECKOUT.parent / "shared" / "data")
    options = parser.parse_args()
    rows = [["method", *options.studies], ["---"] * (len(options.studies) + 1)]
    with threadpool_limits(1):
        for method in options.methods:
            cells = [measure(method, study, options.data.resolve()) for study in options.studies]
            rows.append([method, *cells])
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


if __name__ == "__main__":
    main()
