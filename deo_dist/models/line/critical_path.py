"""Simulate a line of single machines with sparse repairs, and find the critical path of its makespan."""

import numpy as np

from deo_dist.numerics.arrays import Array, Floats, Ints, compiled

OWN, HELD = 1, 2  # the start waited for the machine itself; the event waited for the next machine


@compiled
def run(
    arrivals: Floats,
    constants: Floats,
    varying: Floats,
    rows: Ints,
    cells: Ints,
    repairs: Floats,
    places: Ints,
    before: bool,
    triggers: Array,
    idle: Floats | None,
) -> tuple[float, float]:
    """Fill `triggers` [part, machine], and return the makespan and the total time in the line.

    `idle`, if given, gets a row each for the machines' total starvation, blocking and waiting.

    Machine j takes constants[j], or varying[rows[j]] if rows[j] >= 0. Failure f adds repairs[f] to the
    part and machine numbered cells[f] = part * machines + machine; cells rise, and end with a sentinel.
    """
    parts, machines = triggers.shape
    mask = 1
    while mask <= places.max():
        mask = 2 * mask + 1
    left = np.zeros((mask + 1, machines + 1))
    failure, cell, total, moment = 0, 0, 0.0, 0.0
    for i in range(parts):
        moment = arrivals[i] if arrivals.size else 0.0
        now, previous = np.uint64(i & mask), np.uint64((i - 1) & mask)
        total -= moment if arrivals.size else 0.0
        for j in range(machines):
            time = constants[j] if rows[j] < 0 else varying[np.uint64(rows[j]), i]
            while cells[np.uint64(failure)] == cell:
                time += repairs[failure]
                failure += 1
            cell += 1
            free = left[previous, j]
            room = left[np.uint64((i - places[j] - 1) & mask), j + 1] if places[j] >= 0 else 0.0
            ready = max(moment, free)
            start = max(ready, room) if before else ready
            finish = start + time
            done = finish if before else max(finish, room)
            triggers[i, j] = OWN * (free > moment) + HELD * (room > (ready if before else finish))
            entering = j == 0 and not arrivals.size
            if entering:
                total -= start
            if idle is not None:
                idle[0, j] += ready - free
                idle[1, j] += (start - ready) + (done - finish)
                idle[2, j] += 0.0 if entering else start - moment
            left[now, j] = moment = done
        total += moment
    return moment, total


@compiled
def on_path(cells: Ints, places: Ints, before: bool, triggers: Array) -> Array:
    """Mark the failures on the critical path, by walking it back from the last departure."""
    parts, machines = triggers.shape
    found = np.zeros(cells.size - 1, np.bool_)
    i, j, failure = parts - 1, machines - 1, cells.size - 2
    while i >= 0 and j >= 0:
        trigger, cell = triggers[i, j], i * machines + j
        if before or not trigger & HELD:
            while failure >= 0 and cells[failure] >= cell:
                found[failure] = cells[failure] == cell
                failure -= 1
        if trigger & HELD:
            i, j = i - places[j] - 1, j + 1
        elif trigger & OWN:
            i -= 1
        else:
            j -= 1
    return found
