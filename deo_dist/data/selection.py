"""Select the rows that pass a study's `where` and that are observations rather than totals."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from deo_dist.data.calendar import in_zone
from deo_dist.data.rows import Rows
from deo_dist.data.settings import SECONDS, Data, seconds_in, unit_in
from deo_dist.data.table import Table
from deo_dist.data.values import DAY, Values, numbers, parse_values, read_days
from deo_dist.errors import InputError
from deo_dist.numerics.arrays import Floats

_SUMMARY = r"(?i)^((grand |sub)?totals?|sum|summe|gesamt|average|mean)\s*:?$"

_DAY, _DATE = r"\d{4}-\d\d-\d\d", r"^\d{1,4}[-/.]\w+[-/.]\d"
_LENGTH = r"^(\d+ days?,? )?\d+:\d|\d s$"  # a duration, including the form that a workbook gives


def select_rows(table: Table, data: Data, time_unit: str | None = None) -> Rows:
    """Return the rows that pass `data.where`.

    A bare number in a test on a column of durations is in `data.unit`, or else in `time_unit`.
    """
    rows = Rows(table, data)
    for name, test in (data.where or {}).items():
        numbered = name.isdigit() and name not in (table.names or [])
        rows.keep(_passes(rows, table.find(int(name) if numbered else name), test, data.unit or time_unit))
    if not rows.cells.height:
        raise InputError(f"{table.file}: no row passes every test of `where`")
    rows.reject(rows.cells["overflows"].to_numpy(), None, "it has more cells than the table has columns")
    last = rows.cells.tail(3)
    summary = last.select(pl.any_horizontal(pl.col(pl.String).str.contains(_SUMMARY))).to_series()
    totals = np.zeros_like(rows.good)
    totals[-last.height :] = summary.fill_null(False).to_numpy()
    rows.reject(totals, None, "it looks like a total, not an observation")
    return rows


def _passes(rows: Rows, key: str, test: Any, unit: str | None) -> pl.Series:
    if not isinstance(test, dict):
        return rows.holds(key, test)
    passes = pl.repeat(True, rows.cells.height, eager=True)
    if "not" in test:
        passes &= ~rows.holds(key, test["not"], required=False)
        for day in test["not"] if isinstance(test["not"], list | tuple) else [test["not"]]:
            if re.fullmatch(_DAY, str(day)) and rows.cells[key].str.contains(_DATE).all():
                values, limits = _comparable(rows, key, {"min": day, "max": day}, unit)
                passes &= pl.Series((values < limits["min"]) | (values > limits["max"]))
    if {"min", "max"} & test.keys():
        values, limits = _comparable(rows, key, {k: test[k] for k in ("min", "max") if k in test}, unit)
        passes &= pl.Series((values >= limits.get("min", -np.inf)) & (values <= limits.get("max", np.inf)))
    return passes


def _comparable(
    rows: Rows, key: str, limits: dict[str, float | str], unit: str | None
) -> tuple[Floats, dict[str, float]]:
    """Return the cells and the limits as comparable numbers. Times and dates are converted to seconds."""
    cells, place = rows.cells[key], f"{rows.table.file}: the test on {rows.table.column(key)!r}"
    texts = [limit for limit in limits.values() if isinstance(limit, str) and not limit.isdecimal()]
    limits = {side: limit if limit in texts else float(limit) for side, limit in limits.items()}
    if not texts and cells.str.contains(_LENGTH).sum() <= cells.count() / 2:
        rows.reject(np.isnan(values := numbers(rows, key)), key, "is not a number")
        return values, {side: float(limit) for side, limit in limits.items()}
    read, limit_days = _times(rows, key), [text for text in texts if seconds_in(text) is None]
    values = read.local.round(6)
    if read.first_day is not None and len(limit_days) < len(limits):  # a time of day
        values = values % DAY
    try:
        moments = {text: datetime.fromisoformat(text).replace(tzinfo=None) for text in limit_days}
    except ValueError:
        raise InputError(f'{place} needs a time such as "10 min", or a date such as "2026-03-16"') from None
    is_dated = read.first_day is not None
    if read.kind == "number" or (moments and not (is_dated and len(limit_days) == len(limits))):
        raise InputError(
            f"{place} needs limits of the same kind as its cells, such as {cells.drop_nulls()[0]!r}"
        )
    rows.reject(np.isnan(values), key, "is not a time")
    if len(texts) < len(limits):
        rows.notes.append(f"the numbers in the test on {rows.table.column(key)!r} are in {unit or 'seconds'}")

    def seconds(side: str, limit: float | str) -> float:
        if not isinstance(limit, str):
            return limit * SECONDS[unit or "seconds"]
        if limit not in moments:
            return seconds_in(limit) or 0.0
        takes_in_the_day = side == "max" and ":" not in limit
        since = moments[limit] - datetime.fromordinal(read.first_day or 1)
        return since.total_seconds() + takes_in_the_day * (DAY - 1e-3)

    return values, {side: seconds(side, limit) for side, limit in limits.items()}


def _times(rows: Rows, key: str) -> Values:
    """Read a column in seconds on the local clock. Numbers are converted only if their unit is known."""
    cells = rows.cells[key]
    if cells.str.contains(_DATE).any() and not cells.str.contains(":").any():
        return Values(DAY * (read_days(rows, key) - 1), "timestamp", 1)
    [read] = parse_values(rows, [key], of_day=True)
    if read.kind == "number" and (unit := unit_in(str(rows.table.column(key))) or rows.data.unit):
        return Values(read.amounts * SECONDS[unit], "clock")
    return in_zone(read, rows.data.time_zone) if rows.data.time_zone and read.first_day else read
