"""The `[events]` table of a study; see docs/events.md."""

import keyword
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from deo_dist.errors import suggest
from deo_dist.inputs.section import Count, Real, Section, Whole
from deo_dist.study.conditions import inequalities, linear
from deo_dist.study.times import Time


def _plain(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,59}", name) or keyword.iskeyword(name):
        raise ValueError(
            f"{name!r} should be letters, digits and _, starting with a letter, and not a keyword such as "
            "`in`"
        )
    return name


Word = Annotated[str, AfterValidator(_plain)]


class Event(Section):
    """An event that waits for a condition and an optional delay, and then changes the state."""

    name: Word
    when: str = ""
    """The condition, such as "q >= 1 and busy < servers". An empty condition always holds."""
    after: str | None = None
    """The name of another event. This event is scheduled once for each execution of that event."""
    delay: Time | None = None
    """The time from scheduling to execution. By default the event executes immediately."""
    parallel: Count | None = None
    """The maximum number of pending executions. The default is 1, or no limit if `after` is set."""
    count: Literal["jobs"] | Count | None = None
    """The maximum number of executions, or "jobs" for the sample's `jobs`. By default there is no limit."""
    change: dict[str, Whole | str] = Field(default_factory=dict)
    """The amount that an execution adds to each state variable: a whole number, or a sum of decisions."""

    @property
    def arrives(self) -> bool:
        """Whether the event is a *source*, meaning that it waits only for its own delay."""
        return not (self.when.strip() or self.after or self.immediate)

    @property
    def immediate(self) -> bool:
        return self.delay is None or (isinstance(self.delay, float) and not self.delay)


class Metric(Section):
    """A metric of an event model: a weighted sum of mean and last event times, or the rate of one event."""

    mean: dict[str, Real] = Field(default_factory=dict)
    """The weight of each event's mean execution time. {"finish": 1, "arrive": -1} is a time in the system."""
    last: dict[str, Real] = Field(default_factory=dict)
    """The weight of each event's last execution time. This can be combined with `mean`."""
    rate: str | None = None
    """The name of the event whose executions per unit of time are measured."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if bool(self.mean or self.last) == bool(self.rate):
            raise ValueError("give either `rate`, or one or both of `mean` and `last`")
        return self

    @property
    def events(self) -> list[str]:
        return [self.rate] if self.rate else [*self.mean, *self.last]


class Events(Section):
    """A system described by integer state variables and the events that change them."""

    state: dict[Word, Whole | str] = Field(default_factory=dict)
    """The initial value of each state variable: a whole number, or a sum of decisions."""
    event: Annotated[tuple[Event, ...], Field(min_length=1)]
    """The events. In a tie, the event that is listed first executes first."""
    metrics: Annotated[dict[Word, Metric], Field(min_length=1)]
    """The metrics that targets can refer to, by name."""
    monotone: bool | Literal["mean"] = False
    """True declares that more of a decision never worsens a target. "mean" declares it only on average."""
    may_be_negative: tuple[str, ...] = ()
    """The state variables that may fall below zero without a warning."""

    def check_names(self, decisions: Collection[str]) -> None:
        """Raise a ValueError that gives the location of the first unknown or duplicate name."""
        names = [event.name for event in self.event]
        for name, initial in self.state.items():
            with _at(f"state.{name}"):
                if name in decisions:
                    raise ValueError("a decision has this name too")
                linear(initial, decisions)
        for k, event in enumerate(self.event):
            with _at(f"event[{k + 1}] ({event.name})"):
                if event.name in names[:k]:
                    raise ValueError("another event has this name")
                inequalities(event.when, [*self.state, *decisions])
                _require("state variable", event.change, self.state)
                for amount in event.change.values():
                    linear(amount, decisions)
                _require("event", [event.after] if event.after else [], names)
        with _at("may_be_negative"):
            _require("state variable", self.may_be_negative, self.state)
        for name, metric in self.metrics.items():
            with _at(f"metrics.{name}"):
                _require("event", metric.events, names)


def _require(kind: str, used: Collection[str], known: Collection[str]) -> None:
    for name in used:
        if name not in known:
            raise ValueError(f"there is no {kind} {name!r}; {suggest(name, known)}")


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"events.{place}: {error}") from None
