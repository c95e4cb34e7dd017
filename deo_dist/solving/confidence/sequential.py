"""Running many designs on common replicates, for as long as each is undecided."""

from typing import Any

import numpy as np

from deo_dist.models.base import FAILED
from deo_dist.models.pooling import linearised
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.problem import Limit
from deo_dist.requests import SIMULATE, Request
from deo_dist.solving.confidence.bound import NoBoundError, Stage
from deo_dist.solving.confidence.looks import BOUND
from deo_dist.solving.fresh import replicates_in


class Contest:
    """The designs that are still undecided (`left`), with their values on the replicates of a bound."""

    def __init__(
        self,
        stage: Stage,
        designs: Array,
        request: Request[Any] = SIMULATE,
        *,
        new: bool = True,
        for_skew: bool = False,
    ) -> None:
        self._stage, self._designs, self._request, self._new = stage, designs, request, new
        self._for_skew = for_skew
        problem, counts = stage.sample, stage.sample.model.pooling.counts
        names = [*problem.target_metrics, *(counts[m] for m in problem.target_metrics if m in counts), FAILED]
        self._names = [name for name in dict.fromkeys(names) if name in problem.model.metrics]
        self._columns = [problem.model.metrics.index(name) for name in self._names]
        self.left = np.arange(len(designs))
        self._values: Floats = np.empty((0, len(designs), len(self._names)))
        self._anchor: Floats = np.empty((0, 1, len(self._names)))

    def run_to(self, count: int) -> None:
        stage, done = self._stage, len(self._values)
        replicates = replicates_in(BOUND, done, count)
        keys: dict[str, Any] = {"columns": self._columns, "new": False}
        if stage.objective:
            more = stage.work.values(stage.sample, [stage.anchor.design], replicates, **keys)
            self._anchor = np.concatenate([self._anchor, more])
        keys |= {"new": self._new and not done, "request": self._request}
        more = stage.work.values(stage.sample, self._designs[self.left], replicates, **keys)
        self._values = np.concatenate([self._values, more])

    def keep(self, undecided: Array) -> None:
        self.left, self._values = self.left[undecided], self._values[:, undecided]

    def _of(self, values: Floats, metric: str) -> tuple[Floats, Floats | None]:
        count = self._stage.sample.model.pooling.counts.get(metric)
        return values[..., self._names.index(metric)], values[
            ..., self._names.index(count)
        ] if count else None

    def _linearised(self, values: Floats, metric: str) -> Floats:
        own, counts = self._of(values, metric)
        return own if counts is None else linearised(own, counts)

    @property
    def failed(self) -> Array:
        """Which designs had a deadlock. A single deadlock proves that a design meets no target."""
        if FAILED not in self._names:
            return np.zeros(len(self.left), np.bool_)
        return np.asarray(self._values[..., self._names.index(FAILED)].any(axis=0))

    def misses(self, limit: Limit, tail: float) -> Array:
        """Return which designs are shown to miss `limit`. Each is wrongly flagged with chance `tail`."""
        noise = self._stage.noise(limit.metric, limit.sense)
        at_best = noise.at_best(*self._of(self._values, limit.metric), tail, for_skew=self._for_skew)
        return np.asarray(self.failed | (limit.sense * (at_best - limit.value) < 0))

    def slack(self, limit: Limit) -> tuple[Floats, Floats]:
        """Return each design's estimated slack on `limit`, and the standard deviation of one replicate."""
        values = self._linearised(self._values, limit.metric)
        with np.errstate(invalid="ignore"):
            return limit.sense * (values.mean(axis=0) - limit.value), values.std(axis=0, ddof=1)

    def leads(self, tail: float) -> tuple[Floats, Floats]:
        """Return each design's estimated lead over the anchor, and its upper confidence limit at `tail`."""
        noise = self._stage.objective
        assert noise
        anchor = self._linearised(self._anchor, noise.metric)[:, 0]
        if not np.isfinite(anchor).all():
            raise NoBoundError(f"the design's own {noise.metric} is not finite on some replicate")
        seeming = self._linearised(self._values, noise.metric).mean(axis=0) - anchor.mean()
        at_best = noise.at_best(*self._of(self._values, noise.metric), tail, anchor, for_skew=self._for_skew)
        return noise.sense * seeming, np.where(self.failed, -np.inf, noise.sense * at_best)
