"""The algorithms of the Processing toolbox."""

from .disaggregate import Disaggregate
from .exports import Aggregate, Rasterize
from .files import CheckStudy, ProjectScenario, RunStudy
from .sample import WriteSample

ALGORITHMS = [
    Disaggregate,
    RunStudy,
    CheckStudy,
    Aggregate,
    Rasterize,
    ProjectScenario,
    WriteSample,
]
