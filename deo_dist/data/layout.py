"""Separate a file's title, header and values, using its first rows."""

import itertools
import re
import unicodedata
from collections import Counter

from deo_dist.data.settings import Data

HEAD = 200
"""The number of rows that are examined."""

_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/'+TZeE-]*( ?[a-zA-Z]{1,3})?")


def folded(name: str) -> str:
    """Return `name` with case, spacing and Unicode form normalised, since these vary between exports."""
    return re.sub(r"[\s_\ufeff\u200b]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell.strip()))


def names_all(row: list[str], data: Data) -> bool:
    return bool(data.names) and set(map(folded, data.names)) <= set(map(folded, row))


def _numbers_columns(rows: list[list[str]]) -> bool:
    """Return whether only the first row is a label and then consecutive numbers, such as 1, 2, 3 or years."""

    def counts_up(row: list[str]) -> bool:
        numbers = [int(cell) for cell in row[1:] if cell.strip().isdecimal() and len(cell) < 10]
        return len(numbers) == len(row) - 1 > 1 and all(b - a == 1 for a, b in itertools.pairwise(numbers))

    if len(rows) < 2 or not counts_up(rows[0]) or is_value(rows[0][0]) or any(map(counts_up, rows[1:])):
        return False
    return len(rows[0]) > 3 or int(rows[0][1]) in (0, 1, *range(1900, 2100))


def find_header(rows: list[list[str]], data: Data) -> tuple[list[str] | None, int]:
    """Return the header's cells (or None), and the number of rows before the values."""
    if not isinstance(data.header, bool | None):
        return (rows[data.header - 1] if data.header <= len(rows) else []), data.header
    for k, row in enumerate(rows if data.header is not False else []):
        if names_all(row, data):
            return row, k + 1

    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = max(Counter(filter(None, filled)).most_common(), key=lambda pair: pair[::-1], default=(0, 0))[0]
    full = [k for k, count in enumerate(filled) if 2 * count > usual]
    if not full:
        return None, 0
    valued = [k for k, row in enumerate(rows) if any(map(is_value, row))]
    first = next((k for k in full if k in valued), full[0] + 1)
    above = [k for k in full if k < first]
    if not above and data.header is None and _numbers_columns(rows[first : first + 6]):
        return rows[first], first + 1
    if data.header is False or not (above or data.header):
        # A first row with gaps is still data if it holds nothing but values.
        bare = (k for k in valued if all(is_value(cell) for cell in rows[k] if cell.strip()))
        return None, min(first, next(bare, first))
    header = above[-1] if above else first
    return rows[header], header + 1
