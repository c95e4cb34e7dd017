"""The shifts of a station or a resource: their keys, their alternatives, and when their people work."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from deo_dist.data.settings import SECONDS, WEEKDAYS
from deo_dist.inputs.section import Count, Name, NonNegative, Positive, Section
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.study.parts import Places, Range

Span = tuple[float, float]
"""A start and a length. It may wrap round the cycle."""
_ROUNDING = 1 + 1e-9


def _list_or_number(value: Any) -> str:
    return "<list>" if isinstance(value, list | tuple | str) else "<number>"


def _weekdays(days: Any) -> Any:
    days = [days] if isinstance(days, str) else days
    return [day.lower() if isinstance(day, str) else day for day in days]


Moments = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[tuple[NonNegative, ...], Field(min_length=1), Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list | tuple) else "<number>"),
]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
Days = Annotated[
    Annotated[Count, Field(le=7), Tag("<number>")]
    | Annotated[tuple[Weekday, ...], BeforeValidator(_weekdays), Field(min_length=1), Tag("<list>")],
    Discriminator(_list_or_number),
]


def _options(moments: float | tuple[float, ...]) -> tuple[float, ...]:
    return moments if isinstance(moments, tuple) else (moments,)


def _only(moments: float | tuple[float, ...]) -> float:
    assert not isinstance(moments, tuple), "the shift's alternatives have not been written out"
    return moments


class Break(Section):
    """A break in a shift, during which the shift's servers are off duty."""

    after: Moments
    """The time from the start of the shift to the break. A list gives alternatives for the search."""
    length: Positive


class Shift(Section):
    """A period of the cycle in which a number of servers are on duty."""

    name: Name
    start: Moments
    """A time in the cycle or, with `days`, a time of day. A list gives alternatives for the search."""
    length: Positive
    """The time from the start of the shift to its end, including any breaks."""
    servers: Places = 1
    """The number of people on the shift, or a `Range`. A shift with alternatives needs a `Range`."""
    days: Days | None = None
    """The weekdays on which the same people work, such as ["mon", "tue"].

    A number n makes every run of n consecutive days an alternative.
    """
    breaks: (
        Annotated[tuple[Break, ...], BeforeValidator(lambda b: [b] if isinstance(b, Mapping) else b)] | None
    ) = None
    """The breaks, during which the shift's servers are off duty."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if isinstance(self.days, tuple) and len(set(self.days)) < len(self.days):
            raise ValueError(f"{self.name} lists a day twice")
        if self.has_alternatives and not isinstance(self.servers, Range):
            raise ValueError(
                f"{self.name} has alternatives to choose from, so its servers must be a range, "
                "such as { max = 20 }"
            )
        if self.count > 1 and isinstance(self.servers, Range) and self.servers.owned:
            raise ValueError(
                f"{self.name} has alternatives, so it cannot have `owned`; put existing staff in a separate "
                "shift"
            )
        breaks = sorted(self.breaks or (), key=lambda each: min(_options(each.after)))
        for own, following in itertools.zip_longest(breaks, breaks[1:]):
            latest = min(_options(following.after)) if following else self.length
            if max(_options(own.after)) + own.length > latest * _ROUNDING:
                what = "its next break begins" if following else "the shift ends"
                raise ValueError(f"{self.name} has a break that is not over when {what}")
        if sum(each.length for each in breaks) * _ROUNDING >= self.length:
            raise ValueError(f"the breaks of {self.name} take up the whole shift")
        return self

    @property
    def has_alternatives(self) -> bool:
        moments = [self.start, *(each.after for each in self.breaks or ())]
        return len(self._runs_of_days) > 1 or any(isinstance(each, tuple) for each in moments)

    @property
    def count(self) -> int:
        """The number of alternatives that the shift expands to."""
        breaks = math.prod(len(_options(each.after)) for each in self.breaks or ())
        return len(self._runs_of_days) * len(_options(self.start)) * breaks

    @property
    def _runs_of_days(self) -> list[tuple[str, ...] | None]:
        if not isinstance(self.days, int):
            return [self.days]
        return [(2 * WEEKDAYS)[first : first + self.days] for first in range(7 if self.days < 7 else 1)]

    def misfit(self, cycle: float) -> str | None:
        """Return the reason why the shift does not fit the cycle, or None if it fits."""
        latest = max(_options(self.start))
        if self.days and (latest * _ROUNDING >= cycle / 7 or self.length > cycle / 7 * _ROUNDING):
            return (
                "has `days`, so the cycle must be a week, its start must be a time of day, and its length "
                "must be at most a day"
            )
        return f"does not fit in the cycle of {cycle:g}" if max(self.length, latest) > cycle else None

    def alternatives(self, cycle: float, unit: str | None) -> list["Shift"]:
        """Return a shift for each choice of days, start and breaks, with a name such as `full_mon_0700`."""
        found, breaks = [], self.breaks or ()
        by_break = list(itertools.product(*(_options(each.after) for each in breaks)))
        for days, start, afters in itertools.product(self._runs_of_days, _options(self.start), by_break):
            words = [self.name, *(days[:1] if days and len(self._runs_of_days) > 1 else [])]
            if isinstance(self.start, tuple):
                words.append(_label(start, unit, None if days else cycle))
            pairs = list(zip(breaks, afters, strict=True))
            words += [
                f"break{_label(start + at, unit)}" for each, at in pairs if isinstance(each.after, tuple)
            ]
            taken = tuple(each.model_copy(update={"after": at}) for each, at in pairs) or None
            own = {"name": "_".join(words), "start": start, "days": days, "breaks": taken}
            found.append(self.model_copy(update=own))
        return found

    # The remaining methods apply only to a single shift returned by `alternatives`.

    def starts(self, cycle: float) -> list[float]:
        """Return the times in the cycle at which the shift starts."""
        assert not isinstance(self.days, int), "the shift's alternatives have not been written out"
        days = [WEEKDAYS.index(day) for day in self.days] if self.days else [0]
        return [day * cycle / 7 + _only(self.start) for day in days]

    @property
    def pauses(self) -> list[Span]:
        """The breaks in order, measured from the start of the shift."""
        return sorted((_only(each.after), each.length) for each in self.breaks or ())

    def on_duty(self, cycle: float) -> list[Span]:
        """Return the spans of the cycle in which the shift's servers are on duty."""
        begins = [0.0, *(after + length for after, length in self.pauses)]
        ends = [*(after for after, _ in self.pauses), self.length]
        return [
            (start + begin, end - begin)
            for start in self.starts(cycle)
            for begin, end in zip(begins, ends, strict=True)
            if end > begin
        ]


