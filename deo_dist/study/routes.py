"""The steps of a route through a network, and the properties that follow from them without simulation."""

import copy
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from deo_dist.inputs.section import Count, Section, Whole
from deo_dist.study.times import Time

_MOST_STEPS = 100_000


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Mapping) else value


def _alone(names: Any) -> Any:
    return names[0] if isinstance(names, list | tuple) and len(names) == 1 else names


_Stations = Annotated[
    Annotated[str, Tag("<one>")] | Annotated[tuple[str, ...], Field(min_length=1), Tag("<several>")],
    Discriminator(lambda value: "<several>" if isinstance(value, list | tuple) else "<one>"),
    BeforeValidator(_alone),
]


class Step(Section):
    """One step of a route: visit a station, take or free a resource, or fork into parallel branches."""

    station: _Stations | None = None
    """The name of the station to visit, or a list of stations that can each serve the job."""
    choose: Literal["shortest"] | None = None
    """With "shortest", the job joins the listed station that has the fewest jobs present.

    By default it waits in one shared queue for the first free server at any of them.
    """
    service: Time | None = None
    """The service time of this visit. The default is the station's."""
    priority: Whole | None = None
    """The job's priority while it waits at this step. The default is that of its class."""
    take: str | None = None
    """The name of a resource, which the job waits for and keeps until it frees it or leaves."""
    free: str | None = None
    """The name of a resource to release."""
    units: Annotated[Count, Field(le=1000)] | None = None
    """The number of units to take or free. By default `take` takes one, and `free` undoes the last `take`."""
    fork: Annotated[tuple["Steps", ...], Field(min_length=1)] | None = None
    """Branches, each a list of steps, that run in parallel. The job continues when all have ended."""

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, step: Any) -> Any:
        return {"station": step} if isinstance(step, str) else step

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(value is not None for value in (self.station, self.take, self.free, self.fork)) != 1:
            raise ValueError("a step needs exactly one of station, take, free and fork")
        if self.station is None and (self.service is not None or self.choose):
            raise ValueError("service and choose are for a step to a station")
        if self.priority is not None and self.station is None and self.take is None:
            raise ValueError("priority is for a step that waits: station or take")
        if self.units and self.take is None and self.free is None:
            raise ValueError("units is for a step that takes or frees a resource")
        if len(set(self.stations)) < len(self.stations):
            raise ValueError("a station is listed twice")
        return self

    @property
    def stations(self) -> tuple[str, ...]:
        return (self.station,) if isinstance(self.station, str) else self.station or ()

    @property
    def is_shared(self) -> bool:
        """Whether jobs at this step wait in one queue for several stations."""
        return len(self.stations) > 1 and not self.choose


Steps = Annotated[tuple[Step, ...], BeforeValidator(listed), Field(min_length=1)]
Step.model_rebuild()


def every_step(steps: tuple[Step, ...]) -> Iterator[Step]:
    """Yield all steps in the order in which they are written, including the steps of branches."""
    for step in steps:
        yield step
        for branch in step.fork or ():
            yield from every_step(branch)


def _held_after(steps: tuple[Step, ...], held: Counter[str]) -> Counter[str]:
    """Return the resources that are held after `steps`. Raise a ValueError if a step frees too much.

    A branch can rely only on what was held at the fork, minus what the earlier branches free.
    """
    for step in steps:
        if step.take:
            held = held + Counter({step.take: step.units or 1})
        if step.free and not held[step.free]:
            raise ValueError(f"it frees {step.free!r}, which it has not taken")
        if step.free and held[step.free] < (step.units or 1):
            raise ValueError(f"it frees {step.units} of {step.free!r}, but holds only {held[step.free]}")
        if step.free:
            held = held - Counter({step.free: step.units or 1})
        gained = Counter[str]()
        for branch in step.fork or ():
            after = _held_after(branch, held)
            held, gained = held & after, gained + (after - held)
        held = held + gained
    return held


def _with_units(steps: tuple[Step, ...], taken: dict[str, list[int]]) -> tuple[Step, ...]:
    """Fill in the `units` of each `free` that has none, from the latest `take` that is not yet freed."""
    completed = []
    for step in steps:
        changes: dict[str, Any] = {}
        if step.take:
            taken[step.take].append(step.units or 1)
        elif step.free and (amounts := taken[step.free]):
            units = step.units or amounts[-1]
            changes = {"units": units} if units > 1 else {}
            while amounts and units >= amounts[-1]:
                units -= amounts.pop()
            if amounts:
                amounts[-1] -= units
        elif step.fork:
            by_branch = [copy.deepcopy(taken) for _ in step.fork]  # no branch sees what another takes
            changes = {"fork": tuple(map(_with_units, step.fork, by_branch))}
            for name in {name for own in by_branch for name in own}:
                before, afters = taken[name], [own[name] for own in by_branch]
                kept = [max(n for n in range(len(before) + 1) if own[:n] == before[:n]) for own in afters]
                gained = [units for own, n in zip(afters, kept, strict=True) for units in own[n:]]
                taken[name] = before[: min(kept)] + gained
        completed.append(step.model_copy(update=changes) if changes else step)
    return tuple(completed)


def _checked(route: tuple[Step, ...]) -> tuple[Step, ...]:
    route = _with_units(route, defaultdict(list))
    _held_after(route, Counter())
    if not any(step.stations for step in every_step(route)):
        raise ValueError("the route comes to no station")
    if sum(1 for _ in every_step(route)) > _MOST_STEPS:
        raise ValueError(f"it has over {_MOST_STEPS:,} steps")
    return route


Route = Annotated[Steps, AfterValidator(_checked)]


class Visit(NamedTuple):
    station: str
    service: Time | None
    share: float
    """The share of the jobs that make this visit, assuming that a choice of stations is split evenly."""


def visits(route: tuple[Step, ...]) -> list[Visit]:
    return [
        Visit(name, step.service, 1 / len(step.stations))
        for step in every_step(route)
        for name in step.stations
    ]


def most_taken(route: tuple[Step, ...], resource: str) -> int:
    """Return the most units of a resource that one step takes."""
    return max((step.units or 1 for step in every_step(route) if step.take == resource), default=0)


def is_simple(route: tuple[Step, ...]) -> bool:
    """Return whether the route is a plain sequence of single stations."""
    return all(isinstance(step.station, str) for step in route)


def last_stations(route: tuple[Step, ...]) -> tuple[str, ...]:
    """Return the stations whose `to` applies after the route. If its last step has none, the job leaves."""
    return route[-1].stations


def links(route: tuple[Step, ...]) -> list[tuple[str | None, str]]:
    """Return each pair of stations that a job can visit in succession. None means the outside."""
    found: list[tuple[str | None, str]] = []

    def walk(steps: tuple[Step, ...], before: tuple[str | None, ...]) -> tuple[str | None, ...]:
        for step in steps:
            found.extend((origin, name) for origin in before for name in step.stations)
            if step.fork:
                before = tuple(dict.fromkeys(name for branch in step.fork for name in walk(branch, before)))
            before = step.stations or before
        return before

    walk(route, (None,))
    return found
