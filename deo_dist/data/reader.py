"""Times from the rows of a file: durations, gaps between arrivals and logs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from deo_dist.arrays import Floats
from deo_dist.data.profile import Profile
from deo_dist.data.rates import read_rates
from deo_dist.data.rows import Rows
from deo_dist.data.selection import select_rows
from deo_dist.data.settings import SECONDS, Column, Data, Log
from deo_dist.data.table import Table, read_table
from deo_dist.data.values import DAY, Values, read_days, read_values
from deo_dist.errors import InputError


class OnlyArrivalsError(InputError):
    """The file gives moments or rates, where durations are needed."""


@dataclass(frozen=True)
class Reading:
    times: Floats | Profile
    unit: str | None
    """None if the file has bare numbers, which are taken as they are."""
    notes: list[str]
    from_timestamps: bool = False
    """Whether the times are gaps that begin with a zero, for the first arrival."""


def read_times(
    data: Data, time_unit: str | None = None, *, arrivals: bool = False, table: Table | None = None
) -> Reading:
    if data.file.endswith(".npy"):
        return Reading(_array(data.file), None, [])
    rows = select_rows(table or read_table(data), data)
    reader = _Reader(rows, time_unit or "seconds")
    times: Floats | Profile
    if data.rate:
        if not arrivals:
            raise OnlyArrivalsError("a table of rates gives arrivals, and no other times")
        lengths, expected = read_rates(rows, data.rate)
        times = Profile(reader.converted(lengths, "clock"), expected)
    elif data.log:
        times = reader.visits(data.log)
    elif data.start and data.end:
        times = reader.uptimes(data.start, data.end) if data.between else reader.spans(data.start, data.end)
    else:
        times = reader.column(arrivals)
    file = rows.table.file.replace(data.file, Path(data.file).name)
    notes = [f"{file}: {note}." for note in rows.notes]
    return Reading(times, reader.unit, notes, reader.from_timestamps)


def _array(file: str) -> Floats:
    """An array that a run folder keeps for a study that was built in Python."""
    try:
        values = np.asarray(np.load(file), np.float64)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {file}: {error}") from None
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{file} should hold one row of times, none negative or missing")
    return values


class _Reader:
    def __init__(self, rows: Rows, time_unit: str) -> None:
        self.rows, self.data, self.find = rows, rows.data, rows.table.find
        self._time_unit = time_unit
        self.unit: str | None = None
        self.from_timestamps = False

    def converted(self, amounts: Floats, kind: str) -> Floats:
        if kind == "number" and not self.data.unit:
            return amounts
        self.unit = self._time_unit
        # Clocks are read to the microsecond; rounding takes off the noise of subtracting them.
        seconds = amounts * SECONDS[self.data.unit or ""] if kind == "number" else amounts.round(6)
        return seconds / SECONDS[self._time_unit]

    def _moments(self, keys: list[str]) -> list[Values]:
        """Clock times become timestamps if the study names a column of dates."""
        columns = read_values(self.rows, keys, of_day=True)
        if columns[0].kind == "number" and not self.data.unit:
            amounts = columns[0].amounts[self.rows.good]
            if ((amounts > 36526) & (amounts < 55000)).all() and (amounts % 1).any():  # 2000 to 2050
                advice = 'could be a spreadsheet\'s date; set unit = "days", or the unit that it is in'
                self.rows.refuse(self.rows.good, keys[0], advice)
        if not self.data.date or columns[0].kind == "timestamp":
            return columns
        if columns[0].kind == "number" and not self.data.unit:
            self.rows.refuse(self.rows.good, keys[0], "is a bare number; to add it to a date, set unit")
        scale = SECONDS[self.data.unit or ""] if columns[0].kind == "number" else 1
        midnights = DAY * read_days(self.rows, self.find(self.data.date))
        return [Values(midnights + scale * column.amounts, "clock") for column in columns]

    def column(self, arrivals: bool) -> Floats:
        rows, data, table = self.rows, self.data, self.rows.table
        filled = [key for key in table.cells.columns[: table.width] if table.cells[key].count()]
        if data.column is None and len(filled) > 1:
            choices = ", ".join(repr(table.column(key)) for key in filled[:30])
            raise InputError(f"{table.file} has {len(filled)} columns; set column to one of {choices}")
        key = self.find(data.column) if data.column else filled[0]
        moments = bool(data.timestamps or data.date)
        [values] = self._moments([key]) if moments else read_values(rows, [key])
        if moments or values.kind == "timestamp":
            if not arrivals or data.timestamps is False:
                raise OnlyArrivalsError(
                    f"{table.file}: column {table.column(key)!r} holds moments, not durations; "
                    "name a start and an end column"
                )
            return self._gaps(values)
        if arrivals and values.kind == "clock" and data.timestamps is None:
            rows.refuse(rows.good, key, "could be a gap or a time of day; set timestamps = false or true")
        rows.reject(values.amounts < 0, key, "is negative")
        amounts = values.amounts[rows.good]
        if arrivals and data.timestamps is None and len(amounts) > 20 and (np.diff(amounts) > 0).all():
            rows.notes.append("its values only rise but were read as gaps; `timestamps = true` reads moments")
        return self.converted(amounts, values.kind)

    def _unwrapped(self, moments: Floats) -> Floats:
        """Times of day with no date. If they rise but for a fall of over 12 hours, that is a new day."""
        steps = np.diff(moments, prepend=moments[:1])
        if not (steps < 0).any():
            return moments
        if ((steps >= 0) | (steps < -DAY / 2)).all():
            self.rows.notes.append("its times pass midnight, so they were read as days in a row")
            return moments + DAY * np.cumsum(steps < 0)
        self.rows.notes.append("its times are out of order and have no `date`, so they were read as one day")
        return moments

    def _gaps(self, values: Values) -> Floats:
        moments = values.amounts[self.rows.good]
        moments = np.sort(
            self._unwrapped(moments) if values.kind == "clock" and not self.data.date else moments
        )
        self.from_timestamps = True
        return self.converted(np.diff(moments, prepend=moments[0]), values.kind)

    def _lengths(self, begins: Values, ends: Values) -> Floats:
        """A clock that goes back by more than 12 hours has passed midnight; by less, it is a mistake."""
        lengths = ends.amounts - begins.amounts
        return lengths + DAY * (lengths < -DAY / 2) if begins.kind == "clock" else lengths

    def _periods(self, start: Column, end: Column) -> tuple[Values, Floats]:
        begins, ends = self._moments([self.find(start), self.find(end)])
        lengths = self._lengths(begins, ends)
        self.rows.reject(lengths < 0, self.find(end), "is before its start")
        return begins, lengths

    def spans(self, start: Column, end: Column) -> Floats:
        begins, lengths = self._periods(start, end)
        return self.converted(lengths[self.rows.good], begins.kind)

    def uptimes(self, start: Column, end: Column) -> Floats:
        """From the end of each stop to the start of the next."""
        rows, (begins, lengths) = self.rows, self._periods(start, end)
        index = np.flatnonzero(rows.good)
        moments = begins.amounts[index]
        if begins.kind == "clock" and not self.data.date:
            moments = self._unwrapped(moments)
        order = np.argsort(moments, kind="stable")
        index, moments = index[order], moments[order]
        gaps = (moments[1:] - np.maximum.accumulate(moments + lengths[index])[:-1]).round(9)
        overlapping = np.zeros_like(rows.good)
        overlapping[index[1:]] = gaps < -1e-6
        rows.reject(overlapping, self.find(start), "begins before the last stop has ended")
        known = gaps >= -1e-6
        if self.data.date and (overnight := np.diff(moments // DAY) > 0).any():
            rows.notes.append(
                f"{overnight.sum():,} uptime(s) span two dates, so they are unknown and left out"
            )
            known &= ~overnight
        if not known.any():
            raise InputError(f"{rows.table.file}: an uptime needs two stops in a row, on one date")
        return self.converted(np.maximum(gaps[known], 0.0), begins.kind)

    def visits(self, log: Log) -> Floats:
        """Each start with the next finish of the same part, in order of starts."""
        rows, part, event = self.rows, self.find(log.id), self.find(log.event)
        starts, finishes = (rows.holds(event, value).to_numpy() for value in (log.start, log.finish))
        rows.reject(~(starts | finishes), event, "is neither start nor finish (`where` can leave it out)")
        rows.reject(rows.cells[part].is_null().to_numpy(), part, "names no part")
        [values] = self._moments([self.find(self.data.column or 1)])
        index = np.flatnonzero(rows.good)
        moments = values.amounts.copy()
        if values.kind == "clock" and not self.data.date:
            moments[index] = self._unwrapped(moments[index])
        parts = rows.cells[part].cast(pl.Categorical).to_physical().to_numpy()
        index = index[np.lexsort((finishes[index], moments[index], parts[index]))]
        paired = starts[index[:-1]] & finishes[index[1:]] & (parts[index[:-1]] == parts[index[1:]])
        first, second = index[:-1][paired], index[1:][paired]
        single = rows.good.copy()
        single[first] = single[second] = False
        rows.reject(single & starts, part, "starts and does not finish")
        rows.reject(single & finishes, part, "finishes and has not started")

        in_file = np.argsort(first)
        first, second = first[in_file], second[in_file]
        once = np.unique(parts[first], return_index=True)[1]
        if len(once) < len(first) and log.repeats != "all":
            again = np.zeros_like(single)
            again[np.delete(first, once)] = True
            if log.repeats is None:
                advice = 'choose one station with `where`, or set log.repeats = "first" or "all"'
                rows.refuse(again, part, f"comes a second time; {advice}")
            rows.notes.append(f"{again.sum():,} repeated visit(s) were left out")
            first, second = first[np.sort(once)], second[np.sort(once)]
        lengths = (moments[second] - moments[first])[np.argsort(moments[first], kind="stable")]
        return self.converted(lengths, values.kind)
