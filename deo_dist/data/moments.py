"""Date the times in a log, and pair each start with its finish. Used by studies and by `deo fit`."""

import itertools
from dataclasses import replace

import numpy as np

from deo_dist.data.calendar import in_zone, past_midnight
from deo_dist.data.rows import Rows
from deo_dist.data.settings import SECONDS
from deo_dist.data.values import DAY, Values, read_days
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.words import counted

_SERIAL_DATES = 36_526, 55_000  # 2000 to 2050
_FALL = 0.25  # a new day begins where the clock falls back by this share of its range
_FEWEST_IN_A_DAY = 5  # average rows per day; in random order, such a fall occurs every 3.6 rows


def on_the_calendar(
    rows: Rows, keys: list[str], columns: list[Values], date: str | None, sequences: list[list[str]]
) -> list[Values]:
    """Turn the `columns` that were read at `keys` into moments, with their dates and their local clock.

    Each of the `sequences` lists keys whose times are in order within a row, and so may pass midnight.
    """
    if columns[0].kind == "number" and date and (unit := rows.data.unit):  # times of day, such as 23.5
        columns = [Values(column.amounts * SECONDS[unit], "clock") for column in columns]
    by_key = dict(zip(keys, columns, strict=True))
    for number, sequence in enumerate(sequences if columns[0].kind == "clock" else ()):
        # If an earlier sequence has moved a time to a later day, the times after it move too.
        first = by_key[sequence[0]].amounts
        days = DAY * np.nan_to_num(first // DAY) * (number > 0)
        moved = past_midnight([first - days, *(by_key[key].amounts for key in sequence[1:])])
        by_key |= {k: replace(by_key[k], amounts=m + days) for k, m in zip(sequence, moved, strict=True)}
    columns, zone = _with_dates(rows, keys, list(by_key.values()), date), rows.data.time_zone
    if zone and columns[0].first_day is None:
        rows.notes.append("`time_zone` has no effect, since the times have no dates")
    elif zone:
        if columns[0].offsets is None:
            rows.notes.append(f"the times have no offsets, so they were taken as the local time of {zone}")
        return _in_zone(dict(zip(keys, columns, strict=True)), zone, sequences)
    if rows.data.old_clock:
        return [replace(column, offsets=None) for column in columns]
    return columns if columns[0].offsets is None else _on_one_clock(rows, columns)


def _in_zone(columns: dict[str, Values], zone: str, sequences: list[list[str]]) -> list[Values]:
    """Place the columns in `zone`. In the repeated hour at the end of summer time, keep them in order."""
    found = {key: in_zone(column, zone) for key, column in columns.items()}
    for before, key in (pair for sequence in sequences for pair in itertools.pairwise(sequence)):
        if (is_early := found[key].amounts < found[before].amounts).any():
            later, own = in_zone(columns[key], zone, fold=1), found[key]
            amounts = np.where(is_early, later.amounts, own.amounts)
            found[key] = replace(own, amounts=amounts, offsets=np.nan_to_num(own.local - amounts))
    return list(found.values())


def _on_one_clock(rows: Rows, columns: list[Values]) -> list[Values]:
    """Move all times to the commonest offset, if offsets change more often than summer time explains."""
    moments = np.concatenate([column.amounts for column in columns])
    known = np.flatnonzero(np.isfinite(moments))
    offsets = np.concatenate([column.local for column in columns])[known] - moments[known]
    offsets = offsets.round()[np.argsort(moments[known])]
    if not len(known) or np.count_nonzero(np.diff(offsets)) <= 2 + np.ptp(moments[known]) / (100 * DAY):
        return columns
    kinds, counts = np.unique(offsets, return_counts=True)
    usual = kinds[np.argmax(counts)]
    moved = counted(
        len(known) - counts.max(), "time with another offset was", "times with other offsets were"
    )
    rows.notes.append(f"{moved} moved to the commonest offset, UTC{usual / 3600:+g}")
    return [replace(column, offsets=np.full(len(column.amounts), usual)) for column in columns]


def note_zone(rows: Rows, values: Values) -> None:
    """Say which clock the hours of the day are taken from, if the times have a zone."""
    if rows.data.time_zone or values.offsets is None:
        return
    if values.offsets.any():
        rows.notes.append("the hours are those of the local clock, as written, and not those of UTC")
    else:
        rows.notes.append("the times are in UTC; if the local clock differs, set time_zone (--time-zone)")


def _with_dates(rows: Rows, keys: list[str], columns: list[Values], date: str | None) -> list[Values]:
    """Add the dates in the column `date`, if any, to clock times. They then count from the first midnight."""
    kind, unit = columns[0].kind, rows.data.unit
    if kind == "number" and not unit:
        amounts = columns[0].amounts[rows.good & np.isfinite(columns[0].amounts)]
        if ((amounts > _SERIAL_DATES[0]) & (amounts < _SERIAL_DATES[1])).all() and (amounts % 1).any():
            advice = 'set unit = "days" (--option unit=days), or the unit that it is in'
            rows.refuse(rows.good, keys[0], f"could be a spreadsheet's date; {advice}")
    if rows.data.date and kind == "timestamp":
        rows.notes.append("`date` has no effect, since its times have dates of their own")
    if not date or kind == "timestamp":
        return columns
    if kind == "number":
        rows.refuse(rows.good, keys[0], "is a bare number; to add it to a date, set unit")
    if rows.cells[date].drop_nulls().str.contains(r"^[0-9]{1,4}$").all():  # day 1, day 2, ...
        days, first_day = rows.cells[date].cast(float).to_numpy(), None
        rows.reject(np.isnan(days), date, "is not a day")
    else:
        days = read_days(rows, date)
        first_day = int(np.nanmin(days))
    midnights = DAY * (days - np.nanmin(days))
    return [replace(column, amounts=midnights + column.amounts, first_day=first_day) for column in columns]


def day_numbers(rows: Rows, clock: Floats) -> Ints | None:
    """Return a day number for each undated time of day, or None if the times are not in order.

    A new day begins wherever the clock falls back.
    """
    steps = np.diff(clock, prepend=clock[:1])
    if (steps >= 0).all():
        return np.zeros(len(clock), np.int64)
    begins = steps < -DAY / 2
    if not (begins | (steps >= 0)).all():
        far = _FALL * np.ptp(clock)
        begins |= (steps < -far) & (clock < clock.min() + far)
        disorder = (~begins & (steps < -far / 2)).mean()
        if disorder > 0.02 or _FEWEST_IN_A_DAY * (begins.sum() + 1) > len(clock):
            rows.notes.append("its times are out of order and have no `date`, so they were read as one day")
            return None
    # Around midnight, a row of the day before may follow one of the new day.
    days: Ints = np.cumsum(begins) - np.cumsum((steps > 0.9 * DAY) & np.roll(begins, -1))
    if days[-1]:
        how = "pass midnight" if (steps[begins] < -DAY / 2).all() else "fall back with no `date`"
        rows.notes.append(f"its times {how}, so they were read as consecutive days")
    return np.asarray(days, np.int64)


def paired(parts: Array, moments: Floats, opens: Array, closes: Array) -> tuple[Ints, Ints]:
    """Return the rows of matched pairs: an event that `opens`, and the part's next event if it `closes`."""
    index = np.flatnonzero(opens | closes)
    index = index[np.lexsort((moments[index], closes[index], parts[index]))]
    # At one instant, the k-th opening comes before the k-th closing, and that before the next opening.
    position = np.arange(len(index))
    is_new = (np.diff(parts[index], prepend=-1) != 0) | (closes[index] != np.roll(closes[index], 1))
    rank = position - np.maximum.accumulate(np.where(is_new, position, 0))
    index = index[np.lexsort((closes[index], rank, moments[index], parts[index]))]
    matched = opens[index[:-1]] & closes[index[1:]] & (parts[index[:-1]] == parts[index[1:]])
    return index[:-1][matched], index[1:][matched]
