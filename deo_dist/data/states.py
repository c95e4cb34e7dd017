"""Uptimes and repairs from a machine's states, which are sampled at intervals or logged when they change."""

import numpy as np

from deo_dist.numerics.arrays import Array, Floats

_LONGEST_STEP = 3  # the state is unknown during a step of more than this many usual intervals


def spells(moments: Floats, is_down: Array, is_up: Array) -> tuple[Floats, Floats, int]:
    """Return the working times between stops, the lengths of the stops, and the number of sampling gaps.

    The moments are in rising order, and each state holds until the next. A spell that the log's start, its
    end or a gap cuts short is left out.
    """
    steps = np.diff(moments)
    usual = np.median(steps) if len(steps) else 0.0
    is_sampled = len(steps) > 0 and (np.abs(steps - usual) <= 0.1 * usual).mean() > 0.5
    is_gap = is_sampled & (steps > _LONGEST_STEP * usual)
    begins = np.flatnonzero(np.diff(is_down.astype(np.int64))) + 1

    def totals(values: Array) -> Floats:
        return np.asarray(np.diff(np.append(0, np.cumsum(values))[begins]), np.float64)

    whole, stopped = totals(is_gap) == 0, is_down[begins[:-1]]
    return totals(steps * is_up[:-1])[whole & ~stopped], totals(steps)[whole & stopped], int(is_gap.sum())
