"""The tables that the kernel works on. All of a run is in them, so it can stop, be given room, and go on."""

from typing import NamedTuple

import numpy as np

from deo_dist.arrays import Array, Floats, Ints

Index = int | np.uint32
UNLIMITED = 2**40
NONE = 2**32 - 1
"""No index. For a job, 0 is none."""

# At one instant, events go in this order.
SHIFT, FINISH, RELEASE, ARRIVAL, ABANDON = range(5)
CONSTANT, TABLE, RESAMPLE, REPLAY = range(4)
# A job's phase. WORKING also stands for waiting for the first start at a station.
UNUSED, OUTSIDE, WORKING, BREAKING, REPAIRING, INTERRUPTED, BLOCKED = range(7)
# A part is KITTING until its kit is whole. If it then goes on with the kit's first job, it is KITTED for the
# rest of that visit, and CARRIED afterwards.
KITTING, KITTED, CARRIED = range(7, 10)
NEVER, RESUME, RESTART = range(3)
SERVED, LOST, ABANDONED, JOINED = range(4)
OUTCOMES = ("served", "lost", "abandoned", "joined")
# The columns of a cell: the first four count outcomes, and the rest are over the jobs that were served.
STAY, WAIT, PROMPT_STAYS, PROMPT_WAITS = range(4, 8)
CELL_WIDTH = 8


def _record(indices: str = "", counts: str = "", times: str = "", keys: str = "") -> np.dtype[np.void]:
    """Indices are unsigned, which spares numba the test for negative ones."""
    kinds = ((times, np.float64), (counts, np.int64), (keys, np.uint64), (indices, np.uint32))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


CLOCK = _record(
    # The first unused job; sizes; the period of the cycle; and the time that has run out of data, if any.
    indices="free stations ranks period dry events marked",
    counts=(
        "created most_created warmup warm_jobs exits present inside cap order cycles idle_periods logged "
        "contested releasing gated by_job backlog arriving warm_departed off_duty_starts passed passed_early"
    ),
    times=(
        "now horizon warmup_time cycle counted_since warm_until last_arrival last_exit warm_arrivals "
        "warm_exits all_stays period_end"
    ),
)
STATION = _record(
    indices=(
        "waiting_lists serving_lists first_inlet end_inlet first_exit end_exit first_use end_use first_mode "
        "end_mode first_balk end_balk route_time balk_time preempt marked shifted"
    ),
    counts="duty busy waiting queue passed passed_early visits",
    times="worked down awaiting_repair all_work blocked last_used",
)
"""Resources follow the stations, and use only the fields for servers. Repairs wait in their first list."""
INLET = _record(indices="station blocked_list kit_list", counts="present kitted quantity")
"""A station has one inlet, or one for each part that it assembles."""
SOURCE = _record(
    indices="gap patience first_step rank outside_list profile periods period",
    counts="batch batch_left created inside cap passed passed_early",
    times="period_start period_used",
    keys="key",
)
STEP = _record(indices="station service following")
"""The first steps are the stations' own, for jobs that come by `to`."""
EXIT = _record(indices="station", times="below")
MODE = _record(indices="uptime repair repairer", times="until")
TIME = _record(indices="kind first size", counts="drawn", keys="key")
PROBE = _record(indices="cell windows", times="within each")
"""One way of tallying a *scope*: a station, a source, or the whole system, in that order."""
JOB = _record(
    indices="before after source step station target mode phase counted carries",
    counts="event number visits",
    times="came entered since waited waited_here first_start finished due work left down awaiting_repair lag",
)
"""The first rows are the heads of circular lists. A job is in at most one list.

`carries` chains the parts that go on with a job. A part's `lag` is how much later it came to the kit.
"""
EVENT = _record(times="time", counts="rank")
VISIT = _record(indices="source station outcome", counts="number", times="arrival start end departure")


class Run(NamedTuple):
    clock: Array
    stations: Array
    inlets: Array
    inlet_of: Array
    """[station, source]"""
    sources: Array
    steps: Array
    exits: Array
    uses: Array
    modes: Array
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
    moves: Ints
    """[station, station]: the jobs that went from one to the other."""
    marks: Array
    """A stack of the stations at which something may now start or be unblocked."""
    jobs: Array
    calendar: Array
    arcs: Array
    """For the gradient, [job, arc]: how often the chain of events up to the job's present one has waited for
    a server, and then for room, at each station. It has no columns if no gradient is wanted."""
    freed_by: Array
    """Likewise for the last job to leave each station."""
    arc_sums: Floats
    """Likewise, added up over each station's waits, each source's exits, and lastly at the last exit."""
    log: Array
    halt: Ints
    """See halting.py."""
