"""The tables of a study as classes, whose fields an editor can complete. Dicts do as well."""

from deo_dist.data.settings import Data
from deo_dist.study.events import Event, Events, Metric
from deo_dist.study.line import Failure, Line, Stage
from deo_dist.study.network import Batch, Breakdown, Network, Retry, Station
from deo_dist.study.network import Crew as Resource
from deo_dist.study.network import JobSource as Source
from deo_dist.study.parts import Range, Rates
from deo_dist.study.reduction import Reduce
from deo_dist.study.routes import Step
from deo_dist.study.schema import Constraint, Objective, Sample, Scenario
from deo_dist.study.schema import NamedDesign as Design
from deo_dist.study.shifts import Break, Shift
from deo_dist.study.simulator import Grid as Decision
from deo_dist.study.simulator import Simulator
from deo_dist.study.times import Distribution

__all__ = [
    "Batch",
    "Break",
    "Breakdown",
    "Constraint",
    "Data",
    "Decision",
    "Design",
    "Distribution",
    "Event",
    "Events",
    "Failure",
    "Line",
    "Metric",
    "Network",
    "Objective",
    "Range",
    "Rates",
    "Reduce",
    "Resource",
    "Retry",
    "Sample",
    "Scenario",
    "Shift",
    "Simulator",
    "Source",
    "Stage",
    "Station",
    "Step",
]
