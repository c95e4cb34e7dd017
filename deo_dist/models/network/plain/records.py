"""What the plain simulator keeps: jobs, their visits, and the time that servers are in use."""

from dataclasses import dataclass, field
from typing import NamedTuple

from deo_dist.study.network import JobSource


@dataclass(eq=False)
class Job:
    source: JobSource
    number: int
    came: float
    counted: bool
    target: str | None
    """The station that it is at or bound for. None once it is bound for the exit."""
    position: int = 0
    """Of that station in its route. Beyond the end, it came by `to`."""
    visits: int = 0
    waited: float = 0.0
    carried: list["Job"] = field(default_factory=list)
    outcome: str | None = None
    left: float = 0.0
    # The present visit:
    at: str | None = None
    parts: list["Job"] = field(default_factory=list)
    """Those of `carried` that joined it here."""
    entered: float = 0.0
    since: float = 0.0
    """When its present wait or service began."""
    waited_here: float = 0.0
    start: float | None = None
    end: float | None = None
    due: float = 0.0
    work: float = 0.0
    """The service that is not yet set against the station's uptimes."""
    length: float = 0.0
    """Of its next stretch on a server, with the repairs in it."""
    down: float = 0.0
    ticket: int = 0
    """The number of its one event that still counts."""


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
