"""Choosing the next designs, from estimates for all that have been tried.

A proposal takes a centre and a radius, fits a surrogate there, and picks the untried design that looks best.
The radius follows the density of the designs around the centre, times a random factor. Steps are therefore
long at first and shrink as the search converges, with no schedule, and they widen again once a neighbourhood
is used up. The centre is usually the best design. Otherwise it leads another basin, or is far from every
design tried.
"""

import numpy as np

from deo_dist.methods.explore.surrogate import Surrogate, distances
from deo_dist.methods.region import Region
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.problem import Problem

_CANDIDATES = 200  # candidates in each round of the search on the surrogate
_NEAREST = 150  # the most designs in one fit, whose work grows with the cube of their number
_LEADERS_AMONG = 150  # the leaders of basins are sought among at most twice this many designs
_FEWEST_FITTED, _FITTED_A_DECISION = 30, 8  # designs in a fit; with fewer, the fit follows the noise
_LEADERS = 5  # basins that are followed beside the best
_RIVALS = 8  # under limits, any of this many best designs may be a centre
_MOST_AVOIDED = 2000  # a scattered design keeps its distance from this many of the latest designs
_FACE_ROOM = 0.05  # a share of the range, so that a design on a face of the box can be chosen at all

# The chance of each kind of centre, as a range from an improving search to a stalled one. The remaining
# chance goes to the best design. Larger values find other basins sooner, but converge more slowly.
_SCATTERED = 0.03, 0.15
_SCATTERED_OR_LEADER = 0.15, 0.6
_RIVAL = 0.2

_LOG_RADIUS = -1.2, 1.0  # the range of the random factor on the radius
_WIDEST = 0.4  # radius, as a share of the range; beyond it most steps would leave the box
_SHRINKING = 1.0, 0.4, 0.15  # the radius in each round of the search on the surrogate
_SPARE = 4  # candidates for each design that is wanted
_FEWEST_MOVING = 1.5  # the fewest decisions that move in a step, on average
_LEAST_STEP = 0.6  # this rounds to one unit
_USUAL_SCORE, _WILD = 0.75, 3  # scores are capped at this quantile, plus 3 times its distance from the best
_AFTER_ALL = 1e3  # a merit that ranks behind every other
_TIE_COST = 0.05  # the penalty, in a limit's excess, for a design that saves nothing


