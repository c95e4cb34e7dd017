"""Compare one run of the kernel with the plain simulator, on every visit and every metric."""

import math
from collections import defaultdict
from typing import Any

from deo_dist.models.capabilities import Comparison
from deo_dist.models.network.plain.measures import deadlocked, measure
from deo_dist.models.network.plain.simulator import Simulator
from deo_dist.study.schema import Study

_COLUMNS = ("station", "outcome", "arrival", "start", "end", "departure")
_PATIENCE = 5  # the plain simulator gives up after this many times the planned events

Histories = dict[tuple[str, int], list[tuple[Any, ...]]]
"""Each job's visits, by its class and number."""


def compare(
    study: Study,
    log: dict[str, Any],
    metrics: dict[str, float] | None,
    plain: Simulator,
    events: float,
    *,
    by_rank: bool,
) -> Comparison:
    """Compare the kernel's `log` and `metrics` with `plain`. `metrics` is None if the kernel deadlocked."""
    if not plain.run(_PATIENCE * events):
        return Comparison(None, None)
    expected: Histories = defaultdict(list)
    for visit in sorted(plain.visits, key=lambda visit: visit.arrival):
        expected[visit.job.source.name, visit.job.number + 1].append(
            tuple(getattr(visit, c) for c in _COLUMNS)
        )
    found: Histories = defaultdict(list)
    for name, number, *row in zip(*(log[key].tolist() for key in ("class", "job", *_COLUMNS)), strict=True):
        found[name, number].append(tuple(None if value != value else value for value in row))
    difference = _first_job_apart(found, expected)
    if not difference and deadlocked(plain) != (metrics is None):
        difference = f"only the {'kernel' if metrics is None else 'plain simulator'} ends in a deadlock"
    if not difference and metrics is not None:
        measured = measure(plain, study, by_rank=by_rank)
        # Sums over a long run lose digits in proportion to the clock.
        for name, value in metrics.items():
            if not math.isclose(value, measured[name], rel_tol=1e-8, abs_tol=1e-9 + 1e-13 * plain.now):
                difference = (
                    f"{name} is {value:.10g} in the kernel, and {measured[name]:.10g} in the plain simulator"
                )
                break
    return Comparison(len(plain.jobs), difference)


def _first_job_apart(found: Histories, expected: Histories) -> str | None:
    apart = [job for job in found.keys() | expected.keys() if not _alike(found[job], expected[job])]
    if not apart:
        return None
    name, number = job = min(apart, key=lambda job: (min(row[2] for row in found[job] + expected[job]), job))
    return (
        f"job {number} of {name} has the visits {found[job]} in the kernel, "
        f"and {expected[job]} in the plain simulator"
    )


def _alike(left: Any, right: Any) -> bool:
    if left == right:
        return True
    if isinstance(left, list | tuple):
        return len(left) == len(right) and all(map(_alike, left, right))
    return isinstance(left, float) and isinstance(right, float) and math.isclose(left, right, rel_tol=1e-9)
