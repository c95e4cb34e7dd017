"""Read the cells of a text file, whatever its encoding, line endings and separator."""

import codecs
import csv
import io
import re
from collections import Counter

import numpy as np
import polars as pl

from deo_dist.data.layout import HEAD, is_value, names_all
from deo_dist.data.settings import Data
from deo_dist.errors import InputError
from deo_dist.words import counted

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ONE_NUMBER = re.compile(r"[-+]?([\d. ]+(,\d+)?|\d{1,3}(,\d{3})+(\.\d+)?|[\d:]+,\d+)")
_ONE_TIME = re.compile(
    r"([^\s,;|]*\d[-/.]\w+[-/.]\S+ +|\d+ days?,? +)?\d+:[\d:.,]+( ?[AaPp][Mm])?( ?[-+Z][\d:]*)?"
)
_SPARE = 3  # extra columns that are read in order to detect rows that are too long


def as_utf8(raw: bytes, data: Data, notes: list[str]) -> bytes:
    """Return the text as UTF-8, with every line ending converted to a line feed."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), data.encoding)
    if not encoding and 8 * raw[:256].count(0) > len(raw[:256]):
        encoding = "utf-16-be" if raw[:256:2].count(0) > raw[1:256:2].count(0) else "utf-16-le"
    try:
        if encoding or not raw.isascii():
            raw = raw.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError as error:
        if encoding:
            row = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{data.file}, row {row}: this is not {encoding} text; set encoding") from None
        notes.append("it is not UTF-8, so its text was read as Windows-1252; set `encoding` if that is wrong")
        raw = raw.decode("cp1252", "replace").encode()
    if len(re.findall(rb"[\0-\x08]", raw[:256])) > 4:
        raise InputError(f"{data.file} is not text, XES, Parquet or a spreadsheet")
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def without_comments(text: bytes, data: Data, notes: list[str]) -> bytes:
    """Return the text with comment lines (`# ...`) blanked, so that the other rows keep their numbers."""
    if not (text.startswith(b"#") or b"\n#" in text):
        return text
    count = quotes = scanned = 0

    def blanked(match: re.Match[bytes]) -> bytes:
        nonlocal count, quotes, scanned
        quotes, scanned = quotes + text.count(b'"', scanned, match.start()), match.start()
        if quotes % 2:  # it is inside a cell
            return match[0]
        line, following = (
            match[0].decode(),
            text[match.end() + 1 : match.end() + 5000].partition(b"\n")[0].decode(errors="ignore"),
        )
        for separator in "\t;|,":  # a header may begin with "# of parts"
            alike = not match.start() and line.count(separator) == following.count(separator) > 0
            if names_all(line.split(separator), data) or (alike and not following.startswith("#")):
                return match[0]
        count, scanned = count + 1, match.end()
        return b""

    cleaned = re.sub(rb"(?m)^#(?:[ #].*)?$", blanked, text)
    if count:
        notes.append(
            f"{counted(count, 'line that begins with # was', 'lines that begin with # were')} skipped"
        )
    return cleaned


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line.split(separator) for line in lines]


def _separator(lines: list[str], data: Data) -> str:
    """Guess the separator. A file with only one column gives a tab."""
    if declared := re.fullmatch(r'"?sep=([\t -~])"?', lines[0]):
        return declared[1]
    lines = [line for line in lines if line.strip()]
    if any(names_all([line.strip().strip('"')], data) for line in lines):
        return "\t"
    body = [line.strip() for line in lines if re.match(r'\s*"?[-+.]?\d', line)]
    for separator in "\t;|, ":
        rows = _split(lines, separator)
        if any(names_all(row, data) for row in rows):
            return separator
    for separator in "\t;|,":  # an ordinary table: a header, and rows of its width
        rows = _split(lines, separator)
        [(width, count)] = Counter(map(len, rows)).most_common(1) or [(0, 0)]
        headed = any(len(row) == width and all(row[1:]) and not any(map(is_value, row)) for row in rows)
        if width > 1 and count > 0.8 * len(rows) and headed:
            return separator
    # In 09:00:00,120 the comma is a decimal mark, unless a header names two columns.
    two_names = any(len(row) == 2 and not any(map(is_value, row)) for row in _split(lines[:1], ","))
    if body and all(_ONE_TIME.fullmatch(line) for line in body) and not (two_names and "," in body[0]):
        return "\t"
    for separator in "\t;|, ":
        rows = _split(lines, separator)
        widths = Counter(len(row) > 1 for row in rows if any(map(is_value, row)))
        if widths[True] <= widths[False] and not (separator == "," and widths[True]):
            continue
        headed = any(len(row) > 1 and not any(map(is_value, row)) for row in rows)
        if separator == "," and not headed and body and all(map(_ONE_NUMBER.fullmatch, body)):
            if data.decimal == "," or widths[False]:
                return "\t"
            row = next(line for line in body if "," in line)
            raise InputError(
                f'{data.file}: {row!r} could be one number or several; set decimal = "," or separator = ","'
            )
        if widths[True] > widths[False]:
            return separator
    return next((s for s in "\t;|," if lines and all(s in line for line in lines)), "\t")


def head(text: bytes, data: Data) -> tuple[list[list[str]], str]:
    """Return the first rows and the separator."""
    lines = [line.decode().rstrip("\n") for line, _ in zip(io.BytesIO(text), range(HEAD), strict=False)]
    separator = data.separator or _separator(lines or [""], data)
    return _split(lines, separator), separator


def body(text: bytes, separator: str, skipped: list[list[str]], width: int) -> pl.DataFrame:
    """Return all rows after `skipped` as text, including blank rows, with spare columns after `width`."""
    stream = io.BytesIO(text)
    for _ in range(len(skipped) + sum(cell.count("\n") for row in skipped for cell in row)):
        stream.readline()
    text = text[stream.tell() :]
    if separator == " ":
        codes = np.frombuffer(b"\n" + text.replace(b"\t", b" "), np.uint8)
        text = codes[1:][(codes[1:] != ord(" ")) | (codes[:-1] > ord(" "))].tobytes()
    elif f'{separator} "'.encode() in text[:100_000]:
        text = text.replace(f'{separator} "'.encode(), f'{separator}"'.encode())
    names = separator.join(f"c{k}" for k in range(width + _SPARE))
    return pl.read_csv(
        f"{names}\n".encode() + text, separator=separator, infer_schema=False, truncate_ragged_lines=True
    )
