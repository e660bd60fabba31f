"""Each unit's response to the multipliers of the totals.

A unit's *state* is its shares before they are clipped to their bounds, or under entropy the
logarithm of that. Steps are added to the state instead of starting again from the prior, so that
rounding in large multipliers cannot keep the totals from being met.

Arrays of shares are classes x units here, and are worked through in *runs* of units of one kind,
so that the inner loops are long enough for vector instructions.
"""

import numpy as np

from geodisagg.reconciliation.unit_shares import (
    ADDING_UP,
    kernel,
    project,
    project_run,
    softmax,
    softmax_run,
)

LONGEST_RUN = 500  # units whose arrays stay in the processor's cache
SHORTEST_RUN = 4  # with fewer, the units go one by one


@kernel
def advance_shares(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    area: np.ndarray,
    kind: np.ndarray,
    atom: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    moved: np.ndarray,
) -> np.ndarray:
    """Fill `moved` for a step (atoms x classes), and return each atom's hectares.

    Each unit has a level at which clip(state + gain (step - level)) adds up to one. The shares
    are left to `clip`, because the speed of memory is the limit here.
    """
    count, hectares = len(state), np.zeros_like(step)
    free = np.empty(count, dtype=np.bool_)
    old, gains, new, clipped = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    total = np.zeros(len(area))
    for start, stop in _runs(kind):
        k, run = kind[start], range(start, stop)
        a = atom[k]
        if stop - start >= SHORTEST_RUN:
            project_run(state, gain, step[a], lower[k], upper[k], start, stop, moved, total)
        for i in run:
            if not abs(total[i] - 1) <= ADDING_UP:
                for c in range(count):
                    old[c], gains[c] = state[c, i], gain[c, i]
                project(old, gains, step[a], lower[k], upper[k], free, new, clipped)
                for c in range(count):
                    moved[c, i] = new[c]
        for c in range(count):
            held, low, high = 0.0, lower[k, c], upper[k, c]
            for i in run:
                held += area[i] * min(max(moved[c, i], low), high)
            hectares[a, c] += held
    return hectares


@kernel
def clip(
    state: np.ndarray, kind: np.ndarray, lower: np.ndarray, upper: np.ndarray, shares: np.ndarray
) -> None:
    """Fill `shares` with the state held within its bounds."""
    for start, stop in _runs(kind):
        for c in range(len(state)):
            low, high = lower[kind[start], c], upper[kind[start], c]
            for i in range(start, stop):
                shares[c, i] = min(max(state[c, i], low), high)


@kernel
def advance_entropy(
    state: np.ndarray,
    step: np.ndarray,
    area: np.ndarray,
    kind: np.ndarray,
    atom: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    moved: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """As `advance_shares`, for states that are logarithms. It fills `shares` too."""
    count, hectares = len(state), np.zeros_like(step)
    free = np.empty(count, dtype=np.bool_)
    old, new, clipped = np.empty(count), np.empty(count), np.empty(count)
    inside = np.zeros(len(area), dtype=np.bool_)
    for start, stop in _runs(kind):
        k, run = kind[start], range(start, stop)
        a = atom[k]
        if stop - start >= SHORTEST_RUN:
            softmax_run(state, step[a], lower[k], upper[k], start, stop, moved, shares, inside)
        for i in run:
            if not inside[i]:
                for c in range(count):
                    old[c] = state[c, i]
                softmax(old, step[a], lower[k], upper[k], free, new, clipped)
                for c in range(count):
                    moved[c, i], shares[c, i] = new[c], clipped[c]
        for c in range(count):
            held = 0.0
            for i in run:
                held += area[i] * shares[c, i]
            hectares[a, c] += held
    return hectares


@kernel
def curvature(
    shares: np.ndarray,
    slope: np.ndarray,
    area: np.ndarray,
    kind: np.ndarray,
    atom: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """The derivative of each atom's hectares by its step: atoms x classes x classes.

    The shares need not be clipped.
    """
    count = len(shares)
    blocks = np.zeros((atom.max() + 1, count, count))
    for start, stop in _runs(atom[kind]):
        a, size = atom[kind[start]], stop - start
        inside, total = np.empty((count, np.intp(size))), np.zeros(size)
        for first, last in _runs(kind[start:stop]):
            k = kind[start + first]
            for c in range(count):
                low, high = lower[k, c], upper[k, c]
                for j in range(first, last):
                    share = shares[c, start + j]
                    inside[c, j] = slope[c, start + j] * ((share > low) & (share < high))
                    total[j] += inside[c, j]
        for j in range(size):
            total[j] = np.sqrt(area[start + j]) / np.sqrt(total[j]) if total[j] > 0 else 0.0
        for c in range(count):
            for j in range(size):
                inside[c, j] *= total[j]
        product = inside @ inside.T
        for c in range(count):
            for d in range(count):
                blocks[a, c, d] -= product[c, d]
    # Rows add up to zero. Taking the diagonal from that avoids cancellation.
    for block in blocks:
        for c in range(count):
            block[c, c] = 0.0
            block[c, c] = -block[c].sum()
    return blocks


@kernel
def _runs(labels: np.ndarray) -> list[tuple[np.uint64, np.uint64]]:
    """Where each run of one label starts and stops. Only unsigned indices are vectorised."""
    runs, start = [], 0
    for stop in range(1, len(labels) + 1):
        if stop == len(labels) or stop - start == LONGEST_RUN or labels[stop] != labels[start]:
            runs.append((np.uint64(start), np.uint64(stop)))
            start = stop
    return runs
