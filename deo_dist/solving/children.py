"""Whether a stored run needs more work, and what is left of its limits."""

import math
from dataclasses import dataclass
from typing import Any

from deo_dist.models.notes import FreshError
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.storage import write_json
from deo_dist.runtime.budget import Amount, Reason
from deo_dist.solving.history import spent
from deo_dist.solving.settings import Settings


@dataclass(frozen=True)
class Solved:
    result: Result
    folder: RunFolder


def is_over(stored: dict[str, Any] | None) -> bool:
    """Whether a result.json is that of a search which finished or reached a limit."""
    return bool(stored and not stored.get("error") and stored.get("stopped") != Reason.INTERRUPTED)


def is_complete(stored: dict[str, Any] | None) -> bool:
    """Whether the search is over, and its design has also had its fresh replicates."""
    return is_over(stored) and FreshError.kind not in (stored or {}).get("note_kinds", [])


def spent_in(folder: RunFolder) -> Amount:
    return spent(folder.journal.read(), folder.progress.read())


def total_limits(settings: Settings, folder: RunFolder) -> Amount:
    """Return the limits on all the work in the folder: the first ones, unless a resume has raised them."""
    raised = folder.info.get("raised_limits")
    return Amount(*(math.inf if limit is None else limit for limit in raised)) if raised else settings.limits


def allow(folder: RunFolder, more: Amount | None) -> None:
    """Let a run do `more` new work, unless its search has finished."""
    if more and (not is_over(stored := folder.result() or {}) or stored.get("stopped")):
        folder.raise_limits(spent_in(folder) + more)
        if is_over(stored):  # from here on, the folder shows that the run is unfinished
            write_json(folder.path / "result.json", stored | {"stopped": Reason.INTERRUPTED})
