"""The compiled loop of the box search: shrink a box, split it, or name a corner to simulate.

A box is stored as a row: its low corner, its high corner, the number of times that a corner has failed to
close it, and the cut that it waits for. Only the cost ceiling and confirmed cuts discard any part of a box.
If a cut that is still being simulated would cover a part, that part is parked, and is reopened if the cut
fails.
"""

from typing import NamedTuple

import numpy as np

from deo_dist.methods.deo.estimate import Tables
from deo_dist.methods.region import propagate
from deo_dist.numerics.arrays import Array, Floats, Ints, compiled
from deo_dist.problem import Problem

TRIES, OWNER = -2, -1
OPEN, PARKED, CUTS = range(3)
_SPENDING_POWER = 0.6  # the power of cost in a split's score; 1 took more simulations on the test lines
_SURPLUS_WEIGHT = 0.1  # the weight in a split's score of gain beyond what closes the lower part
_LEAST_GAIN = 0.2  # the least share of a step's probed gain; a fit that says less is probably wrong
_SAFETY = 2.5  # a raised corner should still miss by this many typical errors of the guess
_BOXES_A_CALL = 5000  # a few milliseconds of work, after which the caller checks the clock


class State(NamedTuple):
    counts: Ints
    """The numbers of rows in use in `open`, `parked` and `corners`."""
    open: Array
    parked: Array
    corners: Array
    confirmed: Array
    used: Array
    reaches: Array
    """Row first[j] + v has a bit for each corner, which is set if its decision j is at least v."""
    first: Ints
    weights: Floats
    most: Floats
    """The constraints on sums."""


@compiled
def add_corner(state: State, corner: Array, confirmed: bool) -> int:
    cut = state.counts[CUTS]
    state.counts[CUTS] += 1
    state.confirmed[cut] = confirmed
    for j in range(corner.size):
        state.corners[cut, j] = corner[j]
        for row in range(state.first[j], state.first[j] + corner[j] + 1):
            state.reaches[row, cut >> 6] |= np.uint64(1) << np.uint64(cut & 63)
    return int(cut)


@compiled
def _copy(source: Array, target: Array) -> None:
    for k in range(source.size):
        target[k] = source[k]


@compiled
def _park(state: State, box: Array, cut: int, j: int) -> None:
    """Unless `cut` is confirmed, park the part of `box` that it covers: all but the top of decision j."""
    state.used[cut] = True
    if not state.confirmed[cut]:
        part = state.parked[state.counts[PARKED]]
        state.counts[PARKED] += 1
        _copy(box, part)
        high = state.corners.shape[1] + j
        part[high], part[OWNER] = min(part[high], state.corners[cut, j]), cut


@compiled
def shrink(low: Array, high: Array, costs: Floats, ceiling: float) -> int:
    """Lower `high` to what is affordable. Return 1 if it moved, 0 if not, and -1 if the box is empty."""
    spare, moved = ceiling, 0
    for j in range(costs.size):
        spare -= costs[j] * low[j]
    if spare < 0:
        return -1
    for j in range(costs.size):
        if costs[j] * (high[j] - low[j]) > spare:
            high[j], moved = low[j] + int(spare / costs[j]), 1
    return moved


@compiled
def _narrow(state: State, low: Array, high: Array, costs: Floats, ceiling: float) -> int:
    """Like `shrink`, but also apply the constraints on sums."""
    moved = shrink(low, high, costs, ceiling)
    while moved >= 0 and len(state.most):
        further = propagate(low, high, state.weights, state.most)
        if further <= 0:
            return moved if further == 0 else -1
        moved = 1 if shrink(low, high, costs, ceiling) >= 0 else -1
    return moved


