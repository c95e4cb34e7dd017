"""A line in which each server fails by its own working time.

Which service a repair lengthens then depends on the design. So more servers can make a sample worse, and
nothing is monotone.
"""

from dataclasses import replace

import numpy as np

from deo_dist.models.capabilities import BoxBounding, DesignProgram, Differentiable
from deo_dist.models.line.history import History, Layout, history
from deo_dist.models.line.model import LineModel
from deo_dist.models.line.sample import Path
from deo_dist.numerics.arrays import Floats, Ints, compiled
from deo_dist.study.line import Line
from deo_dist.study.schema import Study


class PerServerLine(LineModel):
    def __init__(self, line: Line, study: Study) -> None:
        super().__init__(line, study)
        self.withheld |= {BoxBounding, DesignProgram, Differentiable}
        self.footprint = replace(self.footprint, lanes=1)

    def warm_up(self) -> None:
        super().warm_up()
        self.history(np.array([decision.low for decision in self.decisions], np.float64), 0)

    def trend(self, metric: str) -> int:
        return 0

    def history(self, design: Floats, replicate: int) -> History:
        layout, stages = self.layout(design), range(len(self.names))
        path = self.path(replicate, layout.servers.sum())
        work = np.array([self.sample.work(j, replicate) for j in stages])
        rows = np.array([path.row(0), *(path.row(j + 1) for j in stages)])
        clocks = self._clocks(layout, work, replicate)
        _add_repairs(rows[0], rows[1:], work, layout.servers, layout.places, layout.before, *clocks)
        block = np.pad(rows, ((0, 0), (path.padding, path.padding)), constant_values=(0, np.inf))
        first = np.arange(len(rows)) * block.shape[1] + path.padding
        return history(Path(block.ravel(), first, path.jobs, path.padding), layout)

    def _clocks(self, layout: Layout, work: Floats, replicate: int) -> tuple[Floats, Floats, Ints]:
        """Return all failures' working times, their repair times, and each server's first index."""
        by_server = []
        for stage, servers in enumerate(layout.servers):
            for server in range(1, servers + 1):
                found = [np.array([[np.inf], [0.0]])]
                for mode in self.sample.modes:
                    if mode.stage == stage and mode.by_server:
                        uptime, repair = (
                            replace(t, name=f"{t.name}.{server}") for t in (mode.uptime, mode.repair)
                        )
                        own = replace(mode, uptime=uptime, repair=repair)
                        found.append(np.array(self.sample.breakdowns(own, work[stage].sum(), replicate)))
                failures = np.concatenate(found, axis=1)
                by_server.append(failures[:, np.argsort(failures[0], kind="stable")])
        moments, repairs = np.ascontiguousarray(np.concatenate(by_server, axis=1))
        return moments, repairs, np.cumsum([0, *(each.shape[1] for each in by_server)])

    def _totals(self, designs: Floats, replicate: int) -> Floats:
        runs = (self.history(design, replicate) for design in designs)
        return np.array([self._sum_up(run.path, run.starts[0], run.departures[-1]) for run in runs])


@compiled
def _add_repairs(
    arrivals: Floats,
    times: Floats,
    work: Floats,
    servers: Ints,
    places: Ints,
    before: bool,
    moments: Floats,
    repairs: Floats,
    upcoming: Ints,
) -> None:
    """Run the line, adding each repair to the service in `times` [stage, start] that it interrupts.

    A job takes the server that has been idle longest. `upcoming` is each server's next failure.
    """
    stages, jobs = times.shape
    first = np.cumsum(servers) - servers
    finish, idle_since, worked = (
        np.full(servers.sum(), np.inf),
        np.zeros(servers.sum()),
        np.zeros(servers.sum()),
    )
    started, left, now = np.zeros(stages, np.int64), np.zeros(stages, np.int64), 0.0
    while left[-1] < jobs:
        moved = False
        for j in range(stages):
            own = slice(first[j], first[j] + servers[j])
            room = left[j + 1] + places[j] + servers[j + 1] if j + 1 < stages else jobs
            server = first[j] + finish[own].argmin()
            if finish[server] <= now and (before or left[j] < room):
                finish[server], idle_since[server], moved = np.inf, now, True
                left[j] += 1
            i = started[j]
            present = i < left[j - 1] if j else i < jobs and arrivals[i] <= now
            if present and i - left[j] < servers[j] and (not before or i < room):
                server = first[j] + idle_since[own].argmin()
                worked[server] += work[j, i]
                while moments[upcoming[server]] < worked[server]:
                    times[j, i] += repairs[upcoming[server]]
                    upcoming[server] += 1
                finish[server], idle_since[server], moved = now + times[j, i], np.inf, True
                started[j] += 1
        if not moved:
            soonest = arrivals[started[0]] if started[0] < jobs and arrivals[started[0]] > now else np.inf
            for moment in finish:
                if now < moment < soonest:
                    soonest = moment
            now = soonest
