"""A local search for decisions with many values: a trust region with a radius for each, on quadratic models.

An iteration runs the centre and designs one radius around it, fits the objective and the limits, and steps to
the models' optimum. On a budget, each iteration has new replicates, and the fit pools them all. So noise
averages out, as in stochastic approximation, while designs are still compared on common random numbers.
"""

import math

import numpy as np

from deo_dist.methods.explore.model_step import best_step, multipliers, size_of
from deo_dist.methods.explore.quadratic import Block, Quadratic
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Choice, Decision, Design
from deo_dist.numerics.arrays import Array, Floats

_MANY_VALUES = 50
_FIRST_RADIUS, _WIDEST = 0.1, 0.3  # shares of the range
_REACH = 1.5  # the longest step in each decision, in radii
_TO_BOUND = 0.7  # the share of the way to a bound that probes go; a simulator may have a pole there
_FARTHEST, _MOST_KEPT = 5.0, 800  # the most radii, and the most designs, that a fit looks back
_SHORT = 0.5  # radii: a shorter step means that the optimum is inside
_WIDER, _NARROWER = 1.5, 0.75
_BLURRED, _CLEAR = 1.5, 4.0
"""Thresholds on a curvature over its slope's standard error.

The radius grows below the first, and shrinks above the second.
"""
_ITERATION_SHARE = 0.1  # an iteration's share of the budget spent so far, so the sample grows over time
_FIRST_REPLICATE = 500_000  # well apart from the replicates on which the start was chosen
_LEVEL_SHARE = 0.25  # the share of the budget for the centre alone, if a noisy limit binds
_SHORTEST_PROBE = 0.3  # radii
_MARGIN = 0.5  # standard errors by which the answer should meet each limit
_MARGIN_ON_SAMPLE = 0.01  # a share of a limit's change over one radius


def has_many_values(decision: Decision) -> bool:
    wide = decision.real or decision.ends or decision.high - decision.low >= _MANY_VALUES
    return bool(wide) and decision.high > decision.low and not isinstance(decision, Choice)


