"""Read a table of arrival rates by period, covering one day or many."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from deo_dist.data import roles
from deo_dist.data.calendar import FEWEST_A_DAY, weekday_of
from deo_dist.data.moments import note_zone, on_the_calendar
from deo_dist.data.rows import Rows
from deo_dist.data.settings import SECONDS, Column
from deo_dist.data.values import DAY, numbers, parse_values, read_days
from deo_dist.errors import InputError
from deo_dist.numerics.arrays import Array, Floats

_DATED = r"^.*\d[-/. ]\w+[-/. ]\d+[ T,]+(\d+:\d)"
_ZONED = r"(?i)\d:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)$"
_HOUR = re.compile(r"(\d{1,2})(?:[:.h](\d\d))?(?::(\d\d))? *(?:([ap])\.?m?\.?)?", re.IGNORECASE)


class RateTable(NamedTuple):
    lengths: Floats
    """The length of each period, in seconds."""
    expected: Floats
    """The mean number of arrivals in each period."""
    begin: float
    """The time of day at which the first period begins, in seconds."""
    first_day: int | None
    """The ordinal of the first day, if the table has dates."""
    absent: tuple[int, ...] = ()
    """The ordinals of the days within the table's span that have no rows."""

    def with_empty_days_filled(self) -> tuple["RateTable", int]:
        """Return the table with empty days copied from the nearest same weekday, and the number filled.

        The table must cover whole days, starting at midnight.
        """
        edges, counts = (np.append(0, np.cumsum(each)) for each in (self.lengths, self.expected))
        midnights = DAY * np.arange(round(edges[-1] / DAY) + 1)
        totals, days = np.diff(np.interp(midnights, edges, counts)), []
        for begin, end in itertools.pairwise(midnights):
            own = np.unique([begin, end, *edges[(edges > begin) & (edges < end)]])
            days.append((np.diff(own), np.diff(np.interp(own, edges, counts)).clip(0)))
        filled = 0
        for day in np.flatnonzero(totals == 0).tolist():
            if alike := [k for k in range(day % 7, len(days), 7) if totals[k] >= FEWEST_A_DAY]:
                days[day], filled = days[alike[int(np.abs(np.array(alike) - day).argmin())]], filled + 1
        lengths, expected = (np.concatenate(each) for each in zip(*days, strict=True))
        return self._replace(lengths=lengths, expected=expected) if filled else self, filled

    def on_the_clock(self, *, weekly: bool) -> "RateTable":
        """Return the table rotated to start at midnight, or on Monday if it has dates and `weekly` is true.

        The table is padded to whole days or weeks with a period in which nothing arrives.
        """
        by_week = weekly and self.first_day is not None
        lead = self.begin + DAY * weekday_of(self.first_day) * by_week
        rest = -self.lengths.sum() % (7 * DAY if by_week else DAY)
        edges = np.append(0, np.cumsum([*self.lengths, rest]))
        counts, cut = np.append(0, np.cumsum([*self.expected, 0])), edges[-1] - lead
        later, earlier = np.unique([cut, *edges[edges > cut]]), np.unique([cut, *edges[edges < cut]])
        lengths = np.concatenate([np.diff(later), np.diff(earlier)])
        expected = np.concatenate([np.diff(np.interp(part, edges, counts)) for part in (later, earlier)])
        return RateTable(lengths, expected.clip(0), 0.0, None) if lead or rest else self


