"""`deo inspect`: show how a data file is read."""

from dataclasses import asdict, dataclass, field
from os import fspath
from typing import Any

import numpy as np
import polars as pl

from deo_dist.data import roles, xes
from deo_dist.data.fitting import best_fit
from deo_dist.data.profile import Days, Profile
from deo_dist.data.reader import OnlyArrivalsError, Reading, read_times, with_defaults
from deo_dist.data.reports import as_counts
from deo_dist.data.settings import Data
from deo_dist.data.table import Table, read_table
from deo_dist.errors import InputError
from deo_dist.inputs.section import parse
from deo_dist.numerics.arrays import Floats
from deo_dist.study.files import AnyPath, inline_toml
from deo_dist.study.schema import Study
from deo_dist.words import counted

_BINS = 12
_MOST_COLUMNS, _MOST_VALUES = 40, 12


@dataclass
class Summary:
    """A summary of one way to read the file. Either `problem` is set, or the other fields are."""

    column: str
    problem: str | None = None
    count: int | None = None
    unit: str | None = None
    mean: float | None = None
    sd: float | None = None
    least: float | None = None
    median: float | None = None
    most: float | None = None
    zeros: int | None = None
    histogram: list[tuple[float, float]] = field(default_factory=list)
    """The left edge and the height of each bar. The last bar includes the tail."""
    fit: str | None = None
    fit_distance: float | None = None
    study_line: str | None = None
    values: list[tuple[str, int]] = field(default_factory=list)
    """The most common values of a text column, each with its count."""


@dataclass
class Inspection:
    file: str
    rows: int
    columns: list[str | int]
    summaries: list[Summary]
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def inspect(file: AnyPath, *, time_unit: str | None = None, **settings: Any) -> Inspection:
    """Read a data file as a study would, and summarise what is read.

    Args:
        file: A CSV, TSV, space-separated, XES, Parquet or xlsx file, which may be gzipped.
        time_unit: The unit in which times are reported. The default is seconds.
        **settings: Settings for reading the file, as for any data in a study. If they name no column, every
            column is tried.
    """
    data = parse(Data, {"file": fspath(file)} | {k: v for k, v in settings.items() if v is not None})
    time_unit, table = Study(time_unit=time_unit).time_unit, read_table(data)
    columns = [table.column(key) for key in table.cells.columns[: table.width] if table.cells[key].count()]
    notes: list[str] = []
    summaries = []
    named = bool(data.column or data.start or data.rate)
    if not named and len(columns) > _MOST_COLUMNS:
        notes.append(
            f"Only the first {_MOST_COLUMNS} of {len(columns):,} columns are shown; choose another with "
            "--column."
        )
    readings = [data] if named else [data.model_copy(update={"column": c}) for c in columns[:_MOST_COLUMNS]]
    if with_defaults(table, data) != data:
        readings = [data, *(each for each in readings if each.column != xes.TIME)]
    if not named and (counts := as_counts(table, data)):
        readings = [counts, *(each for each in readings if each.column != counts.period)]
    for each in readings:
        label = f"{each.start} to {each.end}" if each.start else str(each.column or each.rate or "visits")
        if each.column and not (each.log or each.state):
            cells = table.cells[table.find(each.column)]
            if other := _no_times(label, cells, named or len(columns) == 1):
                summaries.append(other)
                continue
            if each.timestamps is None and not each.date and roles.is_time_of_day(label, cells):
                each = each.model_copy(update={"timestamps": True})
        try:
            key, reading = _read(each, time_unit, table)
            if reading.closed:
                key, reading = _read(each := each.model_copy(update={"skip_closed": True}), time_unit, table)
        except InputError as error:
            if named or len(columns) == 1:
                raise
            summaries.append(Summary(label, str(error).removeprefix(table.file).lstrip(",: ")))
            continue
        notes += reading.notes
        summary = _summary(label, reading)
        summary.study_line = f"{key} = {inline_toml(each.model_dump(exclude_defaults=True))}"
        summary.fit = summary.fit and f"{key} = {summary.fit}"
        summaries.append(summary)
    return Inspection(table.file, table.cells.height, columns, summaries, list(dict.fromkeys(notes)))


def _no_times(name: str, cells: pl.Series, chosen: bool) -> Summary | None:
    """Summarise a column of text or identifiers, or return None if the column may hold times.

    A column that the user has `chosen` is given the benefit of the doubt.
    """
    if roles.is_text(cells) and not (chosen and cells.str.contains(r"\d").any()):
        counts = (
            cells.drop_nulls().rename("value").value_counts().sort("count", "value", descending=[True, False])
        )
        problem = (
            f"it is text, with {counted(counts.height, 'different value')}; use `where` to select rows by "
            "value"
        )
        return Summary(name, problem, values=counts.head(_MOST_VALUES).rows())
    if not chosen and roles.is_identifier(name, cells):
        return Summary(name, "it looks like identifiers; to read it as times, choose it with --column")
    return None


def _read(data: Data, time_unit: str | None, table: Table) -> tuple[str, Reading]:
    """Return the study key that suits the data, and the data as read."""
    try:
        return "uptime" if data.between else "service", read_times(data, time_unit, table=table)
    except OnlyArrivalsError:
        return "arrivals", read_times(data, time_unit, arrivals=True, table=table)


def _summary(label: str, reading: Reading) -> Summary:
    if isinstance(days := reading.times, Days):
        bars = [(float(number), float(len(day))) for number, day in enumerate(days.days[:31])]
        return Summary(
            f"{label} (mean gap; arrivals by day)",
            None,
            len(days.days),
            reading.unit,
            days.mean_gap,
            histogram=bars,
        )
    if isinstance(profile := days, Profile):
        begins = np.cumsum(profile.lengths) - profile.lengths
        bars = list(zip(begins.tolist(), profile.expected.tolist(), strict=True))
        return Summary(
            f"{label} (mean gap; arrivals by period)",
            None,
            len(bars),
            reading.unit,
            profile.mean_gap,
            histogram=bars,
        )
    times: Floats = profile[reading.from_timestamps :] if len(profile) > 1 else profile
    least, median, tail, most = np.quantile(times, [0, 0.5, 0.99, 1]).tolist()
    heights, edges = np.histogram(np.minimum(times, tail), _BINS if tail > least * (1 + 1e-9) else 1)
    fit, distance = best_fit(times) or (None, None)
    return Summary(
        label + " (gaps)" * reading.from_timestamps,
        count=len(times),
        unit=reading.unit,
        mean=float(times.mean()),
        sd=float(times.std(ddof=1)) if len(times) > 1 else None,
        least=least,
        median=median,
        most=most,
        zeros=int((times == 0).sum()),
        histogram=list(zip(np.maximum(edges[:-1], least).tolist(), heights.tolist(), strict=True)),
        fit=inline_toml(fit) if fit else None,
        fit_distance=distance,
    )
