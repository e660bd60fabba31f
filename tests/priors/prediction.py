"""The steps of a run up to the prior, and on to the shares, without the polygons and reports."""

from types import SimpleNamespace

import numpy as np

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.pipeline.inputs import read_inputs
from geodisagg.reconciliation import solve
from tests.studies import sample_study


def predict(prior, **changes):
    study, notes = sample_study(prior=prior, validation=None, **changes), Notes()
    inputs = read_inputs(study, SERIAL, Notes())
    units = inputs.units
    evidence, excluded = inputs.evidence, units.excluded(inputs.covers)
    found = study.prior.predict(evidence, SERIAL, notes).on_all(units.table.index)
    found = study.prior.refine(found, evidence, SERIAL, notes).on_all(units.table.index)
    np.testing.assert_allclose(found.shares.sum(axis=1), 1)
    assert (found.shares[~excluded] > 0).all(axis=None)
    assert (found.variance <= found.shares * (1 - found.shares) + 1e-12).all(axis=None)
    assert (found.variance[~excluded] > 0).all(axis=None)

    def reconciled(method="entropy"):
        return solve(
            found.shares, inputs.constraints, method=method, variance=found.variance
        ).shares

    return SimpleNamespace(
        study=study,
        prior=found.shares,
        units=units.table,
        evidence=evidence,
        reconciled=reconciled,
        warnings=" ".join(note.text for note in notes if note.level == "warning"),
        notes=" ".join(note.text for note in notes),
    )
