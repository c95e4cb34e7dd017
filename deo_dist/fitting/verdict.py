"""Whether a fitted study agrees with its log, and the targets that the log suggests."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deo_dist.fitting.agreement import ALL, Row, compare, disagreements
from deo_dist.fitting.contradictions import contradictions, unidentified
from deo_dist.fitting.draft import Draft, draft_of
from deo_dist.fitting.durations import Guess
from deo_dist.fitting.simulated import simulated_logs
from deo_dist.fitting.visits import EventLog
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.study.fitted import AGREES, DISAGREES, TOO_LITTLE
from deo_dist.study.schema import Study
from deo_dist.words import counted

_EARLIER = 2 / 3  # share of the cases to which the second study is fitted
_FEWEST_CASES = 200
_MOST_SPREAD = 0.15  # relative spread of the mean time in the system, among logs of this length
_MARGIN = 0.03  # slack in a target, so that the system as logged meets it on most samples


@dataclass(frozen=True)
class Check:
    disagreements: list[str]
    lacking: list[str]
    """The reasons why the log has too little data for a verdict."""
    by_station: list[Row]
    by_hour: list[Row]
    held_out: list[Row]
    """The same as `by_station`, for the log's later part against a study fitted to its earlier part."""

    @property
    def verdict(self) -> str:
        return DISAGREES if self.disagreements else TOO_LITTLE if self.lacking else AGREES


def relative_spread(by_station: list[Row], metric: str) -> float:
    """Return a metric's standard deviation among logs of this length, relative to its mean. 0 if unknown."""
    rows = {(row["station"], row["measure"]): row for row in by_station}
    if metric in ("mean_system_time", "throughput"):
        key = ALL, "stay" if metric == "mean_system_time" else "visits"
        weights = {key: 1.0} if key in rows else {}
    else:  # the share that leaves unserved; adding the stations' spreads errs on the large side
        weights = {key: rows[key[0], "visits"]["simulated"] for key in rows if key[1] == "abandoned"}
    mean = sum(weight * rows[key]["simulated"] for key, weight in weights.items())
    spread = sum(weight * rows[key]["spread"] for key, weight in weights.items())
    return float(spread / mean) if mean > 0 and np.isfinite(spread) else 0.0


def check(draft: Draft, study_of: Callable[[Draft], Study], pool: Pool, ledger: Ledger) -> Check:
    log, held_out = draft.log, list[Row]()
    whole, hourly = compare(draft, log, simulated_logs(draft, study_of(draft), log, pool, ledger))
    differences, lacking = disagreements(whole, hourly), unidentified(draft)
    if (cases := len(log.visits.came)) < _FEWEST_CASES or not whole:
        lacking.append(
            f"{counted(cases, 'case')} cannot show a mistake in the study; the check needs at least "
            f"{_FEWEST_CASES}"
        )
    elif (cut := _cut(draft)) is None:
        lacking.append("its arrivals follow the clock, and it has no second cycle on which to check them")
    else:
        earlier = draft_of(log.of_cases(log.visits.came < cut), draft.cycle)
        later, fitted_to = log.of_cases(log.visits.came >= cut), len(earlier.log.visits.came)
        runs = simulated_logs(earlier, study_of(earlier), log, pool, ledger)
        parts = (_later_part(run, log, cut) for run in runs)
        held_out, _ = compare(earlier, later, (part for part in parts if len(part.visits)), fitted_to)
        if not differences:
            differences = [f"in the log's later part, {each}" for each in disagreements(held_out, [])]
    if (spread := relative_spread(whole, "mean_system_time")) > _MOST_SPREAD:
        lacking.append(
            f"in logs of this length the mean time in the system varies by {spread:.0%}, which would hide a "
            f"mistake; the check needs about {float(f'{cases * (spread / 0.1) ** 2:.2g}'):,.0f} cases"
        )
    return Check(contradictions(draft) + differences, lacking, whole, hourly, held_out)


def _cut(draft: Draft) -> float | None:
    """Return the start of the log's held-out part, or None if there is none.

    A whole cycle comes before it.
    """
    log = draft.log
    cut = float(np.quantile(log.visits.came, _EARLIER))
    if draft.cycle and log.hour:
        cut = max(cut, log.span[0] + draft.cycle * log.hour)
    return cut if 0.15 < (log.visits.came >= cut).mean() < 0.85 else None


def _later_part(run: EventLog, log: EventLog, cut: float) -> EventLog:
    """Return the part of a run after `cut`, or the whole run if it is shorter than a very long log."""
    is_shorter = run.span[1] - run.span[0] < 0.9 * (log.span[1] - log.span[0])
    return run if is_shorter else run.of_cases(run.visits.came >= cut)


def targets(draft: Draft, metrics: dict[str, float], first_wait: float) -> list[Guess]:
    """Return targets set at the log's own figures.

    `metrics` and the mean `first_wait` come from the study.
    """
    log, visits = draft.log, draft.log.visits

    def limit(metric: str, side: str, logged: float, margin: float, why: str = "") -> Guess:
        value = float(f"{logged * (1 + margin if side == 'max' else 1 - margin):.4g}")
        value = min(value, 1.0) if metric.endswith("share") else value
        return Guess(
            {"metric": metric, side: value},
            f"The limit is {value:g}, which is the log's {logged:.4g}{why} with a margin of {margin:.0%}. "
            f"With the logged servers, the study gives {metrics[metric]:.4g}.",
        )

    if draft.never_starves:
        return [
            limit("throughput", "min", len(visits.came) / (visits.end.max() - log.span[0] or 1), _MARGIN / 3)
        ]
    found = []
    if np.isfinite(visits.stays).any():
        stay, why = float(np.nanmean(visits.stays)), ""
        if not log.has_arrivals:
            stay, why = (
                stay + first_wait,
                f" (of which the study's first wait, {first_wait:.3g}, is not logged)",
            )
        found.append(limit("mean_system_time", "max", stay, _MARGIN, why))
    for metric, left in (("abandoned_share", visits.abandoned), ("lost_share", visits.lost)):
        if metrics.get(metric) and left.any():
            found.append(limit(metric, "max", left.sum() / len(visits.came), _MARGIN))
    return found
