"""Time the default prior on Italy beside one random forest, on one core and on two.

Run from the checkout:  python -m benchmarks.speed_prior [--data DIR] [--repeats 3]

Both go from the joined survey to the shares of every unit. The prior's time includes its tuning.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, open_runner
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.priors.auto import AutoModel
from geodisagg.priors.classifier import features
from geodisagg.study import as_study


def default_prior(evidence, cores):
    with open_runner(cores, None) as runner:
        return AutoModel().predict(evidence, runner, Notes()).shares


def forest(evidence, cores, **settings):
    covers = pd.Index(np.unique(evidence.units["cover"]))
    model = RandomForestClassifier(300, n_jobs=cores, random_state=0, **settings)
    model.fit(features(evidence.points, evidence.point_layers, covers), evidence.points["class"])
    return model.predict_proba(features(evidence.units, evidence.unit_layers, covers))


MODELS = {
    "default prior": default_prior,
    "forest, scikit-learn's defaults": forest,
    "forest, leaves of 5 points, half the features": partial(
        forest, min_samples_leaf=5, max_features=0.5
    ),
    "forest, leaves of 5 points": partial(forest, min_samples_leaf=5),
}


def seconds(work):
    """Wall and processor time."""
    wall, processor = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - processor


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="holds italy/")
    parser.add_argument("--repeats", type=int, default=3, help="the least time counts")
    arguments = parser.parse_args()
    evidence = read_inputs(as_study(arguments.data / "italy/study.toml"), SERIAL, Notes()).evidence
    print("| model | one core: wall (s) | processor | two cores: wall | processor |")
    print("|---|--:|--:|--:|--:|")
    for name, model in MODELS.items():
        row = []
        for cores in (1, 2):
            runs = [seconds(partial(model, evidence, cores)) for _ in range(arguments.repeats)]
            row += [f"{least:.1f}" for least in np.min(runs, axis=0)]
        print(f"| {name} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
