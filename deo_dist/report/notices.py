"""Sorting a run's notes into a few warnings and the remaining details."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from deo_dist.models.notes import (
    EXHAUSTED,
    BadFit,
    Broken,
    CannotFinish,
    CheaperMayDo,
    Detail,
    FreshError,
    Inconclusive,
    LeftOut,
    Note,
    Outdated,
    Overtime,
    PartOfCycle,
    Reconstruction,
    StartUp,
    Unproven,
    Unstable,
    WithinFitError,
)
from deo_dist.report.units import Units
from deo_dist.words import counted

MOST_WARNINGS = 3
SERIOUS = (
    Outdated,
    BadFit,
    CannotFinish,
    Broken,
    FreshError,
    PartOfCycle,
    Unstable,
    StartUp,
    Overtime,
    WithinFitError,
)
"""The notes that can make an answer wrong, the most important first."""
_ORDER = (*SERIOUS, Inconclusive, CheaperMayDo, str)
_BACKGROUND = (Detail, Unproven, Reconstruction, LeftOut)


class Notices(NamedTuple):
    warnings: list[str]
    details: list[str]


def _kind(note: str) -> str:
    """Return the note's class, or else its wording without numbers and without the names of metrics."""
    return note.kind if isinstance(note, Note) else re.sub(r"\S*(\d|\w[._]\w)\S*", "", note)


def notices(notes: Iterable[str], units: Units) -> Notices:
    """Choose the warnings: one for each kind of note, in order of importance. Nothing is dropped."""
    notes, kinds = list(dict.fromkeys(notes)), dict[str, list[str]]()
    for note in notes:
        if not isinstance(note, _BACKGROUND) and note != EXHAUSTED:
            kinds.setdefault(_kind(note), []).append(note)
    ranked = sorted(
        kinds.values(), key=lambda alike: [isinstance(alike[0], each) for each in _ORDER].index(True)
    )
    warnings, shown = [], set()
    for first, *others in ranked[:MOST_WARNINGS]:
        more = f" The details have {counted(len(others), 'more warning')} like this." * bool(others)
        warnings.append(type(first)(units.in_text(first) + more))
        shown.add(first)
    return Notices(warnings, [units.in_text(note) for note in notes if note not in shown])
