"""The compiled parts of Newton's method: a pass over the points, a step, and a term's removal."""

import math
from typing import NamedTuple

import numpy as np

from geodisagg.core.compiling import compiled
from geodisagg.models.links import fill_derivatives

_TILE = 512
"""The points summed at once: few enough for their arrays to stay in the processor's cache."""

_PADDING = 16  # keeps the rows of a tile from competing for the same lines of that cache
_LONGEST_STEP = 4.0

_kernel = compiled(error_model="numpy")
_vectorised = compiled(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


class Ascent(NamedTuple):
    """Where each class stands on its way to the maximum. The first axis is always the class."""

    coefficients: np.ndarray
    active: np.ndarray
    ridge: np.ndarray
    toward: np.ndarray
    sums: np.ndarray  # the gradient in the first row, the Hessian, and the scores' outer product
    inverse: np.ndarray  # of that Hessian with the ridge
    step: np.ndarray
    slope: np.ndarray  # along the step, where it began
    length: np.ndarray  # of the step; infinite if it was not Newton's


@_kernel
def add_up(
    columns: np.ndarray,
    weights: np.ndarray,
    found: np.ndarray,
    logit: bool,
    coefficients: np.ndarray,
    active: np.ndarray,
    rows: np.ndarray,
    robust: bool,
    real: np.floating,
    sums: np.ndarray,
) -> None:
    """Fill `Ascent.sums` for the active terms of some classes; the last matrix only if `robust`.

    The work is done in the precision of `real`.
    """
    own, counts, used = _active_pairs(active, rows)
    tile = np.empty((len(used) + 4, _TILE + _PADDING), type(real))  # NumPy's would not be aligned
    weight, predictor, score, curvature = tile[-4], tile[-3], tile[-2], tile[-1]
    packed = np.zeros((len(rows), 3, own.shape[1]))
    for start in range(0, len(weights), _TILE):
        size = min(_TILE, len(weights) - start)
        _fill_tile(columns, weights, start, size, used, tile)
        for index in range(len(rows)):
            row = rows[index]
            _predict(tile, size, coefficients, row, predictor)
            fill_derivatives(
                predictor, found[row, start : start + size], weight, logit, score, curvature
            )
            _add_sums(tile, size, score, own, index, counts[index, 0], 0, packed)
            if robust:
                _add_robust_sums(tile, size, own, index, counts[index, 1], packed)
            else:
                _add_sums(tile, size, curvature, own, index, counts[index, 1], 1, packed)
    _unpack(packed, active, rows, sums)


@_vectorised
def _fill_tile(
    columns: np.ndarray,
    weights: np.ndarray,
    start: int,
    size: int,
    used: np.ndarray,
    tile: np.ndarray,
) -> None:
    """The products of pairs of terms. The first term is one, so they begin with the terms."""
    pair = terms = len(columns)
    for i in range(terms + 1):
        source, row = (columns[i, start:], i) if i < terms else (weights[start:], len(tile) - 4)
        for point in range(size):
            tile[row, point] = source[point]
    for i in range(1, terms):
        for j in range(i, terms):
            if used[pair]:
                left, right, product = tile[i], tile[j], tile[pair]
                for point in range(size):
                    product[point] = left[point] * right[point]
            pair += 1


@_vectorised
def _predict(
    tile: np.ndarray, size: int, coefficients: np.ndarray, row: int, predictor: np.ndarray
) -> None:
    real, last = tile.dtype.type, coefficients.shape[1] - 1
    intercept = real(coefficients[row, 0])
    for point in range(size):
        predictor[point] = intercept
    for i in range(1, last + 1, 3):
        j, k = min(i + 1, last), min(i + 2, last)
        a = real(coefficients[row, i])
        b, c = real(coefficients[row, j] * (j > i)), real(coefficients[row, k] * (k > j))
        for point in range(size):
            predictor[point] += a * tile[i, point] + b * tile[j, point] + c * tile[k, point]


@_vectorised
def _add_sums(
    tile: np.ndarray,
    size: int,
    values: np.ndarray,
    own: np.ndarray,
    index: int,
    count: int,
    kind: int,
    packed: np.ndarray,
) -> None:
    """Sum the values times each of a class's first pairs. Four at a time spares most reading."""
    for k in range(0, count, 4):
        a, b, c, d = own[index, k], own[index, k + 1], own[index, k + 2], own[index, k + 3]
        with_a = with_b = with_c = with_d = tile.dtype.type(0)
        for point in range(size):
            with_a += values[point] * tile[a, point]
            with_b += values[point] * tile[b, point]
            with_c += values[point] * tile[c, point]
            with_d += values[point] * tile[d, point]
        for step, total in enumerate((with_a, with_b, with_c, with_d)):
            packed[index, kind, k + step] += total


@_vectorised
def _add_robust_sums(
    tile: np.ndarray, size: int, own: np.ndarray, index: int, count: int, packed: np.ndarray
) -> None:
    """`_add_sums` for the curvature and the squared score together."""
    for k in range(0, count, 4):
        a, b, c, d = own[index, k], own[index, k + 1], own[index, k + 2], own[index, k + 3]
        ha = hb = hc = hd = sa = sb = sc = sd = tile.dtype.type(0)
        for point in range(size):
            curvature, squared = tile[-1, point], tile[-2, point] * tile[-2, point]
            ha, sa = ha + curvature * tile[a, point], sa + squared * tile[a, point]
            hb, sb = hb + curvature * tile[b, point], sb + squared * tile[b, point]
            hc, sc = hc + curvature * tile[c, point], sc + squared * tile[c, point]
            hd, sd = hd + curvature * tile[d, point], sd + squared * tile[d, point]
        for step, (hessian, scores) in enumerate(((ha, sa), (hb, sb), (hc, sc), (hd, sd))):
            packed[index, 1, k + step] += hessian
            packed[index, 2, k + step] += scores


@_kernel
def _active_pairs(active: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each class's pairs, how many terms and pairs it has, and the pairs that any class has."""
    terms = active.shape[1]
    pairs = terms * (terms + 1) // 2
    own, counts = np.zeros((len(rows), pairs + 3), np.intp), np.zeros((len(rows), 2), np.intp)
    used = np.zeros(pairs, np.bool_)
    for index, row in enumerate(rows):
        pair = 0
        for i in range(terms):
            for j in range(i, terms):
                if (i == 0 or active[row, i]) and (j == 0 or active[row, j]):
                    own[index, counts[index, 1]], used[pair] = pair, True
                    counts[index, 0] += i == 0
                    counts[index, 1] += 1
                pair += 1
    return own, counts, used


@_kernel
def _unpack(packed: np.ndarray, active: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    terms = active.shape[1]
    for index, row in enumerate(rows):
        k = 0
        for i in range(terms):
            for j in range(i, terms):
                summed = (i == 0 or active[row, i]) and (j == 0 or active[row, j])
                for kind in range(3):
                    value = packed[index, kind, k] if summed else 0.0
                    sums[row, kind, i, j] = sums[row, kind, j, i] = value
                k += summed


@_kernel
def advance(ascent: Ascent, rows: np.ndarray) -> None:
    """Take a Newton step for each class, or take back half of a step that went far past the top.

    Overshooting is read from the slope along the last step, which spares a logarithm per point.
    """
    coefficients, active, ridge, toward, sums, inverses, steps, slopes, lengths = ascent
    terms = range(coefficients.shape[1])
    for row in rows:
        gradient, step, inverse = sums[row, 0, 0], steps[row], inverses[row]
        slope = 0.0
        for i in terms:
            gradient[i] -= ridge[row, i] * (coefficients[row, i] - toward[row, i])
            slope += gradient[i] * step[i]
        _invert(sums[row, 1], active[row], ridge[row], inverse)
        if slope < -slopes[row]:
            slopes[row], lengths[row] = slopes[row] / 2, np.inf
            for i in terms:
                step[i] /= 2
                coefficients[row, i] -= step[i]
            continue
        length = 0.0
        for i in terms:
            step[i] = 0.0
            for j in terms:
                step[i] += inverse[i, j] * gradient[j]
            length = max(length, abs(step[i]))
        slopes[row], lengths[row] = 0.0, length
        for i in terms:
            step[i] /= max(1.0, length / _LONGEST_STEP)
            coefficients[row, i] += step[i]
            slopes[row] += gradient[i] * step[i]


@_kernel
def _invert(
    hessian: np.ndarray, active: np.ndarray, ridge: np.ndarray, inverse: np.ndarray
) -> None:
    """Invert the active block by sweeps. A flat direction gets a huge variance."""
    terms = range(len(hessian))
    for i in terms:
        for j in terms:
            inverse[i, j] = (hessian[i, j] + ridge[i] * (i == j)) * (active[i] and active[j])
    for k in terms:
        if not active[k]:
            continue
        pivot = max(inverse[k, k], 1e-12)
        inverse[k, k] = 1.0
        for j in terms:
            inverse[k, j] /= pivot
        for i in terms:
            if i != k:
                factor = inverse[i, k]
                inverse[i, k] = 0.0
                for j in terms:
                    inverse[i, j] -= factor * inverse[k, j]


@_kernel
def remove_weakest(
    ascent: Ascent,
    rows: np.ndarray,
    critical: float,
    reach: np.ndarray,
    rounding: float,
    settled: np.ndarray,
) -> None:
    """Drop each class's weakest slope if its robust z is below `critical`, or else it is `settled`.

    A class short of its maximum is judged only where the rest of the way cannot change the verdict.
    The step bounds how far any point's predictor moves, as `reach` is each term's largest size,
    and the sums change by about that fraction at most. With no `rounding` there is no doubt.
    """
    coefficients, active, ridge, _, sums, inverses, steps, slopes, lengths = ascent
    terms = range(coefficients.shape[1])
    for row in rows:
        inverse, weakest, least, next_least, doubt = inverses[row], 0, np.inf, np.inf, 0.0
        for i in terms:
            doubt += abs(steps[row, i]) * reach[i] + rounding * inverse[i, i] * sums[row, 1, i, i]
            if not (i and active[row, i]):
                continue
            variance = 0.0
            for j in terms:
                variance += inverse[i, j] ** 2 * ridge[row, j]
                for k in terms:
                    variance += inverse[i, j] * sums[row, 2, j, k] * inverse[i, k]
            z = abs(coefficients[row, i]) / math.sqrt(max(variance, 1e-300))
            if z < least:
                weakest, least, next_least = i, z, least
            else:
                next_least = min(next_least, z)
        margin = doubt * (min(least, critical) + math.sqrt(abs(slopes[row]))) if rounding else 0.0
        if rounding and not (lengths[row] < np.inf and doubt < 1):
            continue
        if least - margin >= critical:
            settled[row] = True
        elif least + margin <= min(critical, next_least - margin):
            # The others make up for it as they would if the likelihood were quadratic.
            shift = coefficients[row, weakest] / inverse[weakest, weakest]
            for i in terms:
                coefficients[row, i] -= shift * inverse[i, weakest]
                steps[row, i] = 0.0
            coefficients[row, weakest], active[row, weakest] = 0.0, False
            slopes[row], lengths[row] = 0.0, np.inf