class TrustRegion:
    """The trust-region search. Decisions with few values stay as they are at `start`."""

    def __init__(self, search: Search, start: Design) -> None:
        self._search, self._problem = search, search.problem
        self._free = np.array([has_many_values(decision) for decision in self._problem.decisions])
        region = self._region = Region.affordable(self._problem, to_the_ends=True)
        region.low, region.high = (
            np.where(self._free, end, start).astype(end.dtype) for end in (region.low, region.high)
        )
        self._finest, self._spans = region.unit[self._free], region.spans[self._free]
        self._centre, self._radii = start, np.maximum(_FIRST_RADIUS * self._spans, self._finest)
        self._blocks: list[tuple[Floats, Floats]] = []
        """Designs [design, free decision], and their scores and excesses [replicate, design, function]."""
        self._next_replicate = _FIRST_REPLICATE
        self._probe_length = 1.0
        """The probes' length in radii. If replicates are smooth, short probes give less biased slopes."""
        self._last_step = np.zeros(self._free.sum())

    # On the study's own sample, where a design's value is exact

    def run_on_sample(self) -> None:
        """Search on the study's sample until the radii are as small as they can be."""
        problem, known = self._problem, dict[Design, Floats]()

        def run(designs: list[Design]) -> None:
            for outcome in self._search.evaluate(designs):
                excesses = (limit.excess(outcome.metrics[limit.metric]) for limit in problem.limits)
                known[outcome.design] = np.array([problem.score(outcome), *excesses])

        while self._free.any():
            is_last = (self._radii <= self._finest).all()
            run(self._probes())
            self._blocks.clear()
            self._keep(list(known)[-_MOST_KEPT:], np.array([list(known.values())[-_MOST_KEPT:]]))
            if not (np.isfinite(known[self._centre]).all() and (models := self._models())):
                return
            for model, level in zip(models, known[self._centre], strict=True):
                model.level = level
            margins = np.array([_MARGIN_ON_SAMPLE * size_of(limit) for limit in models[1:]])
            design, step = self._step(models, margins)
            run([design])
            prices = 2 * multipliers(models[0], models[1:]) + 1e-9 * (size_of(models[0]) or 1)
            before, after = (
                v[0] + prices @ np.maximum(v[1:], 0) for v in (known[self._centre], known[design])
            )
            if (
                not after < before
                or (known[design][1:] > np.maximum(known[self._centre][1:], 0))[prices < 1e-6].any()
            ):
                if is_last:
                    return
                self._resize(0.4)
                continue
            self._centre = design
            self._resize(np.where(self._keeps_going(step), _WIDER, np.where(np.abs(step) < _SHORT, 0.7, 1.0)))

    # On a budget of replications

    def run_on_budget(self, safe: Design) -> None:
        """Search on new replicates until the budget ends. `safe` is the design likeliest to be feasible."""
        search, budget = self._search, self._search.remaining.replications
        search.recommend(self._centre)
        binds = False
        while True:
            left = search.remaining.replications
            designs = [self._centre] if binds and left <= _LEVEL_SHARE * budget else self._probes()
            affordable = left // len(designs)
            if affordable < 2:
                return
            count = max(int(_ITERATION_SHARE * (budget - left) / len(designs)), 2)
            self._run(designs, count if affordable >= count + 2 else int(affordable))
            if not (models := self._models()):
                return
            objective, *limits = models
            if any(limit.level - 2 * limit.level_error > _REACH * size_of(limit) for limit in limits):
                # Far beyond a limit, a probability is 1 everywhere, and no slope shows the way back.
                halfway = self._region.near((np.array(self._centre) + safe) / 2, search.rng)
                self._centre = halfway if halfway and self._problem.admits(halfway) else self._centre
                continue
            near = multipliers(objective, limits) > 0
            binds = any(limit.level_error > 0 for limit, is_near in zip(limits, near, strict=True) if is_near)
            design, step = self._step(models, np.array([_MARGIN * limit.level_error for limit in limits]))
            if search.remaining.replications < 2 * max(4, count) and np.abs(step).max() > _SHORT:
                design = (
                    self._region.near((np.array(self._centre) * 2 + design) / 3, search.rng) or self._centre
                )
            elif self._test(design, step, models, max(4, count)) < 0:
                self._resize(1 - np.abs(step) / np.abs(step).max() / 2)
                continue
            self._centre = design
            search.recommend(design)
            if len(designs) > 1:
                self._resize(self._factors(step, models))
                is_smooth = max(model.roughness for model in models) < self._probe_length**2
                self._probe_length = np.clip(
                    self._probe_length * (0.7 if is_smooth else 1.3), _SHORTEST_PROBE, 1
                )

    def _run(self, designs: list[Design], count: int) -> Floats:
        """Simulate the designs on `count` new replicates, and return [replicate, design, function]."""
        search, problem = self._search, self._problem
        replicates = range(self._next_replicate, self._next_replicate + count)
        self._next_replicate += count
        search.submit(designs, replicates=replicates)
        found = np.empty((count, len(designs), 1 + len(problem.limits)))
        for k, design in enumerate(designs):
            values = problem.model.pooling.linearised(search.sample(design, replicates).values)
            columns = dict(zip(problem.model.metrics, values.T, strict=True))
            found[:, k, 0] = (
                -problem.sense * columns[problem.optimised] if problem.optimised else problem.cost(design)
            )
            for j, limit in enumerate(problem.limits, 1):
                found[:, k, j] = limit.sense * (limit.value - columns[limit.metric]) / limit.scale
        self._keep(designs, found)
        return found

    def _test(self, design: Design, step: Floats, models: list[Quadratic], count: int) -> int:
        """Test a long step on new replicates. Return 1 if clearly better, -1 if clearly worse, else 0."""
        if np.abs(step).max() < _SHORT or self._search.remaining.replications < 2 * count:
            return 0
        values = self._run([self._centre, design], count)
        if not np.isfinite(values).all():
            return 1 if np.isfinite(values[:, 1]).all() else -1
        changes = values[:, 1] - values[:, 0]
        change, error = changes.mean(axis=0), 2 * changes.std(axis=0, ddof=1) / math.sqrt(count)
        levels = np.array([limit.level for limit in models[1:]])
        allowed = np.maximum(levels, 0) + np.array([size_of(limit) for limit in models[1:]]) / 2
        if (levels + change[1:] - error[1:] > allowed).any():
            return -1
        if (levels > 0).any():  # a step back to feasibility may well cost something
            return 0
        return 1 if change[0] + error[0] < 0 else -1 if change[0] - error[0] > 0 else 0

    def _factors(self, step: Floats, models: list[Quadratic]) -> Floats:
        """Return factors for the radii, which near the optimum should just reveal the curvature."""
        prices = np.append(1.0, multipliers(models[0], models[1:]))
        curvatures = np.abs(prices @ [np.diag(model.hessian) for model in models])
        errors = np.sqrt(prices**2 @ np.array([model.slope_errors for model in models]) ** 2)
        here, region = self._values(self._centre), self._region
        at_bound = (here <= region.low[self._free]) | (here >= region.high[self._free])
        signals = curvatures + at_bound * np.abs(prices @ [model.slopes for model in models])
        inside = np.where(
            signals > _CLEAR * errors, _NARROWER, np.where(signals <= _BLURRED * errors, 1.2, 1.0)
        )
        return np.where(self._keeps_going(step), _WIDER, np.where(np.abs(step) < _SHORT, inside, 1.0))

    # Shared by both searches

    def _values(self, design: Design) -> Floats:
        return np.asarray(np.array(design, np.float64)[self._free])

    def _moved(self, steps: Floats) -> Floats:
        """Return the points [design, decision] at `steps` from the centre, where steps are in radii."""
        points = np.tile(np.array(self._centre, np.float64), (len(steps), 1))
        points[:, self._free] += steps * self._radii
        return points

    def _room(self) -> tuple[Floats, Floats]:
        """Return the distances in radii from the centre down to each minimum and up to each maximum."""
        here, region = self._values(self._centre), self._region
        return (here - region.low[self._free]) / self._radii, (region.high[self._free] - here) / self._radii

    def _probes(self) -> list[Design]:
        """Return the centre, two designs along each decision, and a few along random pairs."""
        rng, size = self._search.rng, len(self._radii)
        length = np.maximum(self._probe_length, self._finest / self._radii)
        down, up = (np.minimum(_TO_BOUND * room, length) for room in self._room())
        lengths = np.array(
            [np.where(down > length / 5, -down, up / 2), np.where(up > length / 5, up, -down / 2)]
        )
        steps = [*np.diag(lengths[0]), *np.diag(lengths[1])]
        for _ in range(max(size // 2, 2) if size > 1 else 0):
            pair, step = rng.choice(size, 2, replace=False), np.zeros(size)
            step[pair] = 0.8 * lengths[rng.integers(2, size=2), pair]
            steps.append(step)
        designs = map(self._region.design, self._region.projected(self._moved(np.array(steps)), rng))
        return list(dict.fromkeys([self._centre, *filter(self._problem.admits, designs)]))

    def _keep(self, designs: list[Design], values: Floats) -> None:
        finite = np.isfinite(values).all(axis=(0, 2))
        self._blocks.append(
            (np.array([self._values(design) for design in designs])[finite], values[:, finite])
        )

    def _models(self) -> list[Quadratic]:
        """Return models of the score and of each limit's excess, or none if no run nearby was finite."""
        near, kept = [], 0
        for designs, values in reversed(self._blocks):
            points = (designs - self._values(self._centre)) / self._radii
            if (close := np.abs(points).max(axis=1, initial=0) <= _FARTHEST).any() and kept < _MOST_KEPT:
                near.append((points[close], values[:, close]))
                kept += close.sum()
        return [
            Quadratic([Block(points, values[:, :, k]) for points, values in reversed(near)])
            for k in range(1 + len(self._problem.limits) if near else 0)
        ]

    def _step(self, models: list[Quadratic], margins: Floats) -> tuple[Design, Floats]:
        """Return the design that the models favour, and the step to it."""
        rules, (down, up) = self._region.rules, self._room()
        box = -np.minimum(down, _REACH), np.minimum(up, _REACH)
        weights = rules.weights[:, self._free] * self._radii
        scales = np.abs(weights).max(axis=1) + 1e-300
        room = np.maximum(rules.most - rules.weights @ self._centre, 0) / scales + 1e-7
        step = best_step(
            models[0], models[1:], margins, box, weights / scales[:, None], np.minimum(room, 1e6)
        )
        design = self._region.near(self._moved(step[None])[0], self._search.rng)
        design = design if design and self._problem.admits(design) else self._centre
        return design, (self._values(design) - self._values(self._centre)) / self._radii

    def _keeps_going(self, step: Floats) -> Array:
        """Return whether this step is long in each decision, and does not reverse the last step."""
        going, self._last_step = (np.abs(step) > 1) & (step * self._last_step >= 0), step
        return going

    def _resize(self, factors: Floats | float) -> None:
        widest = _WIDEST * np.maximum(
            self._spans,
            np.abs(self._values(self._centre))
            * (self._region.high - self._region.low > self._region.spans)[self._free],
        )
        self._radii = np.maximum(np.minimum(self._radii * factors, widest), self._finest)