class Proposer:
    def __init__(self, problem: Problem, region: Region, rng: np.random.Generator) -> None:
        self._problem, self._region, self._rng = problem, region, rng
        self._size = len(problem.decisions)
        self._budget = problem.budget + problem.resolution  # the region leaves out the prices of choices
        self._finest = max((region.unit / region.spans).min(), 1e-9)
        self._row: dict[Design, int] = {}
        self._designs = np.empty((64, self._size), region.low.dtype)
        self._values = np.empty((64, 1 + len(problem.limits)))
        """The score, and then each limit's excess on a scale that tames long waits."""
        self._trusted = np.empty(64, np.bool_)
        self.taken: set[Design] = set()
        """The designs that have been tried or are being tried."""
        self.ceiling = np.inf
        """No more expensive design can win, so none is proposed."""

    def tell(self, design: Design, metrics: dict[str, float], *, whole: bool) -> None:
        """Record a design's metrics. `whole` says whether they are from every replicate."""
        problem, row = self._problem, self._row.setdefault(design, len(self._row))
        self.taken.add(design)
        if row == len(self._designs):
            self._designs, self._values, self._trusted = (
                np.concatenate([table, table]) for table in (self._designs, self._values, self._trusted)
            )
        score = -problem.sense * metrics[problem.optimised] if problem.optimised else problem.cost(design)
        excesses = np.array([limit.excess(metrics[limit.metric]) for limit in problem.limits])
        self._designs[row], self._trusted[row] = design, whole and problem.admits(design)
        self._values[row] = score, *np.arcsinh(2 * excesses.clip(-1e6, 1e6))

    def _unit(self, designs: Array) -> Floats:
        return np.asarray((designs - self._region.low) / self._region.spans)

    def _untried(self, points: Floats) -> Array:
        designs = self._region.projected(points, self._rng)
        designs = designs[self._problem.costs(designs) <= min(self.ceiling, self._budget)]
        fresh = dict.fromkeys(design for design in map(tuple, designs.tolist()) if design not in self.taken)
        return np.array(list(fresh), designs.dtype).reshape(-1, self._size)

    def _affordable(self, points: Floats) -> Floats:
        """Move each point that is too expensive straight towards the smallest design, until it is not."""
        low, costs = self._region.low, self._problem.unit_costs
        spare, spent = self.ceiling - self._problem.fixed_cost - costs @ low, (points - low) @ costs
        shares = np.divide(spare, spent, out=np.ones(len(points)), where=spent > spare)
        return np.asarray(low + (points - low) * shares[:, None])

    def _take(self, design: Array) -> Design:
        self.taken.add(taken := self._region.design(design))
        return taken

    def scattered(self, count: int) -> list[Design]:
        """Return up to `count` designs that are far from all others, starting near the middle."""
        region, found = self._region, list[Design]()
        draws = self._rng.random((20 + 4 * count, self._size))
        widths = region.high - region.low + region.whole
        candidates = self._untried(self._affordable(region.low - region.whole / 2 + draws * widths))
        points = self._unit(candidates)
        # The box's faces count as neighbours, or every design would be in a corner.
        room = np.sqrt(self._size) * np.minimum(points, 1 - points).mean(axis=1) + _FACE_ROOM
        if self._row:
            known = self._unit(self._designs[: len(self._row)][-_MOST_AVOIDED:])
            room = np.minimum(room, distances(points, known).min(axis=1))
        for _ in range(min(count, len(candidates))):
            found.append(self._take(candidates[best := int(np.argmax(room))]))
            room = np.minimum(room, distances(points, points[best : best + 1])[:, 0])
            room[best] = -1
        return found

    def _ranking(self) -> Ints:
        """Return the rows with the best design first, then by how close each design is to beating it."""
        values, trusted = self._values[: len(self._row)], self._trusted[: len(self._row)]
        scores, misses = values[:, 0], values[:, 1:].max(axis=1, initial=-np.inf)
        feasible = trusted & (misses <= 0) & np.isfinite(scores)
        if not feasible.any():
            return np.asarray(np.lexsort((scores, np.maximum(misses, 0))))
        best = int(np.lexsort((misses, np.where(feasible, scores, np.inf)))[0])
        worse_by = np.argsort(np.argsort(np.maximum(scores, scores[best]), kind="stable")) * (
            scores > scores[best]
        )
        misses_by = np.argsort(np.argsort(misses, kind="stable")) - (misses <= 0).sum() + 1
        lack = np.maximum(worse_by - (scores <= scores[best]).sum(), 0) + np.maximum(misses_by, 0)
        lack[best] = -1
        return np.asarray(np.lexsort((misses, lack)))

    def leading(self, count: int) -> list[Design]:
        return [self._region.design(self._designs[row]) for row in self._ranking()[:count]]

    def _leaders(self, ranking: Ints) -> Ints:
        """Return good designs that are far from any better design. These lead other basins."""
        # Every design near the best may outrank all of another basin, so the whole ranking is sampled.
        places = np.geomspace(1, len(ranking), _LEADERS_AMONG).astype(int)
        good = ranking[np.unique([*places, *np.linspace(1, len(ranking), _LEADERS_AMONG, dtype=int)]) - 1]
        points, better = self._unit(self._designs[good]), np.tri(len(good), k=-1, dtype=np.bool_)
        apart = np.where(better, distances(points, points), np.inf).min(axis=1)
        promise = apart / np.sqrt(1 + np.arange(len(good)))
        return np.asarray(good[np.argsort(-promise, kind="stable")[1 : 1 + _LEADERS]])

    def propose(self, count: int, stalled: float) -> list[Design]:
        """Propose up to `count` designs. `stalled`, from 0 to 1, moves effort away from the best design."""
        ranking, rng, found = self._ranking(), self._rng, list[Design]()
        leaders = self._leaders(ranking)
        for _ in range(2 * count + 4):
            wanted = min(count - len(found), 1 + count // 8)
            if not wanted:
                break
            chance = rng.random()
            if chance < np.interp(stalled, (0, 1), _SCATTERED):
                found += self.scattered(wanted)
            elif chance < np.interp(stalled, (0, 1), _SCATTERED_OR_LEADER) and len(leaders):
                found += self._around(int(leaders[int(len(leaders) * rng.random() ** 2)]), wanted)
            elif chance > 1 - _RIVAL and self._problem.limits:  # from the other side of a limit, or a tie
                found += self._around(
                    int(ranking[int(min(len(ranking), _RIVALS) * rng.random())]), wanted, int(ranking[0])
                )
            else:
                found += self._around(int(ranking[0]), wanted)
        return found or self.scattered(count)

    def _around(self, row: int, count: int, rival: int | None = None) -> list[Design]:
        """Return designs near the one in `row` that should beat it, or beat `rival` if that is given."""
        rng, size, known = self._rng, self._size, len(self._row)
        centre, points = self._designs[row], self._unit(self._designs[:known])
        apart = distances(points[row : row + 1], points)[0]
        near = np.argsort(apart, kind="stable")[
            : min(max(_FITTED_A_DECISION * (size + 1), _FEWEST_FITTED), _NEAREST)
        ]
        radius = apart[near[min(size + 1, known - 1)]] * np.exp(rng.uniform(*_LOG_RADIUS)) / np.sqrt(size)
        surrogate = Surrogate(points[near], self._tamed(self._values[near]), points[row])
        reference = self._values[row if rival is None else rival]
        bold = rng.random() < 0.5

        while radius < _WIDEST and len(self._untried(centre + self._steps(radius))) < _SPARE * count:
            radius = 2 * radius + self._finest  # all that is nearer has been tried

        candidates, merits, start = np.empty((0, size), centre.dtype), np.empty(0), centre
        for shrink in _SHRINKING:
            tried = self._untried(start + self._steps(min(radius, _WIDEST) * shrink))
            guesses = surrogate(self._unit(tried))
            if not self._problem.optimised:
                guesses[:, 0] = self._problem.costs(tried)
            candidates = np.concatenate([candidates, tried])
            merits = np.append(merits, self._merits(guesses, reference, self._values[near, 0], bold))
            if len(merits):
                start = candidates[np.argmin(merits)]
        chosen: list[Design] = []
        for design in candidates[np.argsort(merits, kind="stable")[: _SPARE * count]]:
            if len(chosen) < count and tuple(design.tolist()) not in self.taken:
                chosen.append(self._take(design))
        return chosen

    def _steps(self, radius: float) -> Floats:
        """Return random moves of about `radius`, and at least one unit, in some of the decisions."""
        rng, size = self._rng, self._size
        moving = rng.random((_CANDIDATES, size)) < np.exp(
            rng.uniform(np.log(min(_FEWEST_MOVING / size, 1)), 0, (_CANDIDATES, 1))
        )
        moving[np.arange(_CANDIDATES), rng.integers(size, size=_CANDIDATES)] = True
        least = _LEAST_STEP * self._region.unit
        steps = rng.normal(size=moving.shape) * np.maximum(radius * self._region.spans, least)
        return np.asarray(moving * np.copysign(np.maximum(np.abs(steps), least), steps))

    @staticmethod
    def _tamed(values: Floats) -> Floats:
        """Return `values` with extreme scores capped, since a few outliers would distort the whole fit."""
        values, finite = values.copy(), values[np.isfinite(values[:, 0]), 0]
        least, usual = (finite.min(), np.quantile(finite, _USUAL_SCORE)) if len(finite) else (0.0, 0.0)
        values[:, 0] = np.clip(values[:, 0], least, usual + _WILD * (usual - least))
        return values

    def _merits(self, guesses: Floats, reference: Floats, nearby: Floats, bold: bool) -> Floats:
        """Return each design's merit, where lower is better.

        The merit is the larger of how far the design misses a limit, and how far it is from beating
        `reference`. If `bold`, designs that meet the limits and beat `reference` are ranked by their score
        alone.
        """
        misses = guesses[:, 1:].max(axis=1, initial=-np.inf)
        if reference[1:].max(initial=-1.0) > 0 or not np.isfinite(reference[0]):
            return np.asarray(np.where(misses > 0, misses, np.argsort(np.argsort(guesses[:, 0])) - 1e6))
        spread = float(np.median(np.abs(nearby - reference[0])))
        gains = (reference[0] - guesses[:, 0]) / (spread if 0 < spread < np.inf else 1.0)
        if not self._problem.optimised and not bold:
            # A cost is known. One that ties is worth a try too, since more slack may pay for the next drop.
            return np.asarray(misses + _AFTER_ALL * (gains < -1e-12) + _TIE_COST * (gains < 1e-12))
        merits = (
            np.maximum(misses, -gains) if self._problem.optimised else misses + _AFTER_ALL * (gains < 1e-12)
        )
        return np.asarray(np.where(bold & (misses <= 0) & (gains > 1e-12), -_AFTER_ALL - gains, merits))
