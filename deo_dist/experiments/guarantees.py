"""Checking a run's claim about the true optimum, for problems whose optimum is known."""

import math
from typing import Any

from deo_dist.experiments.statistics import BROKEN, HELD, UNDECIDED, Row, sign
from deo_dist.solving.trial import MISSES


def guarantee(result: dict[str, Any], run: Row) -> Row:
    """Return the run's stated confidence, and whether its claim held.

    The claim is that the design meets its limits, and that its true value is within a gap of the optimum.
    """
    stated = result.get("confirmation") or result.get("details", {}).get("guarantee")
    if not (stated and result.get("design")):
        return {"confidence": None, "guarantee": None}
    known = run["optimum"] is not None and run["verdict"] is not None
    gap = math.inf if stated.get("gap") is None else stated["gap"]
    return {"confidence": stated["confidence"], "guarantee": _outcome(run, gap) if known else None}


def _outcome(run: Row, gap: float) -> str:
    """Judge the claim. A simulated objective is known only within an interval, so it may be undecided."""
    rounding = 1e-9 * abs(run["optimum"])
    if run["verdict"] == MISSES or run["true_value"] is None:
        return BROKEN
    # A design that costs less than the optimum cannot truly meet its limits.
    if run["true_value_low"] is None:
        return HELD if -rounding <= run["true_value"] - run["optimum"] <= gap + rounding else BROKEN
    least, most = sorted(
        sign(run) * (run[end] - run["optimum"]) for end in ("true_value_low", "true_value_high")
    )
    return HELD if most <= gap + rounding else BROKEN if least > gap + rounding else UNDECIDED
