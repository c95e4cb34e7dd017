"""Recognise the columns of an event log.

A log has a row for each event, with its kind; or a row for each visit, with a start and an end; or a row for
each case, with a start and an end for each station, as in `Pick start`, `Pick end`, `Pack start`, `Pack end`.
"""

import itertools
import re
from dataclasses import dataclass, field

import polars as pl

from deo_dist.data import roles
from deo_dist.data.settings import SPELLINGS, Column, Data
from deo_dist.data.table import Table
from deo_dist.errors import InputError
from deo_dist.fitting import by_values
from deo_dist.fitting.by_values import Moments

KINDS = {
    "arrival": "a arrive arrived arrival arrives enqueue enqueued queued schedule scheduled",
    "start": "s start started starts begin began begins",
    "end": "f e c end ended ends finish finished complete completed done stop",
    "left": "abandon abandoned renege reneged withdraw withdrawn ate_abort left",
}
"""The words for each kind of event."""
_ARRIVAL = r"arriv|received|created|enqueue|queued|check ?in|requested|^(time )?in queue"
_BEGINS = {"start", "started", "begin", "began", "entry", "enter", "in", "from"}
_ENDS = {"end", "ended", "finish", "finished", "complete", "completed", "exit", "out", "stop", "to"}
_FILLER = {"time", "timestamp", "at", "ts", "datetime", "date", "of"}
_QUEUES = {"q", "queue", "wait", "waiting"}
_DATE = r"^\d{1,4}[-/.]\w+[-/.]\d{2,4}([ T]00:00[:.0]*)?$"
_IN_UNIT = rf"( in)? ({'|'.join(SPELLINGS)}|m)"
# The name patterns for each role, most reliable first. A pattern must match the whole name, as lower-case
# words.
_NAMES = {
    "case": [
        r"case( concept)?( ?id| name| no| number)?",
        r"(job|part|order|patient|customer|entity|item|ticket|call|lot|trace)( ?id| no| nr| number)?",
        "id",
    ],
    "station": [
        r"(work)?station( ?id| name)?",
        r"concept name|(activity|stage|step|operation|task|process|node|department)( ?id| name)?",
        r"machine( ?id| name)?",
    ],
    "resource": [
        r"(org )?(resource|server|agent|operator|worker|employee|doctor|nurse|staff|clerk|technician)"
        r"( ?id| name)?"
    ],
    "date": [r"date|day|datum"],
    "outcome": [r"outcome|result|disposition|status"],
    "group": [
        r"(customer )?class",
        r"(\w+ )?(priority|urgency|acuity|triage|skill)",
        r"(\w+ )?(type|category)",
    ],
    "departure": [r"(departure|departed|left|abandoned|exit)( time| date| at)?"],
    "wait": [
        rf"(\w+ )?(wait|waiting|waited|ring|delay)( time| duration| length)?({_IN_UNIT})?",
        rf"(queue|q)(( time| duration)({_IN_UNIT})?|{_IN_UNIT})",
    ],
    "duration": [
        rf"(\w+ )?({words})( time| duration)?({_IN_UNIT})?"
        for words in ("handle|handling", "talk|service|processing|ser", "duration|(?<!queue )length")
    ],
    "hold": [rf"hold( time| duration)?({_IN_UNIT})?"],
    "wrap-up": [rf"(wrap( ?up)?|acw|after call work)( time| duration)?({_IN_UNIT})?"],
    "time": [r"(event )?(time ?)?timestamp|ts|(event |date ?)?time|t|when"],
}


@dataclass
class Spell:
    """The keys of the columns for one visit in a row."""

    name: str
    start: str | None
    end: str | None
    arrival: str | None = None
    left: str | None = None
    """When a case that was not served stopped waiting."""
    wait: str | None = None
    duration: str | None = None
    """`wait` and `duration` are lengths of time, from which any missing moments are computed."""


@dataclass
class Columns:
    named: dict[str, str]
    """Each role's key in the table."""
    spells: list[Spell] = field(default_factory=list)
    """The visits in each row. Empty if the log has a row for each event."""
    unused: list[str] = field(default_factory=list)
    """The columns that hold moments but have no role."""


