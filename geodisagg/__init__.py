"""Disaggregate regional crop statistics to homogeneous spatial units."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geodisagg.errors import (
    ConflictError,
    ConvergenceWarning,
    GeodisaggError,
    InputError,
    OutputError,
)

if TYPE_CHECKING:
    from geodisagg import models as models
    from geodisagg.models import LocalLogit
    from geodisagg.pipeline.running import run
    from geodisagg.pipeline.steps import (
        Check,
        build_units,
        check,
        compare_adjustments,
        join_points,
        validate,
    )
    from geodisagg.projection import (
        ChangeModel,
        Projection,
        fit_transitions,
        observed_flows,
        project,
        score_flows,
    )
    from geodisagg.reconciliation import Reconciled, reconcile
    from geodisagg.result import Result, load
    from geodisagg.scenario.run import run_scenario
    from geodisagg.study import Study
    from geodisagg.survey.plots import sample_plots
    from geodisagg.validation.compare import Validation

__version__ = "0.1.0"

__all__ = [
    "ChangeModel",
    "Check",
    "ConflictError",
    "ConvergenceWarning",
    "GeodisaggError",
    "InputError",
    "LocalLogit",
    "OutputError",
    "Projection",
    "Reconciled",
    "Result",
    "Study",
    "Validation",
    "build_units",
    "check",
    "compare_adjustments",
    "fit_transitions",
    "join_points",
    "load",
    "observed_flows",
    "project",
    "reconcile",
    "run",
    "run_scenario",
    "sample_plots",
    "score_flows",
    "validate",
]

# Imported on first use, so that the command line starts without the numerical libraries.
_MODULES = {
    "Check": "pipeline.steps",
    "Reconciled": "reconciliation",
    "Validation": "validation.compare",
    "check": "pipeline.steps",
    "LocalLogit": "models",
    "Projection": "projection",
    "Result": "result",
    "Study": "study",
    "build_units": "pipeline.steps",
    "compare_adjustments": "pipeline.steps",
    "join_points": "pipeline.steps",
    "load": "result",
    "project": "projection",
    "ChangeModel": "projection",
    "fit_transitions": "projection",
    "observed_flows": "projection",
    "score_flows": "projection",
    "reconcile": "reconciliation",
    "run": "pipeline.running",
    "run_scenario": "scenario.run",
    "sample_plots": "survey.plots",
    "validate": "pipeline.steps",
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("geodisagg.models")
    if name not in _MODULES:
        raise AttributeError(f"module 'geodisagg' has no attribute '{name}'")
    return getattr(import_module(f"geodisagg.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "models"]
