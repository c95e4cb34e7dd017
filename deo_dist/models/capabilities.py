"""What only some models can do. Code outside this package asks `model.offers(...)`, never for a class."""

from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.decisions import Design
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.numerics.milp import Program

MOST_ROWS = 2_000_000


@runtime_checkable
class Differentiable(Protocol):
    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        """All metrics, and the slopes of `metrics` as [metric, decision], from one run."""


@runtime_checkable
class Lifting(Protocol):
    def lifted(self, design: Design, slopes: Floats) -> Design:
        """A design at least as large whose differentiated metrics are provably the very same."""


@runtime_checkable
class Screening(Protocol):
    def screen(self, designs: Floats, replicate: int) -> Floats:
        """As `simulate`, but sooner, and a little better than the truth in each target with a trend."""

    def warm_up_screen(self) -> None:
        """Compile it. Only a long proof screens, so `Model.warm_up` does not."""


@runtime_checkable
class BoxBounding(Protocol):
    """Bounds a metric that is not monotone, from both corners of a box."""

    def bounded(self, metric: str, sense: int) -> bool:
        """Whether `best_case` bounds `metric` from above (`sense` 1) or from below (-1)."""

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        """A value that no design in the box beats, from the [replicate, metric] results of its corners."""


@dataclass(frozen=True)
class PathTables:
    """In a box of running totals, pace >= the sum over decisions d of paces[d, total[d] - low[d]]."""

    paces: Floats
    slopes: Floats
    """[0, d] is about what a step down from the high total adds, and [1, d] a step up from the low one."""


@runtime_checkable
class PathCutting(Protocol):
    """One path through the events bounds the *pace*, which is the makespan over the jobs."""

    paced: tuple[str, ...]
    """The metrics that follow from the pace."""

    def at_pace(self, metric: str, paces: Floats) -> Floats:
        """The metric's mean, given paces as [..., replicate]."""

    def path_tables(self, least: Floats, boxes: Floats, replicate: int) -> list[PathTables]:
        """`boxes` is [box, low or high or aim, decision], in running totals of what is added to `least`.

        Neither side of a box may fall from one decision to the next. Each bound is best near its aim.
        """

    def suits_path_cuts(self) -> bool:
        """Whether they are likely to repay their cost, which is that of several designs in a batch."""


@dataclass(frozen=True)
class Coverage:
    """How decisions add up to the *staffing* that a simulation sees: the number on duty in each period."""

    matrix: Ints
    """[period, decision], of zeros and ones. A queue's places or a cap is a period that lasts all cycle."""
    periods: list[list[tuple[float, float]]]
    """When in the cycle each row applies."""
    cycle: float


@dataclass(frozen=True)
class Timetable:
    """The cycle, cut into equal *slots* within which the staffing is constant.

    A *group* is a station or a resource. A decided queue, cap or speed is a further group, with no demand.
    """

    names: list[str]
    """Of the stations and resources, which are the first groups."""
    rows: Ints
    """[group, slot]: the row of the coverage that applies, or -1 where nothing is decided."""
    fixed: Floats
    """[group, slot]: the servers that are scheduled whatever the design."""
    rates: Floats
    """[group, slot]: the expected arrivals in a unit of time, if no job is lost or delayed on its way."""
    loads: Floats
    """[group, slot]: those rates times the mean service time."""
    attendance: Floats
    """[group]: the share of those scheduled who are on duty."""

    @property
    def middles(self) -> Floats:
        """The middle of each slot, as a share of the cycle."""
        return np.linspace(0, 1, 2 * self.rows.shape[1] + 1)[1::2]


@runtime_checkable
class Staffed(Protocol):
    """Its trends hold for a staffing too, whether or not any design gives just that."""

    coverage: Coverage

    def simulate_staffing(self, staffing: Floats, replicate: int) -> Floats:
        """[row, metric] for [row, period]."""

    def timetable(self) -> Timetable: ...

    def tally_staffing(self, staffing: Floats, replicate: int) -> Floats:
        """Simulate one staffing, and return [target, slot, sum or count] for the study's targets.

        A target's value is its sums over its counts. A job counts in the slot in which it arrived.
        """


@dataclass(frozen=True)
class Workload:
    """A demand is one class at one step of its route. A group is a station."""

    rates: Floats
    """[demand, period]"""
    service_times: Floats
    """[demand, group]: the mean, or infinity if the group does not serve it."""
    fixed_servers: Floats
    """[group, period]"""
    added_servers: Floats
    """[group, period, decision]: for each unit of the decision."""


