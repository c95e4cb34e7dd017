"""Correct the moments that were computed by adding up rounded lengths of time."""

import numpy as np

from deo_dist.numerics.arrays import Floats, Ints

_STEPS = 2.01  # in rounding steps; an end sums three rounded values, and a start sums two
_PASSES = 3


def close_handovers(times: dict[str, Floats], lengths: Floats, servers: Ints, *, is_personal: bool) -> int:
    """Move each end that misses the next job's start only by rounding, and return how many were moved.

    A job that has waited starts just as another ends. `servers` has each row's person if `is_personal`, and
    otherwise its station. One person's services cannot overlap either.
    """
    start, end = times["start"], times["end"]
    rows = np.flatnonzero(end > start)
    steps = np.diff(np.unique(lengths[rows].round(6)))
    if not len(steps) or (reach := _STEPS * steps.min()) > lengths[rows].mean():
        return 0
    apart = (end[rows].max() - start[rows].min() + 2 * reach) * servers  # so that no two servers' times mix
    waited, ends, moved = start > times["arrival"], rows[np.argsort((end + apart)[rows])], 0
    starts = rows if is_personal else rows[waited[rows]]
    for _ in range(_PASSES):
        if not (len(starts) and len(ends)):
            break
        known, wanted = (end + apart)[ends], (start + apart)[starts]
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
        overlap = known[nearest] - wanted
        fits = (np.abs(overlap) <= reach) & (waited[starts] | (overlap > 0))
        fits &= start[ends[nearest]] < start[starts]
        taken, first = np.unique(nearest[fits], return_index=True)
        matched = starts[fits][first]
        moved += int((end[ends[taken]] != start[matched]).sum())
        end[ends[taken]] = start[matched]
        starts, ends = np.setdiff1d(starts, matched), np.delete(ends, taken)
    return moved
