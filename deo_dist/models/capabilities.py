"""Optional capabilities of models. Other packages test for them with `model.offers(...)`, not by class."""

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
        """Return all metrics, and the slopes of `metrics` as [metric, decision], from one run."""


@runtime_checkable
class Lifting(Protocol):
    def lifted(self, design: Design, slopes: Floats) -> Design:
        """Return a design at least as large, whose differentiated metrics are provably identical."""


@runtime_checkable
class Screening(Protocol):
    def screen(self, designs: Floats, replicate: int) -> Floats:
        """Return a faster approximation of `simulate`, slightly optimistic for every monotone target."""

    def warm_up_screen(self) -> None:
        """Compile `screen`. `Model.warm_up` does not, because only long proofs use screening."""


@runtime_checkable
class BoxBounding(Protocol):
    """A model that can bound a non-monotone metric over a box, from the results at its two corners."""

    def bounded(self, metric: str, sense: int) -> bool:
        """Whether `best_case` bounds `metric` from above (`sense` 1) or from below (-1)."""

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        """Return a value that no design in the box beats, given [replicate, metric] at each corner."""


@dataclass(frozen=True)
class PathTables:
    """In a box of running totals, pace >= the sum over decisions d of paces[d, total[d] - low[d]]."""

    paces: Floats
    slopes: Floats
    """The approximate gain from one step: [0, d] down from the high total, and [1, d] up from the low."""


@runtime_checkable
class PathCutting(Protocol):
    """A model in which one path through the events bounds the *pace*, which is the makespan per job."""

    paced: tuple[str, ...]
    """The metrics that follow from the pace."""

    def at_pace(self, metric: str, paces: Floats) -> Floats:
        """Return the metric's mean over replicates, given paces as [..., replicate]."""

    def path_tables(self, least: Floats, boxes: Floats, replicate: int) -> list[PathTables]:
        """Return a lower bound on the pace for each box.

        `boxes` is [box, low or high or aim, decision], in running totals of what is added to `least`. Neither
        side of a box may fall from one decision to the next. Each bound is tightest near its aim.
        """

    def suits_path_cuts(self) -> bool:
        """Return whether path cuts are likely to repay their cost, that of several batched designs."""


@dataclass(frozen=True)
class Coverage:
    """How decisions add up to the *staffing* that a simulation sees: the number on duty in each period."""

    matrix: Ints
    """[period, decision], of zeros and ones. A queue's places or a cap is a period that lasts all cycle."""
    periods: list[list[tuple[float, float]]]
    """The spans of the cycle in which each row applies."""
    cycle: float


@dataclass(frozen=True)
class Timetable:
    """The cycle, cut into equal *slots* within which the staffing is constant.

    A *group* is a station or a resource. A decided queue, cap or speed is a further group, with no demand.
    """

    names: list[str]
    """The names of the stations and resources, which are the first groups."""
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
        """The midpoint of each slot, as a share of the cycle."""
        return np.linspace(0, 1, 2 * self.rows.shape[1] + 1)[1::2]


@runtime_checkable
class Staffed(Protocol):
    """A model that can simulate any staffing, even one that no design gives. Its trends hold there too."""

    coverage: Coverage

    def simulate_staffing(self, staffing: Floats, replicate: int) -> Floats:
        """Simulate `staffing` [row, period] on one replicate, and return [row, metric]."""

    def timetable(self) -> Timetable: ...

    def tally_staffing(self, staffing: Floats, replicate: int) -> Floats:
        """Simulate one staffing, and return [target, slot, sum or count] for the study's targets.

        A target's value is its total sum divided by its total count. A job counts in its slot of arrival.
        """


@dataclass(frozen=True)
class Workload:
    """The work that groups can share. A *demand* is one class at one route step; a *group* is a station."""

    rates: Floats
    """[demand, period]"""
    service_times: Floats
    """[demand, group]: the mean service time, or infinity if the group does not serve the demand."""
    fixed_servers: Floats
    """[group, period]"""
    added_servers: Floats
    """[group, period, decision]: the servers that each unit of the decision adds."""


