"""The shares of units after a step in the multipliers. Arrays are classes x units.

The function for a run of units with the same bounds compiles to vector instructions. It settles
the ordinary units, and leaves those that cross a bound to the functions for one unit.
"""

import numpy as np

from geodisagg.core.compiling import compiled

ADDING_UP = 4e-15
NEWTON_TRIES = 6
REFINEMENTS = 4

STRAGGLERS = 1 / 16  # of a run: so few units are quicker to finish one by one
kernel = compiled(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@kernel
def free_slope(value: float, slope: float, bounds: tuple[float, float]) -> float:
    """A share at a bound does not respond."""
    return slope if (value > bounds[0]) & (value < bounds[1]) else 0.0


@kernel
def project(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    free: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Fill `moved`, and refine it while rounding keeps the shares from adding up."""
    gap = _project(state, gain, step, lower, upper, free, moved)
    for _ in range(REFINEMENTS):
        if abs(gap) <= ADDING_UP:
            break
        still = np.empty(len(step))
        for c in range(len(step)):
            still[c] = 0.0
        gap = _project(moved, gain, still, lower, upper, free, moved)


@kernel
def _project(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    free: np.ndarray,
    moved: np.ndarray,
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
        moved[c] = value
        total += min(max(value, lower[c]), upper[c])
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
    level, slope = np.empty(len(total)), np.empty(len(total))
    for j in range(size):
        level[j] = slope[j] = 0.0
    for c in range(0, len(state), 2):  # two at once, since this pass waits for the memory
        d = min(c + 1, len(state) - 1)
        first, second = (lower[c], upper[c]), (lower[d], upper[d] if d > c else -np.inf)
        push, other_push = step[c], step[d]
        for j in range(size):
            i = start + j
            own = free_slope(state[c, i], gain[c, i], first)
            other = free_slope(state[d, i], gain[d, i], second)
            level[j] += own * push + other * other_push
            slope[j] += own + other
    for j in range(size):  # exact unless a share meets or leaves a bound
        level[j] = level[j] / slope[j] if slope[j] > 0 else 0.0

    for _ in range(NEWTON_TRIES):
        for j in range(size):
            total[j] = slope[j] = 0.0
        for c in range(len(state)):
            push, low, high = step[c], lower[c], upper[c]
            for j in range(size):
                i = start + j
                own = gain[c, i]
                value = state[c, i] + own * (push - level[j])
                slope[j] += own if (value > low) & (value < high) else 0.0
                total[j] += min(max(value, low), high)
                moved[c, i] = value
        moving = 0
        for j in range(size):
            if abs(total[j] - 1) > ADDING_UP and slope[j] > 0:
                level[j] += (total[j] - 1) / slope[j]
                moving += 1
        if moving <= STRAGGLERS * size:
            break
