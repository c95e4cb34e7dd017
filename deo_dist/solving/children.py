"""Continuing a run from its folder, be it a solve or a child of a frontier, benchmark or `--confidence`."""

import math
from dataclasses import dataclass
from typing import Any

from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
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


def spent_in(folder: RunFolder) -> Amount:
    return spent(folder.journal.read(), folder.progress.read())


def total_limits(settings: Settings, folder: RunFolder) -> Amount:
    """Return the limits on all the work in the folder: the first ones, unless a resume has raised them."""
    raised = folder.info.get("raised_limits")
    return Amount(*(math.inf if limit is None else limit for limit in raised)) if raised else settings.limits


def allow(settings: Settings, folder: RunFolder, more: Amount | None) -> bool:
    """Give a run `more` work, or its first limits again if it has used them up. Returns whether it did."""
    stored, used = folder.result(), spent_in(folder)
    if stored and not stored.get("stopped"):
        return False
    if not (more or is_over(stored) or (stored and (total_limits(settings, folder) - used).exhausted)):
        return False
    folder.raise_limits(used + (more or settings.limits))
    return True
