"""Times from a column of a file."""

from pathlib import Path

import numpy as np
import polars as pl

from deo_dist.arrays import Floats
from deo_dist.errors import InputError, suggest
from deo_dist.study.times import Data


def read_times(data: Data) -> Floats:
    path = Path(data.file)
    try:
        if path.suffix == ".npy":
            return np.asarray(np.load(path), np.float64)
        frame = pl.read_csv(path.read_bytes(), infer_schema=False)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    column = data.column or 1
    if isinstance(column, int) and column <= frame.width:
        column = frame.columns[column - 1]
    if column not in frame.columns:
        raise InputError(f"{path} has no column {column!r}; {suggest(str(column), frame.columns)}")
    values = frame[column].str.strip_chars().cast(pl.Float64, strict=False).to_numpy()
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        cell = frame[column][int(bad[0])]
        raise InputError(f"{path}, row {bad[0] + 2}, column {column!r}: {cell!r} is not a time")
    return values
