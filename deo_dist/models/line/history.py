"""Every event time of one simulation, and the table by stage that users read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.models.line import trace
from deo_dist.models.line.sample import Path
from deo_dist.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Layout:
    """The servers at each stage and the places after it. As many places as jobs means no limit."""

    servers: Ints
    places: Ints
    before: bool

    def delays(self, jobs: int) -> Ints:
        """Return the delays for `kernel.sweep`. A delay is negative where that recursion does not apply."""
        delays = self.places + 1 - self.before * (self.servers - 1)
        return np.where(self.places >= jobs, 0, np.where(delays > 0, delays, -1))


@dataclass(frozen=True)
class History:
    """All event times of a run, as [stage, count]. Starts and departures are each sorted by time."""

    path: Path
    layout: Layout
    starts: Floats
    departures: Floats
    sources: Ints
    """The start that each departure belongs to."""

    def exits(self) -> Floats:
        """Return the time at which each job leaves the line, in order of arrival."""
        order = np.arange(self.path.jobs)
        for sources in self.sources:
            order = order[sources]
        left = np.empty(self.path.jobs)
        left[order] = self.departures[-1]
        return left

    def by_stage(self, warmup: int, saturated: bool) -> list[dict[str, Any]]:
        """Return each stage's row, with its utilisation and its mean waiting and blocking time per job."""
        rows = []
        for j, servers in enumerate(self.layout.servers):
            starts, departures, work = self.starts[j], self.departures[j], self.path.row(j + 1)
            reached = self.departures[j - 1] if j else self.path.row(0)
            if self.layout.before:
                free = np.concatenate([np.zeros(servers), departures])[: len(starts)]
                blocking = starts - np.maximum(reached, free)
            else:
                blocking = departures - (starts + work)[self.sources[j]]
            span = departures[-1] - departures[warmup - 1] if warmup else self.departures[-1, -1]
            rows.append(
                {
                    "servers": int(servers),
                    "buffer_after": int(self.layout.places[j]) if self.layout.places[j] < len(work) else None,
                    "utilisation": float(work[warmup:].sum() / (servers * span)) if span else 0.0,
                    "waiting": 0.0 if saturated and not j else float((starts - reached)[warmup:].mean()),
                    "blocking": float(blocking[warmup:].mean()),
                }
            )
        return rows


def history(path: Path, layout: Layout) -> History:
    jobs, stages = path.jobs, len(layout.servers)
    delays = layout.delays(jobs)
    if delays.min() < 0:
        services = np.array([path.row(j + 1) for j in range(stages)])
        return History(
            path, layout, *trace.in_time_order(path.row(0), services, layout.servers, layout.places)
        )

    lags = np.concatenate([[0], np.cumsum(layout.servers - 1)])
    shape = (jobs + lags[-1], stages)
    triggers, starts, departures = np.empty(shape, np.int32), np.empty(shape), np.empty(shape)
    trace.forward(
        path.times, path.first, jobs, layout.servers, delays, layout.before, triggers, starts, departures
    )
    starts = np.array([starts[lags[j] : lags[j] + jobs, j] for j in range(stages)])
    departures = np.array([departures[lags[j + 1] : lags[j + 1] + jobs, j] for j in range(stages)])
    sources = np.empty((stages, jobs), np.int64)
    for j in range(stages):
        ages = triggers[lags[j + 1] : lags[j + 1] + jobs, j] >> trace.AGE
        sources[j] = np.arange(jobs) + layout.servers[j] - 1 - ages
    return History(path, layout, starts, departures, sources)