class NoVisitsError(InputError):
    """No columns say when a service starts and ends."""


def kinds_of(cells: pl.Series) -> pl.Series:
    meanings = {word: kind for kind, words in KINDS.items() for word in words.split()}
    return cells.str.to_lowercase().replace_strict(meanings, default=None, return_dtype=pl.String)


def recognise(table: Table, data: Data, given: dict[str, Column | None], ignored: list[Column]) -> Columns:
    """Assign roles to the table's columns. `given` has the columns that the user named, by role."""
    return _Recogniser(table, data, given | {"date": data.date}, ignored).columns()


class _Recogniser:
    """Assigns roles to columns: first as the user says, then by their names, and then by their values."""

    def __init__(
        self, table: Table, data: Data, given: dict[str, Column | None], ignored: list[Column]
    ) -> None:
        self._table, self._cells = table, table.cells.head(by_values.SAMPLE)
        self.named = {role: table.find(column) for role, column in given.items() if column}
        passed = {table.find(column) for column in ignored}
        self._keys = [
            k for k in table.cells.columns[: table.width] if table.cells[k].count() and k not in passed
        ]
        self._words = {
            key: roles.words(table.names[int(key[1:])]) if table.names else [] for key in self._keys
        }
        self._timely = [key for key in self._keys if not roles.is_text(table.cells[key])]
        self._moments = Moments(table, data, self._timely)
        self._in_spells: set[str] = set()
        # If the log has real clock times, a bare number is a duration or a rounded copy, and not a moment.
        stamped = [key for key in self._timely if self._moments.kinds.get(key, "number") != "number"]
        has_stamps = (
            sum(key in self._moments.keys for key in stamped) > 1
            or "timestamp" in self._moments.kinds.values()
        )
        self._when = stamped if has_stamps and not data.unit else self._timely

    def _free(self, among: list[str] | None = None) -> list[str]:
        taken = {*self.named.values(), *self._in_spells}
        return [key for key in (self._keys if among is None else among) if key not in taken]

    def _telling(self, among: list[str]) -> list[str]:
        """Return the unassigned columns, except those that depend only on the date."""
        return [key for key in self._free(among) if not self._moments.only_follows_the_date(self._cells[key])]

    def _by_name(self, role: str, patterns: list[str], among: list[str] | None = None) -> None:
        for pattern, key in itertools.product(patterns, self._free(among)):
            if re.fullmatch(pattern, " ".join(self._words[key])):
                self.named.setdefault(role, key)

    def _offer(self, role: str, key: str | None) -> None:
        if key:
            self.named.setdefault(role, key)

    def columns(self) -> Columns:
        if not {"start", "end", "duration"} & self.named.keys():
            self._offer("kind", self._kind_of_event())
        # Where a case has a row for each event, no column that differs in every row can be the case.
        repeating = [
            k for k in self._keys if "kind" not in self.named or not self._cells[k].is_unique().all()
        ]
        self._by_name("case", _NAMES["case"], repeating)
        for role in ("station", "resource", "date"):
            self._by_name(role, _NAMES[role])
        if "kind" in self.named:
            self._by_name("time", _NAMES["time"], self._timely)
            stamped = [
                key for key in self._free(self._timely) if self._cells[key].str.contains(r"\d:\d").any()
            ]
            if len(left := stamped or self._free(self._timely)) == 1:
                self._offer("time", left[0])
            self._case_and_station(rows_a_visit=2)
            if missing := [role for role in ("case", "time") if role not in self.named]:
                advice = "name it with --case" if missing[0] == "case" else "call it `timestamp`"
                raise InputError(
                    f"{self._table.file} has a row for each event, but no column for the {missing[0]}; "
                    + advice
                )
            self._date_of(self.named["time"])
            return Columns(self.named)
        self._by_name("outcome", _NAMES["outcome"], [key for key in self._keys if key not in self._timely])
        spells = self._visit_times()
        self._date_of(spells[0].start or spells[0].arrival or spells[0].end)
        if len(spells) == 1:
            self._case_and_station(rows_a_visit=1)
        else:
            self._class()
        return Columns(self.named, spells, self._unused_moments())

    def _date_of(self, moments: str | None) -> None:
        """If `moments` holds clock times, use the first column of dates for them, whatever its name."""
        if self._moments.kinds.get(moments or "") == "clock":
            own = (key for key in self._free() if not {"birth", "born", "dob", "due"} & set(self._words[key]))
            self._offer("date", next((k for k in own if self._cells[k].str.contains(_DATE).all()), None))

    def _kind_of_event(self) -> str | None:
        """Return the column of event kinds.

        Activities may be named Start and End too, so the best match wins.
        """
        shares = {}
        for key in self._free([key for key in self._keys if key not in self._timely]):
            kinds = kinds_of(self._table.cells[key].head(100_000))
            starts, ends = (int((kinds == kind).sum()) for kind in ("start", "end"))
            # If every row has a start and an end, a few rows that say `started` indicate a status column.
            if min(starts, ends) > (0.2 * max(starts, ends) if self._moments.keys else 0):
                shares[key] = kinds.count() / len(kinds)
        best = max(shares, key=shares.__getitem__, default=None)
        return best if best and (shares[best] > 0.9 or not self._moments.keys) else None

    def _case_and_station(self, rows_a_visit: int) -> None:
        named, cells = self.named, self._cells
        others = [key for key in self._keys if key not in self._moments.keys]
        labels = [key for key in others if key not in self._timely or cells[key].str.contains(r"^\d+$").all()]
        case = named.get("case") or by_values.case_column(
            cells, self._free(labels), named.get("station"), rows_a_visit
        )
        if case:
            texts = [key for key in self._telling(others) if key not in self._timely and key != case]
            self._offer("station", by_values.station_column(cells, texts, case, rows_a_visit))
        if "station" in named or "kind" in named:
            self._offer("case", case)
        self._class()

    def _class(self) -> None:
        # Our own logs number the jobs of each class from 1, so there one number has several classes.
        few = [key for key in self._keys if self._cells[key].n_unique() <= by_values.MOST_CLASSES]
        self._by_name("group", _NAMES["group"][:1], few)
        case = self.named.get("case") if {"station", "kind"} & self.named.keys() else None
        found = by_values.class_columns(self._cells, self._telling(self._keys), case)
        self._by_name("group", _NAMES["group"], found)
        # A class that changes nothing is left out of the study, so a wrong guess here does no harm.
        self._offer("group", next((key for key in found if key not in self._timely), None))

    def _unused_moments(self) -> list[str]:
        used = [*self.named.values(), *self._in_spells]
        return [
            k
            for k in self._free(self._moments.keys)
            if k in self._when and not any(self._moments.same(k, o) for o in used)
        ]

    def _visit_times(self) -> list[Spell]:
        named, words = self.named, self._words
        not_gaps = [key for key in self._when if not any("inter" in word for word in words[key])]
        self._by_name("arrival", [f".*({_ARRIVAL}).*"], not_gaps)
        spells = (
            [] if "duration" in named else _spells({key: words[key] for key in self._free(self._when)}, named)
        )
        by_order = [] if spells or "duration" in named else self._spell_by_order()
        is_whole = by_order and (by_order[0].arrival or "arrival" in named)  # then no length is needed
        if not (spells := spells or (by_order if is_whole else self._spell_by_lengths() or by_order)):
            listed = ", ".join(repr(self._table.column(key)) for key in self._keys[:30])
            raise NoVisitsError(
                f"{self._table.file}: cannot tell when each service starts and ends; name two of its columns "
                f"with --start and --end, or name --arrival, --wait and --duration. For counts by interval, "
                f"give --option rate=COLUMN, and choose one queue with --where. It has {listed}."
            )
        spells[0].wait = spells[0].wait or named.get("wait")
        self._in_spells = {
            key for spell in spells for role, key in vars(spell).items() if key and role != "name"
        }
        self._by_name("departure", _NAMES["departure"], self._when)
        first = spells[0]
        first.arrival = named.get("arrival") or first.arrival
        spells[-1].left = spells[-1].left or named.get("departure")
        if (
            first.start
            and first.end
            and not (first.arrival or first.wait)
            and len(unused := self._unused_moments()) == 1
        ):
            # Of three times that are always in order, the first is the arrival, whatever they are called.
            order = self._moments.in_order([unused[0], first.start, first.end])
            if order and order[2] == first.end and (order[1] == first.start or "start" not in named):
                first.arrival, first.start = order[:2]
                self._in_spells.update(order)
        return spells

    def _spell_by_lengths(self) -> list[Spell]:
        """Return the visit of a log that has lengths of time in place of some of its moments."""
        named, before = self.named, dict(self.named)
        lengths = [key for key in self._timely if self._moments.kinds.get(key) != "timestamp"]
        lengths = [key for key in lengths if not (_BEGINS - {"in"} | _ENDS) & set(self._words[key])]
        self._by_name("wait", _NAMES["wait"], lengths)
        self._by_name("duration", _NAMES["duration"], lengths)
        if "duration" in named:
            self._by_name("start", [r".*\b(answer|answered|start|started|begin|began)\b.*"], self._when)
            self._by_name(
                "end", [r".*\b(end|ended|finish|finished|completed|hang ?up|disconnect(ed)?)\b.*"], self._when
            )
            if not {"arrival", "start", "end"} & named.keys() or ("wait" in named and "arrival" not in named):
                stamps = [key for key in self._free(self._when) if self._moments.kinds.get(key) != "number"]
                self._offer(
                    "arrival" if "wait" in named else "start", stamps[0] if len(stamps) == 1 else None
                )
            if {"start", "end"} & named.keys() or {"arrival", "wait"} <= named.keys():
                for role in ("hold", "wrap-up") if "talk" in self._words.get(named["duration"], ()) else ():
                    self._by_name(role, _NAMES[role], lengths)
                given = {role: named.get(role) for role in ("start", "end", "arrival", "wait", "duration")}
                return [Spell("service", **given)]
        if "duration" in before:
            raise InputError(
                f"{self._table.file}: a duration needs the moment at which the service starts or ends; name "
                "--start or --end, or both --arrival and --wait"
            )
        named.clear()
        named.update(before)
        return []

    def _spell_by_order(self) -> list[Spell]:
        named = self.named
        keys = [*self._unused_moments(), *(named[role] for role in ("start", "end") if role in named)]
        order = (
            self._moments.in_order(keys) if len(keys) in ((2,) if "arrival" in named else (2, 3)) else None
        )
        if order and named.get("start", order[-2]) == order[-2] and named.get("end", order[-1]) == order[-1]:
            return [Spell("service", order[-2], order[-1], order[0] if len(order) == 3 else None)]
        return []


