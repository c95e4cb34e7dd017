"""Choosing the rows that pass a study's `where`, and that are observations."""

from typing import Any

import numpy as np
import polars as pl

from deo_dist.data.rows import Rows
from deo_dist.data.settings import Data
from deo_dist.data.table import Table
from deo_dist.data.values import numbers
from deo_dist.errors import InputError

_SUMMARY = r"(?i)^((grand |sub)?totals?|sum|summe|gesamt|average|mean)\s*:?$"


def select_rows(table: Table, data: Data) -> Rows:
    rows = Rows(table, data)
    for name, test in (data.where or {}).items():
        numbered = name.isdigit() and name not in (table.names or [])
        rows.keep(_passes(rows, table.find(int(name) if numbered else name), test))
    if not rows.cells.height:
        raise InputError(f"{table.file}: no row passes every test of `where`")
    rows.reject(rows.cells["overflows"].to_numpy(), None, "it has more cells than the table has columns")
    last = rows.cells.tail(3)
    summary = last.select(pl.any_horizontal(pl.col(pl.String).str.contains(_SUMMARY))).to_series()
    totals = np.zeros_like(rows.good)
    totals[-last.height :] = summary.fill_null(False).to_numpy()
    rows.reject(totals, None, "it looks like a total, not an observation")
    return rows


def _passes(rows: Rows, key: str, test: Any) -> pl.Series:
    if not isinstance(test, dict):
        return rows.holds(key, test)
    passes = pl.repeat(True, rows.cells.height, eager=True)
    if "not" in test:
        passes &= ~rows.holds(key, test["not"], required=False)
    if {"min", "max"} & test.keys():
        values = numbers(rows, key)
        rows.reject(np.isnan(values), key, "is not a number")
        passes &= pl.Series((values >= test.get("min", -np.inf)) & (values <= test.get("max", np.inf)))
    return passes
