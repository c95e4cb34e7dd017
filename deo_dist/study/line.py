"""The `[line]` table of a study."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from deo_dist.inputs.section import Count, Name, Section
from deo_dist.study.parts import Arrivals, FailureMode, OptionalShare, Places, Range, Servers, Speed
from deo_dist.study.times import Distribution, Time


class Failure(FailureMode):
    """A failure mode of a stage."""


class Stage(Section):
    name: Name | None = None
    count: Annotated[Count, Field(le=1000)] = 1
    service: Time
    servers: Servers = 1
    buffer_after: Places | None = None
    speed: Speed | None = None
    failure: tuple[Failure, ...] = ()
    scrap: OptionalShare = None

    @property
    def most_servers(self) -> int:
        return self.servers.max if isinstance(self.servers, Range) else self.servers

    def by_server(self, failure: Failure) -> bool:
        """Whether it matters which server has worked how long. With exponential uptimes it does not."""
        memoryless = isinstance(failure.uptime, Distribution) and failure.uptime.dist == "exponential"
        return failure.per_server and self.most_servers > 1 and not memoryless

    @model_validator(mode="after")
    def _distinct_failures(self) -> Self:
        names = ["servers", "buffer_after"]
        for failure in self.failure:
            if failure.name in names:
                raise ValueError(f"the name {failure.name!r} is taken; give each failure mode its own")
            names.append(failure.name)
        return self


class Line(Section):
    arrivals: Arrivals | None = None
    blocking: Literal["after", "before"] = "after"
    stage: Annotated[tuple[Stage, ...], Field(min_length=1)]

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
        """Every stage by name, in order, with each `count` written out and no buffer after the last."""
        stages = {name: s.model_copy(update={"name": name, "count": 1}) for name, s in self._positions()}
        last = next(reversed(stages))
        stages[last] = stages[last].model_copy(update={"buffer_after": None})
        return stages
