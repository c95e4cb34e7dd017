"""Track the selected rows of a table, and report or skip the rows that cannot be used."""

import re
from typing import Any, NoReturn

import numpy as np
import polars as pl

from deo_dist.data.layout import folded
from deo_dist.data.settings import Data
from deo_dist.data.table import Table
from deo_dist.errors import InputError, suggest
from deo_dist.numerics.arrays import Array
from deo_dist.words import counted


class Rows:
    def __init__(self, table: Table, data: Data) -> None:
        self.table, self.data, self.cells = table, data, table.cells
        self.notes = list(table.notes)
        self.good = np.ones(self.cells.height, np.bool_)

    def keep(self, passing: pl.Series) -> None:
        self.cells = self.cells.filter(passing)
        self.good = np.ones(self.cells.height, np.bool_)

    def holds(self, key: str, wanted: Any, *, required: bool = True) -> pl.Series:
        """Mark the rows that have one of the `wanted` values, ignoring case and number formatting."""
        present = self.table.cells[key].fill_null("").unique(maintain_order=True)
        number = present.str.replace(",", ".").cast(pl.Float64, strict=False)
        plain = pl.Series([folded(cell) for cell in present], dtype=pl.String)
        chosen: list[str] = []
        for value in wanted if isinstance(wanted, list | tuple) else [wanted]:
            same = number == value if type(value) in (int, float) else plain == folded(str(value))
            if required and not same.any():
                raise InputError(
                    f"{self.table.file}: column {self.table.column(key)!r} has no {value!r}; "
                    f"{suggest(str(value), present.head(20))}"
                )
            chosen += present.filter(same).to_list()
            if isinstance(value, str) and (letters := re.sub(r"\W", "", folded(value))):
                for other in present.filter(~same & (plain.str.replace_all(r"\W", "") == letters)):
                    self.notes.append(f"{other!r} is not counted as {value!r}; `where` takes a list of both")
        return self.cells[key].fill_null("").is_in(chosen)

    def _place(self, index: int, key: str | None) -> str:
        row = f"row {self.cells['row'][index]}"
        if key is None:
            return f"{row}:"
        cell = self.cells[key][index]
        shown = self.table.missing if cell is None else repr(cell[:60])
        return f"{row}, column {self.table.column(key)!r}: {shown}"

    def refuse(self, marked: Array, key: str | None, problem: str) -> NoReturn:
        """Raise an InputError that points to the first of the `marked` rows."""
        raise InputError(f"{self.table.file}, {self._place(int(np.argmax(marked)), key)} {problem}")

    def reject(self, marked: Array, key: str | None, problem: str) -> None:
        """Skip the `marked` rows with a note if `skip_bad` is set. Otherwise raise an InputError."""
        if not (count := int((marked := marked & self.good).sum())):
            return
        if not self.data.skip_bad:
            others = f" ({count - 1:,} more like it)" if count > 1 else ""
            self.refuse(marked, key, f"{problem}{others}; correct it, or set skip_bad = true")
        self.notes.append(
            f"{counted(count, 'row was', 'rows were')} left out, such as "
            f"{self._place(int(np.argmax(marked)), key)} {problem}"
        )
        self.good &= ~marked
        if not self.good.any():
            self.refuse(marked, key, f"{problem}, and no usable row is left")
