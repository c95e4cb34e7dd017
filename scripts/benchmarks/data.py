"""Reading data files."""

import numpy as np
import polars as pl
from benchmarks.measuring import command, fastest, say, section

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


@section
def fitting(options):
    """wall seconds for `deo fit`, with its check, on the log of a shop with three stations"""
    for rows in map(int, options.problems or (10**6, 10**7)):
        rng, cases = np.random.default_rng(1), rows // 3
        ready, visits = np.cumsum(rng.exponential(60, cases)), []
        for station, mean in (("cut", 40), ("weld", 45), ("pack", 30)):
            work = rng.gamma(2, mean / 2, cases)
            done = np.cumsum(work)
            end = done + np.maximum.accumulate(ready - (done - work))  # Lindley's recursion
            moments = {"arrival": ready, "start": end - work, "end": end}
            stamps = {
                name: pl.Series(1.7e12 + 1000 * seconds).cast(pl.Int64).cast(pl.Datetime("ms"))
                for name, seconds in moments.items()
            }
            visits.append(pl.DataFrame({"case": np.arange(cases), "station": station} | stamps))
            ready = end
        pl.concat(visits).sort("start").write_csv("log.csv")
        del visits
        result = command("fit", "log.csv", "--into", f"shop-{rows}.toml", memory=True)
        say(rows=rows, **{key: result[key] for key in ("kind", "disagreements", "wall", "gigabytes")})
