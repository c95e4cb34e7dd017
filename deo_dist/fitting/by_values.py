"""Recognise a log's columns from their values, where their names do not help."""

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from deo_dist.data import roles
from deo_dist.data.rows import Rows
from deo_dist.data.settings import Data
from deo_dist.data.table import Table
from deo_dist.data.values import DAY, parse_values
from deo_dist.errors import InputError
from deo_dist.numerics.arrays import Floats

SAMPLE = 20_000  # rows
MOST_STATIONS, MOST_CLASSES = 200, 8
_MOST_EVENTS = 3.3  # average events per visit; normally an arrival, a start and an end
_NEARLY_ALL = 0.98


class Moments:
    """The columns that hold moments, as opposed to lengths of time, counts or dates alone."""

    def __init__(self, table: Table, data: Data, keys: list[str]) -> None:
        head = replace(table, cells=table.cells.head(SAMPLE))
        read: dict[str, tuple[str, Floats]] = {}
        for key in keys:
            if not roles.is_identifier(str(table.column(key)), head.cells[key]):
                with suppress(InputError):  # the reader says why, if the column is needed
                    [values] = parse_values(Rows(head, data), [key], of_day=True)
                    if values.kind != "timestamp" or np.nan_to_num(values.amounts % DAY).any():
                        read[key] = values.kind, values.amounts + DAY * (values.first_day or 0)
        self._values = {key: amounts for key, (_, amounts) in read.items()}
        self.kinds = {key: kind for key, (kind, _) in read.items()}
        # The moments of one row are close together, compared with those of other rows.
        self.keys = [
            key
            for key in read
            if any(o != key and read[o][0] == read[key][0] and self._move_together(key, o) for o in read)
        ]

    def _both(self, first: str, second: str) -> tuple[Floats, Floats]:
        known = np.isfinite(self._values[first] + self._values[second])
        return self._values[first][known], self._values[second][known]

    def _move_together(self, first: str, second: str) -> bool:
        these, those = self._both(first, second)
        if len(these) < 10:
            return False
        return bool(np.median(np.abs(these - those)) < 0.5 * min(these.std(), those.std())) and (
            len(np.unique(these)) > 9
        )

    def never_after(self, first: str, second: str) -> bool:
        if first not in self.keys or second not in self.keys:
            return False
        these, those = self._both(first, second)
        return bool(len(these) and (these <= those).mean() >= _NEARLY_ALL)

    def only_follows_the_date(self, cells: pl.Series) -> bool:
        """Whether a column has one value for each day, as the name of the month or of the weekday has."""
        # A time that is logged at only one station would make the station look constant.
        stamps = (key for key, kind in self.kinds.items() if kind == "timestamp")
        if not (key := next((k for k in stamps if np.isfinite(self._values[k]).mean() > 0.95), None)):
            return False
        pairs = pl.DataFrame({"day": self._values[key] // DAY, "value": cells.head(SAMPLE)}).drop_nans("day")
        days = pairs["day"].n_unique()
        return bool(1 < days <= 0.7 * pairs.height and pairs.n_unique() <= 1.02 * days)

    def same(self, first: str, second: str) -> bool:
        return self.never_after(first, second) and self.never_after(second, first)

    def in_order(self, keys: list[str]) -> list[str] | None:
        """Return the columns from earliest to latest, or None if they have no consistent order."""
        ranked = sorted(keys, key=lambda key: -sum(self.never_after(key, other) for other in keys))
        return ranked if all(self.never_after(*pair) for pair in itertools.pairwise(ranked)) else None


def case_column(cells: pl.DataFrame, free: list[str], station: str | None, rows_a_visit: int) -> str | None:
    """Guess the case column: it has many values, which each recur (at other stations, if those are known)."""
    counts = {key: cells[key].n_unique() for key in free if cells[key].null_count() < 0.05 * cells.height}
    many = [key for key, count in counts.items() if max(cells.height / 100, 20) < count < 0.75 * cells.height]
    if station and cells[station].n_unique() > 1:
        visits = {key: cells.select(key, station).n_unique() for key in many}
        many = [k for k in many if visits[k] > max(1.2 * counts[k], 0.5 * cells.height / rows_a_visit)]
    if rows_a_visit > 1:
        many = [key for key in many if not _names_a_visit(cells, key, counts, many, free)]
    return max(many, key=counts.__getitem__, default=None)


def _names_a_visit(
    cells: pl.DataFrame, key: str, counts: dict[str, int], rivals: list[str], free: list[str]
) -> bool:
    """Return whether the column identifies single visits, each within a case that a rival column names."""
    return cells.height <= _MOST_EVENTS * counts[key] and any(
        counts[case] < 0.8 * counts[key]
        and cells.select(key, case).n_unique() == counts[key]
        and station_column(cells, [other for other in free if other != case], case, 3) is not None
        for case in rivals
    )


def station_column(cells: pl.DataFrame, free: list[str], case: str, rows_a_visit: int) -> str | None:
    """Guess the station column: it has few values, which distinguish the rows of a case."""
    least = max(0.6 * cells.height / rows_a_visit, 1.2 * cells[case].n_unique())
    found = [
        key
        for key in free
        if 1 < cells[key].n_unique() <= MOST_STATIONS and cells.select(case, key).n_unique() > least
    ]
    return min(found, key=lambda key: cells[key].n_unique(), default=None)


def class_columns(cells: pl.DataFrame, free: list[str], case: str | None) -> list[str]:
    """Return the possible class columns: those with a few values, which are constant within each case."""
    return [
        key
        for key in free
        if 1 < cells[key].n_unique() <= MOST_CLASSES
        and (not case or cells.select(case, key).n_unique() <= 1.02 * cells[case].n_unique())
    ]
