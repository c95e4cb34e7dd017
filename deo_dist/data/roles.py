"""Guess the role of a column from its name and its cells."""

import re

import numpy as np
import polars as pl

from deo_dist.data.layout import is_value

_IDS = {"id", "no", "nr", "number", "case", "customer", "part", "order", "job", "patient", "ticket", "serial"}
_LENGTHS = {
    "duration",
    "length",
    "elapsed",
    "wait",
    "service",
    "cycle",
    "repair",
    "minutes",
    "seconds",
    "hours",
}
_MOMENTS = {"arrival", "arrived", "start", "end", "finish", "entry", "exit", "received", "clock", "timestamp"}


def words(name: str) -> list[str]:
    """Split a name into lower-case words, so that `CaseID` and `case_id` both give ["case", "id"]."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_text(cells: pl.Series) -> bool:
    sample = cells.drop_nulls().head(200)
    return 2 * sum(is_value(cell) or bool(re.search(r"\d:\d", cell)) for cell in sample) < len(sample)


def is_identifier(name: str, cells: pl.Series) -> bool:
    sample = cells.drop_nulls().head(2000)
    if not sample.str.contains(r"^[0-9]+(\.0)?$").all() or _LENGTHS & set(named := words(name)):
        return False
    counting = len(sample) >= 5 and (np.diff(sample.cast(pl.Float64).to_numpy()) == 1).all()
    return bool(counting or (named and named[-1] in _IDS))


def is_time_of_day(name: str, cells: pl.Series) -> bool:
    """Return whether a column of clock times holds times of day rather than durations."""
    sample, named = cells.drop_nulls().head(2000), set(words(name))
    if not len(sample) or not sample.str.contains(r"^\d\d?:\d\d").all():
        return False
    if named & (_MOMENTS | _LENGTHS):
        return bool(named & _MOMENTS)
    padded = sample.str.replace(r"^(\d):", "0$1:")
    return bool(sample.str.contains("(?i)[ap]m$").all() or (len(sample) >= 5 and padded.is_sorted()))