@compiled
def _tighten(state: State, box: Array, costs: Floats, ceiling: float, scratch: Array) -> bool:
    """Cut off what known corners cover, wherever the rest is a box. Return False if nothing is left."""
    size, words = costs.size, (state.counts[CUTS] + 63) >> 6
    whole, nearly, best = scratch[0], scratch[1], np.empty(size, np.int64)
    bottom, top = box[:size], box[size : 2 * size]
    if _narrow(state, bottom, top, costs, ceiling) < 0:
        return False
    while True:
        for word in range(words):
            whole[word] = nearly[word] = ~np.uint64(0)
        for j in range(size):
            best[j] = -1
            low, high = state.reaches[state.first[j] + box[j]], state.reaches[state.first[j] + box[size + j]]
            for word in range(words):
                nearly[word] = (nearly[word] & high[word]) | (whole[word] & low[word])
                whole[word] &= high[word]
        # `nearly` marks the corners that reach the high corner in all decisions but at most one.
        for word in range(words):
            bits, cut = nearly[word], word << 6
            while bits:
                if bits & np.uint64(1):
                    j = 0
                    while j < size and state.corners[cut, j] >= box[size + j]:
                        j += 1
                    if j == size:
                        _park(state, box, cut, 0)
                        return False
                    if best[j] < 0 or state.corners[cut, j] > state.corners[best[j], j]:
                        best[j] = cut
                bits >>= np.uint64(1)
                cut += 1
        for j in range(size):
            if best[j] >= 0:
                _park(state, box, best[j], j)
                box[j] = state.corners[best[j], j] + 1
        moved = _narrow(state, bottom, top, costs, ceiling)
        if moved <= 0:
            return moved == 0
        box[TRIES] = 0


@compiled
def _guess(tables: Tables, first: Ints, design: Array, pull: Floats) -> float:
    """Return the guessed shortfall, and fill `pull` with its slope in each decision's loss."""
    guess = tables.base
    for j in range(design.size):
        pull[j] = 0.0
        for k in range(design.size):
            pull[j] += tables.pairs[j, k] * tables.loss[first[k] + design[k]]
        guess += tables.curve[first[j] + design[j]] + 0.5 * pull[j] * tables.loss[first[j] + design[j]]
    return guess


@compiled
def _gain(tables: Tables, pull: float, low: int, high: int) -> float:
    """Return the guess's fall between two cells of one decision, at least a share of the probed fall."""
    loss = tables.loss[low] - tables.loss[high]
    return float(max(tables.curve[low] - tables.curve[high] + pull * loss, _LEAST_GAIN * loss, 1e-12))


