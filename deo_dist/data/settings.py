"""The table that names a data file and says how to read it."""

import codecs
import re
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from deo_dist.errors import suggest
from deo_dist.inputs.section import Count, Observations, Section

SECONDS = {"milliseconds": 0.001, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
SPELLINGS = {
    spelling: unit
    for unit, short in zip(SECONDS, ("ms", "s sec secs", "min mins", "h hr hrs", "d"), strict=True)
    for spelling in (unit, unit[:-1], *short.split())
}


WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def weekday_in(text: Any) -> re.Match[str] | None:
    return re.fullmatch(rf"({'|'.join(WEEKDAYS)}) +(\d\d?:.*)", str(text).strip().lower())


def seconds_in(text: str) -> float | None:
    if (day := weekday_in(text)) and (time_of_day := seconds_in(day[2])) is not None:
        return WEEKDAYS.index(day[1]) * SECONDS["days"] + time_of_day
    if clock := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", text.strip()):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    amount = re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]+)", text.strip().lower())
    if amount and amount[2] in SPELLINGS:
        return float(amount[1]) * SECONDS[SPELLINGS[amount[2]]]
    return None


def unit_in(name: str) -> str | None:
    """Return the unit in a column's name, as in `Pack minutes` or `time (h)`, if there is one."""
    words = re.findall(r"[a-z]+", name.lower())
    short = re.findall(r"[(\[_]([a-z])[)\]]?$", name.lower())
    return next(
        (SPELLINGS[w] for w in [*(w for w in words if len(w) > 1), *short] if w in SPELLINGS and w != "day"),
        None,
    )


def _unit(name: Any) -> str:
    if str(name).lower() not in SPELLINGS:
        raise ValueError(f"unknown unit {name!r}; {suggest(str(name), SECONDS)}")
    return SPELLINGS[name.lower()]


Unit = Annotated[str, BeforeValidator(_unit)]
Column = str | Count
Cell = StrictBool | int | float | str


def _is_cells(value: Any) -> bool:
    cells = value if isinstance(value, list | tuple) else [value]
    return bool(cells) and all(isinstance(cell, int | float | str) for cell in cells)


class Log(Section):
    """An event log: a row when each part starts, and another when it finishes."""

    id: Column
    event: Column
    start: Cell
    finish: Cell
    repeats: Literal["all", "first"] | None = None
    """Which visits to use for a part that comes more than once. By default a repeat is an error."""


