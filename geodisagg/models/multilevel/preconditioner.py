"""A cheap likeness of a logit's inverse Hessian, which spares conjugate gradients most steps."""

from collections.abc import Sequence

import numpy as np

from geodisagg.models.multilevel.design import Design, times_by_effect

_COARSE_COLUMNS = 32, 300  # at least and at most
_ROWS_FOR_A_COARSE_COLUMN = 20
_OVERLAP = 5  # about how many columns explain the same rows, and so must share a step


class Preconditioner:
    """The sum of two parts.

    The fine part is each column's prior covariance among the classes, narrowed by what the rows
    say of that column alone. The coarse part is for the columns that the rows say most about, which
    are nearly collinear. Their Hessian is taken as the Kronecker product of one matrix among
    columns and one among classes, plus the prior's, which two sets of eigenvectors invert.

    The coarse columns and their products with each other are taken from `earlier`, if it is given.
    """

    def __init__(
        self,
        design: Design,
        spans: Sequence[slice],
        weights: np.ndarray,
        shares: np.ndarray,
        precisions: np.ndarray,
        earlier: "Preconditioner | None" = None,
    ) -> None:
        self._spans, self._covariances = spans, np.linalg.inv(precisions)
        effect = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
        variances = np.einsum("ecc->ec", self._covariances)
        weighted = weights[:, None] * shares
        information = weighted * (1 - shares)
        evidence = design.squared().transposed_times(information) * variances[effect]
        self._narrowing = 1 / np.sqrt(1 + _OVERLAP * evidence)

        by_row = np.einsum("rc->r", information)
        self._coarse: np.ndarray
        self._gram: np.ndarray
        if earlier is None:
            count = np.clip(len(shares) // _ROWS_FOR_A_COARSE_COLUMN, *_COARSE_COLUMNS)
            self._coarse = np.argsort(-np.einsum("mc->m", evidence), kind="stable")[:count]
            self._gram = design.gram(self._coarse, by_row)
        else:
            self._coarse, self._gram = earlier._coarse, earlier._gram

        coarse = effect[self._coarse]
        sd = np.exp(np.log(variances).mean(axis=1) / 2)[coarse, None]
        of_columns, axes = np.linalg.eigh(sd * self._gram * sd.T)
        self._column_axes = sd * axes
        root = np.linalg.cholesky((self._covariances[coarse] / sd[:, None] ** 2).mean(axis=0))
        among_classes = np.diag(weighted.sum(axis=0)) - weighted.T @ shares
        of_classes, axes = np.linalg.eigh(root.T @ among_classes @ root / (by_row.sum() + 1e-9))
        self._class_axes = root @ axes
        self._inverses = 1 / (1 + np.outer(of_columns.clip(0), of_classes.clip(0)))

    def times(self, slopes: np.ndarray) -> np.ndarray:
        product = times_by_effect(slopes * self._narrowing, self._spans, self._covariances)
        product *= self._narrowing
        turned = self._column_axes.T @ slopes[self._coarse] @ self._class_axes
        product[self._coarse] += self._column_axes @ (turned * self._inverses) @ self._class_axes.T
        return product