def period_ends(shifts: Iterable[Shift], cycle: float) -> Floats:
    """Split the cycle wherever a shift or break begins or ends, and return the end of each period."""
    spans = [span for shift in shifts for span in shift.on_duty(cycle)]
    moments = np.sort([cycle, *(m % cycle for start, length in spans for m in (start, start + length))])
    ends = moments[np.diff(moments, prepend=0.0) > 1e-9 * cycle]
    return np.append(ends[:-1], cycle)


def covering(shifts: Sequence[Shift], ends: Floats) -> Array:
    """Return whether each shift is on duty in each of the periods with these `ends`, as [period, shift]."""
    middles = (ends + np.append(0.0, ends[:-1]))[:, None] / 2
    found = np.zeros((len(ends), len(shifts)), np.bool_)
    for k, shift in enumerate(shifts):
        starts, lengths = np.array(shift.on_duty(float(ends[-1]))).T
        found[:, k] = ((middles - starts) % ends[-1] < lengths).any(axis=1)
    return found


def _label(moment: float, unit: str | None, cycle: float | None = None) -> str:
    """Format a time as a clock time if the unit is known, with its day if `cycle` is longer than a day."""
    minutes = moment * SECONDS[unit] / 60 if unit else math.nan
    if not math.isclose(minutes, round(minutes) if unit else 0, abs_tol=1e-6):
        return f"{moment:.10g}"
    day, minute = divmod(round(minutes), 1440)
    days = cycle * SECONDS[unit] / SECONDS["days"] if cycle and unit else 1
    which = f"{WEEKDAYS[day % 7]}_" if math.isclose(days, 7) else f"day{day + 1}_" * (days > _ROUNDING)
    return f"{which}{minute // 60:02}{minute % 60:02}"
