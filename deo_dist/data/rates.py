"""A table of arrival rates by period of the day."""

import re

import numpy as np

from deo_dist.arrays import Array, Floats
from deo_dist.data.rows import Rows
from deo_dist.data.settings import SECONDS, Column
from deo_dist.data.values import DAY, numbers
from deo_dist.errors import InputError

_HOUR = re.compile(r"(\d{1,2})(?:[:.h](\d\d))?(?::(\d\d))? *(?:([ap])\.?m?\.?)?", re.IGNORECASE)


def read_rates(rows: Rows, column: Column) -> tuple[Floats, Floats]:
    """Each period's length in seconds, and its mean number of arrivals."""
    data, find = rows.data, rows.table.find
    rates = numbers(rows, find(column))
    if (wrong := ~(np.isfinite(rates) & (rates >= 0)) & rows.good).any():
        rows.refuse(wrong, find(column), "is not a rate of zero or more")
    keys = [find(name) for name in (data.period, data.start, data.end) if name]

    def require(right: Array, problem: str) -> None:
        if not right.all():
            wrong[rows.good] = ~right
            rows.refuse(wrong, keys[0], problem)

    labels = ["-".join(map(_undated, cells)) for cells in rows.cells.filter(rows.good).select(keys).rows()]
    sides = [re.split(r"\s*(?:-|\u2013|\u2014|to)\s*", label) for label in labels]
    begins, ends = (np.array([_since_midnight(pair[k]) for pair in sides]) for k in (0, -1))
    alike = np.array([len(pair) == min(len(sides[0]), 2) for pair in sides])
    require(alike & ~np.isnan(begins + ends), "is not a period like 6AM-7AM, 06:00-06:30 or 06:00")
    if len(sides[0]) == 1:  # the last period is as long as the one before it
        ends = np.append(begins[1:], 2 * begins[-1] - begins[max(len(begins) - 2, 0)])
    joined = np.append(True, (begins[1:] - ends[:-1]) % DAY == 0)
    require(joined, "does not begin where the period before it ends; fill the gap with a rate of 0")
    lengths = DAY - (begins - ends) % DAY
    if data.per is None:
        require(lengths == 3600, 'is not an hour long; set per = "period", "hour" or "minute"')
    expected = rates[rows.good] * (1 if data.per == "period" else lengths / SECONDS[data.per or "hours"])
    if not expected.any():
        raise InputError(f"{rows.table.file}: every rate is zero, so nothing arrives")
    if lengths.sum() != DAY:
        rows.notes.append(f"its periods cover {lengths.sum() / 3600:g} hours, and then begin again")
    return lengths, expected


def _undated(cell: str | None) -> str:
    """Without the day and the fraction that a spreadsheet adds to a time."""
    return re.sub(r"^1899-12-3\d |(?<=:\d\d:\d\d)\.0+$|\.0$", "", cell or "")


def _since_midnight(text: str) -> float:
    if not (match := _HOUR.fullmatch(text)):
        return np.nan
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    if hours > (12 if match[4] else 24) or max(minutes, seconds) > 59:
        return np.nan
    return 3600.0 * (hours % 12 + 12 * (match[4] in "pP") if match[4] else hours) + 60 * minutes + seconds
