"""Reading data files."""

import numpy as np
import polars as pl
from benchmarks.measuring import fastest, say, section

from deo_dist.data import table
from deo_dist.data.reader import read_times
from deo_dist.data.settings import Data


@section
def reading(options):
    """seconds to read a five-column export"""
    for rows in (10**6, 10**7):
        rng = np.random.default_rng(1)
        seconds = rng.exponential(100, rows).round(2)
        start = pl.Series(1.7e12 + 3000 * np.arange(rows)).cast(pl.Int64).cast(pl.Datetime("ms"))
        end = start + pl.Series(1000 * seconds).cast(pl.Int64).cast(pl.Duration("ms"))
        task = pl.Series(["weld", "pack"]).gather(rng.integers(0, 2, rows))
        frame = pl.DataFrame({"id": np.arange(rows), "task": task, "start": start, "end": end, "t": seconds})
        frame.write_csv("iso.csv")
        frame.write_csv("german.csv", separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %H:%M:%S")
        del frame, start, end, task
        for file in ("iso.csv", "german.csv"):

            def read(file=file, **settings):
                table.forget()
                read_times(Data(file=file, **settings))

            numbers, stamps = fastest(
                lambda: read(column="t"), lambda: read(start="start", end="end"), rounds=2
            )
            say(rows=rows, file=file, numbers=numbers, timestamps=stamps)
