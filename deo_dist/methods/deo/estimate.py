"""A learned guess of how far a design falls short. It steers the box search and never prunes it.

The guess is a sum of one curve for each decision and one product for each pair. The curves start from
runs that lower one decision at a time; ridge regression then corrects them from every result, with most
weight on recent results near the limit, since that is where the search is working.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from deo_dist.numerics.arrays import Floats, Ints, compiled

_MEMORY = 2000  # the number of results over which a weight decays to 1 / e
_MOST_PAIRS = 600  # more would fit better, but each refit solves a system of this size
# A *loss* is a shortfall in units of the largest design's slack, so a loss of 1 is just at the limit.
_WORST_PROBE = 3  # beyond this, a probe's loss would only distort its neighbours
_WORST_RESULT = 10  # the same cap for the loss of a result
_NO_LOSS = 1e-4  # smaller losses count as none
_RAMP_POWER = 0.7  # below 1, it lets the fit enlarge small losses more readily than large ones
_OWN_WEIGHT = 0.3  # the weight for rescaling one decision's curve, relative to all curves together
_NEAR_LIMIT = 0.3  # a result this far from the limit has half the weight
_SETTLING = 100  # the number of results near the limit that fully replace the typical error
_RIDGE = 0.2  # times the squared error; larger values trust the probes more, and the results less


class Tables(NamedTuple):
    """The guess at x: base + sum_j curve[j, x_j] + sum_(j<k) pairs[j, k] loss[j, x_j] loss[k, x_k].

    Tables over decisions and values are flat; decision j starts at `first[j]`.
    """

    base: float
    curve: Floats
    loss: Floats
    pairs: Floats
    error: float
    """The typical error of recent guesses."""


def knots(span: int) -> list[int]:
    """Return the values at which to probe a decision. They spread out, since returns diminish."""
    found = [0]
    while found[-1] < span:
        found.append(min(span, max(found[-1] + 1, int(found[-1] * 1.5))))
    return found


class Probed(NamedTuple):
    lines: tuple[tuple[tuple[int, float], ...], ...]
    """For each decision, pairs of a value and the shortfall there, with all others as in the top design."""
    top: float
    """The shortfall of the top design."""

    @property
    def scale(self) -> float:
        return max(-self.top, 1e-9)


@lru_cache(4)  # an actor gets the same probes in many subtasks
def _shapes(first: tuple[int, ...], probed: Probed) -> tuple[Floats, Floats]:
    """Return the loss of each value of each decision, and the basis in which the fit corrects it."""
    loss, ramps = np.zeros(first[-1]), []
    for j, line in enumerate(probed.lines):
        values, shortfalls = np.array(sorted(line)).T
        # A decision that fails on its own is cut off anyway, so how badly it fails is of no interest.
        losses = np.clip(np.nan_to_num((shortfalls - probed.top) / probed.scale), 0, _WORST_PROBE)
        losses = np.maximum.accumulate(losses[::-1])[::-1]
        logarithms = np.interp(np.arange(first[j + 1] - first[j]), values, np.log(losses + _NO_LOSS))
        curve = loss[first[j] : first[j + 1]] = np.exp(logarithms) - _NO_LOSS
        for upper, lower in itertools.pairwise(losses):
            if upper - lower > _NO_LOSS and lower < 1:
                ramps.append(np.zeros(first[-1]))
                # Small losses with all else at its best can be large in a tight design.
                step = (np.clip(curve, lower, upper) - lower) / (upper - lower)
                ramps[-1][first[j] : first[j + 1]] = step * (upper - lower) ** _RAMP_POWER
    own = np.repeat(np.eye(len(probed.lines)), np.diff(first), axis=0) * loss[:, None]
    return loss, np.column_stack([loss, own * _OWN_WEIGHT, *ramps])


@compiled
def _features(cells: Ints, loss: Floats, basis: Floats, pairs: tuple[Ints, Ints, Floats]) -> Floats:
    """Return each design's features: 1, the sum of all products, its shapes, and its pairs' products.

    Each pair's product is multiplied by its prior.
    """
    (left, right, prior), split = pairs, 2 + basis.shape[1]
    features = np.zeros((len(cells), split + len(prior)))
    for row, design in enumerate(cells):
        features[row, 0], shapes = 1.0, features[row, 2:split]
        for cell in design:
            for k in range(len(shapes)):
                shapes[k] += basis[cell, k]
        for k in range(len(prior)):
            product = loss[design[left[k]]] * loss[design[right[k]]]
            features[row, 1] += product
            features[row, split + k] = product * prior[k]
    return features


def warm_up() -> None:
    Estimate(np.arange(2), Probed((((0, 0.0),),), -1.0)).learn(np.zeros((1, 1), np.int64), np.zeros(1))


class Estimate:
    """The regression behind the guess. Designs are counted from each decision's minimum."""

    def __init__(self, first: Ints, probed: Probed) -> None:
        self._first, self._top, self._scale = first[:-1], probed.top, probed.scale
        self._loss, self._basis = _shapes(tuple(first.tolist()), probed)
        left, right = np.triu_indices(len(probed.lines), 1)
        nearest = np.argsort(right - left, kind="stable")[:_MOST_PAIRS]
        self._left, self._right = left[nearest], right[nearest]
        self._pair_prior = 2 / np.sqrt(self._right - self._left)
        size = 2 + self._basis.shape[1] + len(self._left)
        self._gram, self._moment, self._weights = np.zeros((size, size)), np.zeros(size), np.zeros(size)
        self._error = 0.1

    def learn(self, designs: Ints, shortfalls: Floats) -> None:
        cells = np.ascontiguousarray(designs + self._first)
        features = _features(cells, self._loss, self._basis, (self._left, self._right, self._pair_prior))
        plain = self._loss[cells].sum(axis=1)
        losses = np.clip(np.nan_to_num((shortfalls - self._top) / self._scale), -_WORST_RESULT, _WORST_RESULT)
        misses = losses - plain - features @ self._weights
        trust = 1 / (1 + ((losses - 1) / _NEAR_LIMIT) ** 2)
        share = min(trust.sum() / _SETTLING, 1.0)
        self._error += share * (float(trust @ np.abs(misses) / trust.sum()) - self._error)
        kept = np.exp(-len(designs) / _MEMORY)
        self._moment = kept * self._moment + (trust * (losses - plain)) @ features
        features *= np.sqrt(trust)[:, None]
        self._gram = kept * self._gram + features.T @ features
        ridge = max(self._error, _NO_LOSS) ** 2 * _RIDGE
        self._weights = np.linalg.solve(self._gram + ridge * np.eye(len(self._gram)), self._moment)

    def tables(self) -> Tables:
        """Return the fitted tables, scaled so that 0 is the limit and -1 is the largest design."""
        split = 2 + self._basis.shape[1]
        pairs = np.zeros((len(self._first),) * 2)
        pairs[self._left, self._right] = self._weights[1] + self._weights[split:] * self._pair_prior
        curve = self._loss + self._basis @ self._weights[2:split]
        return Tables(float(self._weights[0]) - 1, curve, self._loss, pairs + pairs.T, self._error)
