"""The kernel's tables. They hold a run's whole state, so it can stop for larger tables and then resume."""

from typing import NamedTuple

import numpy as np

from deo_dist.numerics.arrays import Array, Floats, Ints

Index = int | np.uint32
UNLIMITED = 2**40
NONE = 2**32 - 1
"""A missing index. A missing job is 0 instead."""
SLACK = 1e-14
"""The rounding error that is allowed in a time, relative to the current time."""
ROUNDING = 1 + SLACK

# At one instant, events go in this order. Stations that choose among their jobs do so before any abandons.
SHIFT, FINISH, RELEASE, ARRIVAL, RETRY, BATCH_DUE, ABANDON = range(7)
CONSTANT, TABLE, RESAMPLE, REPLAY = range(4)
# What a step does.
VISIT_STATION, TAKE, FREE, FORK = range(4)
# A job's phase. WORKING also stands for waiting for the first start at a station. A job is MOVING outside a
# cap and between two steps, and DONE from the end of a service until it knows its way on.
UNUSED, MOVING, WORKING, BREAKING, REPAIRING, INTERRUPTED, BLOCKED = range(7)
# A part is KITTING until its kit is whole. If it then goes on with the kit's first job, it is KITTED for the
# rest of that visit, and CARRIED afterwards.
KITTING, KITTED, CARRIED = range(7, 10)
DONE, TAKING, FORKED, IN_BATCH = range(10, 14)
# Rows that stand for no job: a server that a batch holds, one in after-work, a failure's calendar clock, and
# a job that has abandoned and will try again.
HOLDING, AFTER_WORK, CLOCK_UP, CLOCK_DOWN, AWAY = range(14, 19)
NEVER, RESUME, RESTART = range(3)
BY_ARRIVAL, LAST_FIRST, SHORTEST_FIRST, BY_SETUP = range(4)
SERVED, LOST, ABANDONED, JOINED, SCRAPPED, TAKEN, FREED = range(7)
OUTCOMES = ("served", "lost", "abandoned", "joined", "scrapped", "taken", "freed")
# The first four columns of a cell count each job once, by its outcome. A job that is SCRAPPED also counts as
# served at its station, and elsewhere as joined. The other columns are over the jobs that were served.
STAY, WAIT, PROMPT_STAYS, PROMPT_WAITS = range(5, 9)
CELL_WIDTH = 9
PRESENT, WAITING = range(2)
"""The columns of `areas`."""
READY = 1
"""The head of the list of jobs that are to move on at this instant."""


def _record(indices: str = "", counts: str = "", times: str = "", keys: str = "") -> np.dtype[np.void]:
    """Return a record type with these fields. Indices are unsigned, so numba skips its test for negatives."""
    kinds = ((times, np.float64), (counts, np.int64), (keys, np.uint64), (indices, np.uint32))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


