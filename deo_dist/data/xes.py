"""Read an XES (IEEE 1849) event log as a table with one row per event. Trace keys get the prefix `case:`."""

from collections import defaultdict
from xml.parsers import expat

import polars as pl

from deo_dist.errors import InputError

CASE, TRANSITION, TIME = "case:concept:name", "lifecycle:transition", "time:timestamp"


def is_xes(raw: bytes) -> bool:
    start = raw[:4000].lstrip(b"\xef\xbb\xbf \t\r\n")
    return start.startswith(b"<") and b"<log" in start


class _XesParser:
    def __init__(self) -> None:
        self.columns: dict[str, list[str | None]] = defaultdict(list, {CASE: []})
        self.events = self._first = self._traces = 0
        self._path: list[str] = []
        self._trace: dict[str, str | None] = {}

    def opens(self, tag: str, attributes: dict[str, str]) -> None:
        inside = self._path[-1] if self._path else None
        self._path.append(tag)
        if inside == "event" and (key := attributes.get("key")) and key != CASE:
            self._set(key, self.events, [attributes.get("value")])
        elif inside == "trace" and (key := attributes.get("key")):
            self._trace[f"case:{key}"] = attributes.get("value")

    def _set(self, key: str, first: int, cells: list[str | None]) -> None:
        column = self.columns[key]
        column[len(column) :] = [None] * (first - len(column))
        column[first:] = cells

    def closes(self, tag: str) -> None:
        self._path.pop()
        self.events += tag == "event"
        if tag == "trace":
            self._traces += 1
            for key, value in (
                self._trace | {CASE: self._trace.get(CASE) or f"trace {self._traces}"}
            ).items():
                self._set(key, self._first, [value] * (self.events - self._first))
            self._first, self._trace = self.events, {}


def read_xes(raw: bytes, file: str) -> pl.DataFrame:
    def refuse_entities(*declared: object) -> None:
        raise InputError(f"{file} declares XML entities, which are not allowed in an XES log")

    reader, parser = _XesParser(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = reader.opens, reader.closes
    parser.EntityDeclHandler = refuse_entities
    try:
        parser.Parse(raw, True)
    except expat.ExpatError as error:
        raise InputError(f"{file} is not valid XES: {error}") from None
    columns = sorted(reader.columns.items(), key=lambda pair: pair[0] != CASE and pair[0].startswith("case:"))
    padded = {key: cells + [None] * (reader.events - len(cells)) for key, cells in columns}
    return pl.DataFrame(padded, dict.fromkeys(padded, pl.String))
