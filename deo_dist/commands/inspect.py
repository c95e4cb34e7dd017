"""`deo inspect`: what the reader makes of a data file."""

import json
import re
from dataclasses import asdict, dataclass, field
from os import fspath
from typing import Any

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.data.fitting import best_fit
from deo_dist.data.profile import Profile
from deo_dist.data.reader import OnlyArrivalsError, Reading, read_times
from deo_dist.data.settings import Data
from deo_dist.data.table import Table, read_table
from deo_dist.errors import InputError
from deo_dist.section import parse
from deo_dist.study.files import AnyPath
from deo_dist.study.schema import Study

_BINS = 12


@dataclass
class Summary:
    """One reading of the file. Either `problem` is set, or the rest."""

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
    """Where each bar begins, and its height. The last takes in the tail."""
    fit: str | None = None
    fit_distance: float | None = None
    study_line: str | None = None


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
    """Read `file` with a study's `settings` for data. If they name no column, each is tried."""
    data = parse(Data, {"file": fspath(file)} | {k: v for k, v in settings.items() if v is not None})
    time_unit, table = Study(time_unit=time_unit).time_unit, read_table(data)
    columns = [table.column(key) for key in table.cells.columns[: table.width] if table.cells[key].count()]
    notes: list[str] = []
    summaries = []
    named = bool(data.column or data.start or data.rate)
    for each in [data] if named else [data.model_copy(update={"column": column}) for column in columns]:
        label = f"{each.start} to {each.end}" if each.start else str(each.column or each.rate)
        try:
            key, reading = _read(each, time_unit, table)
        except InputError as error:
            if named or len(columns) == 1:
                raise
            summaries.append(Summary(label, str(error).removeprefix(table.file).lstrip(",: ")))
            continue
        notes += reading.notes
        summary = _summary(label, reading)
        summary.study_line = f"{key} = {_toml(each.model_dump(exclude_defaults=True))}"
        summary.fit = summary.fit and f"{key} = {summary.fit}"
        summaries.append(summary)
    return Inspection(table.file, table.cells.height, columns, summaries, list(dict.fromkeys(notes)))


def _read(data: Data, time_unit: str | None, table: Table) -> tuple[str, Reading]:
    """The reading, and the key of a study that it suits."""
    try:
        return "uptime" if data.between else "service", read_times(data, time_unit, table=table)
    except OnlyArrivalsError:
        return "arrivals", read_times(data, time_unit, arrivals=True, table=table)


def _summary(label: str, reading: Reading) -> Summary:
    if isinstance(profile := reading.times, Profile):
        begins = np.cumsum(profile.lengths) - profile.lengths
        bars = list(zip(begins.tolist(), profile.expected.tolist(), strict=True))
        mean = float(profile.lengths.sum() / profile.expected.sum())
        return Summary(
            f"{label} (mean gap; arrivals by period)", None, len(bars), reading.unit, mean, histogram=bars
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
        fit=_toml(fit) if fit else None,
        fit_distance=distance,
    )


def _toml(value: Any) -> str:
    """On one line, which tomli_w does not offer."""
    if isinstance(value, dict):
        keys = [key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key) for key in value]
        return "{ " + ", ".join(f"{k} = {_toml(v)}" for k, v in zip(keys, value.values(), strict=True)) + " }"
    return json.dumps(value, ensure_ascii=False)
