"""Drawing designs uniformly from those that satisfy the constraints on sums."""

import itertools
import math
from fractions import Fraction

import numpy as np

from deo_dist.methods.region import Region, listed
from deo_dist.models.rules import ROUNDING
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.problem import Problem

_MOST_LISTED = 300_000
_TRIAL, _LEAST_KEPT = 2000, 0.05  # trial draws from the box, and the share that rejection must keep
_FIRST_STEPS, _STEPS = 100, 10  # steps of each chain per decision: for burn-in, and between two draws


class Uniform:
    """A uniform sampler of designs.

    It uses rejection if that keeps enough draws, else a list of all the designs, else hit-and-run (Smith,
    1984).
    """

    def __init__(self, problem: Problem, region: Region, rng: np.random.Generator) -> None:
        self._problem, self._region, self._rng = problem, region, rng
        self._by_rejection = not region.rules or len(self._kept(_TRIAL)) >= _LEAST_KEPT * _TRIAL
        self._all = None if self._by_rejection else listed(problem, problem.budget, _MOST_LISTED)
        self._chains: Floats = np.empty((0, len(region.low)))

    def _kept(self, count: int) -> Array:
        drawn = self._region.drawn(self._rng, count)
        return np.asarray(drawn[self._region.rules.violations(drawn) == 0])

    def draw(self, count: int) -> Array:
        """Return up to `count` designs as [design, decision]. Rejection may leave fewer, or none."""
        if self._by_rejection:
            return self._kept(count)
        if self._all is not None:
            return self._all[self._rng.integers(len(self._all), size=count)] if len(self._all) else self._all
        steps = _STEPS
        if len(self._chains) < count:
            if (start := self._region.nearest(self._problem.start, self._rng)) is None:
                return self._chains
            self._chains, steps = np.tile(np.array(start, np.float64), (count, 1)), _FIRST_STEPS
            self._directions = _directions(self._region)
        for _ in range(steps * len(self._region.low) if len(self._directions) else 0):
            self._step()
        chains = self._chains[:count]
        return np.asarray(chains[self._region.rules.violations(chains) == 0], self._region.low.dtype)

    def _step(self) -> None:
        """Move each chain to a uniformly chosen design on a random line through its current design."""
        region, rng, here = self._region, self._rng, self._chains
        directions = self._directions[rng.integers(len(self._directions), size=len(here))]
        rates = np.hstack([directions, -directions, directions @ region.rules.weights.T])
        room = np.hstack(
            [region.high - here, here - region.low, region.rules.most - here @ region.rules.weights.T]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.maximum(room, 0) / rates
        first = np.where(rates < -1e-12, ends, -np.inf).max(axis=1)
        last = np.where(rates > 1e-12, ends, np.inf).min(axis=1)
        chance, in_whole_steps = rng.random(len(here)), directions[:, region.whole].any(axis=1)
        whole = np.ceil(first) + np.floor(chance * (np.floor(last) - np.ceil(first) + 1))
        lengths = np.where(in_whole_steps, whole, first + chance * (last - first))
        self._chains = np.clip(here + lengths[:, None] * directions, region.low, region.high)


def _directions(region: Region) -> Floats:
    """Return directions that preserve the equalities, and are whole in the whole-number decisions.

    They are a basis, and the sums and differences of its pairs.
    """
    weights, most = region.rules.weights, region.rules.most
    rows = [
        [Fraction(weight).limit_denominator(10**6) for weight in weights[i].tolist()]
        for i, j in itertools.combinations(range(len(most)), 2)
        if np.array_equal(weights[i], -weights[j]) and most[i] + most[j] <= 3 * ROUNDING
    ]
    movable = np.flatnonzero(region.high > region.low).tolist()
    pivots: dict[int, list[Fraction]] = {}
    for row in rows:  # Gauss-Jordan elimination, on a real decision or else on the smallest weight
        if columns := [j for j in movable if row[j]]:
            column = min(columns, key=lambda j: (region.whole[j], abs(row[j])))
            row[:] = [value / row[column] for value in row]
            for other in (other for other in rows if other is not row):
                other[:] = [a - other[column] * b for a, b in zip(other, row, strict=True)]
            pivots[column] = row
    basis = []
    for free in (j for j in movable if j not in pivots):
        vector = [
            Fraction(j == free) - (pivots[j][free] if j in pivots else 0) for j in range(len(region.low))
        ]
        scale = math.lcm(
            *(value.denominator for value, whole in zip(vector, region.whole, strict=True) if whole)
        )
        basis.append(np.array([float(scale * value) for value in vector]))
    pairs = [a + sign * b for a, b in itertools.combinations(basis, 2) for sign in (1, -1)]
    return np.array([*basis * max(len(basis) // 2, 1), *pairs]).reshape(-1, len(region.low))