CLOCK = _record(
    # The first unused row of `jobs`; sizes; the period of the cycle; and any time whose data ran out.
    # `held_up` is a job whose move had to wait until the tables were given more rows. `holdable` is the
    # number of `resources` if some route takes any, and otherwise 0.
    indices="free stations period dry events marked held_up begun resources holdable",
    counts=(
        "created most_created warmup warm_jobs exits present inside cap order cycles idle_periods logged "
        "contested releasing gated by_job backlog arriving warm_departed off_duty_starts passed passed_early "
        # The rows in use and unused; the most rows for servers that one job can call for in an event; and
        # the most that one move can need in any table, if some route takes a resource or forks.
        "rows spare_rows server_rows move_rows "
        # The times kept for percentiles, and the probes that keep them.
        "sampled samplers "
        # The services under way, and started so far; the jobs that have joined a queue; and the jobs in the
        # list READY.
        "working starts tickets readied "
        # Whether some station chooses among its jobs, and whether some source is a closed loop.
        "choosing closed"
    ),
    times=(
        "now horizon warmup_time cycle counted_since warm_until last_arrival last_exit warm_arrivals "
        "warm_exits all_stays period_end"
    ),
)
STATION = _record(
    indices=(
        "waiting_lists serving_lists classes first_queue end_queue first_inlet end_inlet first_exit end_exit "
        "first_use end_use first_mode end_mode first_balk end_balk first_unit end_unit first_setup "
        "route_time balk_time scrap_time after_work preempt order marked shifted pauses "
        # Whether it serves batches; it chooses once all jobs of an instant have come; it shares a queue; its
        # servers can be down while idle; and a job that finds a server free is sure to start at once.
        "batched chooses shares by_calendar prompt"
    ),
    counts="duty busy waiting present queue least most passed passed_early visits",
    times=(
        "speed worked down paused stopped awaiting_repair all_work blocked last_used scrap batch_wait "
        # The server time beyond the number on duty, and until when that has been added up.
        "overtime overtime_until"
    ),
)
"""A crew of servers. Resources follow the stations; their `serving_lists` is the list of repairs that wait.

Its own jobs wait in one list for each rank; or for each rank and class, if `classes` is over 1.
"""
UNIT = _record(indices="holder last_class down", times="idle_since down_since")
"""One server of a station whose servers differ: by their set-ups, or by failures of their own."""
QUEUE = _record(indices="jobs precedence")
"""A list of jobs that a station serves. The station takes from the non-empty list of lowest precedence."""
INLET = _record(indices="station blocked_list kit_list", counts="kitted quantity")
"""A station has one inlet, or one for each part that it assembles."""
SOURCE = _record(
    indices=(
        "gap patience first_step rank outside_list profile periods period busyness periods_a_factor "
        "retry_chance retry_after"
    ),
    counts="batch batch_left created inside cap passed passed_early",
    times="period_start period_used factor retry_share",
    keys="key",
)
STEP = _record(
    indices="action station service following rank number first options shared_list "
    "first_branch end_branch units may_block"
)
"""A step of a route.

The first rows are the stations' own steps, for jobs that arrive by `to`; their rank and number are NONE. A
step with a choice has a row for each of its `options`, starting at `first`. For TAKE and FREE, `station` is
the resource. `may_block` is set if one of the options has a limited queue.
"""
EXIT = _record(indices="station", times="below")
MODE = _record(indices="station uptime repair repairer per_server calendar first_clock")
TIME = _record(indices="kind first size", counts="drawn", times="mean", keys="key")
PROBE = _record(indices="cell windows keeps", times="within each")
"""One way of tallying a *scope*: a station, a source, the whole system, or a resource, in that order.

For a percentile it `keeps` each job's STAY or WAIT.
"""
SAMPLE = _record(indices="cell", times="time")
JOB = _record(
    indices=(
        "before after source step station target rank origin mode unit phase outcome counted carries "
        "parent root pending next_in_batch server is_clock is_paused attempt"
    ),
    # A calendar clock has had `quiet_failures` since the network's count of starts was `starts_seen`.
    counts="event number visits ticket quiet_failures starts_seen",
    times=(
        "came entered since waited waited_here first_start finished due work left down paused paused_at "
        "awaiting_repair lag queued_at repair_began"
    ),
)
"""A job, or the head of a circular list of jobs. The heads come first, and a row is in at most one list.

`carries` chains the parts that travel with a job. A part's `lag` is how much later it joined the kit. A
branch of a fork has a `parent`, whose `pending` counts its unfinished branches. The jobs of a batch share a
`server`, which is also a row.
"""
EVENT = _record(times="time", counts="rank")
VISIT = _record(indices="source station outcome", counts="number", times="arrival start end departure")


class Run(NamedTuple):
    clock: Array
    stations: Array
    units: Array
    queues: Array
    inlets: Array
    inlet_of: Array
    """[station, source]"""
    sources: Array
    steps: Array
    exits: Array
    indices: Array
    """The resources that stations use, the first steps of branches, and the times of set-ups."""
    modes: Array
    uptimes: Floats
    """The work left until the next failure, for each clock that runs on working time."""
    times: Array
    values: Floats
    """The times' tables and data, arrival profiles, and chances of balking."""
    edges: Floats
    """Where the periods of the cycle end."""
    duties: Ints
    """[station, period]"""
    first_probe: Array
    probes: Array
    cells: Floats
    areas: Floats
    """[scope, PRESENT or WAITING]: the integral of that number over the time that is measured."""
    moves: Ints
    """[station or source, station]: the jobs that went from one to the other."""
    marks: Array
    """A stack of the stations at which something may now start or be unblocked."""
    jobs: Array
    held: Array
    """[job, resource]: the units that it has taken. It has no columns if no route takes any."""
    calendar: Array
    arcs: Array
    """For the gradient, [job, arc]: how often the chain of events up to the job's present one has waited for
    a server, and then for room, at each station. It has no columns if no gradient is wanted."""
    freed_by: Array
    """The `arcs` of the last job to leave each station."""
    arc_sums: Floats
    """The `arcs` summed over each station's waits and each source's exits, then those of the last exit."""
    log: Array
    samples: Array
    halt: Ints
    """The halt flag; see numerics/halting.py."""
