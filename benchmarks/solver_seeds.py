"""Count the solver's failures on random totals that fill the land, which make its dual singular.

OPENBLAS_CORETYPE=Haswell python -m benchmarks.solver_seeds 10000 [LEAST_POWER]
"""

import sys

from threadpoolctl import threadpool_info, threadpool_limits

from geodisagg.errors import GeodisaggError
from tests.reconciliation.problems import random_problem

FEATURES = ["zero totals", "full", "zero priors", "bounds"]


def fails(seed: int, least_power: int) -> bool:
    problem = random_problem(seed, 150, 12, FEATURES, variances=(least_power, -1))
    try:
        problem.assert_met_by(problem.solve("shares").shares)
    except (GeodisaggError, AssertionError):
        return True
    return False


if __name__ == "__main__":
    threadpool_limits(1)
    seeds = range(int(sys.argv[1]))
    print("BLAS kernels:", {pool.get("architecture") for pool in threadpool_info()})
    least_power = int(sys.argv[2]) if sys.argv[2:] else -10
    failed = [seed for seed in seeds if fails(seed, least_power)]
    print(f"Variances from 1e{least_power}: {len(failed)} of {len(seeds)} fail {failed}")
