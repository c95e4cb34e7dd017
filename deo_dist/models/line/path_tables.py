"""A lower bound on the makespan of a line of single machines, for a box of running totals of the buffers.

No path through the events is longer than the makespan. A path steps along a machine, on to the next
machine, or back from machine k to an earlier machine j over blocking arcs. Such a *jump* skips a part for
each place in between, and those are total[k] - total[j], where total[j] counts the places before machine j.

Let the jump skip the most that the box allows, high[k] - low[j]. Then the path exists for every design in the
box: it serves high[k] - total[k] more parts before it leaves, and total[j] - low[j] more after it lands. So
its length is a sum of one table for each total.

The longest such path has too few jumps to bound the box well. We therefore credit each jump with the work
that it would gain at an *aim*. The credits only choose the path: the tables are summed from the true times.
"""

from typing import NamedTuple

import numpy as np

from deo_dist.models.capabilities import PathTables
from deo_dist.models.line.lanes import LANES, above, add, aligned, earlier, gather, later, load, spread, store
from deo_dist.models.line.sample import Path
from deo_dist.numerics.arrays import Array, Floats, Ints, compiled

CREDIT = 0.97
"""The share of a typical service with which a path is credited for each part.

With a full credit, a path would jump just to collect it. Stored certificates depend on the paths that this
value selects.
"""
_OWN, _HELD, _PASSED = 0, LANES, 2 * LANES  # the first bit of each kind of trigger


class Jumps(NamedTuple):
    """One box as the kernels see it. Each field has a value for each machine, or [machine, lane]."""

    skips: Ints
    """The parts skipped between the next machine and this one, with both totals at their lowest."""
    widths: Ints
    """The further parts that a jump skips if it starts here."""
    leaving: Floats
    landing: Floats
    """The credits for a jump that starts here, and for one that ends here."""
    passing: Floats
    """The maximum credit for a service in mid-jump, since the part that is served depends on the total."""

    def of(self, boxes: Ints | int) -> "Jumps":
        """Take one box, or one for each lane, from fields that are [box, machine]."""
        return Jumps._make(np.ascontiguousarray(field[boxes].T) for field in self)


@compiled
def choose_paths(times: Floats, first: Ints, jobs: int, jumps: Jumps, before: bool) -> Array:
    """Return the triggers [part, machine] of all lanes. `times` and `first` are as in `kernel.sweep`.

    A trigger says whether a start waited for its own machine, whether a jump lands there, and whether the
    best jump back from there only passes through.
    """
    machines = len(jumps.skips)
    ring = 2
    for count in np.concatenate((jumps.skips.ravel(), jumps.widths.ravel())):
        ring = max(ring, int(count) + 1) if count < jobs else ring
    # A row has each machine's departure, a time that never comes, and the best jump back from each machine.
    # Rows go into the ring twice, so that looking back never wraps.
    never, onward = machines * LANES, (machines + 1) * LANES
    row = onward + never
    rows = aligned(2 * ring * row)
    rows[:] = -np.inf
    arriving, starting = np.full(never, never), np.full(never, never)
    for j in range(machines):
        for lane in range(LANES):
            here = j * LANES + lane
            if j + 1 < machines and jumps.skips[j, lane] < jobs:
                arriving[here] = onward + here + LANES - jumps.skips[j, lane] * row
            if jumps.widths[j, lane] < jobs:
                starting[here] = here - jumps.widths[j, lane] * row
    leaving, landing, passing = jumps.leaving.ravel(), jumps.landing.ravel(), jumps.passing.ravel()
    triggers, turn = np.empty((jobs, machines), np.uint16), 0
    for i in range(jobs):
        now, moment = (ring + turn) * row, spread(times[np.uint64(first[0] + i)])
        for j in range(machines):
            here, time = j * LANES, spread(times[np.uint64(first[np.uint64(j + 1)] + i)])
            free, jump = load(rows, now - row + here), gather(rows, now, arriving, here)
            finish, room = add(later(moment, free), time), add(jump, load(landing, here))
            if before:  # a part is served on each machine that the jump reaches
                room, jump = add(room, time), add(jump, earlier(time, load(passing, here)))
            bits = above(free, moment) << _OWN | above(room, finish) << _HELD
            moment = later(finish, room)
            store(rows, now + here, moment)
            store(rows, turn * row + here, moment)
            fresh = add(gather(rows, now, starting, here), load(leaving, here))
            triggers[np.uint64(i), np.uint64(j)] = bits | above(jump, fresh) << _PASSED
            jump = later(jump, fresh)
            store(rows, now + onward + here, jump)
            store(rows, turn * row + onward + here, jump)
        turn = turn + 1 if turn + 1 < ring else 0
    return triggers


