"""The shares of a run of units with the same bounds, in loops that compile to vector instructions.

These settle the ordinary units, and mark the others for `one_unit`. Arrays are classes x units.
"""

import numpy as np

from geodisagg.reconciliation.one_unit import ADDING_UP, NEWTON_TRIES, kernel

STRAGGLERS = 1 / 16  # of a run: so few units are quicker to finish one by one


@kernel
def project_run(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    start: np.uint64,
    stop: np.uint64,
    moved: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill `moved`, and the `total` of each unit's shares: it is settled if that is one."""
    size = stop - start
    level, slope, added = np.zeros(size), np.zeros(size), np.zeros(size)
    for c in range(len(state)):
        push, low, high = step[c], lower[c], upper[c]
        for j in range(size):
            i = start + j
            inside = gain[c, i] * ((state[c, i] > low) & (state[c, i] < high))
            level[j] += inside * push
            slope[j] += inside
    for j in range(size):  # exact unless a share meets or leaves a bound
        level[j] = level[j] / slope[j] if slope[j] > 0 else 0.0

    for _ in range(NEWTON_TRIES):
        added[:], slope[:] = 0.0, 0.0
        for c in range(len(state)):
            push, low, high = step[c], lower[c], upper[c]
            for j in range(size):
                i = start + j
                value = state[c, i] + gain[c, i] * (push - level[j])
                slope[j] += gain[c, i] * ((value > low) & (value < high))
                added[j] += min(max(value, low), high)
                moved[c, i] = value
        moving = 0
        for j in range(size):
            total[start + j] = added[j]
            if abs(added[j] - 1) > ADDING_UP and slope[j] > 0:
                level[j] += (added[j] - 1) / slope[j]
                moving += 1
        if moving <= STRAGGLERS * size:
            break


@kernel
def softmax_run(
    state: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    start: np.uint64,
    stop: np.uint64,
    moved: np.ndarray,
    shares: np.ndarray,
    inside: np.ndarray,
) -> None:
    """Fill `moved` and `shares`, which are right for the units that stay `inside` their bounds."""
    size, room = stop - start, 1.0
    top, total = np.full(size, -np.inf), np.zeros(size)
    for c in range(len(state)):
        if lower[c] < upper[c]:
            for j in range(size):
                top[j] = max(top[j], state[c, start + j] + step[c])
        else:
            room -= lower[c]
    for c in range(len(state)):
        if lower[c] < upper[c]:
            for j in range(size):
                shares[c, start + j] = np.exp(state[c, start + j] + step[c] - top[j])
                total[j] += shares[c, start + j]
    scale, level = np.empty(size), np.empty(size)
    for j in range(size):
        inside[start + j] = total[j] > 0
        scale[j] = max(room, 1e-300) / total[j]
        level[j] = top[j] - np.log(scale[j])
    for c in range(len(state)):
        push, low, high = step[c], lower[c], upper[c]
        for j in range(size):
            i = start + j
            share = shares[c, i] * scale[j] if low < high else low
            moved[c, i], shares[c, i] = state[c, i] + push - level[j], share
            inside[i] &= (share >= low) & (share <= high)