@runtime_checkable
class Skilled(Protocol):
    """A model in which some jobs can be served by any of several groups."""

    def workload(self) -> Workload: ...


@runtime_checkable
class Explaining(Protocol):
    def obstacle(self, metric: str) -> str | None:
        """Return the reason why `metric` is not known to be monotone, if any."""

    def objection(self) -> str | None:
        """Return the reason why no design can succeed, if that is clear without simulating."""


@runtime_checkable
class Declared(Protocol):
    declared: dict[str, int]
    """The trends that the user has declared, and that are not proven."""


@dataclass(frozen=True)
class Comparison:
    jobs: int | None
    """The number of jobs that both simulators ran, or None if the second simulator gave up."""
    difference: str | None


@runtime_checkable
class Comparable(Protocol):
    """A model with a second simulator, which shares no code with the first."""

    def compare(self, subject: Floats, replicate: int, events: float, *, staffing: bool) -> Comparison:
        """Run both simulators on a design or a staffing, with enough jobs for about `events` events."""


@runtime_checkable
class Logging(Protocol):
    def log(self, design: Floats, replicate: int) -> dict[str, Any]:
        """Return the columns of a table with one row for each event."""


@runtime_checkable
class HasTailRisk(Protocol):
    def tail_risk(self, design: Floats) -> TailRisk: ...


@dataclass(frozen=True)
class WrittenRun:
    """One simulation as rows and columns of a program."""

    times: Ints
    """The columns of the event times."""
    expected: Floats
    """The simulated values of the event times."""
    senses: dict[str, int]
    """The named objective weights on the event times. Each optimum must equal the simulation."""
    order: Ints
    """The binaries that are 1 if the events come in the simulation's order."""
    unit: float
    """A typical time, by which the program is scaled."""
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
    """The columns of one replicate's measured jobs, in a program whose decisions are also columns."""

    entering: Ints
    leaving: Ints
    mean_arrival: float
    warmed: Ints
    """The departure that ends the warm-up; empty if there is none."""


@runtime_checkable
class DesignProgram(Protocol):
    def design_rows(self) -> int:
        """Return the approximate number of rows that `add_designs` adds."""

    def add_designs(self, program: Program, x: Ints, replicate: int) -> WrittenJobs:
        """Add events that come no earlier than in the simulation of the design in the columns `x`."""


class Unblocked(Protocol):
    """One replicate of a line with blocking removed, so that no departure is later than in the real line.

    A *flow* is a row of the sorted times at which jobs reach some point, in an internal unit of time.
    """

    arrivals: Array

    def flows(self, count: int) -> Array:
        """Return `count` flows in which no job ever arrives."""

    def serve(self, stage: int, flow: Array, servers: Ints, flows: Array, rows: Ints) -> None:
        """For each number of `servers`, lower its row of `flows` to the stage's departures, given `flow`."""

    def mean_times(self, flows: Array) -> Floats:
        """Return a lower bound on the mean time since arrival, for each flow."""


@runtime_checkable
class Staged(Protocol):
    """A line with arrivals, whose decisions are all servers. Its `mean_system_time` leaves out a warm-up."""

    def stages(self) -> list[tuple[Ints, Floats]]:
        """Return each stage's possible numbers of servers, and their costs above the cheapest."""

    def prices(self, design: Design) -> Floats:
        """Return the cost of each stage of `design`, above that of its fewest servers."""

    def machine_times(self, replicate: int) -> tuple[Floats, Floats]:
        """Return the arrival times, and the service times as [stage, start]."""

    def unblocked(self, replicate: int, jobs: int | None = None) -> Unblocked:
        """Return the line without blocking, for the first `jobs` jobs or else for all."""

    @property
    def jobs(self) -> int: ...

    @property
    def warmup(self) -> int: ...


@runtime_checkable
class SingleMachines(Protocol):
    """A serial line in which every buffer, and nothing else, is a decision."""

    def machine_times(self, replicate: int) -> tuple[Floats, Floats]:
        """Return the arrival times, and the service times as [machine, part]."""


@runtime_checkable
class Loaded(Protocol):
    def least_stable(self) -> Design:
        """Return the smallest design in which each stage with a known load has more servers than its load."""
