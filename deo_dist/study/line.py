"""The `[line]` table of a study."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from deo_dist.inputs.section import Count, Name, Section
from deo_dist.study.parts import Arrivals, FailureMode, OptionalShare, Places, Range, Servers, Speed
from deo_dist.study.times import Distribution, Time


class Failure(FailureMode):
    """A failure mode of a stage. Each repair lengthens the service that it interrupts."""


class Stage(Section):
    """A stage of a line: one or more parallel servers, followed by a buffer."""

    name: Name | None = None
    """The default is `s1`, `s2` and so on. If `count` is above 1, a number is appended."""
    count: Annotated[Count, Field(le=1000)] = 1
    """The number of identical stages in a row that this table describes."""
    service: Time
    """The service time."""
    servers: Servers = 1
    """The number of parallel servers, or a `Range` to make it a decision."""
    buffer_after: Places | None = None
    """The number of waiting places after the stage, or a `Range`. By default there is no limit."""
    speed: Speed | None = None
    """A factor that divides the service times. A table with `min`, `max` and `step` makes it a decision."""
    failure: tuple[Failure, ...] = ()
    """The failure modes of the stage."""
    scrap: OptionalShare = None
    """The share of jobs that leave the line after their service at this stage."""

    @property
    def most_servers(self) -> int:
        return self.servers.max if isinstance(self.servers, Range) else self.servers

    def by_server(self, failure: Failure) -> bool:
        """Return whether each server needs its own failure clock. Exponential uptimes never need one."""
        memoryless = isinstance(failure.uptime, Distribution) and failure.uptime.dist == "exponential"
        return failure.per_server and self.most_servers > 1 and not memoryless

    @model_validator(mode="after")
    def _distinct_failures(self) -> Self:
        names = ["servers", "buffer_after"]
        for failure in self.failure:
            if failure.name in names:
                raise ValueError(f"the name {failure.name!r} is taken; give each failure mode its own name")
            names.append(failure.name)
        return self


class Line(Section):
    """A serial line, in which every job passes through the stages in order."""

    arrivals: Arrivals | None = None
    """The time between arrivals, or `Rates`. If it is omitted, the first stage never starves."""
    blocking: Literal["after", "before"] = "after"
    """How a full buffer blocks the stage before it.

    With "after", a finished job holds its server until there is room. With "before", a job starts only when
    there is room for it.
    """
    stage: Annotated[tuple[Stage, ...], Field(min_length=1)]
    """The stages, in order."""

    @model_validator(mode="after")
    def _distinct_stages(self) -> Self:
        name, uses = Counter(name for name, _ in self._positions()).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"{uses} stages are called {name!r}")
        return self

    def _positions(self) -> list[tuple[str, Stage]]:
        named: list[tuple[str, Stage]] = []
        for stage in self.stage:
            for copy in range(1, stage.count + 1):
                suffix = copy if stage.count > 1 else ""
                named.append((f"{stage.name}{suffix}" if stage.name else f"s{len(named) + 1}", stage))
        return named

    @property
    def stages(self) -> dict[str, Stage]:
        """All stages by name and in order, with each `count` expanded and no buffer after the last stage."""
        stages = {name: s.model_copy(update={"name": name, "count": 1}) for name, s in self._positions()}
        last = next(reversed(stages))
        stages[last] = stages[last].model_copy(update={"buffer_after": None})
        return stages
