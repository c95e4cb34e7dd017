"""A learned guess of how far a design falls short. It steers the box search and never prunes it.

The guess is a sum of one curve for each decision and one product for each pair. The curves start from
runs that lower one decision at a time; ridge regression then corrects them from every result, with most
weight on recent results near the limit, since that is where the search is working.
"""

import itertools
from typing import NamedTuple

import numpy as np

from deo_dist.arrays import Floats, Ints

_MEMORY = 2000  # results until a weight has fallen to 1 / e
_MOST_PAIRS = 600  # more would fit better, but each refit solves a system of this size
# A *loss* is a shortfall in units of the largest design's slack, so a loss of 1 is just at the limit.
_WORST_PROBE = 3  # beyond this, a probe's loss would only distort its neighbours
_WORST_RESULT = 10  # likewise for a result
_NO_LOSS = 1e-4  # smaller losses count as none
_RAMP_POWER = 0.7  # below 1, it lets the fit enlarge small losses more readily than large ones
_OWN_WEIGHT = 0.3  # how readily one decision's curve is rescaled, beside all of them together
_NEAR_LIMIT = 0.3  # a result this far from the limit has half the weight
_SETTLING = 100  # results near the limit until the typical error is wholly renewed
_RIDGE = 0.2  # times the squared error: more trusts the probes, less trusts the results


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
    """Where to probe a decision: every value at first, then ever further apart, as returns diminish."""
    found = [0]
    while found[-1] < span:
        found.append(min(span, max(found[-1] + 1, int(found[-1] * 1.5))))
    return found


class Estimate:
    """Designs are counted from each decision's minimum."""

    def __init__(self, first: Ints, probes: list[dict[int, float]], top: float) -> None:
        """`probes[j]` is the shortfall by value of decision j, with all others as in the `top` design."""
        self._first, self._top = first[:-1], top
        self._scale = max(-top, 1e-9)
        self._loss = np.zeros(first[-1])
        ramps = []
        for j, probe in enumerate(probes):
            values = sorted(probe)
            # A decision that fails on its own is cut off anyway, so how badly it fails is of no interest.
            losses = np.clip(np.nan_to_num([(probe[v] - top) / self._scale for v in values]), 0, _WORST_PROBE)
            losses = np.maximum.accumulate(losses[::-1])[::-1]
            curve = (
                np.exp(np.interp(np.arange(first[j + 1] - first[j]), values, np.log(losses + _NO_LOSS)))
                - _NO_LOSS
            )
            self._loss[first[j] : first[j + 1]] = curve
            for upper, lower in itertools.pairwise(losses):
                if upper - lower > _NO_LOSS and lower < 1:
                    ramps.append(np.zeros(first[-1]))
                    # Small losses with all else at its best can be large in a tight design.
                    step = (np.clip(curve, lower, upper) - lower) / (upper - lower)
                    ramps[-1][first[j] : first[j + 1]] = step * (upper - lower) ** _RAMP_POWER
        own = np.repeat(np.eye(len(probes)), np.diff(first), axis=0) * self._loss[:, None]
        self._basis = np.column_stack([self._loss, own * _OWN_WEIGHT, *ramps])
        left, right = np.triu_indices(len(probes), 1)
        nearest = np.argsort(right - left, kind="stable")[:_MOST_PAIRS]
        self._left, self._right = left[nearest], right[nearest]
        self._pair_prior = 2 / np.sqrt(self._right - self._left)
        size = 2 + self._basis.shape[1] + len(self._left)
        self._gram, self._moment, self._weights = np.zeros((size, size)), np.zeros(size), np.zeros(size)
        self._error = 0.1

    def _features(self, designs: Ints) -> tuple[Floats, Floats]:
        cells = designs + self._first
        loss = self._loss[cells]
        total = loss.sum(axis=1)
        products = loss[:, self._left] * loss[:, self._right]
        columns = [np.ones(len(cells)), products.sum(axis=1), self._basis[cells].sum(axis=1)]
        return np.column_stack([*columns, products * self._pair_prior]), total

    def learn(self, designs: Ints, shortfalls: Floats) -> None:
        features, plain = self._features(designs)
        losses = np.clip(np.nan_to_num((shortfalls - self._top) / self._scale), -_WORST_RESULT, _WORST_RESULT)
        misses = losses - plain - features @ self._weights
        trust = 1 / (1 + ((losses - 1) / _NEAR_LIMIT) ** 2)
        share = min(trust.sum() / _SETTLING, 1.0)
        self._error += share * (float(trust @ np.abs(misses) / trust.sum()) - self._error)
        kept = np.exp(-len(designs) / _MEMORY)
        weighted = features.T * trust
        self._gram = kept * self._gram + weighted @ features
        self._moment = kept * self._moment + weighted @ (losses - plain)
        ridge = max(self._error, _NO_LOSS) ** 2 * _RIDGE
        self._weights = np.linalg.solve(self._gram + ridge * np.eye(len(self._gram)), self._moment)

    def tables(self) -> Tables:
        """In units of the largest design's slack, so that zero is the limit and -1 that design."""
        split = 2 + self._basis.shape[1]
        pairs = np.zeros((len(self._first),) * 2)
        pairs[self._left, self._right] = self._weights[1] + self._weights[split:] * self._pair_prior
        curve = self._loss + self._basis @ self._weights[2:split]
        return Tables(float(self._weights[0]) - 1, curve, self._loss, pairs + pairs.T, self._error)
