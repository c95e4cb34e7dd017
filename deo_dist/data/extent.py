"""Reject a worksheet with a stray cell so far out that the empty cells before it would exhaust memory."""

import io
import re
import zipfile
from contextlib import suppress
from functools import reduce
from xml.etree import ElementTree

from deo_dist.errors import InputError

_MOST_CELLS = 10**8
_CHUNK = 2**24


def _column(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - 64, letters, 0)


def require_compact(raw: bytes, sheet: str, file: str) -> None:
    # A malformed xlsx file is left to the reader, which reports the error.
    with (
        suppress(zipfile.BadZipFile, KeyError, ElementTree.ParseError),
        zipfile.ZipFile(io.BytesIO(raw)) as book,
    ):
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        entries = ElementTree.fromstring(book.read("xl/workbook.xml")).findall(".//{*}sheet")
        ids = {e.get("name"): value for e in entries for key, value in e.items() if key.endswith("}id")}
        row, letters = 0, b"A"
        with book.open("xl/" + targets[ids[sheet]].removeprefix("/xl/")) as part:
            while chunk := part.read(_CHUNK):
                chunk += part.readline(200)
                cells = re.findall(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>/]*>', chunk)
                letters = max({letters, *(name for name, _ in cells)}, key=_column)
                row = max(row, int(cells[-1][1]) if cells else 0)
        if row * _column(letters) > _MOST_CELLS:
            raise InputError(
                f"{file}, sheet {sheet!r}: it has cells as far out as column {letters.decode()} and row "
                f"{row:,}, which is too large a table; delete any stray cell, or save the table as CSV"
            )
