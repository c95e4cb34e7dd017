"""What the plain simulator keeps: jobs, their visits, and the time that servers are in use."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from deo_dist.study.network import JobSource
from deo_dist.study.routes import Step


@dataclass(eq=False)
class Task:
    """Anything that can have a pending event."""

    ticket: int = field(default=0, kw_only=True)
    """The number of the task's current event. Events with other numbers have been cancelled."""
    due: float = field(default=0.0, kw_only=True)


@dataclass(eq=False)
class Server:
    """One server of a station, whether it is in use or not."""

    station: str
    last_class: str | None = None
    idle_since: float = 0.0
    in_use: bool = False
    stops: int = 0
    """The number of calendar clocks that currently hold the server down."""
    jobs: list["Job"] = field(default_factory=list)
    task: "Stretch | None" = None


@dataclass(eq=False)
class Stretch(Task):
    """A service or an after-work."""

    since: float
    action: Callable[[], None] = lambda: None
    down: float = 0.0
    stopped: tuple[float, float] | None = None
    """While a calendar clock holds the server down: when the work stopped, and the time left."""


@dataclass(eq=False)
class Job(Task):
    """A job, or one branch of it."""

    source: JobSource
    number: int
    came: float
    counted: bool
    steps: tuple[Step, ...]
    """Its route, its branch, or the one step that `to` has given it."""
    attempt: int = 0
    position: int = 0
    by_to: bool = False
    is_blocked: bool = False
    parent: "Job | None" = None
    branches: int = 0
    """The number of branches of the job's fork that have not ended."""
    fate: str = "served"
    """The job's eventual outcome: "served", unless a branch has given up or the job is scrapped."""
    held: Counter[str] = field(default_factory=Counter)
    visits: int = 0
    waited: float = 0.0
    carried: list["Job"] = field(default_factory=list)
    outcome: str | None = None
    left: float = 0.0
    # The present visit:
    at: str | None = None
    parts: list["Job"] = field(default_factory=list)
    """The parts in `carried` that joined the job at this station."""
    entered: float = 0.0
    since: float = 0.0
    """When its present wait or service began."""
    waited_here: float = 0.0
    start: float | None = None
    end: float | None = None
    priority: int = 0
    turn: int = 0
    """How many jobs had joined a queue before it."""
    queued_at: float = 0.0
    server: Server | None = None
    work: float = 0.0
    """The service time that has not yet been counted against the station's uptimes."""
    length: float = 0.0
    """The length of the job's next stretch on a server, including repairs."""
    down: float = 0.0

    @property
    def step(self) -> Step | None:
        """The step that the job is at or heading for. None once it is heading for the exit."""
        return self.steps[self.position] if self.position < len(self.steps) else None

    @property
    def root(self) -> "Job":
        return self.parent.root if self.parent else self

    @property
    def visit(self) -> tuple[str, int, int, int]:
        return self.source.name, self.number, self.attempt, self.visits


class Visit(NamedTuple):
    job: Job
    station: str
    outcome: str
    arrival: float
    start: float | None
    end: float | None
    departure: float
    waited: float


class Use(NamedTuple):
    crew: str
    start: float
    end: float
    working: float = 1.0
    """The share of that time in which the server was not down."""


class Wait(NamedTuple):
    job: Job
    place: str | None
    """The station or resource, or None for a wait outside a cap or between two steps."""
    start: float
    end: float
