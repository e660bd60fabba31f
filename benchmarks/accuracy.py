"""The misplaced share on each study, as one Markdown table.

Run from the checkout:  python -m benchmarks.accuracy [STUDY ...] [--compare peers|models|evidence]

Each score goes to stderr as it comes, with its processor time from the files to the score.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import geodisagg as gd
from benchmarks import accuracy_peers as peers
from benchmarks.accuracy_studies import STUDIES


def ours(study):
    """A series is scored on its last year, as it is for the rivals."""
    result = gd.run(study, workers=1, cache=False)
    return gd.Validation((result[study.years[-1]] if study.years else result).validation).misplaced


def given(table):
    """Our score on the studies that have this table."""
    return lambda study: ours(study) if getattr(study, table) else None


def using(model, method):
    return {"prior": {"model": model}, "reconcile": {"method": method}}


def without(*tables):
    return dict.fromkeys(tables)


# name: (what scores a study, or gives None where it does not apply; the tables that it replaces)
METHODS = {
    "default": (ours, {}),
    "area": (peers.by_area, {}),
    "tobler": (peers.tobler_masked, {}),
    "cropland-weights": (peers.cropland_weights, {}),
    "cover-frequencies": (peers.cover_frequencies, {}),
    "forest": (peers.random_forest, {}),
    "forest-hindsight": (peers.random_forest_hindsight, {}),
    "carried": (peers.carried_forward, {}),
    "damped": (peers.carried_forward_damped, {}),
    "kempen-shares": (ours, using("kempen", "shares")),
    "kempen-entropy": (ours, using("kempen", "entropy")),
    "kempen-coefficients": (ours, using("kempen", "coefficients")),
    "spatial_logit": (ours, using("spatial_logit", "auto")),
    "cover": (ours, using("cover", "auto")),
    "with-cover": (ours, without("layers", "points", "earlier")),
    "with-layers": (ours, without("points", "earlier")),
    "with-survey": (given("points"), without("earlier")),
    "with-earlier": (given("earlier"), {}),
    "earlier-alone": (given("earlier"), without("layers", "points")),
}

# name: (its methods, and its studies unless others are named)
COMPARISONS = {
    "peers": (
        "default area tobler cropland-weights cover-frequencies forest forest-hindsight "
        "carried damped",
        " ".join(STUDIES),
    ),
    "models": (
        "default kempen-shares kempen-entropy kempen-coefficients spatial_logit cover",
        "italy nusa_tenggara nusa_tenggara-quarter nusa_tenggara-fourfold synthetic",
    ),
    "evidence": (
        "area with-cover with-layers with-survey with-earlier earlier-alone",
        "france_spain central_europe nordic italy nusa_tenggara synthetic italy-update",
    ),
}


def measure(method, name, data):
    score, changes = METHODS[method]
    start = time.process_time()
    try:
        scores = [score(study) for study in STUDIES[name].studies(data, changes)]
    except gd.InputError as error:
        print(f"{method} on {name}: {error}", file=sys.stderr, flush=True)
        return "refused"
    if None in scores:
        return ""
    each = " ".join(f"{value:.4f}" for value in scores)
    seconds = (time.process_time() - start) / len(scores)
    print(f"{method} on {name}: {each} ({seconds:.0f} s)", file=sys.stderr, flush=True)
    return f"{np.mean(scores):.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--compare", choices=COMPARISONS, default="peers")
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="only these columns")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(sorted(unknown))}. Choose from {', '.join(STUDIES)}.")
    methods, studies = map(str.split, COMPARISONS[options.compare])
    methods, studies, data = options.methods or methods, options.studies or studies, options.data
    if missing := [name for name in studies if not (data / STUDIES[name].file).exists()]:
        parser.error(
            f"{data} lacks the files of {', '.join(missing)}. Name the folder with --data."
        )
    rows = [["study", *methods], ["---"] * (len(methods) + 1)]
    with threadpool_limits(1):
        for name in studies:
            rows.append([name, *(measure(method, name, data.resolve()) for method in methods)])
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


if __name__ == "__main__":
    main()