@compiled
def _raise(tables: Tables, first: Ints, corner: Array, pull: Floats, spare: float) -> None:
    """Raise `corner` by the steps that use least of the `spare` shortfall, so that the cut covers more.

    No decision rises by more than a quarter of its range: few boxes reach further, and larger designs are
    slower to simulate.
    """
    highest = np.empty(corner.size, np.int64)
    for j in range(corner.size):
        values = first[j + 1] - first[j]
        highest[j] = min(corner[j] + max(values // 4, 2), values - 1)
    while True:
        chosen, least = -1, spare
        for j in range(corner.size):
            if corner[j] < highest[j]:
                cell = first[j] + corner[j]
                gain = _gain(tables, pull[j], cell, cell + 1)
                if gain < least:
                    chosen, least = j, gain
        if chosen < 0:
            return
        cell = first[chosen] + corner[chosen]
        corner[chosen] += 1
        spare -= least
        for j in range(corner.size):
            pull[j] += tables.pairs[j, chosen] * (tables.loss[cell + 1] - tables.loss[cell])


@compiled
def _split(
    tables: Tables, first: Ints, box: Array, pull: Floats, costs: Floats, wanted: float
) -> tuple[int, int]:
    """Return the decision and value to split at.

    The lower part should miss the goal, and the upper part should use up the budget.
    """
    size, chosen, at, best = costs.size, -1, 0, -1.0
    for j in range(size):
        for value in range(box[j], box[size + j]):
            gain = _gain(tables, pull[j], first[j] + value, first[j] + box[size + j])
            spent = (costs[j] + 1e-12) * (value + 1 - box[j])
            score = (min(gain, wanted) + _SURPLUS_WEIGHT * gain) * spent**_SPENDING_POWER
            if score > best:
                chosen, at, best = j, value, score
    return chosen, at


@compiled
def explore(state: State, tables: Tables, costs: Floats, ceiling: float, wanted: int) -> None:
    """Work through open boxes, depth first, until `wanted` new corners await simulation.

    Returns sooner if the arrays are nearly full, or after `_BOXES_A_CALL` boxes.
    """
    size, counts = costs.size, state.counts
    box, corner = np.empty(2 * size + 2, np.int32), np.empty(size, np.int32)
    pull, scratch = np.empty(size), np.empty((2, state.reaches.shape[1]), np.uint64)
    last, margin = counts[CUTS] + wanted, _SAFETY * tables.error + 1e-9
    for _ in range(_BOXES_A_CALL):
        room = min(len(state.open) - counts[OPEN], len(state.parked) - counts[PARKED])
        if counts[OPEN] == 0 or counts[CUTS] == last or room < state.first[size] + 2:
            return
        counts[OPEN] -= 1
        _copy(state.open[counts[OPEN]], box)
        if not _tighten(state, box, costs, ceiling, scratch):
            continue
        _copy(box[size : 2 * size], corner)
        guess = _guess(tables, state.first, corner, pull)
        price, single = 0.0, True
        for j in range(size):
            price += costs[j] * corner[j]
            single &= box[j] == corner[j]

        # A corner that has failed once is tried without raising it; after that the box is split.
        if single or (box[TRIES] < 2 and (guess > 0 or price <= ceiling)):
            box[TRIES] += 1
            if box[TRIES] == 1:
                _raise(tables, state.first, corner, pull, guess - margin)
            _park(state, box, add_corner(state, corner, False), 0)
        else:
            j, value = _split(tables, state.first, box, pull, costs, margin - min(guess, 0.0))
            box[TRIES] = 0
            lower, upper = state.open[counts[OPEN]], state.open[counts[OPEN] + 1]
            counts[OPEN] += 2
            _copy(box, lower)
            _copy(box, upper)
            lower[size + j], upper[j] = value, value + 1


@compiled
def add_cuts(state: State, corners: Array) -> None:
    for corner in corners:
        add_corner(state, corner, True)


def settle(state: State, first: int, are_cuts: Array) -> Array:
    """Confirm or withdraw the corners from `first` on. Return the boxes that a withdrawal reopens."""
    size, last = state.corners.shape[1], first + len(are_cuts)
    state.confirmed[first:last] = are_cuts
    for cut in (first + np.flatnonzero(~are_cuts)).tolist():
        state.reaches[:, cut >> 6] &= ~np.uint64(1 << (cut & 63))
    parked = state.parked[: state.counts[PARKED]]
    settled = parked[:, OWNER] < last
    back: Array = parked[settled & ~state.confirmed[parked[:, OWNER]]]
    back[(back[:, size : 2 * size] == state.corners[back[:, OWNER]]).all(axis=1), TRIES] = 2
    state.counts[PARKED] -= settled.sum()
    state.parked[: state.counts[PARKED]] = parked[~settled]
    return back


def with_open(state: State, boxes: Array) -> State:
    state = with_room(state, len(boxes))
    state.open[state.counts[OPEN] : state.counts[OPEN] + len(boxes)] = boxes
    state.counts[OPEN] += len(boxes)
    return state


def whole_range(problem: Problem) -> State:
    """Return a state with one open box of all designs, counted from the smallest, and no cuts."""
    bottom, rules = np.array(problem.bottom, np.int64), problem.rules
    spans = np.array(problem.top, np.int64) - bottom
    return _new_state(spans, rules.weights, rules.most - rules.weights @ bottom + 1e-10)


def _new_state(spans: Ints, weights: Floats, most: Floats) -> State:
    first = np.concatenate([[0], np.cumsum(spans + 1)])
    whole = np.concatenate([0 * spans, spans, [0, 0]]).astype(np.int32)[None]
    flags = np.empty(0, np.bool_)
    corners, reaches = np.empty((0, len(spans)), np.int32), np.zeros((first[-1], 0), np.uint64)
    return State(
        np.array([1, 0, 0]), whole, whole.copy(), corners, flags, flags, reaches, first, weights, most
    )


def with_room(state: State, rows: int) -> State:
    """Return `state` with space for `rows` more corners and boxes."""
    spare = rows + 2 * int(state.first[-1]) + 4
    corners = _grown(state.corners, int(state.counts[CUTS]) + rows)
    missing = (len(corners) + 63) // 64 - state.reaches.shape[1]
    return state._replace(
        open=_grown(state.open, int(state.counts[OPEN]) + spare),
        parked=_grown(state.parked, int(state.counts[PARKED]) + spare),
        corners=corners,
        confirmed=_grown(state.confirmed, len(corners)),
        used=_grown(state.used, len(corners)),
        reaches=np.pad(state.reaches, ((0, 0), (0, missing))) if missing else state.reaches,
    )


def _grown(array: Array, rows: int) -> Array:
    if len(array) >= rows:
        return array
    return np.concatenate([array, np.zeros((rows, *array.shape[1:]), array.dtype)])


def warm_up() -> None:
    state = with_room(_new_state(np.zeros(1, np.int64), np.empty((0, 1)), np.empty(0)), 2)
    add_cuts(state, np.zeros((1, 1), np.int32))
    explore(state, Tables(0.0, np.zeros(1), np.zeros(1), np.zeros((1, 1)), 0.0), np.ones(1), 0.0, 1)