@compiled
def add_up(
    times: Floats,
    first: Ints,
    jumps: Jumps,
    shortest: Floats,
    typical: Floats,
    before: bool,
    triggers: Array,
    lane: int,
) -> tuple[float, Floats, Floats]:
    """Walk one lane's path back, and return its length and two tables.

    The first table has what each machine adds at each value of its total. The second has the work on each
    machine, as [leaving or landing, machine], for one more part on every jump.
    """
    jobs, machines = triggers.shape
    skips, widths = jumps.skips, jumps.widths
    # gains[0, j, q] is for the q-th step down from the high total, and gains[1, j, q] up from the low one.
    gains, tables = np.zeros((2, machines, widths.max() + 1)), np.zeros((machines, widths.max() + 1))
    steady, slopes = np.zeros((2, machines)), np.zeros((2, machines))
    length, i, j = 0.0, jobs - 1, machines - 1
    while j >= 0:
        trigger = triggers[i, j] >> lane
        held = trigger >> _HELD & 1
        if before or not held:
            length += times[first[j + 1] + i]
        if not held:
            own = trigger >> _OWN & 1
            i, j = i - own, j - 1 + own
            continue
        k, part, slowest = j + 1, i - skips[j], max(shortest[j], shortest[j + 1])
        while triggers[part, k] >> lane >> _PASSED & 1:
            for raised in range(widths[k] + 1 if before else 0):
                tables[k, raised] += times[first[k + 1] + part - raised]
            k, part, slowest = k + 1, part - skips[k], max(slowest, shortest[k + 1])
        part -= widths[k]
        for side, end, start, way in ((0, k, part, 1), (1, j, i + 1 - before, -1)):
            # The parts may as well be served on the way, but then only their shortest time is certain.
            if slowest > typical[end] and not before:
                steady[side, end] += slowest
                slopes[side, end] += slowest
            else:
                slopes[side, end] += typical[end]
                for more in range(1, widths[end] + 1):
                    gains[side, end, more] += times[first[end + 1] + start + way * more]
        i, j = part, k

    for machine in range(machines):
        size = widths[machine] + 1
        leaving = gains[0, machine, :size].cumsum() + steady[0, machine] * np.arange(size)
        landing = gains[1, machine, :size].cumsum() + steady[1, machine] * np.arange(size)
        tables[machine, :size] += leaving[::-1] + landing
    return times[first[0] + i] + length, tables, slopes


def path_tables(path: Path, places: Ints, counted: Ints, boxes: Floats, before: bool) -> list[PathTables]:
    """Return the tables for each of `boxes`, which are as in `PathCutting.path_tables`.

    `places` are those of the least design, and counted[j] is how many decisions lie before machine j.
    """
    sample, typical, decisions = (path.times, path.first), path.medians, boxes.shape[2]
    belongs = np.maximum(counted - 1, 0)
    low, high, aim = np.pad(boxes, ((0, 0), (0, 0), (1, 0)))[:, :, counted].swapaxes(0, 1)
    # After its service, a part that a jump gains can be served on the machine next to either end.
    ends = [typical if before else np.maximum(typical, np.roll(path.shortest, way)) for way in (1, -1)]
    every = Jumps(
        (places + 1 + np.diff(low, append=low[:, -1:])).astype(np.int64),
        (high - low).astype(np.int64),
        CREDIT * (high - aim) * ends[0],
        CREDIT * (aim - low) * ends[1],
        np.where(high > low, typical, np.inf),
    )
    found = []
    for start in range(0, len(boxes), LANES):
        group = np.arange(len(boxes))[start : start + LANES]
        triggers = choose_paths(*sample, path.jobs, every.of(np.resize(group, LANES)), before)
        for lane, box in enumerate(group):
            jumps = every.of(box)
            length, by_machine, work = add_up(*sample, jumps, path.shortest, typical, before, triggers, lane)
            widest = int((boxes[box, 1] - boxes[box, 0]).max())
            tables, slopes = np.zeros((decisions, widest + 1)), np.zeros((decisions, 2))
            np.add.at(tables[:, : by_machine.shape[1]], belongs[counted > 0], by_machine[counted > 0])
            np.add.at(slopes, belongs[counted > 0], work.T[counted > 0])
            tables[0] += length + by_machine[counted == 0, 0].sum()
            found.append(PathTables(tables * path.pace_per_time, slopes.T / path.jobs))
    return found
