"""Recognise files that are not logs of visits: counts by interval, and machine states."""

import re
from contextlib import suppress

import numpy as np
import polars as pl

from deo_dist.data import roles
from deo_dist.data.rates import read_rates
from deo_dist.data.selection import select_rows
from deo_dist.data.settings import Column, Data
from deo_dist.data.table import Table
from deo_dist.errors import InputError

_COUNTS = r"offered|nco|received|arrivals?|calls|contacts|volume|count|orders|patients|customers|visits"
_NOT_ARRIVALS = (
    r"answer|handl|abandon|time|wait|avg|average|mean|id|no|duration|length|talk|service|sec|min|minutes"
)
_OF_VISITS = (
    r"(case|job|call|ticket|patient|customer|order|part|lot|item)( id| no| nr| number)?"
    r"|id|agent|server|resource"
)
_FEWEST_PERIODS = 8


def column_named(table: Table, pattern: str, unless: str = "$^") -> list[str]:
    """Return the keys of columns where a word of the name matches `pattern`, and none matches `unless`."""
    words = {f"c{k}": roles.words(name) for k, name in enumerate(table.names or [])}
    return [
        key
        for key, own in words.items()
        if key in table.cells.columns and any(re.fullmatch(pattern, word) for word in own)
        if not any(re.match(rf"(?:{unless})(?:ed|ing|e)?$", word) for word in own)
    ]


def names_cases(table: Table) -> bool:
    """Whether a column names cases or their servers, as in a log of visits."""
    return any(re.fullmatch(_OF_VISITS, " ".join(roles.words(name))) for name in table.names or [])


def as_counts(table: Table, data: Data) -> Data | None:
    """Return the settings that read the table as counts, if it has regular intervals and counts."""
    if not data.rate and (table.cells.height < _FEWEST_PERIODS or names_cases(table)):
        return None
    sample, keys = table.cells.head(200), table.cells.columns[: table.width]
    periods = [key for key in keys if sample[key].str.contains(r"(?i)\d:\d\d|\d ?[ap]m").mean() or 0]
    numeric = [key for key in keys if sample[key].count() and sample[key].str.contains(r"^[\d.,]+$").all()]
    dates = [key for key in column_named(table, "date|day|datum") if key not in periods[:1]]
    numeric = [key for key in numeric if key not in dates]
    named = [key for word in _COUNTS.split("|") for key in column_named(table, word, _NOT_ARRIVALS)]
    if len(numeric) == len(periods) == 1:
        named += [key for key in numeric if key not in column_named(table, _NOT_ARRIVALS)]
    count = table.find(data.rate) if data.rate else next((key for key in named if key in numeric), None)
    if not (periods and count) or (
        not data.rate and roles.is_identifier(str(table.column(count)), table.cells[count])
    ):
        if data.rate and not data.period:
            raise InputError(f"{table.file}: name its column of intervals with --option period=COLUMN")
        return data if data.rate else None
    guessed: dict[str, Column | None] = {
        "rate": table.column(count),
        "period": table.column(periods[0]),
        "per": "period",
    }
    guessed["date"] = table.column(dates[0]) if dates else None
    found = data.model_copy(update={key: getattr(data, key) or value for key, value in guessed.items()})
    if data.rate:
        return found
    with suppress(InputError):
        rates = read_rates(select_rows(table, found), table.column(count))
        if (rates.lengths == np.median(rates.lengths)).mean() > 0.7 and np.median(rates.lengths) >= 300:
            return found
    return None


def state_column(table: Table) -> str | None:
    """Return the key of a column with a few states of a machine."""
    few = (
        key
        for key in column_named(table, "state|status|mode|zustand")
        if 1 < table.cells[key].n_unique() <= 12
    )
    return next(few, None)


def commonest_first(cells: pl.Series) -> list[str]:
    counted = (
        cells.drop_nulls().alias("value").value_counts().sort("count", "value", descending=[True, False])
    )
    return list(counted["value"])
