"""A line as a MILP in which the servers and buffers are columns too (Alfieri and Matta)."""

import numpy as np

from deo_dist.models.decisions import Decision
from deo_dist.models.line.history import History
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Program


def add_line(
    program: Program, x: Ints, decisions: tuple[Decision, ...], names: list[str], slow: History, fast: History
) -> tuple[Ints, Ints]:
    """Add the events of a line, valid for any design. The largest and smallest designs bound their times."""
    stages, jobs = slow.starts.shape
    earliest = np.concatenate([fast.starts, fast.departures]).ravel()
    latest = np.concatenate([slow.starts, slow.departures]).ravel()
    columns = program.columns(earliest.size, earliest, latest, unit=slow.path.typical_time)
    starts, departures = columns.reshape(2, stages, jobs)
    column_of = dict(zip((decision.name for decision in decisions), x, strict=True))

    def slack(later: Ints, earlier: Ints, gap: Floats | float = 0.0) -> Floats:
        widest: Floats = latest[earlier - columns[0]] + gap - earliest[later - columns[0]]
        return np.maximum(widest, 0.0) + 1e-6 * slow.path.typical_time

    def lagged(later: Ints, earlier: Ints, least: int, most: int, adding: list[str]) -> None:
        """Require later[i] >= earlier[i - lag], where lag is `least` plus what the named decisions add."""
        least, most = min(least, jobs), min(most, jobs)
        beyond = program.columns(most - least, 0, 1, whole=True)
        program.rows([(beyond[:-1], 1), (beyond[1:], -1)], low=0)
        chosen = [decision for decision in decisions if decision.name in adding]
        weights = [1] * len(chosen) + [-1] * len(beyond)
        program.row([*(column_of[d.name] for d in chosen), *beyond], weights, low=sum(d.low for d in chosen))
        program.rows([(later[most:], 1), (earlier[: jobs - most], -1)], low=0)
        for lag, flag in enumerate(beyond, least):
            pair = later[lag:], earlier[: jobs - lag]
            program.rows([(pair[0], 1), (pair[1], -1), (flag, slack(*pair))], low=0)

    for j, name in enumerate(names):
        times, most = slow.path.row(j + 1), fast.layout.servers[j]
        lagged(starts[j], departures[j], slow.layout.servers[j], most, [f"{name}.servers"])
        if most == 1:
            program.rows([(departures[j], 1), (starts[j], -1)], low=times)
        else:  # which start each departure belongs to is a decision too
            k, i = np.nonzero(np.tri(jobs, k=most - 1))
            matched, big = (
                program.columns(len(k), 0, 1, whole=True),
                slack(departures[j, k], starts[j, i], times[i]),
            )
            program.rows([(departures[j, k], 1), (starts[j, i], -1), (matched, -big)], low=times[i] - big)
            program.rows([(departures[j, 1:], 1), (departures[j, :-1], -1)], low=0)
            for job in range(jobs):
                program.row(matched[k == job], 1, 1, 1)
                program.row(matched[i == job], 1, 1, 1)
        if j + 1 < stages:
            program.rows([(starts[j + 1], 1), (departures[j], -1)], low=0)
            room = [run.layout.places[j] + run.layout.servers[j + 1] for run in (slow, fast)]
            adding = [f"{name}.buffer_after", f"{names[j + 1]}.servers"]
            lagged(
                starts[j] if slow.layout.before else departures[j],
                departures[j + 1],
                room[0],
                room[1],
                adding,
            )
    return starts, departures
