"""A plane under the makespan of a line of single machines, for all buffers up to a corner.

Certificates of format 1 may hold such planes, so `verify` needs them. The search uses path_tables.py, which
explains the paths. Here each jump skips all of the corner's places, and is credited arc by arc.
"""

import numpy as np

from deo_dist.models.base import Model
from deo_dist.models.line.lanes import LANES, above, add, aligned, gather, later, load, spread, store
from deo_dist.models.line.model import LineModel
from deo_dist.models.line.path_tables import CREDIT
from deo_dist.models.line.sample import Path
from deo_dist.numerics.arrays import Array, Floats, Ints, compiled


@compiled
def choose_paths(times: Floats, first: Ints, jobs: int, places: Ints, credits: Floats, before: bool) -> Array:
    """Return the trigger of each [part, machine] in all lanes. See `kernel.sweep` for `times` and `first`.

    `places` and `credits` are [machine, lane]. A byte has a bit for OWN in each lane, and then one for HELD.
    """
    machines = len(places)
    ring, row = 2, (machines + 1) * LANES
    for count in places.ravel():
        ring = max(ring, int(count) + 2) if count < jobs else ring
    # Each departure is stored twice in a ring buffer, so that looking back never wraps around. An extra
    # machine at the end never blocks.
    left = aligned(2 * ring * row)
    left[:] = -np.inf
    blockers, bonuses = np.empty(machines * LANES, np.int64), credits.ravel()
    for j in range(machines):
        for lane in range(LANES):
            blocked = places[j, lane] < jobs
            blocker = (j + 1) * LANES - (places[j, lane] + 1) * row if blocked else machines * LANES
            blockers[j * LANES + lane] = blocker + lane
    triggers, turn = np.empty((jobs, machines), np.uint8), 0
    for i in range(jobs):
        now, moment = (ring + turn) * row, spread(times[np.uint64(first[0] + i)])
        for j in range(machines):
            here, time = j * LANES, spread(times[np.uint64(first[np.uint64(j + 1)] + i)])
            free, room = (
                load(left, now - row + here),
                add(gather(left, now, blockers, here), load(bonuses, here)),
            )
            if before:
                room = add(room, time)
            finish = add(later(moment, free), time)
            triggers[np.uint64(i), np.uint64(j)] = above(free, moment) | above(room, finish) << LANES
            moment = later(finish, room)
            store(left, now + here, moment)
            store(left, turn * row + here, moment)
        turn = turn + 1 if turn + 1 < ring else 0
    return triggers


@compiled
def plane(
    times: Floats, first: Ints, shortest: Floats, places: Ints, before: bool, triggers: Array, lane: int
) -> Floats:
    """Return the path's length, followed by the least that it grows when each buffer loses a place.

    `shortest` is each machine's shortest time. The parts that a machine in the middle of a jump would serve
    depend on the individual buffers, so only the shortest time can be counted for them.
    """
    jobs, machines = triggers.shape
    # From gains[at[j, k]] on: the work that all jumps from k back to j gain with 1, 2, ... places fewer.
    # Jumps skip different parts, so one entry for each part is room enough.
    gains, at, used = np.zeros(jobs), np.full((machines, machines), -1), 0
    held = 1 << (LANES + lane)
    length, i, j = 0.0, jobs - 1, machines - 1
    while j >= 0:
        trigger, landing = triggers[i, j], first[j + 1] + i
        if before or not trigger & held:
            length += times[landing]
        if not trigger & held:
            own = (trigger >> lane) & 1
            i, j = i - own, j - 1 + own
            continue
        k, skipped, on_the_way = j + 1, places[j], 0.0
        i -= places[j] + 1
        while not before and triggers[i, k] & held:
            on_the_way = max(on_the_way, shortest[k])
            i, k, skipped = i - places[k] - 1, k + 1, skipped + places[k]
        if at[j, k] < 0:
            at[j, k], used = used, used + skipped
        by_leaving_later = by_landing_sooner = 0.0
        for fewer in range(skipped):
            by_leaving_later += times[first[k + 1] + i + 1 + fewer]
            by_landing_sooner += times[landing - before - fewer]
            gains[at[j, k] + fewer] += max(by_leaving_later, by_landing_sooner, (fewer + 1) * on_the_way)
        j = k

    found = np.zeros(1 + machines)
    found[0] = times[first[0] + i] + length
    for reached, source in np.argwhere(at >= 0):
        start, most = at[reached, source], places[reached:source].sum()
        if most > 0:
            found[1 + reached : 1 + source] += (gains[start : start + most] / np.arange(1, most + 1)).min()
    return found


def path_planes(model: Model, corners: Floats, aims: Floats, replicate: int) -> Floats:
    """Return a plane p for each corner, with pace >= p[0] + p[1:] . (corner - x) for all x <= corner."""
    assert isinstance(model, LineModel)
    position = {f"{name}.buffer_after": j for j, name in enumerate(model.names)}
    # A decision on servers can only be 1 here, so it has no slope.
    stages = np.array([[position.get(d.name) == j for j in range(len(model.names))] for d in model.decisions])
    places = np.array([model.layout(corner).places for corner in corners])
    planes = _by_machine(model.path(replicate), places, (corners - aims) @ stages, model.before)
    return np.column_stack([planes[:, 0], planes[:, 1:] @ stages.T])


def _by_machine(path: Path, places: Ints, fewer: Floats, before: bool) -> Floats:
    """Return the planes as [corner, 1 + machine], in time per job.

    Each plane's aim has `fewer` places less than its corner.
    """
    credits = CREDIT * fewer * np.maximum(path.medians, np.roll(path.medians, -1))
    sample, planes = (path.times, path.first), np.empty((len(places), 1 + places.shape[1]))
    for first in range(0, len(places), LANES):
        cuts = np.arange(len(places))[first : first + LANES]
        in_lanes = (np.ascontiguousarray(table[np.resize(cuts, LANES)].T) for table in (places, credits))
        triggers = choose_paths(*sample, path.jobs, next(in_lanes), next(in_lanes), before)
        for lane, cut in enumerate(cuts):
            planes[cut] = plane(*sample, path.shortest, places[cut], before, triggers, lane)
    return planes * path.pace_per_time
