"""The shares of units after a step in the multipliers. Arrays are classes x units.

The functions for a run of units with the same bounds compile to vector instructions. They settle
the ordinary units, and leave those that cross a bound to the functions for one unit.
"""

import numpy as np
from numba import njit

ADDING_UP = 4e-15
NEWTON_TRIES = 6
REFINEMENTS = 4

STRAGGLERS = 1 / 16  # of a run: so few units are quicker to finish one by one
kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@kernel
def project(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    free: np.ndarray,
    moved: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Fill `moved` and `shares`, and refine them while rounding keeps them from adding up."""
    gap = _project(state, gain, step, lower, upper, free, moved, shares)
    for _ in range(REFINEMENTS):
        if abs(gap) <= ADDING_UP:
            break
        gap = _project(moved, gain, np.zeros(len(step)), lower, upper, free, moved, shares)


@kernel
def _project(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    free: np.ndarray,
    moved: np.ndarray,
    shares: np.ndarray,
) -> float:
    """Find the level at which clip(state + gain (step - level)) adds up to one; return the gap."""
    pull, slope = 0.0, 0.0
    for c in range(len(state)):
        inside = (state[c] > lower[c]) & (state[c] < upper[c])
        pull += gain[c] * inside * step[c]
        slope += gain[c] * inside
    level = pull / slope if slope > 0 else 0.0  # exact unless a share meets or leaves a bound

    settled = False
    for _ in range(NEWTON_TRIES):
        total, slope = 0.0, 0.0
        for c in range(len(state)):
            value = state[c] + gain[c] * (step[c] - level)
            total += min(max(value, lower[c]), upper[c])
            slope += gain[c] * ((value > lower[c]) & (value < upper[c]))
        settled = abs(total - 1) <= ADDING_UP
        if settled or slope == 0:
            break
        level += (total - 1) / slope
    if not settled:
        level = _level_by_fixing(state, gain, step, lower, upper, free)

    total = 0.0
    for c in range(len(state)):
        value = state[c] + gain[c] * (step[c] - level)
        share = min(max(value, lower[c]), upper[c])
        moved[c], shares[c] = value, share
        total += share
    return total - 1


@kernel
def _level_by_fixing(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    free: np.ndarray,
) -> float:
    """The level from a cold start: fix the side whose bounds are violated more, and repeat."""
    room, level = 1.0, 0.0
    for c in range(len(state)):
        free[c] = lower[c] < upper[c]
        room -= 0.0 if free[c] else lower[c]
    while True:
        total, slope = 0.0, 0.0
        for c in range(len(state)):
            total += (state[c] + gain[c] * step[c]) * free[c]
            slope += gain[c] * free[c]
        if slope == 0:
            return level
        level = (total - room) / slope
        below, above = 0.0, 0.0
        for c in range(len(state)):
            value = state[c] + gain[c] * (step[c] - level)
            below += max(lower[c] - value, 0.0) * free[c]
            above += max(value - upper[c], 0.0) * free[c]
        if not below + above > 0:
            return level
        fixed = False
        for c in range(len(state)):
            value = state[c] + gain[c] * (step[c] - level)
            if free[c] and (value <= lower[c] if below >= above else value >= upper[c]):
                room -= lower[c] if below >= above else upper[c]
                free[c], fixed = False, True
        if not fixed:
            return level


@kernel
def softmax(
    state: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    free: np.ndarray,
    moved: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Scale exp(state + step) to add up to one, fixing shares at the bounds that they cross."""
    room, level = 1.0, 0.0
    for c in range(len(state)):
        moved[c], shares[c] = state[c] + step[c], lower[c]
        free[c] = lower[c] < upper[c]
        room -= 0.0 if free[c] else lower[c]
    while free.any():
        top, total = -np.inf, 0.0
        for c in range(len(state)):
            top = max(top, moved[c]) if free[c] else top
        for c in range(len(state)):
            if free[c]:
                shares[c] = np.exp(moved[c] - top)
                total += shares[c]
        scale = max(room, 1e-300) / total
        level = top - np.log(scale)
        below, above = 0.0, 0.0
        for c in range(len(state)):
            if free[c]:
                shares[c] *= scale
                below += max(lower[c] - shares[c], 0.0)
                above += max(shares[c] - upper[c], 0.0)
        if not below + above > 0:
            break
        for c in range(len(state)):
            if free[c] and (shares[c] < lower[c] if below >= above else shares[c] > upper[c]):
                shares[c] = lower[c] if below >= above else upper[c]
                room -= shares[c]
                free[c] = False
    for c in range(len(state)):
        moved[c] -= level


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
