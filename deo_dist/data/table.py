"""Read any supported file as a table of text, keeping the row numbers that the user sees."""

import gzip
import io
import itertools
import logging
import re
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import polars as pl

from deo_dist.data import text, xes
from deo_dist.data.extent import require_compact
from deo_dist.data.layout import HEAD, find_header, folded, names_all
from deo_dist.data.settings import Column, Data
from deo_dist.errors import InputError, suggest
from deo_dist.numerics.forking import claim
from deo_dist.words import counted

LARGEST_FILE = 2 * 10**9
LARGEST_WORKBOOK = 200 * 10**6
MOST_ROWS = 50 * 10**6


@dataclass(frozen=True)
class Table:
    file: str
    """The file's name for use in messages, including the sheet if there is one."""
    names: list[str] | None
    cells: pl.DataFrame
    """The columns c0, c1, ... (null if empty), then the `row` number, and whether the row `overflows`."""
    separator: str | None
    notes: list[str]
    missing: str = "the empty cell"
    """How messages describe a null in `cells`."""

    @property
    def width(self) -> int:
        return self.cells.width - 2

    def find(self, column: Column) -> str:
        """Return the key in `cells` of a column that is given by name or by number."""
        if isinstance(column, int):
            if column > self.width:
                raise InputError(
                    f"{self.file} has {counted(self.width, 'column')}, so there is no column {column}"
                )
            return f"c{column - 1}"
        if self.names is None:
            raise InputError(
                f"{self.file} has no header with {column!r}; number the columns from 1, or set header"
            )
        found = [k for k, name in enumerate(self.names) if name == column]
        found = found or [k for k, name in enumerate(self.names) if folded(name) == folded(column)]
        if len(found) > 1:
            numbers = " and ".join(str(k + 1) for k in found)
            raise InputError(f"{self.file}: columns {numbers} are all {column!r}; give the number of one")
        if not found:
            raise InputError(f"{self.file} has no column {column!r}; {suggest(column, self.names)}")
        return f"c{found[0]}"

    def column(self, key: str) -> Column:
        """Return the name of the column at `key`, or its number if the name is missing or not unique."""
        position = int(key[1:])
        name = self.names[position] if self.names else ""
        return name if self.names and name and self.names.count(name) == 1 else position + 1


