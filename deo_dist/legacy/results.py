"""Converting values that format 1 stored as text, or under another name, to today's form."""

from typing import Any

from deo_dist.models.notes import LeftOut, Reconstruction, Unstable, with_kinds

_PHRASES = {"unstable": Unstable, "is a reconstruction": Reconstruction, "Methods are left out": LeftOut}


def notes_of(stored: dict[str, Any]) -> list[str]:
    """Return the notes of a result.json of any format."""
    texts: list[str] = stored.get("notes", [])
    if stored.get("format") != 1:
        return with_kinds(texts, stored.get("note_kinds", []))
    return [next((kind(text) for phrase, kind in _PHRASES.items() if phrase in text), text) for text in texts]


def with_limit(row: dict[str, Any]) -> dict[str, Any]:
    """Return a row of a validation's `constraints`, of any format, with `metric`, `side` and `limit`."""
    if "limit" in row:
        return row
    metric, sign, limit = row["constraint"].rsplit(" ", 2)
    return row | {"metric": metric, "side": "min" if sign == ">=" else "max", "limit": float(limit)}


def path_cuts_in(record: dict[str, Any]) -> int:
    """Return the number of path cuts in a journal record. The first release listed each as a design."""
    return len(record["designs"]) if "path_cuts" in record else int(record.get("path_cuts_made", 0))
