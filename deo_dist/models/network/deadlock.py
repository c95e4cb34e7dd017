"""Whether a network can deadlock at all, and whether a run has."""

import math
from collections import Counter
from graphlib import CycleError, TopologicalSorter

import numpy as np

from deo_dist.models.network.layout import Layout
from deo_dist.models.network.state import (
    AFTER_WORK,
    BLOCKED,
    CARRIED,
    HOLDING,
    KITTED,
    KITTING,
    MOVING,
    NONE,
    UNUSED,
    VISIT_STATION,
    Run,
)
from deo_dist.study.routes import every_step

Position = tuple[int, int, bool]
"""A job's source, its step, and whether it has yet to join any kit at that step."""


def deadlock_risk(layout: Layout) -> str | None:
    """Describe how jobs could end up waiting for each other for ever, or return None if they cannot."""
    limited = {s.name for s in layout.visited if s.queue is not None and s.servers != "unlimited"}
    try:
        TopologicalSorter(
            {name: sorted(limited & layout.feeders[name]) for name in sorted(limited)}
        ).prepare()
    except CycleError as error:
        loop = ", ".join(error.args[1][1:])
        return f"jobs can block each other in a loop through the limited queues of {loop}"
    if (assembling := [s.name for s in layout.visited if s.assemble]) and (limited or layout.capped):
        return f"parts for {assembling[0]} can take up the room that its other parts need"
    repaired = [s for s in layout.visited if any(failure.repairer for failure in s.failure)]
    repairers = {failure.repairer for station in repaired for failure in station.failure}
    for station in repaired:
        if held := [name for name in station.uses if name in repairers]:
            return f"a broken server of {station.name} holds {held[0]}, which repairs need too"
    for source in layout.network.source:
        taken = [step.take for step in every_step(source.route) if step.take]
        needs_more = len(taken) > 1 or limited or repairers - {None} or any(s.uses for s in layout.visited)
        if taken and needs_more:
            return f"{source.name} can hold {taken[0]} while it waits for room or for another resource"
    return None


def is_stuck(run: Run) -> bool:
    """Whether a finished run has a job that could be served, but never will be.

    A part does not count as stuck if its only way out is through a kit for which too few parts remain.
    """
    clock, closed = run.clock[0], run.sources["gap"] == NONE
    if closed.any():  # a closed loop may never have been let in
        for step in run.steps[run.sources["first_step"][closed]]:
            entries = run.steps["station"][step["first"] : step["first"] + step["options"]]
            if step["action"] == VISIT_STATION and not (
                run.duties[entries].any() or run.stations["queue"][entries].any()
            ):
                return True
    if not (clock["present"] and run.inlets["kit_list"].any()):
        return bool(clock["present"])
    remaining, short = _remaining(run), set[int]()
    while True:
        supply, can_leave = np.zeros(len(run.inlets)), False
        for position, count in remaining.items():
            inlets, leaves = _reach(run, position, short)
            supply[list(inlets)] += count
            can_leave |= leaves
        lacking = run.inlets[(run.inlets["kit_list"] > 0) & (supply < run.inlets["quantity"])]
        if short >= set(lacking["station"].tolist()):
            return can_leave
        short.update(lacking["station"].tolist())


def _remaining(run: Run) -> dict[Position, float]:
    """Return the number of jobs at each position.

    A closed loop that its cap holds back has infinitely many.
    """
    no_jobs = np.isin(run.jobs["phase"], (UNUSED, KITTED, CARRIED, HOLDING, AFTER_WORK))
    clock, jobs = run.clock[0], run.jobs[~no_jobs & (run.jobs["is_clock"] == 0)]
    on_the_way = np.isin(jobs["phase"], (MOVING, BLOCKED))
    steps, unkitted = (
        np.where(on_the_way, jobs["target"], jobs["step"]),
        on_the_way | (jobs["phase"] == KITTING),
    )
    found: dict[Position, float] = dict(
        Counter(zip(jobs["source"].tolist(), steps.tolist(), unkitted.tolist(), strict=True))
    )
    network_full = clock["inside"] >= clock["cap"] and clock["created"] < clock["most_created"]
    for k, source in enumerate(run.sources):
        if source["gap"] == NONE and (source["inside"] >= source["cap"] or network_full):
            found[k, int(source["first_step"]), True] = math.inf
    return found


def _reach(run: Run, position: Position, short: set[int]) -> tuple[set[int], bool]:
    """Return the inlets that a job can reach, and whether it can leave, with no kit at a `short` station."""
    source, leaves = position[0], False
    inlets: set[int] = set()
    waiting, seen = [position[1:]], {position[1:]}
    while waiting:
        step, unkitted = waiting.pop()
        if run.steps["action"][step] != VISIT_STATION or run.steps["options"][step] > 1:
            return inlets, True  # no such route comes to a kit
        index = int(run.steps["station"][step])
        station, inlet = run.stations[index], int(run.inlet_of[index, source])
        if unkitted:
            inlets.add(inlet)
            if index in short or inlet != station["first_inlet"]:
                continue
        following = [int(run.steps["following"][step])]
        if following == [NONE]:
            exits = run.exits[station["first_exit"] : station["end_exit"]]
            following = [each for each in exits["station"].tolist() if each != NONE]
            leaves |= not len(exits) or len(following) < len(exits)
        new = {(each, True) for each in following} - seen
        waiting += new
        seen |= new
    return inlets, leaves