def read_table(data: Data) -> Table:
    path = Path(data.file)
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path} is not a file")
        with path.open("rb") as file:
            start = file.read(4)
        workbook = start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
        if size > (limit := LARGEST_WORKBOOK if workbook else LARGEST_FILE):
            raise InputError(f"{path} has {size / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB")
        if data.sheet and not workbook:
            raise InputError(f"{path} is not a spreadsheet, so it has no sheet {data.sheet!r}")
        claim("polars", f"read {path}")
        raw = _unzipped(path) if start.startswith(b"\x1f\x8b") else path.read_bytes()
        if not (workbook or raw.startswith(b"PAR1") or xes.is_xes(raw)):
            return _text(raw, data)
        table = (
            _workbook(raw, data)
            if workbook
            else _parquet(raw, data)
            if raw[0] == ord("P")
            else _xes(raw, data)
        )
        idle = [key for key in ("separator", "encoding", *["header"] * (not workbook)) if getattr(data, key)]
        table.notes.extend(f"`{key}` has no effect on this kind of file" for key in idle)
        return table
    except (EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: its compressed data is damaged ({error})") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except pl.exceptions.PolarsError as error:
        raise InputError(f"cannot read {path}: {str(error).splitlines()[0][:200]}") from None


def _unzipped(path: Path) -> bytes:
    with gzip.open(path) as file:
        raw = b"".join(itertools.islice(iter(lambda: file.read(10**7), b""), LARGEST_FILE // 10**7 + 1))
    if len(raw) > LARGEST_FILE:
        raise InputError(f"{path} unpacks to over {LARGEST_FILE / 1e6:,.0f} MB, which is the limit")
    return raw


def _xes(raw: bytes, data: Data) -> Table:
    frame = xes.read_xes(raw, data.file)
    return _table(data.file, [], frame.columns, _trimmed(frame), frame.width, None, [])


def _text(raw: bytes, data: Data) -> Table:
    notes: list[str] = []
    content = text.without_comments(text.as_utf8(raw, data, notes), data, notes)
    rows, separator = text.head(content, data)
    header, before = find_header(rows, data)
    widths = sorted(len(row) for row in rows[before:] if any(row))
    width = len(header) if header else widths[len(widths) // 2] if widths else 0
    cells = _cells(content, separator, tuple(map(tuple, rows[:before])), width)
    return _table(data.file, rows[:before], header, cells, width, separator, notes)


@lru_cache(1)  # the stages of a line often read one file
def _cells(content: bytes, separator: str, skipped: tuple[tuple[str, ...], ...], width: int) -> pl.DataFrame:
    return _trimmed(text.body(content, separator, list(map(list, skipped)), width))


forget = _cells.cache_clear


def _parquet(raw: bytes, data: Data) -> Table:
    if (rows := pl.scan_parquet(io.BytesIO(raw)).select(pl.len()).collect().item()) > MOST_ROWS:
        raise InputError(f"{data.file} has {rows:,} rows; the limit is {MOST_ROWS:,}")
    frame = pl.read_parquet(raw)
    return _table(data.file, [], frame.columns, _trimmed(frame), frame.width, None, [])


def _workbook(raw: bytes, data: Data) -> Table:
    import fastexcel

    logging.getLogger("fastexcel").setLevel(logging.ERROR)  # it warns of every empty column
    try:
        book = fastexcel.read_excel(raw)

        def head(name: str) -> list[list[str]]:
            require_compact(raw, name, data.file)
            sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=HEAD, dtypes="string")
            return [[cell or "" for cell in row] for row in sheet.to_polars().rows()]

        names = book.sheet_names
        if isinstance(data.sheet, int):
            chosen = names[data.sheet - 1 : data.sheet]
        elif data.sheet:
            chosen = [name for name in names if folded(name) == folded(data.sheet)]
        else:
            heads = {name: rows for name in names if (rows := head(name))}
            chosen = [name for name, rows in heads.items() if any(names_all(row, data) for row in rows)]
            chosen = chosen or list(heads) or names[:1]
        if len(chosen) != 1:
            problem = f"has no sheet {data.sheet!r}" if data.sheet else "has several sheets, so set sheet"
            raise InputError(f"{data.file} {problem}: {', '.join(map(repr, chosen or names))}")
        rows = head(chosen[0])
        header, before = find_header(rows, data)
        # Numbers would lose digits if they were read as text, so each column keeps its own type where it has
        # one.
        sheet = book.load_sheet(chosen[0], header_row=None, skip_rows=before, schema_sample_rows=None)
        frame = sheet.to_polars()
    except fastexcel.FastExcelError as error:
        raise InputError(f"cannot read {data.file} as a spreadsheet: {str(error).splitlines()[0]}") from None
    where = f"{data.file}, sheet {chosen[0]!r}"
    table = _table(where, rows[:before], header, _trimmed(frame), frame.width, None, [])
    return replace(table, missing="the cell with no value (a blank, n/a or an error)")


def _trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    columns = []
    for k, kind in enumerate(frame.dtypes):
        column = pl.nth(k)
        if kind == pl.Duration:
            column = pl.format("{} s", column.dt.total_microseconds() / 1e6)
        elif kind == pl.Time:
            column = column.dt.to_string("%H:%M:%S%.f")
        elif kind.is_nested() or kind == pl.Binary:
            column = pl.when(column.is_not_null()).then(pl.lit(str(kind)))
        column = column.cast(pl.String).str.strip_chars()
        columns.append(pl.when(column != "").then(column).alias(f"c{k}"))
    return frame.select(columns)


def _table(
    file: str,
    above: list[list[str]],
    header: list[str] | None,
    cells: pl.DataFrame,
    width: int,
    separator: str | None,
    notes: list[str],
) -> Table:
    if not cells.height or not width:
        raise InputError(f"{file} has no rows of values")
    keys, spare = cells.columns[:width], cells.columns[width:]
    kept = cells.with_row_index("row", len(above) + 1).filter(
        pl.any_horizontal(pl.nth(range(1, cells.width + 1)).is_not_null())
    )
    kept = kept.select(
        *keys, "row", overflows=pl.any_horizontal(pl.lit(False), *(pl.col(k).is_not_null() for k in spare))
    )
    if not kept.height:
        raise InputError(f"{file} has no rows of values")
    titles = [row for row in above[: -1 if header else None] if any(map(str.strip, row))]
    if titles := [row for row in titles if not re.match("sep=", row[0])]:
        notes.append(
            f"{counted(len(titles), 'row')} above the table {'was' if len(titles) == 1 else 'were'} "
            "taken as a title; set `header` to choose the header row"
        )
    if blank := kept["row"][-1] - kept["row"][0] + 1 - kept.height:
        notes.append(f"{counted(blank, 'blank row was', 'blank rows were')} skipped")
    names = None if header is None else [*map(str.strip, header), *[""] * width][:width]
    return Table(file, names, kept, separator, notes)