class Data(Section):
    """Times that are read from a CSV, text, XES, Parquet or xlsx file. See docs/data.md."""

    file: str
    """The path of the file. In a study file, it is relative to that file."""
    column: Column | None = None
    """The column of durations or timestamps, by name or by number from 1. Optional if there is only one."""
    start: Column | None = None
    """The column of start times. The time is then the difference between `end` and `start`."""
    end: Column | None = None
    """The column of end times."""
    date: Column | None = None
    """The column of dates, if the other columns hold only times of day."""
    where: dict[str, Any] | None = None
    """Tests that a row must pass, by column: a value, a list, {"not": ...} or {"min": ..., "max": ...}."""
    resample: bool | Literal["days"] = False
    """False replays the values in order, True draws them with replacement, and "days" draws whole days."""
    estimated_from: Observations | None = None
    """The number of values, days or counted arrivals behind the file."""
    same_weekday: bool | None = None
    """With `resample = "days"`, start every replicate on the log's first weekday."""
    old_clock: bool | None = None
    """Read clocks, time zones and empty days as releases before 0.4 did. Their stored runs use this."""

    timestamps: bool | None = None
    """Whether bare numbers or clock times are arrival times (True) or gaps between arrivals (False)."""
    between: bool | None = None
    """If true, read the uptimes between stops instead of the lengths of the stops."""
    skip_closed: bool | None = None
    """If true, leave out gaps between arrivals that span closed hours, such as a night."""
    items: Column | None = None
    """The column with the number of items in each row. The row's time is divided equally among them."""
    log: Log | None = None
    """The `id` and `event` columns of an event log, and the values that mark a `start` and a `finish`."""
    state: Column | None = None
    """The column of machine states. `column` then holds the time of each state."""
    down: Cell | tuple[Cell, ...] | list[Cell] | None = None
    """The states that count as a stop."""
    up: Cell | tuple[Cell, ...] | list[Cell] | None = None
    """The states that count as working time. By default these are all states that are not `down`."""
    rate: Column | None = None
    """The column of arrival rates or counts, in a table of rates."""
    period: Column | None = None
    """The column with the period of each rate, such as "6AM-7AM", "06:00-06:30" or "06:00"."""
    per: Literal["period"] | Unit | None = None
    """The unit of time of the rates, or "period" for counts. Required unless every period is an hour."""

    sheet: Column | None = None
    """The worksheet, by name or by number from 1. The default is the sheet that has the named columns."""
    header: StrictBool | Count | None = None
    """Whether there is a header, or its row number. By default it is detected."""
    separator: Annotated[str, Field(pattern=r"^[\t -~]$")] | None = None
    """The character between the cells of a text file. By default it is detected."""
    encoding: str | None = None
    """The encoding of a text file. By default UTF-8, UTF-16 and UTF-32 are detected, or else Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default it is detected."""
    date_format: str | None = None
    """A `strftime` pattern, such as "%d/%m/%Y". By default it is detected."""
    time_zone: str | None = None
    """The time zone of the local clock, such as "Europe/Berlin"."""
    unit: Unit | None = None
    """The unit of bare numbers. It also says whether "3:12" begins with minutes or with hours."""
    skip_bad: bool | None = None
    """If true, unusable rows are skipped with a note instead of raising an error."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            "a".encode(name)
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}; try cp1252, cp1251 or shift_jis") from None
        return codecs.lookup(name).name

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"unknown time zone {name!r}; give a name such as Europe/Berlin") from None

    @field_validator("where")
    @classmethod
    def _tests(cls, where: dict[str, Any]) -> dict[str, Any]:
        for name, test in where.items():
            for key, value in test.items() if isinstance(test, dict) else [("not", test)]:
                number = isinstance(value, int | float | str)
                if not (_is_cells(value) if key == "not" else key in ("min", "max") and number):
                    raise ValueError(
                        f"{name!r} takes text or a number, a list of them, {{ not = ... }}, "
                        "or { min = ..., max = ... } with numbers, times or dates"
                    )
        return where

    @model_validator(mode="after")
    def _one_reading(self) -> Self:
        values = {key: getattr(self, key) for key in type(self).model_fields}
        given = {
            key for key, value in values.items() if value is not None and (value or key in ("down", "up"))
        }
        if "between" in given and not given & {"start", "state"}:
            raise ValueError("between needs start, or state")
        if ("start" in given) != ("end" in given):
            raise ValueError("start and end go together")
        for key, needs in (
            ("state", "column"),
            ("state", "down"),
            ("down", "state"),
            ("up", "state"),
            ("log", "column"),
            ("period", "rate"),
            ("per", "rate"),
        ):
            if key in given and needs not in given:
                raise ValueError(f"{key} needs {needs}")
        for key, others in (
            ("start", {"column", "period", "timestamps", "skip_closed"}),
            ("rate", {"column", "resample", "between", "timestamps", "items", "skip_closed"}),
            ("state", {"log", "timestamps", "items", "skip_closed"}),
            ("log", {"timestamps", "items", "skip_closed"}),
            ("items", {"between", "timestamps", "skip_closed"}),
        ):
            if key in given and (clash := sorted(others & given)):
                raise ValueError(f"{key} does not go with {clash[0]}")
        if self.resample == "days" and (clash := sorted(given & {"start", "log", "items", "skip_closed"})):
            raise ValueError(f'resample = "days" is for arrival times, and does not go with {clash[0]}')
        if self.estimated_from and not (self.resample or self.rate):
            raise ValueError("estimated_from is for a file that is resampled, or for a table of rates")
        if self.same_weekday and self.resample != "days":
            raise ValueError('same_weekday is for resample = "days"')
        if "rate" in given and not given & {"period", "start"}:
            raise ValueError("rate needs period, or start and end")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that are given by name. These distinguish the header row from a title."""
        columns = [
            self.column,
            self.start,
            self.end,
            self.date,
            self.rate,
            self.period,
            self.items,
            self.state,
        ]
        columns += [self.log.id, self.log.event] if self.log else []
        columns += [name for name in self.where or {} if not name.isdigit()]
        return tuple(column for column in columns if isinstance(column, str))
