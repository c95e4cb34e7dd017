"""An event log, as a row for each visit of a case to a station."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from deo_dist.data.calendar import Calendar
from deo_dist.fitting.pauses import Pauses
from deo_dist.numerics.arrays import Array, Floats, Ints

Fork = list[list[int]]
"""The stations on each branch of a fork."""


@dataclass(frozen=True)
class Visits:
    """A table of visits, sorted by case and then along the case's route."""

    case: Ints
    station: Ints
    ready: Floats
    """When the case finished its previous step."""
    arrival: Floats
    start: Floats
    """NaN if the case left without service."""
    end: Floats
    """The end of the service, or the time at which the case stopped waiting."""
    resource: Ints
    """The index of the person who served, or -1 if that is not known."""
    group: Ints
    """The case's class."""
    lost: Array
    """Whether the case was turned away."""

    def where(self, chosen: Array) -> Self:
        return replace(self, **{column.name: getattr(self, column.name)[chosen] for column in fields(self)})

    def __len__(self) -> int:
        return len(self.case)

    @cached_property
    def first(self) -> Array:
        """Which visits begin a case."""
        return np.asarray(np.diff(self.case, prepend=-1) != 0)

    @cached_property
    def last(self) -> Array:
        return np.roll(self.first, -1)

    @cached_property
    def served(self) -> Array:
        return np.asarray(~np.isnan(self.start))

    @cached_property
    def abandoned(self) -> Array:
        return np.asarray(~self.served & ~self.lost)

    @cached_property
    def waited_until(self) -> Floats:
        return np.where(self.served, self.start, self.end)

    @cached_property
    def came(self) -> Floats:
        """When each case came."""
        return self.ready[self.first]

    @cached_property
    def stays(self) -> Floats:
        """Each case's time in the system, or NaN if it left unserved."""
        if not len(self):
            return np.empty(0)
        ends = np.where(self.served, self.end, np.nan)
        return np.asarray(np.maximum.reduceat(ends, np.flatnonzero(self.first)) - self.came)

    def of_cases(self, chosen: Array) -> Self:
        return self.where(chosen[np.cumsum(self.first) - 1])


def count_between(begins: Floats, ends: Floats, moments: Floats) -> Ints:
    """Return the number of spells that have begun and not ended, at each moment."""
    return np.searchsorted(np.sort(begins), moments, "right") - np.searchsorted(
        np.sort(ends), moments, "right"
    )


def coincide(moments: Floats, others: Floats) -> Array:
    """Mark the `moments` that are among `others`, up to floating-point rounding."""
    others = np.sort(others[np.isfinite(others)])
    if not len(others):
        return np.zeros(len(moments), np.bool_)
    nearest = others[np.searchsorted(others, moments * (1 - 1e-12)).clip(max=len(others) - 1)]
    return np.asarray(np.abs(nearest - moments) <= 1e-12 * np.abs(moments))


@dataclass(frozen=True)
class EventLog:
    visits: Visits
    stations: list[str]
    unit: str
    calendar: Calendar | None
    """The log's calendar, or None if its times are bare numbers."""
    has_arrivals: bool
    """Whether the log says when cases arrived. If not, each is taken to arrive at its first start."""
    tick: float
    """The resolution of the log's times."""
    notes: list[str]
    classes: list[str] = field(default_factory=list)
    """The names of the classes. Empty if cases have none."""
    forks: list[Fork] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Signs that the file was misread, each with advice on how to fix it."""
    case_is_named: bool = False
    """Whether the user said which column is the case."""
    pauses: dict[str, Pauses] = field(default_factory=dict)
    """The closed hours of each station whose services are paused over them, by the station's name."""

    @property
    def hour(self) -> float | None:
        """The length of an hour in the log's unit, if known.

        Time 0 is then a midnight (Monday's, if `dated`).
        """
        return self.calendar.hour if self.calendar else None

    @property
    def dated(self) -> bool:
        return bool(self.calendar and self.calendar.monday is not None)

    def observed_until(self, moments: Floats) -> Floats:
        """Return the moments on a clock that stands still while the log observes nothing."""
        return moments - self.calendar.unobserved_before(moments) if self.calendar else moments

    @property
    def length(self) -> float:
        """The observed time between the log's first and last arrival."""
        return float(np.diff(self.observed_until(np.array(self.span)))[0])

    def work(self, visits: Visits) -> Floats:
        """Return the time from each start to its end, less any time for which the work was paused."""
        times = visits.end - visits.start
        for station, name in enumerate(self.stations if self.pauses else ()):
            if pauses := self.pauses.get(name):
                own = visits.station == station
                times[own] = pauses.work(visits.start[own], visits.end[own])
        return times

    @cached_property
    def span(self) -> tuple[float, float]:
        """The times of the first and the last arrival."""
        return float(self.visits.came.min()), float(self.visits.came.max())

    def at(self, *stations: int) -> Visits:
        return self.visits.where(np.isin(self.visits.station, stations))

    def of_cases(self, chosen: Array) -> Self:
        return replace(self, visits=self.visits.of_cases(chosen))
