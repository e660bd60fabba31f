"""Each unit's response to the multipliers of the totals.

A unit's *state* is its shares before they are clipped to their bounds, or under entropy the
logarithm of that. Steps are added to the state instead of starting again from the prior, so that
rounding in large multipliers cannot keep the totals from being met.

Arrays of shares are classes x units here, and are worked through in *runs* of units of one kind,
so that the inner loops are long enough for vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from geodisagg.reconciliation.blocks import Block
from geodisagg.reconciliation.unit_shares import ADDING_UP, free_slope, kernel, project, project_run

LONGEST_RUN = 500  # units whose arrays stay in the processor's cache
_PADDING = 8  # keeps rows from competing for the same lines of that cache
SHORTEST_RUN = 4  # with fewer, the units go one by one


class Layout(NamedTuple):
    """A block's units, as the kernels take them. Only unsigned indices are vectorised."""

    area: np.ndarray
    kind: np.ndarray
    atom: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    runs: np.ndarray  # where each starts and stops


def lay_out(block: Block, lower: np.ndarray, upper: np.ndarray) -> Layout:
    starts = np.ones(len(block.kind) + 1, dtype=bool)
    starts[1:-1] = block.kind[1:] != block.kind[:-1]
    starts[::LONGEST_RUN] = True
    ends = np.flatnonzero(starts).astype(np.uint64)
    runs = np.column_stack([ends[:-1], ends[1:]])
    return Layout(block.area, block.kind, block.atom, lower, upper, runs)


@kernel
def advance_shares(
    state: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    layout: Layout,
    moved: np.ndarray,
    hectares: np.ndarray,
) -> None:
    """Fill `moved` for a step (atoms x classes), and add each atom's `hectares`.

    Each unit has a level at which clip(state + gain (step - level)) adds up to one. The shares
    are left to `clip`, because the speed of memory is the limit here.
    """
    area, kind, atom, lower, upper, runs = layout
    count = len(state)
    free, old, gains, new = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    total = np.empty(LONGEST_RUN)
    for run in range(len(runs)):
        start, stop = runs[run, 0], runs[run, 1]
        k = kind[start]
        a, long = atom[k], stop - start >= SHORTEST_RUN
        if long:
            project_run(state, gain, step[a], lower[k], upper[k], start, stop, moved, total)
        for i in range(start, stop):
            if not (long and abs(total[i - start] - 1) <= ADDING_UP):
                for c in range(count):
                    old[c], gains[c] = state[c, i], gain[c, i]
                project(old, gains, step[a], lower[k], upper[k], free, new)
                for c in range(count):
                    moved[c, i] = new[c]
        for c in range(count):
            held, low, high = 0.0, lower[k, c], upper[k, c]
            for i in range(start, stop):
                held += area[i] * min(max(moved[c, i], low), high)
            hectares[a, c] += held


@kernel
def clip(state: np.ndarray, layout: Layout, shares: np.ndarray) -> None:
    """Fill `shares` with the state held within its bounds."""
    _, kind, _, lower, upper, runs = layout
    for run in range(len(runs)):
        k = kind[runs[run, 0]]
        for c in range(len(state)):
            low, high = lower[k, c], upper[k, c]
            for i in range(runs[run, 0], runs[run, 1]):
                shares[c, i] = min(max(state[c, i], low), high)


@kernel
def advance_entropy(
    state: np.ndarray,
    step: np.ndarray,
    layout: Layout,
    moved: np.ndarray,
    shares: np.ndarray,
    hectares: np.ndarray,
    spare: np.ndarray,
) -> None:
    """As `advance_shares`, for states that are logarithms. It fills `shares` too.

    A unit's exp(state + step) is scaled to add up to one, and shares are fixed at the bounds that
    they cross: those of the side that is violated more, and then again. `spare` is room for two
    rows of classes.
    """
    area, kind, atom, lower, upper, runs = layout
    count = len(state)
    free, share = spare[0], spare[1]  # the logarithm, or -inf once it is fixed
    for run in range(len(runs)):
        start, stop = runs[run, 0], runs[run, 1]
        k = kind[start]
        a = atom[k]
        for i in range(start, stop):
            room, level = 1.0, 0.0
            for c in range(count):
                share[c], free[c] = lower[k, c], state[c, i] + step[a, c]
                if not lower[k, c] < upper[k, c]:
                    room, free[c] = room - lower[k, c], -np.inf
            while True:
                top, total, below, above = -np.inf, 0.0, 0.0, 0.0
                for c in range(count):
                    top = max(top, free[c])
                if not top > -np.inf:
                    break
                for c in range(count):
                    weight, is_free = _exp(free[c] - top), free[c] > -np.inf
                    share[c] = weight if is_free else share[c]
                    total += weight if is_free else 0.0
                scale = max(room, 1e-300) / total
                level = top - math.log(scale)
                for c in range(count):
                    share[c] *= scale if free[c] > -np.inf else 1.0
                    below += max(lower[k, c] - share[c], 0.0)
                    above += max(share[c] - upper[k, c], 0.0)
                if not below + above > 0:
                    break
                for c in range(count):
                    bound = lower[k, c] if below >= above else upper[k, c]
                    if share[c] < bound if below >= above else share[c] > bound:
                        share[c], room, free[c] = bound, room - bound, -np.inf
            for c in range(count):
                moved[c, i], shares[c, i] = state[c, i] + step[a, c] - level, share[c]
        for c in range(count):
            held = 0.0
            for i in range(start, stop):
                held += area[i] * shares[c, i]
            hectares[a, c] += held