def read_rates(rows: Rows, column: Column) -> RateTable:
    data, find = rows.data, rows.table.find
    rates = numbers(rows, find(column))
    if (wrong := ~(np.isfinite(rates) & (rates >= 0)) & rows.good).any():
        rows.refuse(wrong, find(column), "is not a rate of zero or more")
    keys = [find(name) for name in (data.period, data.start, data.end) if name]

    def require(right: Array, problem: str) -> None:
        if not right.all():
            wrong[rows.good] = ~right
            rows.refuse(wrong, keys[0], problem)

    days, cells = _days_apart(rows, keys)
    labels = ["-".join(map(_undated, row)) for row in cells.filter(rows.good).rows()]
    sides = [re.split(r"\s*(?:-|\u2013|\u2014|to)\s*", label) for label in labels]
    begins, ends = (np.array([_since_midnight(pair[k]) for pair in sides]) for k in (0, -1))
    alike = np.array([len(pair) == min(len(sides[0]), 2) for pair in sides])
    require(alike & ~np.isnan(begins + ends), "is not a period like 6AM-7AM, 06:00-06:30 or 06:00")
    steps = DAY - -np.diff(begins) % DAY
    if days is not None:
        steps = np.diff(days[rows.good] * DAY + begins)
        require(np.append(True, steps > 0), "is not after the row before it; sort the rows, or use `where`")
    lengths = DAY - (begins - ends) % DAY if len(sides[0]) == 2 else _lengths(begins, steps, days is not None)
    closed = np.append(steps - lengths[:-1], 0.0)
    # Without dates, only a night can be missing: a gap before the clock goes back.
    explained = (closed[:-1] > 0) & ((np.diff(begins) <= 0) | (days is not None))
    require(
        np.append(True, (closed[:-1] == 0) | explained),
        "does not begin where the period before it ends; fill the gap with a rate of 0",
    )
    if data.per is None:
        require(lengths == 3600, 'is not an hour long; set per = "period", "hour" or "minute"')
    expected = rates[rows.good] * (1 if data.per == "period" else lengths / SECONDS[data.per or "hours"])
    if not expected.any():
        raise InputError(f"{rows.table.file}: every rate is zero, so nothing arrives")
    if closed.any():
        closed[-1] = -(lengths.sum() + closed.sum()) % DAY
        rows.notes.append(f"nothing arrives in the {closed.sum() / 3600:g} hours for which it has no row")
    lengths, expected = (
        np.column_stack([lengths, closed]).ravel(),
        np.column_stack([expected, 0 * closed]).ravel(),
    )
    begin, first_day = float(begins[0]), None if days is None else int(days[rows.good][0])
    is_end = data.period and {"end", "ending"} & set(roles.words(str(rows.table.column(keys[0]))))
    if is_end and len(sides[0]) == 1 and not data.old_clock:
        rows.notes.append(
            f"the times in {rows.table.column(keys[0])!r} were taken as the ends of the periods"
        )
        earlier, begin = divmod(begin - lengths[0], DAY)
        first_day = first_day and first_day + int(earlier)
    dated = np.empty(0, np.int64) if days is None else days[rows.good].astype(np.int64)
    absent = np.setdiff1d(np.arange(dated[0], dated[-1]), dated).tolist() if len(dated) else []
    return RateTable(lengths[lengths > 0], expected[lengths > 0], begin, first_day, tuple(absent))


def _days_apart(rows: Rows, keys: list[str]) -> tuple[Floats | None, pl.DataFrame]:
    """Return each row's day (None if the table has no dates), and the period cells without their dates."""
    cells = rows.cells.select(keys)
    if rows.data.date:
        return read_days(rows, rows.table.find(rows.data.date)), cells
    if not cells[keys[0]].str.contains(_DATED).any() or cells[keys[0]].str.starts_with("1899-12-3").any():
        return None, cells
    if (
        cells[keys[0]].str.contains(_ZONED).all()
        and not cells[keys[0]].str.contains(r"[ T]\d\d?:\d\d ?- ?\d\d?:\d\d$").any()
    ):
        columns = on_the_calendar(rows, keys, parse_values(rows, keys, of_day=True), None, [])
        note_zone(rows, columns[0])
        rows.reject(np.isnan(columns[0].amounts), keys[0], "is not a timestamp like the others")
        clocks = [
            pl.Series(np.nan_to_num(each.local % DAY * 1e9).astype(np.int64)).cast(pl.Time)
            for each in columns
        ]
        texts = pl.DataFrame(
            {key: clock.dt.to_string("%H:%M:%S") for key, clock in zip(keys, clocks, strict=True)}
        )
        return (columns[0].first_day or 0) + columns[0].local // DAY, texts
    dates = cells[keys[0]].str.replace(r"[ T,]+\d+:\d.*$", "")
    # A spreadsheet writes a midnight as the date alone.
    times = (
        pl.when(pl.all().str.contains(":")).then(pl.all().str.replace(_DATED, "$1")).otherwise(pl.lit("0:00"))
    )
    return read_days(rows, keys[0], dates), cells.select(times)


def _lengths(begins: Floats, steps: Floats, dated: bool) -> Floats:
    """Return the lengths of periods that give only a start. A day's last is as long as the one before it."""
    if not len(steps):
        return np.array([DAY])
    if dated:  # a report has one interval, so a longer step is a missing row
        return np.full(len(begins), steps.min())
    lengths, within_days = np.append(steps, steps[-1]), steps[np.diff(begins) > 0]
    nights = (np.diff(begins) <= 0) & (steps > 2 * within_days.max(initial=0)) & (np.arange(len(steps)) > 0)
    lengths[:-1][nights] = np.roll(steps, 1)[nights]
    return lengths


def _undated(cell: str | None) -> str:
    """Return the cell without the dummy date and the fraction that a spreadsheet adds to a time."""
    return re.sub(r"^1899-12-3\d |(?<=:\d\d:\d\d)\.0+$|\.0$", "", cell or "")


def _since_midnight(text: str) -> float:
    if not (match := _HOUR.fullmatch(text)):
        return np.nan
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    if hours > (12 if match[4] else 24) or max(minutes, seconds) > 59:
        return np.nan
    return 3600.0 * (hours % 12 + 12 * (match[4] in "pP") if match[4] else hours) + 60 * minutes + seconds
