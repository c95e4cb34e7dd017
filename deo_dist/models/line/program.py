"""One run of a line as a linear program, whose least solution is the simulation (Chan and Schruben)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deo_dist.models.capabilities import WrittenRun
from deo_dist.models.line.history import History, Layout
from deo_dist.models.line.sample import Path
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Program


@dataclass(frozen=True)
class EventColumns:
    """The event columns as [stage, count], and each stage's rows for the two kinds of arc."""

    starts: Ints
    departures: Ints
    server_rows: list[Ints]
    blocking_rows: list[Ints]


def add_events(
    program: Program,
    path: Path,
    layout: Layout,
    sources: Ints | None = None,
    reductions: Sequence[tuple[int, int, Floats]] = (),
) -> EventColumns:
    """Add the events and their precedences.

    With parallel servers jobs overtake, and the program is linear only once `sources` fixes which start
    each departure belongs to. A reduction is a stage, a column, and what a unit of it saves each job.
    """
    jobs, stages = path.jobs, len(layout.servers)
    starts, departures = (
        np.array(
            [
                program.columns(jobs, unit=path.typical_time, name=f"{event}.s{j + 1}", first=1)
                for j in range(stages)
            ]
        )
        for event in ("start", "depart")
    )
    program.set_bounds(starts[0], path.row(0), np.inf)
    events = EventColumns(starts, departures, [], [])

    def after(later: Ints, earlier: Ints, lag: int, name: str) -> Ints:
        return program.rows([(later[lag:], 1), (earlier[: max(jobs - lag, 0)], -1)], low=0, name=name)

    for j in range(stages):
        order = np.arange(jobs) if sources is None else sources[j]
        saved = [(column, savings) for stage, column, savings in reductions if stage == j]
        program.rows(
            [(departures[j], 1), (starts[j, order], -1), *saved],
            path.row(j + 1)[order],
            name=f"service.s{j + 1}",
        )
        events.server_rows.append(after(starts[j], departures[j], layout.servers[j], f"server.s{j + 1}"))
        if j + 1 < stages:
            after(starts[j + 1], departures[j], 0, f"handover.s{j + 1}")
            held_up = starts[j] if layout.before else departures[j]
            events.blocking_rows.append(
                after(held_up, departures[j + 1], layout.places[j] + layout.servers[j + 1], f"room.s{j + 1}")
            )
    return events


def add_history(program: Program, history: History) -> WrittenRun:
    events = add_events(program, history.path, history.layout, history.sources)
    times = np.append(events.starts, events.departures)
    run = WrittenRun(
        times,
        np.append(history.starts, history.departures),
        {"minimised": 1},
        times[:0],
        history.path.typical_time,
    )
    if history.layout.servers.max() > 1:
        run.notes.append(
            "With parallel servers, the order in which jobs finish is taken from the simulation."
        )
    return run
