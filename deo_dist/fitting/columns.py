"""Recognising the columns of an event log.

A log has a row for each event, with its kind; or a row for each visit, with a start and an end; or a row for
each case, with a start and an end for each station, as in `Pick start`, `Pick end`, `Pack start`, `Pack end`.
"""

import re
from dataclasses import dataclass, field

import polars as pl

from deo_dist.data import roles
from deo_dist.data.settings import Column
from deo_dist.data.table import Table
from deo_dist.errors import InputError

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
# For each role, patterns from the surest. They must match a whole name, as lower-case words.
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
    "resource": [r"(org )?(resource|server|agent|operator|worker|employee|doctor|nurse|staff)( ?id| name)?"],
    "date": [r"date|day|datum"],
    "outcome": [r"outcome|result|disposition|status"],
    "group": [r"(customer )?class"],
    "departure": [r"(departure|departed|left|abandoned|exit)( time| date| at)?"],
    "time": [r"(event )?(time ?)?timestamp|ts|(event |date ?)?time|t|when"],
}


@dataclass
class Spell:
    """The keys of the columns for one visit in a row."""

    name: str
    start: str
    end: str
    arrival: str | None = None
    left: str | None = None
    """When a case that was not served stopped waiting."""


@dataclass
class Columns:
    named: dict[str, str]
    """Each role's key in the table."""
    spells: list[Spell] = field(default_factory=list)
    """None if there is a row for each event."""


def kinds_of(cells: pl.Series) -> pl.Series:
    meanings = {word: kind for kind, words in KINDS.items() for word in words.split()}
    return cells.str.to_lowercase().replace_strict(meanings, default=None, return_dtype=pl.String)


def recognise(table: Table, given: dict[str, Column | None]) -> Columns:
    """`given` has what the user named: any of case, station, arrival, start, end and resource."""
    named = {role: table.find(column) for role, column in given.items() if column}
    keys = [key for key in table.cells.columns[: table.width] if table.cells[key].count()]
    words = {key: roles.words(table.names[int(key[1:])]) if table.names else [] for key in keys}
    timely = {key for key in keys if not roles.is_text(table.cells[key])}

    def take(role: str, patterns: list[str], among: set[str] | None = None) -> None:
        free = [key for key in keys if key not in named.values() and (among is None or key in among)]
        matching = (
            key for pattern in patterns for key in free if re.fullmatch(pattern, " ".join(words[key]))
        )
        if role not in named and (key := next(matching, None)):
            named[role] = key

    if not {"start", "end"} & named.keys():
        for key in (key for key in keys if key not in timely and key not in named.values()):
            if {"start", "end"} <= set(kinds_of(table.cells[key].head(100_000).unique())):
                named.setdefault("kind", key)
    for role in ("case", "station", "resource", "date", "group"):
        take(role, _NAMES[role])
    if "kind" in named:
        take("time", _NAMES["time"], timely)
        if len(left := timely - set(named.values())) == 1:
            named.setdefault("time", left.pop())
        if missing := [role for role in ("case", "time") if role not in named]:
            advice = "name it with --case" if missing[0] == "case" else "call it `timestamp`"
            raise InputError(
                f"{table.file} has a row for each event, but no column for the {missing[0]}; {advice}"
            )
        return Columns(named)

    take("outcome", _NAMES["outcome"], set(keys) - timely)
    take(
        "arrival", [f".*({_ARRIVAL}).*"], {key for key in timely if not any("inter" in w for w in words[key])}
    )
    spells = _spells({key: words[key] for key in keys if key in timely - set(named.values())}, named)
    if not spells:
        listed = ", ".join(repr(table.column(key)) for key in keys[:30])
        raise InputError(
            f"{table.file}: cannot tell when each service starts and ends; name two of its columns with "
            f"--start and --end. It has {listed}. Without both, a log cannot tell waiting from service."
        )
    used = {key for spell in spells for key in vars(spell).values()}
    take("departure", _NAMES["departure"], timely - used)
    spells[0].arrival = named.get("arrival") or spells[0].arrival
    spells[-1].left = spells[-1].left or named.get("departure")
    return Columns(named, spells)


def _spells(words: dict[str, list[str]], named: dict[str, str]) -> list[Spell]:
    """Pairs of columns whose names differ only in start and end. A queue's pair belongs to the next one."""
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
        following = next((spell for spell in spells if int(spell.start[1:]) > int(joined[1:])), spells[-1])
        following.arrival, following.left = joined, left
    return spells
