"""Converting values that earlier formats stored as text, or under another name, to today's form."""

from dataclasses import replace
from typing import Any, TypeVar

from deo_dist.models.notes import (
    Broken,
    CannotFinish,
    Inconclusive,
    LeftOut,
    MayDeadlock,
    Reconstruction,
    Unstable,
    cannot_finish,
    with_kinds,
)
from deo_dist.runs.result import Record

AnyRecord = TypeVar("AnyRecord", bound=Record)
_PHRASES = {"unstable": Unstable, "is a reconstruction": Reconstruction, "Methods are left out": LeftOut}
_OPENINGS = {
    "This design ends in a deadlock": CannotFinish,
    "This design meets no target": CannotFinish,
    "On fresh replicates this design deadlocks": CannotFinish,
    "The design breaks": Broken,
    "The design costs more than the budget": Broken,
    "A deadlock cannot be ruled out": MayDeadlock,
    "This sample is too short to decide": Inconclusive,
    "The design is at the edge": Inconclusive,
    "The time limit left no": Inconclusive,
}
"""How formats 1 and 2 began the notes that had no kind then."""
_ALWAYS_FINITE = ("lost_share", "abandoned_share", "mean_present")
"""A network reports these metrics as infinite only for a run that cannot finish."""


def notes_of(stored: dict[str, Any]) -> list[str]:
    """Return the notes of a result.json or a validation.json of any format."""
    notes = with_kinds(stored.get("notes", []), stored.get("note_kinds", []))
    if stored.get("format") not in (1, 2):
        return notes
    if stored["format"] == 1:
        notes = [next((kind(n) for phrase, kind in _PHRASES.items() if phrase in n), n) for n in notes]
    notes = with_former_kinds(notes)
    if not cannot_finish(notes) and _has_unfinished_run(stored.get("metrics") or {}):
        notes.append(CannotFinish.seen("in at least one replicate"))
    return notes


def with_former_kinds(notes: list[str]) -> list[str]:
    """Return the notes with today's class for each one that formats 1 and 2 stored without a kind."""
    return [next((kind(n) for start, kind in _OPENINGS.items() if n.startswith(start)), n) for n in notes]


def record_of(kind: type[AnyRecord], stored: dict[str, Any]) -> AnyRecord:
    """Return a stored result of any format, with today's kinds of note."""
    return replace(kind.from_dict(stored), notes=notes_of(stored))


def _has_unfinished_run(metrics: dict[str, Any] | list[dict[str, Any]]) -> bool:
    """Return whether stored metrics show a deadlock or an overflow, for which there was not always a note."""
    means = metrics if isinstance(metrics, dict) else {row.get("metric"): row.get("mean") for row in metrics}
    return all(means.get(name, 0) is None for name in _ALWAYS_FINITE)


def with_limit(row: dict[str, Any]) -> dict[str, Any]:
    """Return a row of a validation's `constraints`, of any format, with `metric`, `side` and `limit`."""
    if "limit" in row:
        return row
    metric, sign, limit = row["constraint"].rsplit(" ", 2)
    return row | {"metric": metric, "side": "min" if sign == ">=" else "max", "limit": float(limit)}


def path_cuts_in(record: dict[str, Any]) -> int:
    """Return the number of path cuts in a journal record. The first release listed each as a design."""
    return len(record["designs"]) if "path_cuts" in record else int(record.get("path_cuts_made", 0))
