"""Parse numbers, durations and timestamps from the text of cells. Unreadable cells become NaN."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Literal

import numpy as np
import polars as pl

from deo_dist.data.rows import Rows
from deo_dist.data.settings import SECONDS, SPELLINGS
from deo_dist.numerics.arrays import Array, Floats

DAY = 86400.0
_GROUPS = " '\u00a0\u202f\u2019"
_CLOCK = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?"
_MOMENT = (
    rf"(?i)^(?:(?P<day>.*\d|\d+ days?)[ T,]+)?{_CLOCK}"
    r" ?(?P<half>[ap])?(?:\.?m\.?)? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$"
)
_EXCEL_ZERO = date(1899, 12, 31).toordinal()  # the day on which a spreadsheet's times fall
_DATES = [
    *(f"%Y{s}%m{s}%d" for s in ("-", "/", ".", "")),
    *(f"{a}{s}{b}{s}{y}" for s in "/-" for y in ("%Y", "%y") for a, b in (("%d", "%m"), ("%m", "%d"))),
    *(f"%d{s}{m}{s}{y}" for s in " -" for m in ("%b", "%B") for y in ("%Y", "%y")),
    *("%d.%m.%Y", "%d.%m.%y", "%y-%m-%d", "%y%m%d", "%d%m%y", "%m%d%y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%A, %B %d, %Y", "%a, %d %b %Y"),
]


@dataclass(frozen=True)
class Values:
    amounts: Floats
    kind: Literal["number", "clock", "timestamp"]
    """Numbers are unconverted. Clock times are in seconds, and timestamps in seconds from a midnight."""
    first_day: int | None = None
    """For timestamps, the ordinal of the day that begins at time 0."""
    offsets: Floats | None = None
    """The seconds by which the local clock is ahead of `amounts`, if the time zone is known."""

    @property
    def local(self) -> Floats:
        return self.amounts if self.offsets is None else self.amounts + self.offsets


def _flags(series: pl.Series) -> Array:
    return series.fill_null(False).to_numpy()


def _floats(series: pl.Series) -> Floats:
    return np.array(series.cast(pl.Float64, strict=False).to_numpy(), np.float64)


def _written_with(cells: pl.Series, point: str) -> Array:
    group = _GROUPS + ("," if point == "." else ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return _flags(cells.str.contains(rf"^[-+]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?$"))


def numbers(rows: Rows, key: str, cells: pl.Series | None = None) -> Floats:
    """Parse a column of numbers. Unless `decimal` is set, the column or else the file decides the mark."""
    cells = rows.cells[key] if cells is None else cells
    point: str | None = rows.data.decimal if rows.table.separator else None
    plain = _floats(cells)
    unsure = point == "," or (point is None and rows.table.separator == ";")
    if not unsure and np.isnan(plain).sum() == cells.null_count():
        return plain
    point = point or rows.data.decimal
    if point is None:
        around = pl.concat(rows.table.cells.head(1000).select(pl.col(pl.String)).get_columns())
        for evidence in (cells, around):
            dots, commas = _written_with(evidence, "."), _written_with(evidence, ",")
            if lead := int(dots.sum()) - int(commas.sum()):
                point = "." if lead > 0 else ","
                break
    if point is None:
        marked = _flags(cells.str.contains("[.,]" if unsure else ","))
        if (marked := marked & (_written_with(cells, ".") | _written_with(cells, ","))).any():
            rows.refuse(marked, key, 'could hold decimals or thousands; set decimal = "." or decimal = ","')
        point = "."
    digits = cells.str.replace_all(f"[^0-9eE+{point}-]", "").str.replace(",", ".", literal=True)
    return np.where(_written_with(cells, point), _floats(digits), np.nan)


def _days(rows: Rows, key: str, cells: pl.Series) -> Floats:
    """Return ordinal days, using the date format that fits the most cells."""
    distinct = cells.drop_nulls().unique(maintain_order=True).to_list()

    def read(text: str, form: str) -> int | None:
        if len(text) != {"%Y%m%d": 8, "%y%m%d": 6, "%d%m%y": 6, "%m%d%y": 6}.get(form, len(text)):
            return None
        try:
            return datetime.strptime(text, form).toordinal()
        except ValueError:
            return None

    given = (rows.data.date_format or "").split("%H")[0].split("%I")[0].rstrip(" T,")
    forms = [given] if given else _DATES
    forms = [form for form in forms if any(read(text, form) for text in distinct[:20])]
    readings = {form: [read(text, form) for text in distinct] for form in forms}
    most = max((sum(map(bool, days)) for days in readings.values()), default=0)
    best = [form for form, days in readings.items() if sum(map(bool, days)) == most]
    if not best:
        return np.full(len(cells), np.nan)
    # If the file has only one date, an ambiguous format makes no difference.
    for rival in best[1:] if len(distinct) > 1 else []:
        if differing := [
            t for t, a, b in zip(distinct, readings[best[0]], readings[rival], strict=True) if a != b
        ]:
            marked = _flags(rows.cells[key].str.starts_with(differing[0]))
            rows.refuse(marked, key, f'could be two dates; set date_format = "{best[0]}" or "{rival}"')
    return _floats(cells.replace_strict(distinct, readings[best[0]], default=None, return_dtype=pl.Int64))


def _quick(cells: pl.Series) -> Values | None:
    """Parse the commonest time formats, several times faster than the general pattern. None if none fits."""
    for form in ("%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f"):
        kind = pl.Time if form.startswith("%H") else pl.Datetime("ns")
        for part in (cells.drop_nulls().head(5), cells):
            parsed = part.str.strptime(kind, form, strict=False, cache=False)
            if parsed.null_count() > part.null_count():
                break
        else:
            nanoseconds = parsed.to_physical()
            if kind == pl.Time:
                return Values(_floats(nanoseconds) / 1e9, "clock")
            if (first := nanoseconds.drop_nulls().sort()[0]) > 0:
                days = first // (86400 * 10**9)
                amounts = _floats(nanoseconds - days * 86400 * 10**9) / 1e9
                return Values(amounts, "timestamp", date(1970, 1, 1).toordinal() + days)
    return None


def _clock_times(rows: Rows, key: str, cells: pl.Series, *, of_day: bool) -> Values:
    if not rows.data.date_format and (quick := _quick(cells)):
        return quick
    parts = cells.str.extract_groups(_MOMENT).struct.unnest()
    hours, seconds = _floats(parts["h"]), _floats(parts["s"].str.replace(",", ".", literal=True))
    half, dated = parts["half"].str.to_lowercase(), _flags(parts["day"].is_not_null())
    hours = np.where(half.is_null().to_numpy(), hours, hours % 12 + 12 * _flags(half == "p"))
    amounts = 3600 * hours + 60 * _floats(parts["m"]) + np.nan_to_num(seconds)
    short = np.isnan(seconds) & ~np.isnan(amounts) & ~dated & half.is_null().to_numpy()
    if short.any() and not (of_day and rows.data.unit is None):
        if rows.data.unit not in ("minutes", "hours"):
            rows.refuse(short, key, 'could be m:ss or h:mm; set unit = "minutes" or unit = "hours"')
        amounts[short] /= 3600 / SECONDS[rows.data.unit or ""]

    elapsed = _floats(parts["day"].str.extract(r"^(\d+) days?$"))
    if not (dated & np.isnan(elapsed)).any():
        return Values(amounts + DAY * np.nan_to_num(elapsed), "clock")
    # A date alone is its midnight, as spreadsheets write it.
    days = _days(rows, key, parts["day"].zip_with(parts["h"].is_not_null(), cells))
    amounts[parts["h"].is_null().to_numpy()] = 0.0
    is_early = days < (-np.inf if rows.data.old_clock else _EXCEL_ZERO - 2)
    if not (is_early | (days > _EXCEL_ZERO + 60)).any():  # a spreadsheet's durations
        return Values(amounts + DAY * np.maximum(days - _EXCEL_ZERO, 0), "clock")
    if is_early.any():
        year = date.fromordinal(int(np.nanmin(days))).year
        rows.notes.append(f"its dates begin in the year {year}, and were read as written")
    ahead = None
    if (zoned := parts["zone"].is_not_null().to_numpy()).any():
        offset = parts["zone"].str.extract_groups(r"([-+])(\d\d):?(\d\d)?").struct.unnest()
        ahead = 3600 * np.nan_to_num(_floats(offset["2"])) + 60 * np.nan_to_num(_floats(offset["3"]))
        ahead = np.where(_flags(offset["1"] == "-"), -ahead, ahead)
        amounts = np.where(zoned, amounts - ahead, np.nan)
    return Values(amounts + DAY * (days - np.nanmin(days)), "timestamp", int(np.nanmin(days)), ahead)


def _with_units(rows: Rows, key: str, cells: pl.Series) -> Values:
    parts = cells.str.extract_groups(r"^(.*\d)\s*([A-Za-z]+)\.?$").struct.unnest()
    sizes = {spelling: SECONDS[unit] for spelling, unit in SPELLINGS.items()}
    scale = parts["2"].str.to_lowercase().replace_strict(sizes, default=None, return_dtype=pl.Float64)
    return Values(numbers(rows, key, parts["1"]) * _floats(scale), "clock")


def _by_pattern(rows: Rows, key: str, cells: pl.Series, pattern: str) -> Values:
    """Parse times that have no colon, such as 0850 or 202503030850."""
    cells = cells.str.replace(r"\.0$", "")
    if rows.data.date and "%H" in pattern:  # the date part of the pattern applies to the `date` column
        pattern = pattern[pattern.index("%H") :]
    if pattern in ("%H%M", "%H%M%S"):  # a spreadsheet drops the leading zeros
        digits = _floats(cells) * (100 if pattern == "%H%M" else 1)
        hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
        valid = (digits % 1 == 0) & (digits >= 0) & (digits <= 240_000) & (minutes < 60) & (seconds < 60)
        return Values(np.where(valid, 3600 * hours + 60 * minutes + seconds, np.nan), "clock")
    dated = any(field in pattern for field in ("%d", "%j"))
    try:
        parsed = cells.str.strptime(pl.Datetime("us") if dated else pl.Time, pattern, strict=False)
    except pl.exceptions.PolarsError:
        rows.refuse(rows.good, key, f"cannot be read with date_format = {pattern!r}")
    read = (
        _quick(parsed.dt.to_string("%Y-%m-%d %H:%M:%S%.f" if dated else "%H:%M:%S%.f"))
        if parsed.count()
        else None
    )
    return read or Values(np.full(len(cells), np.nan), "timestamp")


def _looks_like_hhmm(rows: Rows, key: str, cells: pl.Series) -> bool:
    filled = cells.drop_nulls().head(2000)
    if rows.data.unit or not len(filled) or not filled.str.contains(r"^([01]?\d|2[0-3])[0-5]\d$").all():
        return False
    if filled.str.contains(r"^0\d{3}$").any():
        rows.notes.append(
            "its times were read as HHMM, so 0850 means 08:50; set `unit` to read them as numbers"
        )
        return True
    if filled.n_unique() >= 12:  # among this many plain numbers, some would end in 60 to 99
        rows.refuse(rows.good, key, 'could be HHMM or a number; set date_format = "%H%M", or a unit')
    return False


def parse_values(rows: Rows, keys: list[str], *, of_day: bool = False) -> list[Values]:
    """Parse the columns at `keys` together, so that they all use the same format.

    With `of_day`, 8:30 is a time of day. Otherwise it is a duration, which needs a `unit` to be unambiguous.
    """
    cells, pattern = pl.concat([rows.cells[key] for key in keys]), rows.data.date_format or ""
    sample = cells.drop_nulls().head(200)
    if 2 * sample.str.contains(r"\d:\d").sum() > len(sample):
        read = _clock_times(rows, keys[0], cells, of_day=of_day)
        if pattern and read.kind == "clock" and not rows.data.date:
            rows.notes.append("`date_format` has no effect, since its times have no dates")
    elif "%H" in pattern or "%I" in pattern or (pattern and not rows.data.date):
        read = _by_pattern(rows, keys[0], cells, pattern)
    elif of_day and _looks_like_hhmm(rows, keys[0], cells):
        read = _by_pattern(rows, keys[0], cells, "%H%M")
    elif 2 * sample.str.contains(rf"(?i)\d\s*({'|'.join(SPELLINGS)})\.?$").sum() > len(sample):
        read = Values(
            np.concatenate([_with_units(rows, key, rows.cells[key]).amounts for key in keys]), "clock"
        )
    else:
        read = Values(np.concatenate([numbers(rows, key) for key in keys]), "number")
    offsets = [None] * len(keys) if read.offsets is None else np.split(read.offsets, len(keys))
    parts = zip(np.split(read.amounts, len(keys)), offsets, strict=True)
    return [replace(read, amounts=amounts, offsets=own) for amounts, own in parts]


def read_values(rows: Rows, keys: list[str], *, of_day: bool = False) -> list[Values]:
    """Parse the columns as `parse_values` does, and reject the rows that are unreadable."""
    columns = parse_values(rows, keys, of_day=of_day)
    what = {
        "number": "a number",
        "clock": "a time",
        "timestamp": "a timestamp like the others (see date_format)",
    }
    for key, values in zip(keys, columns, strict=True):
        rows.reject(~np.isfinite(values.amounts), key, f"is not {what[values.kind]}")
    return columns


def read_days(rows: Rows, key: str, cells: pl.Series | None = None) -> Floats:
    """Return the ordinal days in a column of dates."""
    cells = rows.cells[key] if cells is None else cells
    days = _days(rows, key, cells.str.replace(r"[ T]00:00(:00(\.0+)?)?$|\.0$", ""))
    rows.reject(np.isnan(days), key, "is not a date like the others (see date_format)")
    return days
