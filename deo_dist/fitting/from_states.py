"""Fit a line of unreliable machines to a log of the machines' states."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deo_dist.data.reader import read_times
from deo_dist.data.reports import column_named, commonest_first, names_cases, state_column
from deo_dist.data.selection import select_rows
from deo_dist.data.settings import Data
from deo_dist.data.table import Table
from deo_dist.data.values import numbers
from deo_dist.errors import InputError
from deo_dist.fitting.by_values import MOST_STATIONS
from deo_dist.fitting.durations import tidy
from deo_dist.fitting.reading import roles_note
from deo_dist.fitting.writing import comment, estimated_from
from deo_dist.numerics.arrays import Floats
from deo_dist.study.files import inline_toml
from deo_dist.study.fitted import TOO_LITTLE

NO_FLOW = (
    "machine states show neither the order of the machines nor their buffers, so the study cannot be "
    "checked; put those in, and check the service times"
)
_DOWN = r"(?i)\bnot\b|down|fault|fail|error|alarm|stop|repair|broken|jam"
_UP = r"(?i)^(up|on)$|\b(run|work|busy|produc|auto|active)"
_PLACES = 5


class FittedStates(NamedTuple):
    text: str
    unit: str
    rows: int
    notes: list[str]


def as_states(table: Table, data: Data) -> Data | None:
    """Return the settings that read the table as states, if it has one column of times and one of states."""
    sample = table.cells.head(200)
    times = [key for key in table.cells.columns[: table.width] if sample[key].str.contains(r"\d:\d\d").any()]
    key = table.find(data.state) if data.state else state_column(table)
    if not key or (names_cases(table) and not data.state) or not (data.column or len(times) == 1):
        return None
    states = commonest_first(table.cells[key])
    up, down = (
        None if given is None else list(given) if isinstance(given, list | tuple) else [given]
        for given in (data.up, data.down)
    )

    def others(taken: list[Any] | None) -> list[Any]:
        return [state for state in states if state.casefold() not in {str(t).casefold() for t in taken or ()}]

    down = down or [state for state in others(up) if re.search(_DOWN, state)]
    up = up or [state for state in others(down) if re.search(_UP, state)] or others(down)[:1]
    settings = {"column": data.column or table.column(times[0]), "state": table.column(key)}
    return data.model_copy(update=settings | {"up": up, "down": down or others(up)})


def _listed(states: Any) -> str:
    return ", ".join(map(repr, states))


def fit_states(table: Table, data: Data, into: Path, time_unit: str | None, *, ranges: bool) -> FittedStates:
    unit, rows = time_unit or "minutes", select_rows(table, data)
    machine = next(iter(column_named(table, "machine|station|asset|equipment", "state|status")), None)
    made = next(iter(column_named(table, "made|produced|count|parts|pieces|output")), None)
    names = rows.cells[machine].drop_nulls().unique(maintain_order=True).to_list() if machine else ["machine"]
    if len(names) > MOST_STATIONS:
        raise InputError(f"{table.file} has {len(names):,} machines, and the limit is {MOST_STATIONS}")
    read = {
        "time": data.column,
        "state": data.state,
        "machine": machine and table.column(machine),
        "parts made": made and table.column(made),
    }
    notes = [
        roles_note(read),
        f"Working is {_listed(data.up)}, and down is {_listed(data.down)}. To change that, give "
        "--option up=STATE or --option down=STATE.",
    ]
    lines = []
    for k, name in enumerate(names, 1):
        where = (data.where or {}) | ({str(table.column(machine)): name} if machine else {})
        repair = data.model_copy(update={"where": where or None, "resample": True})
        uptime = repair.model_copy(update={"between": True})
        try:
            worked = read_times(uptime, unit, table=table)
        except InputError as error:
            raise InputError(f"{error}. {' '.join(notes[:2])}") from None
        notes += worked.notes
        if isinstance(worked.times, np.ndarray):  # each spell of work ends in a repair
            uptime, repair = (
                d.model_copy(update=estimated_from(len(worked.times))) for d in (uptime, repair)
            )
        service, why = 1.0, "The log does not count parts, so this time is only a placeholder."
        own = select_rows(table, repair)
        if made and (parts := _parts_made(numbers(own, made))) > 0 and isinstance(worked.times, np.ndarray):
            service, why = worked.times.sum() / parts, "The working time divided by the number of parts made."
        lines += [
            "",
            "[[line.stage]]",
            f"name = {inline_toml(name[:100])}",
            *comment(why),
            f"service = {tidy(service)}",
        ]
        if k < len(names):
            lines.append(
                f"buffer_after = {inline_toml({'min': 0, 'max': 10 * _PLACES} if ranges else _PLACES)}"
            )
        lines += [
            "",
            "[[line.stage.failure]]",
            f"uptime = {_setting(uptime, into)}",
            f"repair = {_setting(repair, into)}",
        ]
        if ranges and len(names) == 1:
            lines.append('reduce = { kind = "scale", max = 0.8 }')
    head = [
        line
        for note in [f"Fitted to the states in {Path(data.file).name}.", *notes]
        for line in comment(note)
    ]
    head += [f"name = {inline_toml(into.stem[:100])}", f"time_unit = {inline_toml(unit)}", "", "[fit]"]
    head += [f"verdict = {inline_toml(TOO_LITTLE)}", f"reasons = {inline_toml([NO_FLOW])}"]
    if ranges:
        lines += [
            "",
            "[[constraint]]",
            "# This target is only an example.",
            'metric = "throughput_gain"',
            "min = 0.05",
        ]
    return FittedStates(
        "\n".join([*head, *lines]) + "\n", unit, rows.cells.height, list(dict.fromkeys(notes))
    )


def _parts_made(counts: Floats) -> float:
    """Return the parts made. A column that hardly ever falls is a counter, which may be reset at times."""
    steps = np.diff(counts[np.isfinite(counts)])
    is_counter = (steps < 0).sum() < 0.05 * (steps > 0).sum()
    return float(steps.clip(0).sum() if is_counter else np.nansum(counts))


def _setting(data: Data, study: Path) -> str:
    table: dict[str, Any] = data.model_dump(exclude_defaults=True)
    return inline_toml(table | {"file": Path(os.path.relpath(data.file, study.parent)).as_posix()})
