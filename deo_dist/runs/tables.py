"""Writing a table as Parquet and as CSV."""

import io
from pathlib import Path
from typing import Any

import polars as pl

from deo_dist.numerics.forking import claim
from deo_dist.runs.result import frame
from deo_dist.runs.storage import write_file

_FORMULA = r"^([=+\-@\t\r])"


def write_table(folder: Path, name: str, rows: list[dict[str, Any]]) -> None:
    claim("polars", f"write {name}.parquet")
    table, parquet = frame(rows), io.BytesIO()
    table.write_parquet(parquet)
    write_file(folder / f"{name}.parquet", parquet.getvalue())
    write_file(folder / f"{name}.csv", csv_text(table))


def csv_text(table: pl.DataFrame) -> str:
    """Return `table` as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    claim("polars", "write a CSV file")
    safe = table.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
    safe.columns = pl.Series(table.columns, dtype=pl.String).str.replace(_FORMULA, "'$1").to_list()
    return safe.write_csv()
