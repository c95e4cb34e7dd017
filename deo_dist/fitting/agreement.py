"""Compare a study's simulated logs with the real log. The same code measures both."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from deo_dist.fitting.crews import wait_is_logged
from deo_dist.fitting.demand import DAY, clock, coverage, hour_of
from deo_dist.fitting.draft import Draft
from deo_dist.fitting.visits import EventLog, Visits, coincide
from deo_dist.numerics.arrays import Array, Floats

ALL = "(all)"
_SIGMAS = 3.5
# A difference counts if chance does not explain it and it exceeds this share of the log's figure.
_MATERIAL = {
    **dict.fromkeys(("visits", "service", "utilisation"), 0.05),
    **dict.fromkeys(("stay", "stay_50", "stay_90", "service_90"), 0.1),
    **dict.fromkeys(("wait", "wait_90", "waited", "abandoned"), 0.2),
    "level": 0.0,
}
_WORDS = {
    "visits": "the count",
    "service": "the mean service",
    "service_90": "the 90th percentile of the service",
    "utilisation": "utilisation",
    "wait": "the mean wait",
    "wait_90": "the 90th percentile of the wait",
    "waited": "the share that waits",
    "level": "the service level",
    "abandoned": "the share that leaves unserved",
    "stay": "the mean time in the system",
    "stay_50": "the median time in the system",
    "stay_90": "the 90th percentile of the time in the system",
}
_SKEWED = ("wait", "wait_90", "stay", "stay_90")
Row = dict[str, Any]
_Figures = dict[tuple[str, str], Floats]
"""The figures by station and measure: the overall value, followed for some by each hour of the day."""


def _percentile(values: Floats, percent: float) -> Floats:
    return np.array([np.percentile(values, percent) if len(values) else np.nan])


def prompt_time(draft: Draft, station: int) -> float:
    """Return the wait for the service level: 20 seconds for calls, or else a tenth of the mean service."""
    seen, hour = draft.services[station].seen, draft.log.hour
    mean = 0.0 if seen is None else float(seen.mean())
    return hour / 180 if hour and hour / 60 <= mean <= hour / 4 else float(f"{mean / 10:.1g}")


def _figures(log: EventLog, draft: Draft, real: EventLog, with_waits: set[int]) -> _Figures:
    """Return the figures of `log`, with counts scaled to the length of the `real` log."""
    visits = log.visits
    scale = (real.length or 1.0) / (log.length or 1.0)

    def totals(moments: Floats, values: Array) -> Floats:
        by_hour = np.bincount(hour_of(log, moments, DAY), values, DAY) if log.hour else np.empty(0)
        return np.append(values.sum(), by_hour)

    def means(moments: Floats, values: Array) -> Floats:
        counts = totals(moments, np.ones(len(moments)))
        return np.asarray(totals(moments, values) / np.where(counts > 0, counts, np.nan))

    finished = np.isfinite(visits.stays)
    stays = visits.stays[finished]
    found: _Figures = {
        (ALL, "visits"): totals(visits.came, np.ones(len(finished))) * scale,
        (ALL, "stay"): means(visits.came[finished], stays),
        (ALL, "stay_50"): _percentile(stays, 50),
        (ALL, "stay_90"): _percentile(stays, 90),
    }
    for station, service in draft.services.items():
        here, crews = log.at(station), draft.crews_at(station)
        served = here.where(here.served)
        waits, times = served.start - served.arrival, log.work(served)
        # Where a wait is not logged, it shows as a start just as another service ends.
        short = max(log.tick, 0.05 * float(service.seen.mean())) if service.seen is not None else 0
        team = log.at(*{each for crew in crews for each in crew.stations})
        waited = np.where(
            wait_is_logged(log, served, draft.hidden), waits > short, coincide(served.start, team.end)
        )
        levels = sum(np.resize(crew.staffing.levels, draft.cycle or DAY) for crew in crews) + np.zeros(1)
        on_duty = np.array([levels.mean() * (visits.end.max() - log.span[0])])
        if log.hour:
            by_hour = (levels * coverage(log, len(levels)) * log.hour).reshape(-1, DAY).sum(axis=0)
            on_duty = np.append(by_hour.sum(), by_hour)
        if batch := crews[0].batch:
            on_duty = on_duty * batch.value["most"]
        own = {
            "visits": totals(here.arrival, np.ones(len(here))) * scale,
            "wait": means(served.arrival, waits),
            "service": means(served.arrival, times),
            "utilisation": _busy(log, served) / np.where(on_duty > 0, on_duty, np.nan),
            "abandoned": means(here.arrival, ~here.served),
            "waited": means(served.arrival, waited)[:1],
            "wait_90": _percentile(waits, 90),
            "service_90": _percentile(times, 90),
        }
        if station in with_waits:
            prompt = waits <= prompt_time(draft, station) * (1 + 1e-9)
            own["level"] = np.array([prompt.sum() / max(len(here), 1)])
        if log.stations[station] in log.pauses:  # paused hours do not count as work
            own["utilisation"] = np.array([times.sum() / (on_duty[0] or np.nan)])
        found |= {(log.stations[station], measure): values for measure, values in own.items()}
    return found


def _busy(log: EventLog, served: Visits) -> Floats:
    """Return the total time worked, followed by that in each hour of the day."""
    if not log.hour:
        return np.array([(served.end - served.start).sum()])
    by_hour = np.zeros(DAY)
    for sign, moments in ((1, served.end), (-1, served.start)):  # from time 0 to the end, less to the start
        days, clocks = np.divmod(moments / log.hour, DAY)
        hours = clocks.astype(np.int64)
        later = len(hours) - np.cumsum(np.bincount(hours, minlength=DAY))
        by_hour += sign * (days.sum() + later + np.bincount(hours, clocks - hours, DAY))
    return np.append(by_hour.sum(), by_hour) * log.hour


def compare(
    draft: Draft, log: EventLog, simulated: Iterable[EventLog], fitted_to: int | None = None
) -> tuple[list[Row], list[Row]]:
    """Return the comparison rows for the whole log, and those for each hour of the day.

    If the draft was fitted to a different set of `fitted_to` cases, their sampling error is added to the
    log's.
    """
    logged = wait_is_logged(log, log.visits, draft.hidden)
    with_waits = {k for k in draft.services if logged[log.visits.station == k].sum() > 0.9 * len(log.at(k))}
    real, runs, sizes = _figures(log, draft, log, with_waits), [], []
    for each in simulated:
        runs.append(_figures(each, draft, log, with_waits))
        sizes.append(each.span[1] - each.span[0])
    if len(runs) < 2:
        return [], []
    # The variance of a figure falls as 1 / length.
    share = min(float(np.mean(sizes)) / (log.span[1] - log.span[0] or 1.0), 1.0)
    sigmas = _SIGMAS * math.sqrt(share * (1 + len(log.visits.came) / (fitted_to or math.inf)) + 1 / len(runs))
    whole, hourly = [], []
    for (station, measure), values in real.items():
        figures = np.array([each[station, measure] for each in runs])
        known: Any = np.ma.MaskedArray(figures, ~np.isfinite(figures))  # type: ignore[no-untyped-call]
        means, spreads = known.mean(axis=0).filled(np.nan), known.std(axis=0, ddof=1).filled(np.inf)
        # Ignore differences that are small compared with the service time (for waits) or with 1 (for shares).
        floor = {"abandoned": 0.01, "waited": 0.05, "level": 0.05, "visits": 0.0, "utilisation": 0.0}.get(
            measure, log.tick
        )
        if measure in ("wait", "wait_90"):
            floor = max(floor, 0.05 * real[station, "service"][0])
        beyond_chance = np.abs(means - values) > sigmas * spreads
        if measure in _SKEWED and (
            ratios := _log_ratios(known[:, 0].compressed() + floor, values[0] + floor)
        ):
            beyond_chance[0] = abs(np.mean(ratios)) > sigmas * np.std(ratios, ddof=1)
        differs = beyond_chance & (
            np.abs(means - values) > np.maximum(_MATERIAL[measure] * np.abs(values), floor)
        )
        if measure == "abandoned" and not (values[0] or means[0]):
            continue
        for k in [0, *(k for k in range(1, len(values)) if real[station, "visits"][k] >= 1)]:
            row = {
                "station": station,
                "measure": measure,
                "log": float(values[k]),
                "simulated": float(means[k]),
            }
            row |= {"spread": float(spreads[k]) * math.sqrt(share), "agrees": not differs[k]}
            if measure == "level":
                row["within"] = f"{prompt_time(draft, log.stations.index(station)):.3g} {log.unit}"
            if k:
                hourly.append({"hour": clock(k - 1, DAY)} | row)
            else:
                whole.append(row)
    return whole, hourly


def _log_ratios(simulated: Floats, logged: float) -> list[float]:
    """Return log(simulated / logged). Long waits are too skewed to be compared by differences."""
    if len(simulated) < 2 or not min(logged, simulated.min()) > 0:
        return []
    return list(np.log(simulated / logged))


def _importance(row: Row) -> tuple[int, float]:
    """Return a sort key that puts causes first: demand and work, then overall results, then other figures."""
    is_cause = row["measure"] in ("visits", "service")
    error = abs(row["simulated"] - row["log"]) / (max(abs(row["log"]), abs(row["simulated"])) or 1)
    return 0 if is_cause else 1 if row["measure"] in ("stay", "level", "abandoned") else 2, -error


def disagreements(whole: list[Row], hourly: list[Row]) -> list[str]:
    """Describe each disagreement between the study and the log, with the most important first."""

    def subject(row: Row) -> str:
        within = f" (the share served within {row['within']})" if "within" in row else ""
        return _WORDS[row["measure"]] + within + ("" if row["station"] == ALL else f" at {row['station']}")

    found = [
        f"{subject(row)} is {row['simulated']:.4g}, where the log has {row['log']:.4g}"
        for row in sorted(whole, key=_importance)
        if not row["agrees"]
    ]
    for row in (row for row in whole if row["agrees"]):
        alike = [
            each for each in hourly if (each["station"], each["measure"]) == (row["station"], row["measure"])
        ]
        # One or two of 24 hours are likely to differ by chance.
        if len(hours := [each["hour"] for each in alike if not each["agrees"]]) > max(2, len(alike) // 5):
            found.append(f"{subject(row)} is right overall, but not at {', '.join(hours)}")
    return found