@runtime_checkable
class Skilled(Protocol):
    """Some of its jobs can be served by any of several groups."""

    def workload(self) -> Workload: ...


@runtime_checkable
class Explaining(Protocol):
    def obstacle(self, metric: str) -> str | None:
        """Why `metric` is not known to be monotone."""

    def objection(self) -> str | None:
        """Why no design can be sought, if the study shows that by itself."""


@runtime_checkable
class Declared(Protocol):
    declared: dict[str, int]
    """The trends that rest on the user's word."""


@dataclass(frozen=True)
class Comparison:
    jobs: int | None
    """That both simulators ran. None if the second one had to give up."""
    difference: str | None


@runtime_checkable
class Comparable(Protocol):
    """It has a second simulator, which shares no code with the first."""

    def compare(self, subject: Floats, replicate: int, events: float, *, staffing: bool) -> Comparison:
        """Run both on a design, or on a staffing, with as many jobs as take about so many events."""


@runtime_checkable
class Logging(Protocol):
    def log(self, design: Floats, replicate: int) -> dict[str, Any]:
        """The columns of a table with a row for each event."""


@runtime_checkable
class HasTailRisk(Protocol):
    def tail_risk(self, design: Floats) -> TailRisk: ...


@dataclass(frozen=True)
class WrittenRun:
    """One simulation as rows and columns of a program."""

    times: Ints
    """The columns of the event times."""
    expected: Floats
    """Their values in the simulation."""
    senses: dict[str, int]
    """The weights on those columns whose optimum must be the simulation, by name."""
    order: Ints
    """The binaries that are 1 if the events come in the simulation's order."""
    unit: float
    """A typical time."""
    notes: list[str] = field(default_factory=list)


@runtime_checkable
class RunProgram(Protocol):
    def add_run(self, program: Program, design: Floats) -> WrittenRun:
        """Add the first replicate of one design."""


def require_small(rows: int, what: str) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"the program for {what} would have about {rows:,} rows, and the limit is {MOST_ROWS:,}; "
            "lower sample.jobs, or pass --jobs"
        )


@dataclass(frozen=True)
class WrittenJobs:
    """The counted jobs of one replicate, in a program whose decisions are columns too."""

    entering: Ints
    leaving: Ints
    mean_arrival: float
    warmed: Ints
    """The departure that ends the warm-up; empty if there is none."""


@runtime_checkable
class DesignProgram(Protocol):
    def design_rows(self) -> int:
        """About how many rows `add_designs` adds."""

    def add_designs(self, program: Program, x: Ints, replicate: int) -> WrittenJobs:
        """Add events that come no earlier than in the simulation of the design in the columns `x`."""


class Unblocked(Protocol):
    """One replicate of a line without its blocking, which makes no departure later.

    A *flow* is a row of the moments at which jobs reach some point, in rising order, in a unit of its own.
    """

    arrivals: Array

    def flows(self, count: int) -> Array:
        """So many flows in which nothing ever happens."""

    def serve(self, stage: int, flow: Array, servers: Ints, flows: Array, rows: Ints) -> None:
        """For each number of `servers`, lower its row of `flows` to the stage's departures, given `flow`."""

    def mean_times(self, flows: Array) -> Floats:
        """For each, a value that the mean time from arrival is not below."""


@runtime_checkable
class Staged(Protocol):
    """A line with arrivals, whose decisions are all servers. Its `mean_system_time` leaves out a warm-up."""

    def stages(self) -> list[tuple[Ints, Floats]]:
        """For each stage, the numbers of servers that it may have, and what each costs above the fewest."""

    def prices(self, design: Design) -> Floats:
        """What each stage of `design` costs above the fewest servers."""

    def machine_times(self, replicate: int) -> tuple[Floats, Floats]:
        """The moments of arrival, and the times as [stage, start]."""

    def unblocked(self, replicate: int, jobs: int | None = None) -> Unblocked:
        """Of the first `jobs`, or else of all."""

    @property
    def jobs(self) -> int: ...

    @property
    def warmup(self) -> int: ...


@runtime_checkable
class SingleMachines(Protocol):
    """A serial line in which every buffer, and nothing else, is a decision."""

    def machine_times(self, replicate: int) -> tuple[Floats, Floats]:
        """The moments of arrival, and the times as [machine, part]."""


@runtime_checkable
class Loaded(Protocol):
    def least_stable(self) -> Design:
        """The smallest design in which each stage has more servers than its load, as far as that is known."""
