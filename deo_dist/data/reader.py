"""Read times from the rows of a file: durations, gaps between arrivals, and event logs."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from deo_dist.data import xes
from deo_dist.data.calendar import Calendar, weekday_of
from deo_dist.data.moments import day_numbers, note_zone, on_the_calendar, paired
from deo_dist.data.patterns import closed_gaps, clustering, daily_peak, whole_days
from deo_dist.data.profile import Days, Profile
from deo_dist.data.rates import read_rates
from deo_dist.data.rows import Rows
from deo_dist.data.selection import select_rows
from deo_dist.data.settings import SECONDS, WEEKDAYS, Column, Data, Log, unit_in
from deo_dist.data.states import spells
from deo_dist.data.table import MOST_ROWS, Table, read_table
from deo_dist.data.values import DAY, Values, numbers, read_values
from deo_dist.errors import InputError
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.words import counted


class OnlyArrivalsError(InputError):
    """The file gives moments or rates, where durations are needed."""


@dataclass(frozen=True)
class Reading:
    times: Floats | Profile | Days
    unit: str | None
    """The unit of the times, or None if the file has bare numbers, which are not converted."""
    notes: list[str]
    from_timestamps: bool = False
    """Whether the times are gaps between timestamps. The first gap then belongs to the first arrival."""
    closed: int = 0
    """The number of gaps that span closed hours."""


def with_defaults(table: Table, data: Data) -> Data:
    """Return `data` with the standard XES columns filled in, if the file is XES and `data` names none."""
    if table.names and xes.TIME in table.names and not (data.column or data.start or data.rate):
        log = Log(id=xes.CASE, event=xes.TRANSITION, start="start", finish="complete")
        return data.model_copy(update={"column": xes.TIME, "log": log})
    return data


def read_times(
    data: Data,
    time_unit: str | None = None,
    *,
    arrivals: bool = False,
    table: Table | None = None,
    cycle: float | None = None,
) -> Reading:
    """Read the times that `data` describes.

    If `cycle` is a whole number of days, arrivals keep their time of day. If it is whole weeks, they also
    keep their weekday.
    """
    if data.file.endswith(".npy"):
        return Reading(_array(data.file), None, [])
    table = table or read_table(data)
    data = with_defaults(table, data)
    rows = select_rows(table, data, time_unit)
    reader = _TimesReader(rows, time_unit, cycle)
    times: Floats | Profile | Days
    if data.rate:
        if not arrivals:
            raise OnlyArrivalsError("a table of rates gives arrivals, and no other times")
        times = reader.rates(data.rate)
    elif data.state:
        times = reader.states(data.state)
    elif data.log:
        times = reader.visits(data.log)
    elif data.start and data.end:
        times = reader.uptimes(data.start, data.end) if data.between else reader.spans(data.start, data.end)
    else:
        times = reader.column(arrivals)
    if data.items and reader.from_timestamps:
        period = table.column(table.find(data.column or 1))
        raise InputError(
            f"{table.file}: `items` divides a duration among items, but this column holds moments. For "
            f'counts by interval, set rate = "{data.items}", period = "{period}" and per = "period"'
        )
    if data.items and isinstance(times, np.ndarray):
        times = reader.for_each_item(times, data.items)
    if data.resample == "days" and not isinstance(times, Days):
        raise InputError(f'{table.file}: resample = "days" needs arrivals with a date and a time of day')
    if data.resample is True and isinstance(times, np.ndarray):
        reader.note_lost_order(times)
    file = rows.table.file.replace(data.file, Path(data.file).name)
    notes = [f"{file}: {note}." for note in rows.notes]
    return Reading(times, reader.unit, notes, reader.from_timestamps, reader.closed)


def _array(file: str) -> Floats:
    """Load an array that a run folder stores for a study that was built in Python."""
    try:
        values = np.asarray(np.load(file), np.float64)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {file}: {error}") from None
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{file} should hold one row of times, none negative or missing")
    return values


class _TimesReader:
    def __init__(self, rows: Rows, time_unit: str | None, cycle: float | None) -> None:
        self.rows, self.data, self.find = rows, rows.data, rows.table.find
        self._given_unit, self._time_unit = time_unit, time_unit or "seconds"
        self.unit: str | None = None
        self.from_timestamps, self.closed = False, 0
        self._clock: Floats | None = None
        """The arrivals, in seconds from a midnight."""
        days = (cycle or 0) * SECONDS[self._time_unit] / DAY
        self._cycle_days = round(days) if abs(days - round(days)) < 1e-6 and not self.data.old_clock else 0
        self._is_weekly = self._cycle_days > 0 and self._cycle_days % 7 == 0
        self._has_cycle = bool(cycle)

    def converted(self, amounts: Floats, kind: str) -> Floats:
        if kind == "number" and not self.data.unit:
            return amounts
        if kind == "timestamp" and self.data.unit:
            self.rows.notes.append("`unit` has no effect, since it has timestamps")
        self.unit = self._time_unit
        # Clock times are read to the microsecond, so rounding removes the floating-point error of subtracting
        # them.
        seconds = amounts * SECONDS[self.data.unit or ""] if kind == "number" else amounts.round(6)
        return seconds / SECONDS[self._time_unit]

    def _moments(self, keys: list[str]) -> list[Values]:
        """Read the columns at `keys` as moments. Clock times become timestamps if there is a date column."""
        date = self.find(self.data.date) if self.data.date else None
        return on_the_calendar(self.rows, keys, read_values(self.rows, keys, of_day=True), date, [keys])

    def _note_placed(self, begin: float, first_day: int | None) -> None:
        """Add a note on where the data begins in the cycle. `begin` is in seconds after midnight."""
        weekday = f"{WEEKDAYS[weekday_of(first_day)].title()} " if first_day and self._is_weekly else ""
        moment = f"{weekday}{begin // 3600:02.0f}:{begin // 60 % 60:02.0f}"
        if self._cycle_days and moment.removeprefix("Mon ") != "00:00":
            self.rows.notes.append(
                f"it begins at {moment}, so it was placed at that time of the cycle; releases before 0.4 "
                "placed it at time 0"
            )
        elif self._has_cycle and not self._cycle_days and begin:
            self.rows.notes.append(f"it begins at {moment}, which is time 0 of the study's cycle")

    def rates(self, column: Column) -> Profile:
        table, notes = read_rates(self.rows, column), self.rows.notes
        hours, is_dated = table.lengths.sum() / 3600, table.first_day is not None
        if table.absent:
            notes.append(f"it has no row for {Calendar(1, 1).named([day - 1 for day in table.absent])}")
        if is_dated and self._is_weekly and hours <= 4 * 24:
            notes.append("it has under five days, so they are repeated regardless of their weekdays")
            table = table._replace(first_day=None)
        self._note_placed(table.begin, table.first_day)
        if self._cycle_days:
            table = table.on_the_clock(weekly=self._is_weekly)
            added, filled = table.lengths.sum() / 3600 - hours, 0
            if is_dated:
                table, filled = table.with_empty_days_filled()
            if filled:
                notes.append(
                    "the rates of the nearest day with the same weekday were used for "
                    f"{counted(filled, 'empty day')}"
                )
            if added:
                notes.append(
                    f"it was extended by {added:g} hours to fit the cycle, which releases before "
                    f"0.4 did not do; {'otherwise ' * bool(filled)}nothing arrives in that time"
                )
        elif hours % 24:
            notes.append(f"its periods cover {hours:g} hours, and then repeat")
        return Profile(self.converted(table.lengths, "clock"), table.expected)

    def states(self, column: Column) -> Floats:
        """Return the lengths of the stops, or with `between` the working times between them."""
        rows, data, key = self.rows, self.data, self.find(column)
        [values] = self._moments([self.find(data.column or 1)])
        rows.reject(rows.cells[key].is_null().to_numpy(), key, "is no state")
        is_down = rows.holds(key, data.down).to_numpy()
        is_up = ~is_down if data.up is None else rows.holds(key, data.up).to_numpy()
        moments = values.amounts[rows.good]
        moments = self._unwrapped(moments) if values.kind == "clock" and not data.date else moments
        order = np.argsort(moments, kind="stable")
        if (np.diff(moments[order]) == 0).mean() > 0.2:
            raise InputError(
                f"{rows.table.file} has several states at one moment; choose a machine with `where`"
            )
        uptimes, stops, gaps = spells(moments[order], is_down[rows.good][order], is_up[rows.good][order])
        if gaps:
            rows.notes.append(
                f"its sampling has {counted(gaps, 'gap')}; any uptime or stop that spans a gap was left out"
            )
        if not len(times := uptimes if data.between else stops):
            raise InputError(f"{rows.table.file} has no complete {'uptime' if data.between else 'stop'}")
        return self.converted(times, values.kind)

    def column(self, arrivals: bool) -> Floats | Days:
        rows, data, table = self.rows, self.data, self.rows.table
        filled = [key for key in table.cells.columns[: table.width] if table.cells[key].count()]
        if data.column is None and len(filled) > 1:
            choices = ", ".join(repr(table.column(key)) for key in filled[:30])
            raise InputError(f"{table.file} has {len(filled)} columns; set column to one of {choices}")
        key = self.find(data.column) if data.column else filled[0]
        moments = bool(data.timestamps or data.date or data.skip_closed or data.resample == "days")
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
            rows.notes.append(
                "its values only rise but were read as gaps; if they are arrival times, set `timestamps = "
                "true`"
            )
        if values.kind == "number" and not data.unit:
            self._note_named_unit(str(table.column(key)))
        return self.converted(amounts, values.kind)

    def _note_named_unit(self, column: str) -> None:
        if (named := unit_in(column)) and self._given_unit and named != self._given_unit:
            self.rows.notes.append(
                f"the column {column!r} is taken as it is, in {self._given_unit}; "
                f'if it is in {named}, set unit = "{named}"'
            )

    def for_each_item(self, times: Floats, column: Column) -> Floats:
        """Return one time for each item, by dividing each row's time equally among its items."""
        rows, key, before = self.rows, self.find(column), self.rows.good.copy()
        counts = numbers(rows, key)
        rows.reject(~((counts >= 1) & (counts % 1 == 0)), key, "is not a whole number of items, from 1 up")
        if (counts := counts[rows.good]).sum() > MOST_ROWS:
            raise InputError(f"{rows.table.file} has {counts.sum():,.0f} items; the limit is {MOST_ROWS:,}")
        return np.repeat(times[rows.good[before]] / counts, counts.astype(np.int64))

    def note_lost_order(self, times: Floats) -> None:
        if self._clock is not None and not self.data.skip_closed and (peak := daily_peak(self._clock)):
            self.rows.notes.append(
                f"its busiest hour of the day has {peak:.1f} times the mean rate, and `resample = true` "
                'erases that, so too few servers will seem enough; set resample = "days"'
            )
        elif ratio := clustering(times):
            advice = 'set resample = "days"' if self._clock is not None else "replay it, without `resample`"
            self.rows.notes.append(
                f"its long and short times come in runs, which vary {ratio:.1f} times as much as in random "
                f"order; `resample = true` erases that, so queues will seem shorter than they are; {advice}"
            )

    def _unwrapped(self, moments: Floats) -> Floats:
        """Return undated times of day with whole days added wherever a new day begins."""
        days = day_numbers(self.rows, moments)
        return moments if days is None else moments + DAY * days

    def _gaps(self, values: Values) -> Floats | Days:
        data, moments = self.data, values.amounts[self.rows.good]
        moments = self._unwrapped(moments) if values.kind == "clock" and not data.date else moments
        local = np.sort(moments if values.offsets is None else values.local[self.rows.good])
        moments = local if self._cycle_days else np.sort(moments)  # shifts follow the local clock too
        gaps, self.from_timestamps = np.diff(moments, prepend=moments[0]), True
        if values.kind == "number" and not data.unit:
            if data.skip_closed:
                raise InputError(f"{self.rows.table.file}: skip_closed needs times of day, or else `unit`")
            return gaps
        scale = SECONDS[data.unit or ""] if values.kind == "number" else 1
        self._clock = local * scale
        if data.resample == "days" or self._cycle_days:
            note_zone(self.rows, values)
        if data.resample == "days":
            return self._days(self._clock, values.first_day)
        if not (data.resample or data.skip_closed):
            days, begin = divmod(self._clock[0], DAY)
            first_day = values.first_day and values.first_day + int(days)
            self._note_placed(begin, first_day)
            if self._cycle_days:
                gaps[0] = (begin + DAY * weekday_of(first_day) * self._is_weekly) / scale
        closed = np.append(False, closed_gaps(self._clock))
        if (count := int(closed.sum())) and data.skip_closed:
            self.rows.notes.append(
                f"{counted(count, 'gap that spans', 'gaps that span')} closed hours, such as a night, "
                f"{'was' if count == 1 else 'were'} left out"
            )
            gaps = gaps[~closed]
        elif count:
            self.closed = count
            self.rows.notes.append(
                f"{counted(count, 'gap spans', 'gaps span')} closed hours, such as a night, and will be "
                "used like any other gap between arrivals; skip_closed = true leaves such gaps out, and "
                'resample = "days" keeps each in its place'
            )
        return self.converted(gaps, values.kind)

    def _days(self, moments: Floats, first_day: int | None) -> Days:
        notes, weekday = self.rows.notes, weekday_of(first_day)
        moments = moments + DAY * weekday
        days, first, partial = whole_days(moments, by_weekday=not self.data.old_clock)
        if partial:
            notes.append(
                f"{counted(partial, 'incomplete day was', 'incomplete days were')} left out at its ends"
            )
        self.unit, unit = self._time_unit, SECONDS[self._time_unit]
        found = Days([day / unit for day in days], DAY / unit)
        if not self.data.old_clock:
            calendar = Calendar(3600, first_day and first_day - weekday).observing(moments)
            missing = frozenset((calendar.unobserved // 24 - first).tolist())
            to_monday = -first % 7 if first_day and self._is_weekly and len(days) >= 7 else None
            if len(missing) < len(days):
                found = replace(found, missing=missing, to_monday=to_monday)
            if not found.has_weekdays:  # a closed weekday would be drawn in the place of any other
                closed = (k for k in range(len(days)) if (first + k) % 7 in calendar.closed_weekdays)
                found = replace(found, missing=found.missing | set(closed), to_monday=None)
            notes += calendar.notes()
            if found.missing:
                notes.append(
                    f"{counted(len(found.missing), 'closed or missing day')} will not be drawn; releases "
                    "before 0.4 drew such days"
                )
            if found.has_weekdays and len(days) < 14:
                notes.append("it has only one of some weekdays to draw from, so replicates differ too little")
            notes += ["runs start on a Monday, as the cycle does"] * bool(found.to_monday)
        if (count := len(set(range(len(days))) - found.missing)) < 5:
            notes.append(f"it has only {counted(count, 'day')} to draw from, so replicates differ too little")
        return found

    def _periods(self, start: Column, end: Column) -> tuple[Values, Floats]:
        begins, ends = self._moments([self.find(start), self.find(end)])
        lengths = ends.amounts - begins.amounts
        self.rows.reject(lengths < 0, self.find(end), "is before its start")
        return begins, lengths

    def spans(self, start: Column, end: Column) -> Floats:
        begins, lengths = self._periods(start, end)
        return self.converted(lengths[self.rows.good], begins.kind)

    def uptimes(self, start: Column, end: Column) -> Floats:
        """Return the times from the end of each stop to the start of the next."""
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
                f"{counted(overnight.sum(), 'uptime spans', 'uptimes span')} two dates; such uptimes are "
                "unknown and were left out"
            )
            known &= ~overnight
        if not known.any():
            raise InputError(f"{rows.table.file}: an uptime needs two stops in a row, on one date")
        return self.converted(np.maximum(gaps[known], 0.0), begins.kind)

    def _refuse_mixed_stations(self, unmatched: Array, part: str, event: str) -> None:
        """Raise an InputError if another column, such as a station, explains a part's repeated events."""
        rows, table = self.rows, self.rows.table
        cells = rows.cells.filter(rows.good).head(20_000)
        repeated = cells.height - cells.select(part, event).n_unique()
        for key in (key for key in cells.columns[: table.width] if key not in (part, event)):
            in_pairs = cells.select(part, key).n_unique() < 0.6 * cells.height
            if in_pairs and 10 * (cells.height - cells.select(part, event, key).n_unique()) < repeated:
                example = f'where = {{ "{table.column(key)}" = "{cells[key].drop_nulls()[0]}" }}'
                rows.refuse(unmatched, part, f"has events at several stations; choose one, as in {example}")

    def visits(self, log: Log) -> Floats:
        """Return the time from each start to the same part's next finish, in order of the starts."""
        rows, part, event = self.rows, self.find(log.id), self.find(log.event)
        starts, finishes = (rows.holds(event, value).to_numpy() for value in (log.start, log.finish))
        rows.reject(~(starts | finishes), event, "is neither start nor finish (`where` can leave it out)")
        rows.reject(rows.cells[part].is_null().to_numpy(), part, "names no part")
        [values] = self._moments([self.find(self.data.column or 1)])
        index = np.flatnonzero(rows.good)
        moments = values.amounts.copy()
        if values.kind == "clock" and not self.data.date:
            moments[index] = self._unwrapped(moments[index])
        parts = rows.cells[part].cast(pl.Categorical).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        first, second = paired(parts, moments, starts & rows.good, finishes & rows.good)
        single = rows.good.copy()
        single[first] = single[second] = False
        at_once = np.zeros_like(single)  # a part starts again as it finishes
        at_once[first[1:]] = (parts[first[1:]] == parts[first[:-1]]) & (
            moments[first[1:]] == moments[second[:-1]]
        )
        if (single | at_once).any():
            self._refuse_mixed_stations(single | at_once, part, event)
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
            rows.notes.append(
                f"{counted(again.sum(), 'repeated visit was', 'repeated visits were')} left out"
            )
            first, second = first[np.sort(once)], second[np.sort(once)]
        lengths = (moments[second] - moments[first])[np.argsort(moments[first], kind="stable")]
        return self.converted(lengths, values.kind)
