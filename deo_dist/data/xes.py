"""An event log in XES (IEEE 1849), as a table with a row for each event."""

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
        self._name: str | None = None

    def opens(self, tag: str, attributes: dict[str, str]) -> None:
        inside = self._path[-1] if self._path else None
        self._path.append(tag)
        if inside == "event" and (key := attributes.get("key")) and key != CASE:
            column = self.columns[key]
            column[len(column) :] = [None] * (self.events - len(column))
            column[self.events :] = [attributes.get("value")]
        elif inside == "trace" and attributes.get("key") == "concept:name":
            self._name = attributes.get("value")

    def closes(self, tag: str) -> None:
        self._path.pop()
        self.events += tag == "event"
        if tag == "trace":
            self._traces += 1
            self.columns[CASE] += [self._name or f"trace {self._traces}"] * (self.events - self._first)
            self._first, self._name = self.events, None


def read_xes(raw: bytes, file: str) -> pl.DataFrame:
    def refuse_entities(*declared: object) -> None:
        raise InputError(f"{file} declares XML entities, which an XES log has no use for")

    reader, parser = _XesParser(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = reader.opens, reader.closes
    parser.EntityDeclHandler = refuse_entities
    try:
        parser.Parse(raw, True)
    except expat.ExpatError as error:
        raise InputError(f"{file} is not valid XES: {error}") from None
    padded = {key: cells + [None] * (reader.events - len(cells)) for key, cells in reader.columns.items()}
    return pl.DataFrame(padded, dict.fromkeys(padded, pl.String))