@kernel
def _exp(x: float) -> float:
    """Of a number up to zero, to 4e-14 if that is above -40. Unlike ``exp`` it is vectorised.

    It is the 64th power of Padé's approximant of ``exp(x / 64)``.
    """
    y = (x if x > -200 else -200.0) / 64
    square = y * y
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = y * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    power = 1 + 2 * odd / (even - odd)
    for _ in range(6):
        power *= power
    return power


def curvature(shares: np.ndarray, slope: np.ndarray, layout: Layout) -> np.ndarray:
    """The derivative of each atom's hectares by its step: atoms x classes x classes.

    The shares need not be clipped. The products are all positive, so summing them in single
    precision changes the derivative along any direction by only millionths of itself.
    """
    count = len(shares)
    even = count + count % 2
    products = np.zeros((layout.atom.max() + 1, even, even))
    room = 2 * min(LONGEST_RUN, len(layout.area)) + _PADDING
    _add_products(
        shares, slope, layout, np.empty(room), np.zeros((even, room), np.float32), products
    )
    blocks = np.tril(-products[:, :count, :count], -1)
    blocks += blocks.mT
    # Rows add up to zero. Taking the diagonal from that avoids cancellation.
    np.einsum("acc->ac", blocks)[:] = -blocks.sum(axis=2)
    return blocks


def rough_curvature(shares: np.ndarray, slope: np.ndarray, layout: Layout, step: int) -> np.ndarray:
    """The `curvature` of a single atom, as estimated from one in every `step` runs."""
    sample = layout._replace(runs=layout.runs[::step].copy())
    areas = np.add.reduceat(layout.area, layout.runs[:, 0].astype(np.intp))
    return curvature(shares, slope, sample) * (areas.sum() / areas[::step].sum())


@kernel
def _add_products(
    shares: np.ndarray,
    slope: np.ndarray,
    layout: Layout,
    weight: np.ndarray,
    single: np.ndarray,
    products: np.ndarray,
) -> None:
    """Sum area x slope x slope / total slope over the units, for each pair of free classes."""
    area, kind, atom, lower, upper, runs = layout
    count, first, size, scale = len(shares), 0, np.uint64(0), 1e-200
    for last in range(len(runs)):
        start, stop = runs[last, 0], runs[last, 1]
        k = kind[start]
        for j in range(stop - start):
            weight[size + j] = 0.0
        for c in range(0, count, 2):  # two at once, since this pass waits for the memory
            d = min(c + 1, count - 1)
            own, other = (
                (lower[k, c], upper[k, c]),
                (lower[k, d], upper[k, d] if d > c else -np.inf),
            )
            for j in range(stop - start):
                i = start + j
                weight[size + j] += free_slope(shares[c, i], slope[c, i], own) + free_slope(
                    shares[d, i], slope[d, i], other
                )
        for j in range(stop - start):
            total = weight[size + j]
            scale += area[start + j] * total
            weight[size + j] = math.sqrt(area[start + j]) / math.sqrt(total) if total > 0 else 0.0
        size += stop - start
        if size < LONGEST_RUN and last + 1 < len(runs) and atom[kind[runs[last + 1, 0]]] == atom[k]:
            continue  # short runs of one atom are summed together

        size, unit = np.uint64(0), 1 / math.sqrt(scale)  # to stay in single precision's range
        for run in range(first, last + 1):
            start, stop = runs[run, 0], runs[run, 1]
            for c in range(count):
                own = lower[kind[start], c], upper[kind[start], c]
                for j in range(stop - start):
                    free = free_slope(shares[c, start + j], slope[c, start + j], own)
                    single[c, size + j] = free * weight[size + j] * unit
            size += stop - start
        block = products[atom[k]]
        for c in range(0, count, 2):  # two by two, which halves the reading
            for d in range(0, c + 1, 2):
                corner = right = below = diagonal = np.float32(0)
                for j in range(size):
                    corner += single[c, j] * single[d, j]
                    right += single[c, j] * single[d + 1, j]
                    below += single[c + 1, j] * single[d, j]
                    diagonal += single[c + 1, j] * single[d + 1, j]
                block[c, d] += scale * corner
                block[c, d + 1] += scale * right
                block[c + 1, d] += scale * below
                block[c + 1, d + 1] += scale * diagonal
        first, size, scale = last + 1, np.uint64(0), 1e-200
