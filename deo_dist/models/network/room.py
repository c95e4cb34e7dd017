"""Where a job finds room, and which of several stations it goes to."""

from typing import Any

import numpy as np

from deo_dist.models.network.service import victim_for
from deo_dist.models.network.state import NONE, UNLIMITED, VISIT_STATION, Index, Run
from deo_dist.models.network.units import is_free
from deo_dist.numerics.arrays import inlined

_WITHOUT_ROOM, _NOBODY_ON_DUTY = 2**43, 2**42  # each counts for more than any number of jobs


@inlined
def has_room(run: Run, inlet: Any) -> Any:
    """Return whether an inlet has room.

    Waiting jobs can fill its places, plus what idle servers will take.
    """
    station = run.stations[inlet.station]
    idle = max(station.duty - station.busy, 0)
    return (
        station.waiting * inlet.quantity + inlet.kitted < station.queue + inlet.quantity * station.most * idle
    )


@inlined
def rank_at(run: Run, step: Index, source: Index) -> Any:
    return run.sources[source].rank if run.steps[step].rank == NONE else run.steps[step].rank


@inlined
def inlet_at(run: Run, step: Index, source: Index) -> Any:
    return run.inlets[run.inlet_of[run.steps[step].station, source]]


@inlined
def admits(run: Run, step: Index, source: Index) -> Any:
    """Whether a job of this source finds room at the step's station, or can make room by pre-empting
    another."""
    inlet = inlet_at(run, step, source)
    if run.stations[inlet.station].queue >= UNLIMITED or has_room(run, inlet):
        return True
    return (
        not inlet.kit_list and victim_for(run, run.stations[inlet.station], rank_at(run, step, source)) != 0
    )


@inlined
def choose(run: Run, step: Index, source: Index) -> Any:
    """Return the row of the station that the job chooses at this step. Ties go to the first.

    With a shared queue, it prefers a station with room, and then one with a free server. Otherwise it prefers
    room, then somebody on duty, and then the fewest jobs present.
    """
    chosen, least = np.uint32(step), 2 * _WITHOUT_ROOM
    for row in range(step, step + run.steps[step].options if run.steps[step].options > 1 else step):
        station = run.stations[run.steps[row].station]
        if not admits(run, np.uint32(row), source):
            key = _WITHOUT_ROOM
        elif run.steps[row].shared_list != NONE:
            key = 0 if is_free(run, station) else 1
        else:
            key = station.present + _NOBODY_ON_DUTY * (station.duty == 0)
        if key < least:
            chosen, least = np.uint32(row), key
    return chosen


@inlined
def can_enter(run: Run, step: Index, source: Index) -> Any:
    """Return whether a job can enter the step. Only a visit to a station can be refused."""
    return run.steps[step].action != VISIT_STATION or admits(run, choose(run, step, source), source)