def _spells(words: dict[str, list[str]], named: dict[str, str]) -> list[Spell]:
    """Return a spell for each pair of columns whose names differ only in "start" and "end".

    A pair that describes a queue belongs to the spell that follows it.
    """
    sides: dict[str, dict[str, str]] = {}
    for key, own in words.items():
        for side, markers in (("start", _BEGINS), ("end", _ENDS)):
            if markers & set(own):
                rest = " ".join(word for word in own if word not in markers | _FILLER)
                sides.setdefault(rest, {}).setdefault(side, key)
    pairs = {name: (pair["start"], pair["end"]) for name, pair in sides.items() if len(pair) == 2}
    queues = {name: pairs.pop(name) for name in list(pairs) if _QUEUES & set(name.split())}
    if {"start", "end"} & named.keys() or not pairs:
        # One service, whose columns may be named unlike each other.
        lone = [pair for name, pair in sides.items() if name not in queues]
        start, end = (
            named.get(side) or next((p[side] for p in lone if side in p), None) for side in ("start", "end")
        )
        departure = next(
            (key for key, own in words.items() if re.fullmatch(_NAMES["departure"][0], " ".join(own))), None
        )
        pairs = {"": (start, closing)} if start and (closing := end or departure) else {}
    spells = [Spell(name or "service", *pair) for name, pair in pairs.items()]
    for joined, left in queues.values() if spells else ():
        following = next(
            (spell for spell in spells if int((spell.start or "c0")[1:]) > int(joined[1:])), spells[-1]
        )
        following.arrival, following.left = joined, left
    return spells
