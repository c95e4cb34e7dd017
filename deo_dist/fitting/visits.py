"""An event log, as a row for each visit of a case to a station."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from deo_dist.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class Visits:
    """Sorted by case, and then by time."""

    case: Ints
    station: Ints
    arrival: Floats
    start: Floats
    """NaN if the case left without service."""
    end: Floats
    """Of the service, or of the wait that was given up."""
    resource: Ints
    """-1 if it is not known."""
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


def count_between(begins: Floats, ends: Floats, moments: Floats) -> Ints:
    """At each moment, how many of some spells have begun and not ended."""
    return np.searchsorted(np.sort(begins), moments, "right") - np.searchsorted(
        np.sort(ends), moments, "right"
    )


@dataclass(frozen=True)
class EventLog:
    visits: Visits
    stations: list[str]
    unit: str
    hour: float | None
    """Its length in the log's unit, if time 0 is a midnight: that of a Monday, if `dated`."""
    dated: bool
    has_arrivals: bool
    """Whether it says when cases came. If not, each is taken to come as its first service starts."""
    notes: list[str]

    @cached_property
    def span(self) -> tuple[float, float]:
        """From the first case's arrival to the last's."""
        arrivals = self.visits.arrival[self.visits.first]
        return float(arrivals.min()), float(arrivals.max())

    def at(self, station: int) -> Visits:
        return self.visits.where(self.visits.station == station)
