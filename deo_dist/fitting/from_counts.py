"""Draft a study from a report of counts by interval, which shows arrivals but no waits."""

import math
from dataclasses import replace

import numpy as np

from deo_dist.data.calendar import Calendar, weekday_of
from deo_dist.data.rates import read_rates
from deo_dist.data.reports import column_named
from deo_dist.data.rows import Rows
from deo_dist.data.selection import select_rows
from deo_dist.data.settings import SECONDS, Column, Data, seconds_in
from deo_dist.data.table import Table
from deo_dist.data.values import DAY as DAY_SECONDS
from deo_dist.data.values import numbers
from deo_dist.errors import InputError
from deo_dist.fitting.capacity import Staffing
from deo_dist.fitting.crews import Crew
from deo_dist.fitting.demand import DAY, arrivals_of, cycle_of, hourly_rates
from deo_dist.fitting.draft import Draft, SourceDraft
from deo_dist.fitting.durations import Guess, tidy
from deo_dist.fitting.reading import lengths_in, roles_note, unit_for
from deo_dist.fitting.visits import EventLog, Visits
from deo_dist.numerics.arrays import Floats
from deo_dist.words import counted

NO_WAITS = (
    "counts by interval show neither waits nor the people on duty, so the study cannot be checked; "
    "put in your own shifts, target and any `patience`"
)
_MOST_CASES = 2 * 10**7


def _is_total(times: Floats, counts: Floats) -> bool:
    """Whether the times grow in proportion to the counts."""
    times, counts = times[times * counts > 0], counts[times * counts > 0]
    return bool(len(times) > 5 and np.log(times / counts).std() < 0.7 * np.log(times).std())


def _handling_time(rows: Rows, counts: Floats, given: Column | float | None) -> tuple[float, str]:
    """Return the mean handling time in seconds, and a description of its source."""
    table = rows.table
    if isinstance(given, str) and (seconds := seconds_in(given)):
        return seconds, f"--duration {given!r}"
    named = [
        key for word in ("aht", "handle|handling", "talk", "duration") for key in column_named(table, word)
    ]
    if isinstance(given, str) and not given.replace(".", "").isdigit():
        named = [table.find(given)]
    elif given is not None or not named:
        raise InputError(
            f"{table.file} has counts by interval, so it needs the mean handling time: give --duration the "
            'name of a column, or a value with its unit, such as --duration "4 min"'
        )
    has_parts = given is None and named[0] in column_named(table, "talk")
    keys = [named[0], *column_named(table, "hold|wrap|wrapup|acw") * has_parts]
    times = np.zeros(len(counts))
    for key in keys:
        own = np.nan_to_num(lengths_in(rows, key, "seconds"))
        if _is_total(own[rows.good], counts[rows.good]) or key in column_named(table, "total"):
            rows.notes.append(f"{table.column(key)!r} was taken as the total of each interval")
            own = own / np.maximum(counts, 1)
        times += own
    if not (known := rows.good & (times > 0) & (counts > 0)).any():
        rows.refuse(rows.good, named[0], "is not a handling time")
    if lacking := int((rows.good & (counts > 0) & ~known).sum()):
        rows.notes.append(
            f"{counted(lacking, 'interval has', 'intervals have')} no handling time, so the mean of the "
            "others is used"
        )
    return float(np.average(times[known], weights=counts[known])), " + ".join(
        repr(table.column(key)) for key in keys
    )


def draft_from_counts(
    table: Table, data: Data, duration: Column | float | None, time_unit: str | None
) -> Draft:
    assert data.rate
    rows = select_rows(table, data)
    rates = read_rates(rows, data.rate)
    seconds, origin = _handling_time(rows, numbers(rows, table.find(data.rate)), duration)
    unit = time_unit or unit_for(seconds)
    hour, service = 3600 / SECONDS[unit], seconds / SECONDS[unit]

    # The cases are spread evenly over their intervals, so that they can be counted as a log's are.
    if (total := round(rates.expected.sum())) > _MOST_CASES or total < 2:
        raise InputError(
            f"{table.file} counts {counted(total, 'case')}; fitting needs from 2 to {_MOST_CASES:,}"
        )
    weekday = weekday_of(rates.first_day)
    edges = (weekday * DAY_SECONDS + rates.begin + np.append(0, np.cumsum(rates.lengths))) / SECONDS[unit]
    came = np.interp(np.arange(total) + 0.499, np.append(0, np.cumsum(rates.expected)), edges)
    zeros = np.zeros(total, np.int64)
    visits = Visits(np.arange(total), zeros, came, came, came, came + service, zeros - 1, zeros, zeros > 0)
    calendar = Calendar(hour, rates.first_day and rates.first_day - weekday).observing(came)
    read = {"counts": data.rate, "interval": data.period or data.start, "date": data.date}
    notes = [roles_note(read), f"The mean handling time is {service:.4g} {unit}, from {origin}."]
    notes += [f"In the report, {note}." for note in [*rows.notes, *calendar.notes()]]
    log = EventLog(visits, ["agents"], unit, calendar, has_arrivals=True, tick=service / 1000, notes=notes)

    cycle = cycle_of(log) or DAY
    loads = hourly_rates(log, came, cycle) * service / hour
    levels, is_closed = np.ceil(loads + np.sqrt(loads)).astype(np.int64), loads == 0
    for own in (np.argmax(loads) + np.arange(cycle)) % cycle:
        levels[own] = levels[own] or levels[own - 1]
    why = "a first guess, since the report does not say: each hour's load plus its square root"
    staffing = Staffing(
        levels if np.ptp(levels) else levels[:1], why, False, is_closed if is_closed.any() else None
    )
    arrivals = _by_interval(
        arrivals_of(log, came, cycle, 1.0, poisson=True), came / hour, float(np.median(rates.lengths))
    )
    return Draft(
        log,
        cycle,
        services={
            0: Guess(
                {"dist": "exponential", "mean": tidy(service)},
                f"the mean is from {origin}; the exponential distribution is an assumption",
                observations=0 if origin.startswith("--duration") else len(came),
            )
        },
        teams=[[0]],
        crews=[Crew([0], staffing, visits, None, None, False)],
        sources=[SourceDraft(None, (0,), "every case is served once", arrivals)],
    )


def _by_interval(hourly: Guess, hours: Floats, interval: float) -> Guess:
    """Divide each hour's rate among its intervals, in the proportions of all days combined."""
    if (parts := round(3600 / interval)) < 2 or not math.isclose(parts * interval, 3600):
        return hourly
    counts = np.bincount((hours * parts).astype(np.int64) % (DAY * parts), minlength=DAY * parts).reshape(
        DAY, -1
    )
    shares = parts * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    rates = np.reshape(hourly.value["rates"], (-1, DAY, 1)) * shares
    table = {"rates": [tidy(rate) for rate in rates.ravel()], "period": hourly.value["period"] / parts}
    return replace(hourly, value=hourly.value | table, why=f"{hourly.why}; each hour has {parts} intervals")


def usual_target(draft: Draft) -> Guess:
    assert draft.log.hour
    limit = {"metric": "wait_level", "within": "20 s", "min": 0.8, "each": DAY * draft.log.hour}
    return Guess(limit, "80% within 20 seconds on each day. That is only the usual target; put in your own.")
