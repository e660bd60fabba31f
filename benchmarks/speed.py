"""Time each stage beside its fastest peer, on one thread, and check that the answers agree.

Run from the checkout:  python -m benchmarks.speed [--stages units logits solver] [--data DIR]

Times are seconds of CPU. The table holds the fastest peer of each stage; the others go to
standard error. A stage whose answers disagree stops the run.
"""

import argparse
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits

STAGES = ("units", "logits", "solver")

Answer = TypeVar("Answer")


def best_of(repeats: int, work: Callable[[], Answer]) -> tuple[float, Answer]:
    """The least CPU time that the work takes, and its answer."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        answer = work()
        seconds.append(time.process_time() - start)
    return min(seconds), answer


def fastest(rows: list[dict], tolerance: float) -> dict:
    """The row of the quickest peer. Every peer must agree with us."""
    for row in rows:
        print(line(row), file=sys.stderr, flush=True)
        if not row["difference"] <= tolerance:
            raise SystemExit(f"{row['peer']} differs by more than {tolerance:g}: {row['stage']}.")
    return min(rows, key=lambda row: row["peer_s"])


def line(row: dict) -> str:
    ours, peer, difference = row["ours_s"], row["peer_s"], row["difference"]
    if not isinstance(difference, str):
        difference = f"{difference:.1e}"
    cells = [row["stage"], row["peer"], f"{ours:.3g}", f"{peer:.3g}", f"{peer / ours:,.0f}"]
    return f"| {' | '.join(cells)} | {difference} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="holds italy/")
    arguments = parser.parse_args()
    stages = [import_module(f"benchmarks.speed_{name}") for name in arguments.stages]
    with threadpool_limits(1):
        rows = [row for stage in stages for row in stage.compare(arguments.data)]
    print("| stage | fastest peer | geodisagg (s) | peer (s) | times as fast | difference |")
    print("|---|---|--:|--:|--:|--:|")
    print("\n".join(map(line, rows)))


if __name__ == "__main__":
    main()
