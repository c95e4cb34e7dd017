"""Models that are monotone only if the user says so, and the check of that word against the results."""

import numpy as np

from deo_dist.arrays import Floats, compiled
from deo_dist.errors import InputError
from deo_dist.models.base import Decision, Design, Model
from deo_dist.study.schema import Study


class DeclaredModel(Model):
    def __init__(self, study: Study, monotone: bool) -> None:
        self.decisions = tuple(Decision(name, r.min, r.max, r.cost) for name, r in study.decisions.items())
        self.notes = []
        self.declared = {}
        senses = [
            (c.metric, s) for c in study.constraint for s, v in ((-1, c.max), (1, c.min)) if v is not None
        ]
        for metric, sense in senses + ([(study.objective.maximize, 1)] if study.objective else []):
            if monotone and self.declared.setdefault(metric, sense) != sense:
                raise InputError(
                    f"monotone = true cannot hold for {metric!r}, which is wanted both high and low"
                )

    def trend(self, metric: str) -> int:
        return self.declared.get(metric, 0)


def contradiction(model: Model, results: dict[Design, dict[str, float]]) -> str | None:
    """A pair of results in which the larger design is the worse, against the user's declaration."""
    designs = list(results)
    for metric, sense in model.declared.items() if designs else ():
        values = np.array([sense * metrics[metric] for metrics in results.values()])
        order = np.argsort(values, kind="stable")
        worse, better = _inverted(np.array(designs, np.float64)[order], values[order])
        if worse >= 0:
            larger, smaller = (
                f"{', '.join(f'{d.name}={x}' for d, x in zip(model.decisions, design, strict=True))} "
                f"gives {results[design][metric]:.8g}"
                for design in (designs[order[worse]], designs[order[better]])
            )
            return f"{metric} is not monotone as declared: {smaller}, but {larger}"
    return None


@compiled
def _inverted(designs: Floats, values: Floats) -> tuple[int, int]:
    """Rows are in rising order of value. Finds a design with a lower value than one that it dominates."""
    for worse in range(len(designs)):
        for better in range(worse + 1, len(designs)):
            j = 0
            while j < designs.shape[1] and designs[worse, j] >= designs[better, j]:
                j += 1
            if j == designs.shape[1] and values[better] - values[worse] > 1e-12 * abs(values[worse]):
                return worse, better
    return -1, -1
